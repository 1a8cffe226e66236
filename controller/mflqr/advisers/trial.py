"""Probation: a certified gain is on trial until the measured cost confirms it. The model has no say here.

    steps        the law moves from the proven gain to the candidate by shares of the way; some agents lead
    comparison   blocks under the candidate (C) and the proven gain (P) alternate as C P P C C P …
    rest         whenever the cost passes twice the worst that the proven gain showed, that gain takes over at once

A rest shows whether the candidate was the cause. If the cost stays as high under the proven gain, it was a
disturbance. Otherwise it is a strike. One may be a kick that has died away; two end the trial.
"""

from collections import deque
from dataclasses import dataclass
from math import log
from typing import NamedTuple

import numpy as np

from mflqr.advisers.comparison import Comparison, Ratio
from mflqr.kernel.meter import SMOOTHING, Envelope, Reading, Worst
from mflqr.theory.model import Array, Numbers

EXCESS = 2.0  # times the worst level under the proven gain; a steady plant almost never doubles its own record
STEP_TICKS = 2 * SMOOTHING  # so that the level has caught up with a step before the next
LEAST_PAIRS, MOST_PAIRS = 5, 16  # with fewer, their scatter is too poorly known to stop on
MOST_COMPARED_TICKS = 800  # on a slow plant, the comparison ends before MOST_PAIRS
LONGEST_REST = 240  # ticks
TOLERANCE = 1.03  # the ratio of costs that still passes, well within the 5% that is promised
PLAINLY_WORSE = 3.0  # every one of k pairs is dearer by the k-th root of this: no need to wait for more
SHARP = 0.15  # a margin on the ratio's logarithm at which more pairs are not worth their ticks
STRIKES = 2  # one may be a kick that died away during the rest
MOST_RESTS = 8  # a disturbance that keeps setting records leaves nothing to compare by
LEADING_FLEET, LEADERS = 8, 4  # in a fleet of at least so many, every so-manyth agent is a step ahead
STANDS_OUT = 10.0  # times the other agents' median level, at which an agent is the one cause of a rest


@dataclass(frozen=True)
class Plan:
    """How a candidate is to be tried."""

    steps: tuple[float, ...] = (1.0,)  # shares of the way from the proven gain; the last is 1
    settling: int = 0  # ticks that a change of gain needs to die away; 0 for a trial with no comparison
    rescue: bool = False  # the gain that it replaces is unstable, and so is nothing to compare with or go back to
    bursty: bool = False  # the declared noise makes the cost come in rare bursts, so only a sure excess counts


class Stage(NamedTuple):
    share: float  # of the way to the candidate, for the fleet
    lead: float  # and for the deviations of the leading agents
    ticks: int
    scored: bool = False


@dataclass(frozen=True, eq=False)
class Passed:
    ratio: Ratio | None  # against the proven gain; None with no comparison
    losers: Numbers | None = None  # agents that fared worse, although the fleet did not


@dataclass(frozen=True, eq=False)
class Failed:
    reason: str


@dataclass(frozen=True, eq=False)
class Culprits:
    """These agents alone caused both strikes. The trial goes on without them."""

    agents: Numbers


Result = Passed | Failed | Culprits


def standing_out(reading: Reading, limit: float | Array) -> Numbers | None:
    """The agents whose level is past the limit, if they are a minority and far above the rest."""
    counted = np.ones(len(reading.levels), dtype=bool) if reading.counted is None else reading.counted
    past = counted & (reading.levels > limit)
    if not 0 < 2 * past.sum() <= counted.sum():
        return None
    far_above = reading.levels[past].min() > STANDS_OUT * np.median(reading.levels[counted & ~past])
    return reading.numbers[past] if far_above else None


