"""The fleet's total: what no input moves, and the one shift of all inputs that meets a limit. No model enters."""

import numpy as np

from mflqr.kernel.outliers import FAR, either
from mflqr.kernel.state import InputState, LimitState
from mflqr.kernel.steering import LoadForecast, Reach
from mflqr.kernel.view import View
from mflqr.settings.limits import Total
from mflqr.settings.setup import Setup
from mflqr.theory.model import DEVIATION, Array, Mask, diagonal

Interval = tuple[Array, Array]

SHORTFALL_GAIN = 0.5  # on each tick. A gain of 1 would ring if the devices' reports were a tick late
STEP_MEMORY = 0.98  # of the load's largest step, on each tick
ROUNDING = 1e-12  # of the total's size


class Tally:
    """Counts what the total will be, apart from the inputs of this tick."""

    def __init__(self, setup: Setup, total: Total, state: LimitState, inputs: InputState) -> None:
        n, m = setup.known.n, setup.known.m
        self._state = state
        self._inputs = inputs
        parts = np.split(total.weights, [n, n + m])
        self._on_x, self.weights, self._on_d = (
            part * each.sizes(setup.agents) for part, each in zip(parts, setup.signals, strict=True)
        )
        self._nominal = setup.agents * float(total.weights[: n + m] @ setup.nominal)
        self._has_states, self._has_loads = bool(parts[0].any()), bool(parts[2].any())
        cheapness = parts[1] / diagonal(setup.known.weights)[DEVIATION, n:]  # the shift that u'R u minds least
        self.steps = np.tile(cheapness / np.abs(cheapness).max(), (setup.agents, 1))
        self._off = setup.inputs.from_plant(np.zeros((1, m)))
        limits = setup.safety.inputs
        ends = np.full((2, 1, m), np.nan) if limits is None else np.array([limits.low, limits.high])
        self._ends = np.where(np.isfinite(ends), ends, np.nan)
        self._is_a_gateway = setup.fleet is not None

    def reach(self, view: View, allowed: Interval, applied: Array, expected: Array, driven: Mask | None) -> Reach:
        """The parts of the total. Where one is in doubt, the least and the most that it may be are kept apart."""
        state = self._state
        span = np.fmax(self._ends[1] - self._ends[0], 0.0)  # of each input; 0 for one with no limits
        load, claimed, doubt = self._load(view, (np.abs(self.weights) * span).sum(axis=1))
        state.load_step = max(abs(load - state.load) if view.follows else 0.0, STEP_MEMORY * state.load_step)
        state.load = load

        weights = self.weights_of(driven)
        missing = applied - expected
        if missing.any():  # by no more than its range, or else the largest input that was sent
            most_missing = np.where(span > 0, span, np.abs((expected - self._off) * (weights != 0)).max(axis=0))
            missing = np.clip(missing, -most_missing, most_missing)
        state.shortfall += SHORTFALL_GAIN * (float(np.vdot(weights, missing)) - state.shortfall)
        rest = state.shortfall
        least, most = min(rest, 0.0) + min(doubt, 0.0), max(rest, 0.0) + max(doubt, 0.0)
        if driven is not None:
            draws = self._draws_of_the_undriven(view, applied)[:, ~driven]
            rest += float(draws[0].sum())
            least += float(draws.min(axis=0).sum())
            most += float(draws.max(axis=0).sum())
        return Reach(load, state.load_step, rest, least, most, *extent(weights, allowed), claimed)

    def _load(self, view: View, ranges: Array) -> tuple[float, float, float]:
        """The part of the total that no input moves, what a far device says beyond it, and how much of that counts.

        Such a device is counted as the median one. What it says more or less is believed only on the safe side of a
        limit, and only up to four times the largest of the others, or the range of its own inputs.
        """
        loads = np.zeros(len(view.x))
        if self._has_states:
            loads += (self._on_x * view.x).sum(axis=1)
        if self._has_loads and view.d is not None:
            loads += (self._on_d * view.d).sum(axis=1)
        far = either(view.outlying if self._has_states else None, view.overloaded if self._has_loads else None)
        if far is None or far.all():
            return self._nominal + float(loads.sum()), 0.0, 0.0
        others = loads[~far]
        median, bound = float(np.median(others)), np.maximum(FAR * np.abs(others).max(), ranges[far])
        claims = loads[far] - median
        doubt = np.clip(claims, -bound, bound).sum()
        return self._nominal + float(others.sum() + median * far.sum()), float(claims.sum()), float(doubt)

    def _draws_of_the_undriven(self, view: View, applied: Array) -> Array:
        """What each device may draw if it is not sent an input: a row for each possibility, the likeliest first.

        It holds its last input. Once it is gone or let go, it may take the starting gain's instead, or its setpoint. A
        gateway keeps nothing through a restart, so a device that it has never heard may draw anything in its range.
        """
        is_on_its_own = (~view.present if view.let_go is None else ~view.present | view.let_go)[:, None]
        choices = [applied, np.where(is_on_its_own, self._state.own, applied)]
        if view.let_go is not None:
            choices.append(applied * ~view.let_go[:, None])
        if self._is_a_gateway:
            is_unknown = ~self._inputs.is_known[:, None] & np.isfinite(self._ends)
            choices.extend(np.where(is_unknown, self._ends, applied))
        return np.asarray((self.weights * np.array(choices)).sum(axis=2))

    def weights_of(self, driven: Mask | None) -> Array:
        return self.weights if driven is None else self.weights * driven[:, None]


