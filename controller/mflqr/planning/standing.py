"""How the fleet stands against its limits, for the operator. A total that cannot be met is only reported."""

from math import isfinite
from typing import NamedTuple

from mflqr.kernel.steering import Position, Reach
from mflqr.kernel.total import left_for_the_inputs
from mflqr.supervision.messages import Notice
from mflqr.theory.model import Array

CALM_TICKS = 20  # without a shortfall, after which a spell of them has ended
BAND_TICKS = 500  # over which the time outside the band is judged
ROUNDING = 1e-9
AT_THE_END = "the total cannot be met, and is as near as the inputs allow"
FAR_METER = "the total is missed if the device that reports a load far from all others' is right"


class Standing(NamedTuple):
    """Of one tick, in physical values. The total is as it was expected when the inputs went out, by every meter."""

    outside: float  # the share of the agents that is outside the band
    total: float | None = None
    floor: float | None = None
    cap: float | None = None
    room_down: float | None = None  # by which the total could have differed, within the bands and the dwell
    room_up: float | None = None
    shortfall: float | None = None  # by which the total misses its limits


def standing(position: Position, limits: Array | None) -> Standing:
    reach, kept = position.reach, position.kept
    if reach is None or kept is None or limits is None:
        return Standing(position.outside)
    floor, cap = left_for_the_inputs(limits[:1], reach, None, 0)[0].tolist()
    total = reach.load + reach.claimed + reach.rest + kept.sent
    shortfall = max(reach.least - cap, floor - reach.most)
    if reach.claimed:
        shortfall = max(shortfall, total - limits[0, 1], limits[0, 0] - total)
    figures = (*limits[0].tolist(), max(kept.sent - kept.least, 0.0), max(kept.most - kept.sent, 0.0))
    shortfall = shortfall if shortfall > ROUNDING * abs(total) else 0.0
    return Standing(position.outside, *(each if isfinite(each) else None for each in (total, *figures, shortfall)))


class Shortfalls:
    """Says when a limit begins to be missed, and how badly it was."""

    def __init__(self, risk: float) -> None:
        self._risk = risk
        self._worst = self._outside = 0.0
        self._missed = self._calm = self._ticks = 0
        self._was_outside = False

    def see(self, now: Standing, tick: int, reach: Reach | None) -> list[Notice]:
        return [*self._of_the_total(now, tick, reach is not None and bool(reach.claimed)), *self._of_the_band(now)]

    def _of_the_total(self, now: Standing, tick: int, has_a_far_meter: bool) -> list[Notice]:
        if now.shortfall:
            self._worst, self._missed, self._calm = max(self._worst, now.shortfall), self._missed + 1, 0
            why = FAR_METER if has_a_far_meter else AT_THE_END
            text = f"tick {tick}: {why}, with a shortfall of {now.shortfall:.4g}"
            return [Notice("warning", text)] if self._missed == 1 else []
        self._calm += 1
        if not self._missed or self._calm < CALM_TICKS:
            return []
        text = f"the total is met again. It was missed on {self._missed} ticks, with a shortfall of up to"
        worst, self._worst, self._missed = self._worst, 0.0, 0
        return [Notice("info", f"{text} {worst:.4g}")]

    def _of_the_band(self, now: Standing) -> list[Notice]:
        self._ticks += 1
        self._outside += now.outside
        if self._ticks % BAND_TICKS:
            return []
        share, self._outside = self._outside / BAND_TICKS, 0.0
        was_outside, self._was_outside = self._was_outside, share > self._risk
        text = f"the devices were outside their band for {share:.1%} of the last {BAND_TICKS} ticks"
        return [Notice("warning", f"{text}, and limits.risk is {self._risk:g}")] * (self._was_outside > was_outside)
