"""A trial: one sequential test of a gain's measured cost against that of the accepted gain, its reference.

1. The reference's record is the first evidence. The gain drives at once, and a large saving is settled after 60 ticks.
2. Only a closer call alternates, in pairs of blocks: C R, R C, C R … The interval is looked at after each pair.

After each change of gain, the ticks in which the last one's effect dies away belong to neither.
"""

from collections.abc import Generator
from dataclasses import replace
from math import expm1, inf, log
from typing import NamedTuple

import numpy as np

from mflqr.advisers import comparison
from mflqr.advisers.comparison import COST, LEAST_MOVES, MOVED, moves
from mflqr.episode.planning import LARGE
from mflqr.kernel.ceiling import INHERITED
from mflqr.supervision.findings import Failed, Passed
from mflqr.supervision.journal import WIDEST_SAVING
from mflqr.supervision.life import WIDER, Gain, Measurement
from mflqr.theory.model import Array
from mflqr.theory.ratio import Ratio

BLOCK = 20  # ticks, outside the pairs. With fewer, the scatter of a block's cost is far from normal
LOOKS = (60, 140, 300)  # ticks of the candidate, after which it is held against the record
LEAST_RECORD, NEW_RECORD = 3 * BLOCK, 4 * BLOCK  # the first episode leaves the first; the second is made on purpose
LEAST_PAIRS = 3  # Student's t has no variance with fewer
TELLING_PAIRS = 5  # that all agree by chance one time in sixteen
TOLERANCE = 1.03  # the ratio of costs that still passes, well within the 5% that is promised
FOR_A_REFINEMENT = 1.5  # no trial could see its slight saving, so its measured ratio need only show no gross error
# A lone slow loop's record is worth only a few samples, and more ticks of the candidate cannot narrow the interval. A
# gain whose cost stays below this share of the record need only be clear by one standard error: see benchmarks.one_rig.
HALVED = 0.5
STILL_GROWING = 2.0  # times the cost of either of the two blocks before
REFINEMENT_SPREAD = 0.05  # the most that a refinement is predicted to change the cost by
# A call that is still open after so many ticks is made if it is clear: by one standard error for a pass, and by two for
# a failure. After the second it is made in any case, and a gain gets up to two thirds of an error for the saving that
# it is predicted to have. So a saving of 15% on the microgrid seldom fails: see benchmarks.trials.
ENOUGH_TICKS, MOST_TICKS = 500, 1200
MOST_PRICE = 200.0  # ticks of the cheaper gain's cost: what alternating may add, if every pair says the same

Row = tuple[float, ...]
Verdict = Passed | Failed
Course = Generator[None, Row, Verdict]


class Record(NamedTuple):
    """The reference's ticks before the trial, less what probes added to them."""

    ticks: Array
    doubt: float  # the relative error of that correction
    follows_a_surge: bool = False  # the gain has passed the ceiling, so the start now has that surge to clear up


class TrialSoFar(NamedTuple):
    """For an operator."""

    stage: str
    ticks: int
    ratio: Ratio | None  # the gain's cost over its reference's, at the latest look


