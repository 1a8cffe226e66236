"""The fleet's total: what no input moves, and the one shift of all inputs that meets a limit. No model enters."""

import numpy as np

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

    def __init__(self, setup: Setup, total: Total) -> None:
        n, m = setup.known.n, setup.known.m
        parts = np.split(total.weights, [n, n + m])
        self._on_x, self.weights, self._on_d = (
            part * each.sizes(setup.agents) for part, each in zip(parts, setup.signals, strict=True)
        )
        self._nominal = setup.agents * float(total.weights[: n + m] @ setup.nominal)
        self._has_states, self._has_loads = bool(parts[0].any()), bool(parts[2].any())
        cheapness = parts[1] / diagonal(setup.known.weights)[DEVIATION, n:]  # the shift that u'R u minds least
        self.steps = np.tile(cheapness / np.abs(cheapness).max(), (setup.agents, 1))
        self._shortfall = self._load = self._load_step = 0.0

    def reach(
        self, view: View, allowed: Interval, applied: Array, expected: Array, driven: Mask | None, own: Array
    ) -> Reach:
        """A device that is not `driven` holds its input. Once it is gone, it may take its `own` one instead."""
        load = self._nominal
        if self._has_states:
            load += float(np.vdot(self._on_x, view.x))
        if self._has_loads and view.d is not None:
            load += float(np.vdot(self._on_d, view.d))
        self._load_step = max(abs(load - self._load) if view.follows else 0.0, STEP_MEMORY * self._load_step)
        self._load = load
        weights = self.weights_of(driven)
        self._shortfall += SHORTFALL_GAIN * (float(np.vdot(weights, applied - expected)) - self._shortfall)
        rest = self._shortfall
        least, most = min(rest, 0.0), max(rest, 0.0)
        if driven is not None:
            held = (self.weights * applied).sum(axis=1)[~driven]
            later = np.where(view.present[~driven], held, (self.weights * own).sum(axis=1)[~driven])
            rest += float(held.sum())
            least += float(np.minimum(held, later).sum())
            most += float(np.maximum(held, later).sum())
        return Reach(load, self._load_step, rest, least, most, *extent(weights, allowed))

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
