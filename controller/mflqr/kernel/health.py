"""Each device's health. One that is not sound is set aside: it leaves the mean and the estimate, and gets the start.

| Condition | It begins when | It ends when |
|---|---|---|
| odd | it answers the probes unlike the rest, or a learned gain costs far more on it | it answers them alike |
| far | its error stays far from all others', or its setpoint or disturbance is | it has been near them for a while |
| stuck | its reported input stands still while the command moves | the report follows again |
| outside | a state leaves its envelope | it has been inside for a while |
| frozen | a reading stands still; the device is let go | the reading moves again |
| lost | it is outside, and not on its way back; the device is let go | as for outside |
| released | an operator lets it go | an operator takes it back |
"""

from collections import Counter
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mflqr.kernel.envelope import FADE, acceptable_sizes
from mflqr.kernel.state import HealthState
from mflqr.kernel.stillness import Stillness
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask, Numbers

RECOVERED = 20  # ticks, so that a device on the edge does not come and go on every tick
FARTHER = 4.0  # times as far out as it was when it left its envelope. There a device is lost at once
FOLLOWS = 1e-3  # against the command's size; a report this close to the command is that command
ROUNDING = 1e-9  # and against the input's acceptable size, for a command of nearly zero


class Condition(IntEnum):
    """Gateways send these numbers. A later one outranks an earlier one."""

    SOUND = 0
    ODD = 1
    FAR = 2
    STUCK = 3
    OUTSIDE = 4
    FROZEN = 5
    LOST = 6
    RELEASED = 7


class Change(NamedTuple):
    agents: list[int]
    condition: Condition
    signal: int  # the state or input that shows it, for the first of the agents


