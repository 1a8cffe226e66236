"""The adviser that keeps the accepted gain's record, runs each trial, and books what the ticks cost."""

from collections import deque

import numpy as np

from mflqr.advisers import ledger
from mflqr.advisers.comparison import COST, ECHOES
from mflqr.advisers.memory import Account
from mflqr.advisers.prober import Prober
from mflqr.advisers.seen import Paid
from mflqr.advisers.trial import Record, Row, Trial, TrialSoFar
from mflqr.kernel.policy import ProbePlan
from mflqr.supervision.findings import Advice, Turn
from mflqr.supervision.life import WIDER, Measurement, Plan
from mflqr.supervision.state import State
from mflqr.theory.model import Array, Known, diagonal
from mflqr.theory.ratio import Ratio

RECORD_TICKS = 400  # two episodes. Older ticks say little of today's disturbance
PROBES_DOUBT = 0.2  # of the probes' priced effect. They keep to a budget within about that much
MOST_PROBED = 0.6  # the largest share of a record's cost that is put down to probes
FIRST_TICKS, LIKE_COSTS = 60, 3.0  # the fewest ticks that show a gain's dearest one; and how many times that is alike
FADES = tuple(np.exp(-1 / np.array(ECHOES)).tolist())


class Referee:
    def __init__(self, known: Known, account: Account, prober: Prober) -> None:
        self._prices = diagonal(known.weights).max(axis=0)[: known.n]
        self._account = account
        self._prober = prober
        self._record: deque[tuple[Row, ProbePlan | None]] = deque(maxlen=RECORD_TICKS)
        self._tried = self._record.copy()  # the same of the gain on trial
        self._agents = 0
        self._setpoints: Array | None = None
        self._motion = (1.0, 0.0, *[0.0] * len(ECHOES))
        self._case: tuple[int, ...] = ()  # the trial, or the record, begins again when this changes
        self._trial: Trial | None = None
        self._first_ticks, self._dearest = FIRST_TICKS, 0.0  # the accepted gain's dearest tick, on trial or soon after
        self._is_open = False  # a trial has yet to give its verdict
        self._usual = (0.0, 0)  # in a trial: the accepted gain's summed cost so far, and its ticks

    @property
    def due(self) -> int | None:
        """In how many ticks a trial wants to act."""
        return self._trial.due if self._trial else None

    @property
    def progress(self) -> TrialSoFar | None:
        return self._trial.progress if self._trial else None

    def follow(self, state: State) -> None:
        tried = state.on_trial
        case: tuple[int, ...] = (state.accepted, state.alarms, state.mode.drives)
        case += () if tried is None else (tried.number, tried.line, tried.plan.rescue, state.strikes)
        if case == self._case:
            return
        if self._case[:3] != case[:3] or len(self._case) > 3:
            has_passed = self._case[3:4] == (state.accepted,)  # its ticks on trial begin its record
            self._record = self._tried if has_passed else deque(maxlen=RECORD_TICKS)
        if self._case[:1] != case[:1]:
            self._dearest = max((row[COST] for row, _ in self._record), default=0.0)
            self._first_ticks = FIRST_TICKS - len(self._record)
        self._tried = deque(maxlen=RECORD_TICKS)
        self._case = case
        self._trial = None
        self._is_open = tried is not None

    def see(self, paid: Paid, state: State) -> Advice | None:
        if paid.gain is None:  # it is a part of the run's cost, and evidence for no gain
            ledger.book(self._account, paid.cost, paid.cost, Ratio())
            return None
        row = self._row(paid)
        if not self._agents / WIDER <= paid.agents <= self._agents * WIDER:  # what was measured is of other agents
            self._agents = paid.agents
            self._record.clear()
            self._trial = None
        if not self._is_open:
            self._book_a_usual_tick(paid, state)
            if paid.gain == state.accepted:
                self._record.append((row, paid.probes))
            return None

        trial = self._trial = self._trial or self._begin(state, paid)
        self._book_a_tried_tick(paid, state)
        if paid.gain == state.in_use.number:
            self._tried.append((row, paid.probes))
        if (verdict := trial.see(paid.gain, row)) is not None:
            self._is_open = False
            self._trial = None
            return verdict
        assert state.on_trial is not None
        return None if trial.turn == state.driving.number else Turn(state.on_trial.number, trial.turn)

    def _begin(self, state: State, paid: Paid) -> Trial:
        assert state.on_trial is not None
        reference = state.gains[state.accepted]
        base = None if state.accepted == state.start else reference.evidence or Measurement(None, 0)
        record = self._without_probes(state.on_trial.plan, paid.probes)
        record = record._replace(follows_a_surge=state.has_surged)
        self._usual = (float(record.ticks[:, COST].sum()), len(record.ticks))
        return Trial(state.on_trial, reference, base, paid.agents, state.driving.number, record)

    def _without_probes(self, plan: Plan, probes: ProbePlan | None) -> Record:
        """The record. Its first ticks are left out, since they follow a cold start or another gain."""
        kept = list(self._record)[min(plan.settling, len(self._record) // 3) :]
        if self._prober.given and not plan.refines:  # they go on in the trial, and must have been the same
            kept = [(row, earlier) for row, earlier in kept if _size(earlier) == _size(probes)]
        if not kept:
            return Record(np.zeros((0, 2 + len(self._motion))), 0.0)
        ticks = np.array([row for row, _ in kept])
        added = self._prober.added([earlier for _, earlier in kept])
        share = float(added.sum() / (ticks[:, COST].sum() + 1e-300))
        ticks[:, COST] -= added * min(MOST_PROBED / (share + 1e-300), 1.0)
        share = min(share, MOST_PROBED)
        return Record(ticks, PROBES_DOUBT * share / (1 - share))

    def _book_a_usual_tick(self, paid: Paid, state: State) -> None:
        """A saving holds for costs like those on which it was measured. Any gain pays for a setpoint out of reach."""
        if self._first_ticks > 0:
            self._first_ticks, self._dearest = self._first_ticks - 1, max(self._dearest, paid.cost)
        credited = min(paid.cost, LIKE_COSTS * self._dearest)
        ledger.book(self._account, credited, credited, state.measured)
        if credited < paid.cost:
            ledger.book(self._account, paid.cost - credited, paid.cost - credited, Ratio())

    def _book_a_tried_tick(self, paid: Paid, state: State) -> None:
        """A tick under another gain is taken to have cost the accepted one what its own ticks did."""
        total, ticks = self._usual
        if paid.gain == state.accepted:
            self._usual = total + paid.cost, ticks + 1
        instead = paid.cost if paid.gain == state.accepted or not ticks else total / ticks
        ledger.book(self._account, paid.cost, instead, state.measured)

    def _row(self, paid: Paid) -> Row:
        """As `comparison` has it."""
        r = paid.setpoints
        if r is None:
            return (paid.cost, 0.0, *self._motion)
        _, level, *echoes = self._motion
        move = 0.0
        if r is not self._setpoints:
            before = self._setpoints
            level = float((r * r).mean(axis=0) @ self._prices)
            if before is None or before.shape == r.shape:
                move = level if before is None else float(((r - before) ** 2).mean(axis=0) @ self._prices)
            self._setpoints = r
        self._motion = (1.0, level, *(fade * echo + move for fade, echo in zip(FADES, echoes, strict=True)))
        return (paid.cost, float(move > 0), *self._motion)


def _size(probes: ProbePlan | None) -> float:
    return 0.0 if probes is None else float(probes.sizes.sum())
