"""The last step before the wire. Every input passes here, whichever law, plan or probe asked for it.

Where limits conflict, each of these overrules those below it:

1. the inputs' range, their rate, and the dwell;
2. the fleet's total, on this tick and then on those that this one commits;
3. the starting gain's input, for a device that is outside its envelope;
4. each device's band;
5. what the law and the plan ask for.
"""

import numpy as np

from mflqr.kernel.actuation import Actuation
from mflqr.kernel.band import BandKeeper
from mflqr.kernel.state import KernelState
from mflqr.kernel.steering import Kept, Position, Reach
from mflqr.kernel.switching import Switches
from mflqr.kernel.total import Interval, Tally, extent, left_for_the_inputs, meeting, shifted
from mflqr.kernel.view import View
from mflqr.settings.limits import FleetLimits
from mflqr.settings.safety import Safety
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask, column_mean

RAMP_TICKS = 60  # how far ahead a limit is seen by inputs that have a rate


def within_limits(asked: Array, last: Array, safety: Safety) -> Array:
    """For the whole fleet at once. Each step overrules those before it, so the range wins over the rate."""
    sent = asked
    if safety.rate is not None:
        sent = sent.clip(last - safety.rate, last + safety.rate)
    if safety.inputs is not None:
        sent = safety.inputs.clip(sent)
    return sent


def coming_limits(setup: Setup, kernel: KernelState) -> Array:
    """The floor and the cap on the tick in which this input acts, and on those after it that it commits."""
    assert setup.limits is not None
    assert setup.limits.total is not None
    ticks = setup.limits.dwell if setup.safety.rate is None else RAMP_TICKS
    return kernel.plan.limits(kernel.clock + setup.registers.delay + np.arange(ticks), setup.limits.total)