def left_for_the_inputs(limits: Array, reach: Reach, forecast: LoadForecast | None, now: int) -> Array:
    """The floor and the cap on each coming tick, less the rest of the total.

    A forecast is only ever believed on the safe side, so a wrong one cannot break a cap or a floor. Later ticks keep
    room for the load's recent steps. Limits that are too close for all that, as in a dispatch, are aimed at with
    the likeliest figures.
    """
    ahead = np.arange(len(limits))
    change = np.zeros(len(limits))
    if forecast is not None and 0 <= (row := now - forecast.first) < len(forecast.loads) - 1:
        usual = forecast.loads.take(row + 1 + ahead, mode="clip")
        change = usual + forecast.memory ** (1 + ahead) * (reach.load - forecast.loads[row]) - reach.load
    reserve = reach.load_step * ahead
    least, most = np.minimum(change, -reserve) + reach.least_rest, np.maximum(change, reserve) + reach.most_rest
    left = limits - reach.load - np.column_stack([least, most])
    if (is_close := left[:, 0] > left[:, 1]).any():
        left[is_close] = (limits[is_close].mean(axis=1) - reach.load - change[is_close] - reach.rest)[:, None]
    return np.asarray(left)


def extent(weights: Array, interval: Interval) -> tuple[float, float]:
    """The least and the most that inputs within these bounds add up to."""
    low, high = interval
    if weights.min() > 0:
        return float(np.vdot(weights, low)), float(np.vdot(weights, high))
    least, most = (
        np.where(weights > 0, one, np.where(weights < 0, other, 0.0)) for one, other in (interval, (high, low))
    )
    return float(np.vdot(weights, least)), float(np.vdot(weights, most))


def meeting(target: float, wishes: Array, weights: Array, steps: Array, intervals: list[Interval]) -> tuple[Array, int]:
    """The inputs that add up to the target, or come nearest, and how many of the intervals they had to leave.

    Each interval holds the one before it. The next is only used once every input is at the end of the last.
    """
    sent = None
    for left, (low, high) in enumerate(intervals):
        if sent is not None:  # no input goes back
            is_rising = (target > np.vdot(weights, sent)) == (steps > 0)
            low, high = np.where(is_rising, sent, low), np.where(is_rising, high, sent)
        sent = shifted(target, wishes, weights, steps, (low, high))
        if abs(target - np.vdot(weights, sent)) <= ROUNDING * np.vdot(np.abs(weights), np.abs(sent)) * len(sent):
            return sent, left
    assert sent is not None
    return sent, len(intervals)


def shifted(target: float, wishes: Array, weights: Array, steps: Array, interval: Interval) -> Array:
    """clip(wishes + shift · steps), for the shift at which their weighted sum is the target.

    The sum is piecewise linear in the shift, with a corner wherever an input starts or stops moving.
    """
    low, high = interval
    inputs = np.minimum(np.maximum(wishes, low), high)
    if not (gap := target - float(np.vdot(weights, inputs))):
        return np.asarray(inputs)
    steps = steps if gap > 0 else -steps
    slopes = np.abs(weights * steps)
    moves = (slopes > 0) & (low < high)
    ends = (np.array([low[moves], high[moves]]) - wishes[moves]) / steps[moves]
    starts, stops = np.maximum(ends.min(axis=0), 0.0), np.maximum(ends.max(axis=0), 0.0)
    slopes = slopes[moves]
    if not len(slopes):
        return np.asarray(inputs)
    shift = abs(gap) / slopes.sum()
    if starts.any() or stops.min() < shift:
        corners, changes = np.concatenate([starts, stops]), np.concatenate([slopes, -slopes])
        order = corners.argsort()[: np.isfinite(corners).sum()]
        corners, slope = corners[order], changes[order].cumsum()
        gained = np.concatenate([[0.0], (slope[:-1] * np.diff(corners)).cumsum()])
        last = max(int(gained.searchsorted(abs(gap))) - 1, 0)
        is_at_the_end = last == 2 * len(slopes) - 1
        shift = 2 * corners[last] if is_at_the_end else corners[last] + (abs(gap) - gained[last]) / slope[last]
    return np.asarray(np.minimum(np.maximum(wishes + shift * steps * moves, low), high))