class Health:
    """Masks are None when they hold no agent, which keeps a healthy fleet's tick short."""

    def __init__(self, setup: Setup, state: HealthState) -> None:
        self._state = state
        self._has_an_envelope = not setup.shadow
        self._patience = setup.timing.patience
        self._watched = ~np.isin(np.arange(setup.known.n), setup.stores)  # a store may rest for any time
        self._rounding = ROUNDING * acceptable_sizes(setup)[setup.known.n :]
        self._readings = Stillness(state.readings)
        self._reports = Stillness(state.reports)
        self.conditions = np.zeros(setup.agents, dtype=int)
        self._orders: tuple[tuple[int, ...], tuple[int, ...]] = (), ()  # the odd agents, and the released
        self._changes: list[Change] = []
        self._episodes: Counter[int] = Counter()  # of trouble, for each agent
        self._reported = np.zeros((2, setup.agents), dtype=np.int16)  # conditions that gateways have found, and signals
        self.lost: Numbers = np.zeros(0, dtype=np.intp)
        self.aside: Mask | None = None
        self.to_let_go: Mask | None = None
        self.still_driven: Mask | None = None  # those of them whose sender cannot do that. They get the start
        self.suspect: Mask | None = None  # a reading has just begun to stand still, as it never did before
        self.rejoined: Mask | None = None  # agents whose readings were not to be trusted until this tick
        self._update()
        self._changes.clear()  # an earlier start has told of them

    @property
    def let_go(self) -> Mask | None:
        """The agents that really are on their own fallback."""
        if self.to_let_go is None or self.still_driven is None:
            return self.to_let_go
        return let_go if (let_go := self.to_let_go & ~self.still_driven).any() else None

    @property
    def far(self) -> Mask | None:
        return self._state.far if self.aside is not None and self._state.far.any() else None

    @property
    def outside(self) -> Mask | None:
        """The agents that have left their envelope, and have not yet been back for long."""
        is_anyone = self.aside is not None and self._state.ticks_to_recover.any()
        return self._state.ticks_to_recover > 0 if is_anyone else None

    @property
    def frozen_readings(self) -> Mask:
        return np.asarray(self._state.readings.stuck & self._watched)

    @property
    def are_most_outside(self) -> bool:
        if self.aside is None:
            return False
        outside = (self.conditions == Condition.OUTSIDE) | (self.conditions == Condition.LOST)
        return bool(2 * outside.sum() > len(outside))

    def observe(
        self, x: Array, fresh: Mask | None, excess: Array, outlying: Mask | None, far_at_once: Mask | None
    ) -> None:
        """`excess` is over the envelope. An agent that is `outlying` must stay so before it is set aside."""
        state = self._state
        has_changed = self._readings.observe(x, fresh)
        self.suspect = self.rejoined = None
        if self._readings.any:
            suspect = np.asarray((self._readings.suspect() & self._watched).any(axis=1))
            self.suspect = suspect if suspect.any() else None
        if outlying is not None or far_at_once is not None or state.far_ticks.any():
            self._check_the_distance(fresh, outlying, far_at_once)
            has_changed = True
        if self._has_an_envelope and (self.aside is not None or excess.max() > 0):
            self._check_the_envelope(excess, fresh)
            has_changed = True
        if has_changed:
            before = self.conditions
            self._update()
            was_untrusted = (before > Condition.ODD) & (before != Condition.STUCK)
            rejoined = was_untrusted & (self.conditions <= Condition.ODD)
            self.rejoined = rejoined if rejoined.any() else None

    def observe_reports(self, reported: Array, commanded: Array, believed: Mask | None) -> None:
        if not self._reports.any and reported.tobytes() == commanded.tobytes():
            return
        follows = np.abs(reported - commanded) <= FOLLOWS * np.abs(commanded) + self._rounding
        if self._reports.observe(reported, believed, follows):
            self._update()

    def follow(self, odd: tuple[int, ...], released: tuple[int, ...]) -> None:
        """The agents that supervision has set aside, and those that an operator has let go."""
        if (odd, released) != self._orders:
            self._orders = odd, released
            self._update()

    def faults(self) -> Numbers:
        """For a gateway to report: three rows, with each faulty agent, its condition and the signal that shows it."""
        if self.aside is None:
            return np.zeros((3, 0), dtype=np.intp)
        agents = np.flatnonzero((self.conditions > Condition.ODD) & (self.conditions != Condition.RELEASED))
        return np.array([agents, self.conditions[agents], self._signals(agents)])

    def set_faults(self, rows: slice, faults: Numbers, still_driven: Numbers) -> None:
        """As the gateway of these agents has reported them."""
        if len(still_driven) or self.still_driven is not None:
            mask = np.zeros(len(self.conditions), dtype=bool) if self.still_driven is None else self.still_driven
            mask[rows] = False
            mask[rows.start + still_driven] = True
            self.still_driven = mask if mask.any() else None
        if faults.size or self._reported[0, rows].any():
            self._reported[:, rows] = 0
            self._reported[:, rows.start + faults[0]] = faults[1:]
            self._update()

    def forgive(self) -> None:
        """An operator has cleared a stop. A device that is still outside its envelope gets its patience again."""
        self._state.lost[:] = False
        self._state.ticks_outside[:] = 0
        self._reported[0, self._reported[0] == Condition.LOST] = Condition.OUTSIDE
        self._update()

    def take_changes(self) -> list[Change]:
        changes = self._changes
        self._changes = []
        return changes

    def _check_the_distance(self, fresh: Mask | None, outlying: Mask | None, far_at_once: Mask | None) -> None:
        state = self._state
        change = (-1 if outlying is None else np.where(outlying, 1, -1)) * (1 if fresh is None else fresh)
        state.far_ticks = np.clip(state.far_ticks + change, 0, RECOVERED)
        if far_at_once is not None:
            state.far_ticks[far_at_once] = RECOVERED
        state.far = (state.far_ticks == RECOVERED) | (state.far & (state.far_ticks > 0))

    def _check_the_envelope(self, excesses: Array, fresh: Mask | None) -> None:
        """A kick may take a device outside. For `link.patience` ticks it may go on, up to four times as far.

        From then on it must stay nearer than a mark. That is the farthest that it has been, and follows the device
        back with a lag, so that one which keeps coming nearer never reaches it, however slow it is.
        """
        state = self._state
        heard = np.ones(len(excesses), dtype=bool) if fresh is None else fresh
        excess = excesses.max(axis=1, initial=0.0)
        outside, inside = heard & (excess > 0), heard & (excess <= 0)
        leaves = outside & (state.ticks_outside == 0)
        state.signal = np.where(leaves, excesses.argmax(axis=1), state.signal)
        state.first_excess = np.where(leaves, excess, state.first_excess)
        state.ticks_outside = state.ticks_outside + outside
        has_patience = state.ticks_outside <= self._patience
        farthest = np.maximum(state.allowed_excess * ~leaves, excess * heard)
        is_no_nearer = ~has_patience & (excess >= state.allowed_excess)
        state.lost |= outside & (is_no_nearer | (1 + excess > FARTHER * (1 + state.first_excess)))
        lag = (1 - FADE) * (state.allowed_excess - excess) * heard
        state.allowed_excess = np.where(has_patience, farthest, state.allowed_excess - np.maximum(lag, 0.0))

        state.ticks_to_recover = np.where(outside, RECOVERED, np.maximum(state.ticks_to_recover - inside, 0))
        is_over = state.ticks_to_recover == 0
        state.lost[is_over] = False
        state.ticks_outside[is_over] = state.allowed_excess[is_over] = 0

    def _update(self) -> None:
        state = self._state
        odd, released = map(list, self._orders)
        conditions = np.zeros(len(self.conditions), dtype=int)
        conditions[odd] = Condition.ODD
        if len(state.far):  # it has no rows before the first tick, or behind gateways
            conditions[state.far & (conditions == Condition.SOUND)] = Condition.FAR  # no news of an odd device
            conditions[state.reports.stuck.any(axis=1)] = Condition.STUCK
            conditions[state.ticks_to_recover > 0] = Condition.OUTSIDE
            conditions[self.frozen_readings.any(axis=1)] = Condition.FROZEN
            conditions[state.lost] = Condition.LOST
        conditions = np.maximum(conditions, self._reported[0])
        conditions[released] = Condition.RELEASED
        if np.array_equal(conditions, self.conditions):
            return
        higher = np.maximum(conditions, self.conditions)
        changed = (conditions != self.conditions) & (higher > Condition.ODD) & (higher != Condition.RELEASED)
        self.conditions = conditions
        self.lost = np.flatnonzero(conditions == Condition.LOST)
        self.aside = conditions > Condition.SOUND if conditions.any() else None
        self.to_let_go = conditions >= Condition.FROZEN if conditions.max() >= Condition.FROZEN else None
        for condition in map(Condition, np.unique(conditions[changed])):
            if agents := self._newsworthy(np.flatnonzero(changed & (conditions == condition)).tolist(), condition):
                self._changes.append(Change(agents, condition, int(self._signals(np.array(agents[:1]))[0])))

    def _newsworthy(self, agents: list[int], condition: Condition) -> list[int]:
        """A device that keeps coming and going is told of on its 1st, 2nd, 4th, 8th … time."""
        if Condition.FAR <= condition <= Condition.FROZEN:
            self._episodes.update(agents)
        return [agent for agent in agents if condition is Condition.LOST or self._episodes[agent].bit_count() <= 1]

    def _signals(self, agents: Numbers) -> Numbers:
        state = self._state
        if not len(state.far):
            return np.array(self._reported[1, agents], dtype=np.intp)
        conditions = self.conditions[agents]
        cases = conditions == Condition.FROZEN, conditions == Condition.STUCK
        signals = self.frozen_readings[agents].argmax(axis=1), state.reports.stuck[agents].argmax(axis=1)
        return np.asarray(np.select(cases, signals, state.signal[agents]))