class Limiter:
    """For a fleet with a band, a total or levels."""

    def __init__(self, setup: Setup, limits: FleetLimits, kernel: KernelState, actuation: Actuation) -> None:
        self._setup = setup
        self._kernel = kernel
        self._state = state = kernel.limits
        self._actuation = actuation
        self.band = self.switches = None
        if limits.band is not None:
            self.band = BandKeeper(limits.band, limits.risk, setup.known.n, state.band, state.steering.look_ahead)
        if limits.levels is not None:
            self.switches = Switches(setup, limits.levels, limits.dwell, state.switches)
        self._tally = None if limits.total is None else Tally(setup, limits.total, state, kernel.inputs)
        self._ones = np.ones((setup.agents, setup.known.m))
        self._driven: Mask | None = None  # the devices that will take this tick's input; None is all
        self.has_missed_ticks = False  # the state is older than the last inputs may be, as after a kill
        self.reach: Reach | None = None
        self.kept: Kept | None = None

    def read(self, view: View) -> None:
        setup, state, actuation = self._setup, self._state, self._actuation
        self._view = view
        applied = actuation.applied
        self._last = last = actuation.last_sent
        self._last_input = last if setup.registers.delay else applied
        driven = view.fresh if view.let_go is None else view.fresh & ~view.let_go
        self._driven = None if driven.all() else driven

        if self.switches is not None:
            inputs = self._kernel.inputs
            was_away = (~state.was_driven | inputs.is_released) & inputs.was_believed
            if self.has_missed_ticks:
                self.switches.forget(inputs.was_believed)
                self.has_missed_ticks = False
            self._allowed = self.switches.read(view, self._kernel.clock, applied, inputs.was_believed, was_away)
        else:
            self._allowed = self._range(last)
        state.was_driven = driven
        if self.band is not None:
            self.band.read(view, self._last_input, state.steering.look_ahead)
        if self._tally is not None:
            expected = applied if setup.shadow else actuation.expected  # another controller's inputs are no shortfall
            self._weights = self._tally.weights_of(self._driven)
            self.reach = self._tally.reach(view, self._allowed, applied, expected, self._driven)

    def planned(self) -> tuple[Array, Array] | None:
        """The mean's error and input on this tick, if it has a plan."""
        path = self._state.steering.path
        return None if path is None or self.reach is None else path.at(self._kernel.clock, self.reach.load)

    def planned_error(self, error: Array) -> Array | float:
        """The mean's error, where the plan or the total has put it there; and otherwise zero."""
        if (planned := self.planned()) is not None:
            return planned[0]
        return self._view.ordinary_mean_of(error) if self._state.is_bound else 0.0

    def limited(self, asked: Array, under_the_start: Array) -> Array:
        """The inputs to send. `under_the_start` is the starting gain's input for the fleet's mean."""
        switches = self.switches
        allowed = self._allowed
        if self._driven is not None and (self._tally or switches):  # so that a late answer changes nothing either
            held = self._last if self._view.let_go is None else self._last * ~self._view.let_go[:, None]
            held = held if switches is None else switches.nearest(held)
            allowed = _between((held, held), allowed, ~self._driven)
        wishes = asked if switches is None else switches.with_debts(asked)
        band = self._band(wishes)
        limits = self._left()
        weights = self._ones if self._tally is None else self._weights

        intervals = [allowed]
        if switches is not None and len(limits) > 1:
            needs = 0.0 if band is None else 1.0 * (band[0] > allowed[0]) - (band[1] < allowed[1])
            queue = wishes + needs * (np.ptp(wishes) + 1)  # those whose band needs it come first
            intervals.insert(0, switches.with_foresight(allowed, queue, weights, limits[1:]))
        if (outside := self._view.outside) is not None:
            own = wishes if band is None else np.clip(wishes, *band)
            own = own if switches is None else switches.nearest(own)
            intervals.insert(0, _between((own, own), intervals[0], outside))
        if band is not None:
            intervals.insert(0, _between(band, intervals[0]))
        sent = np.minimum(np.maximum(wishes, intervals[0][0]), intervals[0][1])
        if self._tally is None and switches is None:
            return np.asarray(sent)

        steps = self._ones if self._tally is None else self._tally.steps
        if switches is not None:  # the devices that are free make up for those that are locked
            wanted = np.vdot(weights, within_limits(wishes, wishes, self._setup.safety))
            sent = shifted(float(wanted), wishes, weights, steps, intervals[0])
        floor, cap = self._within_the_ramp(limits)
        wished, left = float(np.vdot(weights, sent)), 0
        self._state.is_bound = not floor <= wished <= cap
        if self._state.is_bound:
            sent, left = meeting(min(max(wished, floor), cap), wishes, weights, steps, intervals)
        is_forced = left == len(intervals) or (
            self._state.is_bound and switches is None and (left > 0 or _are_mostly_at_an_end(sent, intervals[0]))
        )
        if switches is not None:
            sent = switches.rounded(sent, weights, floor, cap)
            switches.switched(sent, asked, self._state.is_bound)
        if self._tally is not None:
            own = under_the_start * self._ones
            self._state.own = own if self._setup.safety.inputs is None else self._setup.safety.inputs.clip(own)
            totals = (float(np.vdot(weights, each)) for each in (sent, self._state.own))
            self.kept = Kept(wished, next(totals), *extent(weights, intervals[0]), next(totals), is_forced)
        return np.asarray(sent)

    def position(self) -> Position:
        view = self._view
        n, m = self._setup.known.n, self._setup.known.m

        def mean(rows: Array | None, width: int) -> Array:
            if rows is None:
                return np.zeros(width)
            return view.ordinary_mean_of(rows)

        band = self.band
        return Position(
            view.size,
            mean(view.x, n),
            mean(view.error**2, n),
            mean(view.r, n),
            mean(self._last_input, m),
            mean(view.d, self._setup.registers.disturbances),
            0.0 if band is None else band.outside,
            0.0 if band is None else band.margin,
            np.zeros(n) if band is None else band.scatter,
            np.zeros(m) if self._tally is None else column_mean(self._weights) * len(self._weights),
            self.reach,
            self.kept,
        )

    def _range(self, last: Array) -> Interval:
        safety = self._setup.safety
        return within_limits(-np.inf * self._ones, last, safety), within_limits(np.inf * self._ones, last, safety)

    def _band(self, wishes: Array) -> Interval | None:
        if self.band is None or (found := self.band.intervals(wishes)) is None:
            return None
        return found[0] if self.switches is None else self.switches.within(*found)

    def _left(self) -> Array:
        """The limits on the inputs' part of the total. A gateway is told its share."""
        if self._state.steering.share is not None:
            return self._state.steering.share
        if self.reach is None:
            return np.array([[-np.inf, np.inf]])
        limits = coming_limits(self._setup, self._kernel)
        return left_for_the_inputs(limits, self.reach, self._state.steering.forecast, self._kernel.clock)

    def _within_the_ramp(self, limits: Array) -> tuple[float, float]:
        """Inputs that have a rate set out early, at half of it, since some reach the end of their range on the way."""
        floor, cap = limits[0].tolist()
        if (rate := self._setup.safety.rate) is None or self._tally is None:
            return floor, cap
        ramp = np.arange(1, len(limits)) * (np.abs(self._weights) * np.minimum(rate, 1e100)).sum() / 2
        early = (limits[1:, 0] - ramp).max(initial=-np.inf), (limits[1:, 1] + ramp).min(initial=np.inf)
        early_floor, early_cap = np.clip(early, floor, cap).tolist()
        return min(early_floor, early_cap), early_cap


def _between(inner: Interval, outer: Interval, agents: Mask | None = None) -> Interval:
    """As much of the inner interval as the outer one allows, for these agents or for all."""
    low, high = (np.minimum(np.maximum(end, outer[0]), outer[1]) for end in inner)
    if agents is None:
        return low, high
    return np.where(agents[:, None], low, outer[0]), np.where(agents[:, None], high, outer[1])


def _are_mostly_at_an_end(inputs: Array, interval: Interval) -> bool:
    return bool(2 * np.count_nonzero((inputs > interval[0]) & (inputs < interval[1])) < inputs.size)