class Trial:
    """`turn` is the gain that it wants to drive, and `due` for how many more ticks."""

    def __init__(self, gain: Gain, reference: Gain, base: Measurement | None, agents: int, turn: int, record: Record):
        """`base` is the reference's own evidence. If the first `turn` is not the gain's, the record is made anew."""
        self._gain = gain
        self._reference = reference
        self._base = base
        self._agents = agents
        self._record = record
        self._has_surged = record.follows_a_surge
        self._is_refinement = gain.plan.refines and self._has_the_same_agents
        self._tolerance = log(FOR_A_REFINEMENT if self._is_refinement else TOLERANCE)
        self._first_evidence: Ratio | None = None
        self._setpoints_move = moves(record.ticks) > 0  # also in ticks that belong to neither gain
        self.turn = turn
        self.due = 0
        self._stage, self._ticks = "letting the last gain's effect die away", 0
        self._latest: Ratio | None = None
        self._course = self._rescue() if gain.plan.rescue else self._test()
        next(self._course)

    @property
    def progress(self) -> TrialSoFar:
        return TrialSoFar(self._stage, self._ticks, self._latest)

    def see(self, gain: int, row: Row) -> Verdict | None:
        """Takes a tick, and the number of the gain that drove it."""
        self._ticks += 1
        self._setpoints_move |= row[MOVED] > 0
        if gain != self.turn:
            return None
        try:
            self._course.send(row)
        except StopIteration as end:
            verdict: Verdict = end.value
            return verdict
        return None

    def _test(self) -> Course:
        if self.turn != self._gain.number:
            rests_on, self._stage = self.turn, "measuring the cost of the gain before"
            yield from self._run(rests_on, INHERITED)
            ticks = yield from self._run(rests_on, NEW_RECORD)
            # A surge dies away under any gain, and whichever drives later would get the credit for that.
            is_fair = rests_on == self._reference.number and not self._has_surged
            self._record = Record(ticks if is_fair else ticks[:0], 0.0)
        yield from self._run(self._gain.number, self._gain.plan.own_settling)
        is_large = (self._gain.figures.get("saving") or LARGE) >= LARGE or self._gain.evidence is not None
        has_a_record = len(self._record.ticks) >= LEAST_RECORD and (is_large or self._is_refinement)
        if has_a_record and (passed := (yield from self._against_the_record())):
            return passed
        return (yield from self._alternate())

    def _against_the_record(self) -> Generator[None, Row, Passed | None]:
        """It goes on while the saving looks large. It cannot fail a gain, since a disturbance may have grown."""
        record = self._record.ticks
        ticks, self._stage = record[:0], "holding its cost against the record of the gain before"
        quicker = max(self._gain.plan.settling / self._gain.plan.own_settling, 1.0)
        for length in LOOKS:
            awaits_moves = moves(record) > 0 and not self._is_refinement
            while len(ticks) < length or (awaits_moves and moves(ticks) < LEAST_MOVES and len(ticks) < ENOUGH_TICKS):
                ticks = np.concatenate([ticks, (yield from self._run(self._gain.number, BLOCK))])
            ratio = self._latest = comparison.against_the_record(ticks, record, self._record.doubt, quicker)
            is_moving = self._setpoints_move
            is_fair = not is_moving or (moves(ticks) >= LEAST_MOVES and moves(record) > 0)
            self._first_evidence = ratio if is_fair else None
            is_halved = ratio.value <= HALVED and ratio.logarithm < -(ratio.variance**0.5)
            is_enough = is_halved and is_fair and self._agents == 1 and length > LOOKS[0]
            if is_enough or self._is_settled(ratio, is_fair, is_last=length == LOOKS[-1]):
                return self._passed(ratio, is_moving)
            if not is_fair or ratio.value > 1 - LARGE:
                break
        return None

    def _alternate(self) -> Course:
        """Blocks are as short as the loop allows, so that a slow load changes little within a pair.

        Their lengths are drawn at random, so that no disturbance with a period keeps falling on one gain.
        """
        plan, self._stage = self._gain.plan, "alternating between the two gains"
        rng = np.random.default_rng(self._gain.line)
        settling = {self._gain.number: plan.own_settling, self._reference.number: plan.settling}
        ours: list[Array] = []
        theirs: list[Array] = []
        blocks = {self._gain.number: ours, self._reference.number: theirs}
        ticks = 0
        while True:
            first = self.turn
            (second,) = settling.keys() - {first}
            length = round(max(settling.values()) * rng.uniform(1.0, 1.5))
            blocks[first].append((yield from self._run(first, length)))
            yield from self._run(second, settling[second])
            blocks[second].append((yield from self._run(second, length)))
            ticks += 2 * length + settling[second]
            is_a_look = len(ours) >= LEAST_PAIRS and len(ours) % (1 + len(ours) // 12) == 0  # twenty at most
            if is_a_look and (verdict := self._look(ours, theirs, ticks)):
                return verdict

    def _look(self, ours: list[Array], theirs: list[Array], ticks: int) -> Verdict | None:
        ratio = self._latest = comparison.in_pairs(ours, theirs)
        has_moved = moves(*ours, *theirs) > 0
        is_moving = has_moved or (self._setpoints_move and ticks < ENOUGH_TICKS)
        is_fair = not is_moving or min(moves(*ours), moves(*theirs)) >= LEAST_MOVES
        if self._is_settled(ratio, is_fair, is_last=False):
            return self._passed(ratio, is_moving)
        if is_fair and ratio.logarithm > ratio.margin:
            return self._failed(ratio)
        if not is_fair and ticks < MOST_TICKS:
            return None

        # The call is open. Once alternating has cost enough, it goes by the typical pair, which no kick can sway.
        typical, error, is_unanimous = comparison.typical_pair(ours, theirs, ratio)
        is_dear = is_unanimous and ticks / 2 * expm1(min(abs(typical), 50.0)) > MOST_PRICE
        is_clear = not self._tolerance - error < typical < self._tolerance + 2 * error
        is_dear &= len(ours) >= TELLING_PAIRS or ticks >= ENOUGH_TICKS
        if not (is_dear or (ticks >= ENOUGH_TICKS and is_clear) or ticks >= MOST_TICKS):
            return None
        benefit_of_the_doubt = np.clip(self._gain.figures.get("saving") or 0.0, 0.0, error * 2 / 3)
        if self._has_surged and not self._is_refinement:  # the doubt then counts against the gain
            benefit_of_the_doubt = -error
        if typical > self._tolerance + benefit_of_the_doubt:
            return self._failed(Ratio(typical))
        return self._passed(self._sharper(ratio if is_fair else replace(ratio, variance=inf)), is_moving)

    def _failed(self, ratio: Ratio) -> Failed:
        if ratio.value <= TOLERANCE:
            return Failed(self._gain.number, "its cost has surged, and it did not measure clearly cheaper after that")
        return Failed(self._gain.number, f"it measured {ratio.value - 1:.0%} dearer than the gain before")

    def _sharper(self, ratio: Ratio) -> Ratio:
        """A few pairs give a wide interval. The one against the record stands, if the pairs' ratio lies within it."""
        first = self._first_evidence
        is_confirmed = first is not None and abs(first.logarithm - ratio.logarithm) < first.margin < ratio.margin
        return first if first is not None and is_confirmed else ratio

    def _rescue(self) -> Course:
        """There is nothing to compare with. The gain must show that the cost has stopped growing."""
        self._stage = "seeing whether the cost stops growing"
        costs: list[float] = []
        while len(costs) < LEAST_PAIRS or costs[-1] > min(costs[:-1]) * STILL_GROWING:
            costs = [*costs[1 - LEAST_PAIRS :], (yield from self._run(self._gain.number, BLOCK))[:, COST].mean()]
        return Passed(self._gain.number, Measurement(None, self._agents), "it holds the plant", True, True)

    def _run(self, gain: int, ticks: int) -> Generator[None, Row, Array]:
        self.turn = gain
        rows = []
        for self.due in range(ticks, 0, -1):
            rows.append((yield))
        return np.array(rows)

    def _is_settled(self, ratio: Ratio, is_fair: bool, is_last: bool) -> bool:
        """Surely no dearer than is tolerated, and with a saving that is worth stating."""
        if self._is_refinement:
            return ratio.logarithm < self._tolerance
        is_sure = is_fair and ratio.logarithm + ratio.margin < self._tolerance
        return is_sure and (is_last or ratio.saving.error <= WIDEST_SAVING)

    @property
    def _has_the_same_agents(self) -> bool:
        return self._base is None or not self._base.agents or 1 / WIDER <= self._agents / self._base.agents <= WIDER

    def _passed(self, ratio: Ratio, is_moving: bool) -> Passed:
        """Its cost against the start's is a chain of ratios, which all must be for like agents and setpoints."""
        base = self._base
        is_known = np.isfinite(ratio.variance)
        reason = f"it measured {ratio.value:.2g} times the cost of the gain before"
        if ratio.value > TOLERANCE:
            reason = f"it was no dearer than the gain before in a typical turn, though over all ticks {reason}"
        is_surely_better = is_known and ratio.logarithm + ratio.margin < 0
        if self._is_refinement:  # what is known beforehand, and what was measured, each count by their precision
            weight = REFINEMENT_SPREAD**2 / (REFINEMENT_SPREAD**2 + ratio.variance)
            ratio = Ratio(weight * ratio.logarithm, (1 - weight) * REFINEMENT_SPREAD**2)
            is_moving = is_moving if base is None else base.moving
            reason = "it is close to the gain before, and its cost was measured to be much the same"
        whole: Ratio | None = ratio if is_known else None
        if base is not None:
            is_alike = self._has_the_same_agents and base.moving == is_moving
            whole = base.ratio * whole if base.ratio and whole and is_alike else None
        evidence = Measurement(whole, self._agents, is_moving)
        return Passed(self._gain.number, evidence, reason, not self._is_refinement, is_surely_better)