class Trial:
    """`envelope` is the proven gain's. Only a rest adds to it, once what the candidate left has died away."""

    def __init__(self, plan: Plan, agents: int, envelope: Envelope, strict: bool) -> None:
        """A `strict` trial follows a failed one, and so gives the model no benefit of the doubt."""
        self._strict = strict
        self.plan = plan
        self._envelope = envelope
        self._comparison = Comparison()
        self._has_leaders = agents >= LEADING_FLEET and len(plan.steps) > 1
        self._strikes = self._rests = self._interruptions = 0
        self._is_comparing = False
        self._compares = plan.settling > 0
        self._in_doubt = False
        self._costs: Array
        self._culprits: Numbers | None = None
        self._alert: tuple[Stage, Worst, Numbers | None] | None = None  # what began the present rest
        self._stages = deque(self._steps_from(0))
        self.resting = envelope.worst is None and not plan.rescue
        self._begin(Stage(0.0, 0.0, LONGEST_REST) if self.resting else self._stages.popleft())

    def observe(self, reading: Reading) -> Result | None:
        self._ticks += 1
        if self.resting:
            settled_for = self._ticks - 2 * self.plan.settling * (self._alert is not None)
            if settled_for > 0:
                self._envelope.add(reading)
            rested = self._envelope.calm and settled_for >= 2 * STEP_TICKS
            return self._after_rest() if rested or self._ticks >= LONGEST_REST else None
        if self.stage.lead and not self.plan.rescue and self._is_excessive(reading.level, reading.highest_level):
            self._rest(reading)
            return None
        if self.stage.scored:
            self._cost += reading.cost
            self._costs = self._costs + reading.costs[reading.steady]
        return self._after_stage(reading) if self._ticks >= self.stage.ticks else None

    def note_step(self) -> None:
        """The setpoints have stepped, which would swamp the pair that is being compared. So that pair begins again.

        Steps that keep coming are a part of the disturbance, and are compared with it.
        """
        if self._is_comparing and not self.resting and self._interruptions < MOST_RESTS:
            self._interruptions += 1
            self._comparison.drop_open_pair()
            self._stages.clear()
            self._begin(Stage(self.stage.share, self.stage.share, self.plan.settling + STEP_TICKS))

    def doubt(self, reading: Reading) -> None:
        """Begin with a rest. If that shows a disturbance to be the cause, the gain needs no new comparison."""
        self._in_doubt = True
        self._rest(reading)

    def _rest(self, reading: Reading) -> None:
        """Go back to the proven gain, to see whether the candidate is the cause of this reading."""
        worst = self._envelope.worst
        culprits = standing_out(reading, EXCESS * worst.agent) if worst else None
        self._alert = self.stage, Worst(reading.level, reading.highest_level), culprits
        self._comparison.drop_open_pair()
        self._envelope.wait_for_calm()
        self.resting = True
        self._is_comparing = False
        self._begin(Stage(0.0, 0.0, LONGEST_REST))

    def _is_excessive(self, level: float, highest_level: float) -> bool:
        worst = self._envelope.worst
        return worst is not None and (level > EXCESS * worst.fleet or highest_level > EXCESS * worst.agent)

    def _begin(self, stage: Stage) -> None:
        self.stage = stage
        self._ticks = 0
        self._cost = 0.0
        self._costs = np.zeros(1)

    def _steps_from(self, first: int) -> list[Stage]:
        shares = self.plan.steps[first:]
        if not self._has_leaders:
            return [Stage(share, share, STEP_TICKS) for share in shares]
        behind = (0.0, *self.plan.steps)[first:]
        return [Stage(share, lead, STEP_TICKS) for share, lead in zip(behind, (*shares, 1.0), strict=True)]

    def _after_rest(self) -> Result | None:
        self.resting = False
        result = None
        if self._alert is not None:
            stage, levels, culprits = self._alert
            self._rests += 1
            if self._is_excessive(levels.fleet, levels.agent):
                result = self._strike(stage, culprits)
            elif self._in_doubt and self._rests == 1:
                self._compares = False
            elif self._rests >= MOST_RESTS:
                result = Failed("the disturbance kept growing, so that no two costs could be compared")
            self._stages = deque(self._steps_from(max(self.plan.steps.index(stage.lead) - 1, 0)))
        self._begin(self._stages.popleft())
        return result

    def _strike(self, stage: Stage, culprits: Numbers | None) -> Result | None:
        earlier = self._culprits
        self._culprits = culprits
        self._strikes += 1
        if self._strikes < STRIKES:
            return None
        if earlier is not None and culprits is not None and len(both := np.intersect1d(earlier, culprits)):
            self._strikes = 0
            return Culprits(both)
        where = "" if stage.lead == 1 else f", {stage.lead:.0%} of the way to it"
        return Failed(f"the cost twice passed double the worst under the gain before{where}")

    def _after_stage(self, reading: Reading) -> Result | None:
        stage = self.stage
        if not self._compares and not self._stages:
            return Passed(None)
        completes_pair = stage.scored and self._comparison.add(stage.share == 1, self._cost, self._costs)
        if completes_pair and (result := self._verdict(reading)) is not None:
            return result
        if not self._stages:
            self._stages.extend(self._next_pair(stage))
            self._is_comparing = True
        self._begin(self._stages.popleft())
        return None

    def _next_pair(self, last: Stage) -> list[Stage]:
        """It begins under the gain in use. So every other change of gain is saved, and a steady trend cancels."""
        first = last.share
        second = 1 - last.share
        settling = self.plan.settling
        ticks = max(settling, STEP_TICKS)
        return [Stage(first, first, ticks, True), Stage(second, second, settling), Stage(second, second, ticks, True)]

    def _verdict(self, reading: Reading) -> Result | None:
        pairs = self._comparison.pairs
        settling = self.plan.settling
        least = self._comparison.least_ratio
        bursty = self.plan.bursty
        if pairs >= 2 and least > PLAINLY_WORSE ** (1 / pairs) and not bursty:
            return Failed(f"it measured at least {least - 1:.0%} dearer than the gain before")
        if pairs < LEAST_PAIRS:
            return None
        ratio = self._comparison.ratio
        tolerated = log(TOLERANCE)
        out_of_time = pairs >= MOST_PAIRS or pairs * (settling + 2 * max(settling, STEP_TICKS)) >= MOST_COMPARED_TICKS
        surely_worse = ratio.logarithm - ratio.margin > tolerated
        clearly_better = ratio.logarithm + ratio.margin < tolerated and (
            ratio.margin < SHARP or ratio.saving.error < ratio.saving.value / 3
        )
        if not (surely_worse or clearly_better or out_of_time):
            return None
        value = ratio.value if surely_worse or clearly_better else self._comparison.trimmed_ratio
        if self._strict and not bursty and value <= TOLERANCE and ratio.logarithm + ratio.margin / 2 > tolerated:
            return Failed("it did not measure clearly cheaper than the gain before")
        if surely_worse or (value > TOLERANCE and not bursty):
            return Failed(f"it measured {value - 1:.0%} dearer than the gain before")
        counted = np.ones(len(reading.costs), dtype=bool) if reading.counted is None else reading.counted
        return Passed(ratio, np.flatnonzero(self._comparison.losers(counted[reading.steady])))
