"""Every way in which a gain comes into use, and every way in which it leaves.

A gain comes into use by
- `propose`: it is certified, and goes on trial once the journal has it. `_pass` then makes it the proven gain.
- `approve`: the same, for a candidate that `offer` had left waiting for an operator.
- `roll_back`: an operator has asked for an earlier gain, or for the start.
- `_begin_the_journal`: it is the start, or is inherited from another run. One that was never proven goes on trial.
- `fail`: it is the proven gain, and the trial of another has failed.
- `retreat`: it is the declared fallback, the start or an earlier proven gain, and the one in use is believed unstable.
  Or it is the start, and the one in use lacks the margins that were asked for.
- `stay`: an alarm has ended a trial, and there is no gain left to fall back on.

A gain leaves when one of those replaces it. A proven one goes on trial again by `_try_against_the_start`, and one
whose line an alarm overtakes is never used: see `withdraw`.

A new gain waits for its line in the journal. Going back never waits.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from mflqr.advisers.comparison import Ratio
from mflqr.advisers.ledger import Ledger
from mflqr.advisers.trial import Culprits, Failed, Passed, Plan, Stage, Trial
from mflqr.kernel.feedback import Law
from mflqr.kernel.meter import Envelope, Reading
from mflqr.loop.events import Checkpoint, Notice, Output
from mflqr.loop.memory import Memory, Proven, Waiting
from mflqr.loop.supervision.entries import Entries
from mflqr.loop.supervision.outsiders import Outsiders
from mflqr.safety.baseline import Certificate
from mflqr.safety.gate import Ruling, Verdict
from mflqr.safety.parole import Parole
from mflqr.settings.setup import Setup
from mflqr.supervision import journal
from mflqr.theory.model import Array

LONGEST_WAIT = 64  # episodes; after 1, 2 and 3 failures the next trial waits 1, 8 and 27
FULL_TRIAL = Plan(steps=(0.125, 0.25, 0.5, 1.0), settling=30)  # where no model is at hand to plan by


class _Candidate(NamedTuple):
    """A gain that waits for its line in the journal."""

    K: Array
    policy: int
    figures: dict[str, Any]
    baseline: Certificate | None
    plan: Plan | None  # None for the first gain of a run


class Gains:
    def __init__(self, setup: Setup, memory: Memory, outsiders: Outsiders, out: list[Output]) -> None:
        self._setup = setup
        self._memory = memory
        self._outsiders = outsiders
        self._out = out
        self._unwritten: deque[_Candidate | None] = deque()
        self._entries = Entries(setup, memory, out)
        self._parole = Parole(setup.agents)
        self.ledger = Ledger(memory)
        self._start_envelope = Envelope(memory.start_worst)
        self._envelope = self._envelope_of(memory.proven.K if memory.proven else memory.K, Envelope(memory.worst))
        self._proven_baseline: Certificate | None = None
        self._waiting_baseline: Certificate | None = None
        self._measured_before_doubt: Ratio | None = None
        self._law_for: tuple[object, ...] = (None,) * 4
        self._policy = memory.policy
        self.tick, self.started = 0, memory.entries > 0  # whether the first gain is in the journal
        self.trial = (
            Trial(memory.plan, setup.agents, self._envelope, memory.failures > 0)
            if memory.plan and memory.proven
            else None
        )
        if not self.started:
            self._begin_the_journal()

    @property
    def writing(self) -> bool:
        return bool(self._unwritten)

    @property
    def proposing(self) -> bool:
        return any(each is not None and each.plan is not None for each in self._unwritten)

    @property
    def law(self) -> Law:
        """What drives on this tick."""
        memory = self._memory
        stage = self.trial.stage if self.trial else None
        K, staged, classes, knowledge = self._law_for
        is_same = K is memory.K and staged is stage and classes is memory.classes and knowledge is memory.knowledge
        if not (is_same and self._policy == memory.policy):
            self._law_for, self._policy = (memory.K, stage, memory.classes, memory.knowledge), memory.policy
            self._law = self._law_at(stage)
        return self._law

    @property
    def start(self) -> Array:
        """For the classes as they now are."""
        return self._memory.classes.spread(self._setup.start, self._setup.start)

    def record(self, ruling: Ruling, applied: bool = False, **facts: Any) -> int:
        """Write a line to the journal, and return its number."""
        self._unwritten.append(None)
        return self._entries.add(self.tick, applied, ruling, self._memory.K, self._outsiders.aside, **facts)

    def keep(self) -> Checkpoint:
        self._memory.worst, self._memory.start_worst = self._envelope.worst, self._start_envelope.worst
        return Checkpoint.of(self._memory)

    def checkpoint(self) -> None:
        self._out.append(self.keep())

    # Coming into use

    def propose(
        self, ruling: Ruling, plan: Plan, baseline: Certificate | None, figures: dict[str, Any], **facts: Any
    ) -> None:
        facts |= journal.trial_fields(plan, self._memory.policy) | self._measurements()
        policy = self.record(ruling, True, **figures, **facts)
        self._unwritten[-1] = _Candidate(ruling.K, policy, figures, baseline, plan)

    def offer(
        self, ruling: Ruling, plan: Plan, baseline: Certificate | None, figures: dict[str, Any], **facts: Any
    ) -> None:
        policy = self.record(ruling, waiting=True, **figures, **facts)
        self._memory.waiting = Waiting(ruling.K, policy, figures, plan, ruling.reason)
        self._waiting_baseline = baseline

    def approve(self) -> int:
        """Returns the number that the waiting candidate gets as a gain."""
        waiting, self._memory.waiting, policy = self._memory.waiting, None, self._memory.entries
        assert waiting is not None
        ruling = Ruling(Verdict.CERTIFIED, waiting.reason, waiting.K)
        self.propose(ruling, waiting.plan, self._waiting_baseline, waiting.figures, approved=waiting.policy)
        return policy

    def journalled(self, written: bool) -> None:
        candidate = self._unwritten.popleft()
        memory = self._memory
        if candidate is None:
            return
        if not written:
            self._out.append(Notice("warning", f"gain {candidate.policy} is not used: the journal cannot be written"))
            return
        self.started = True
        if candidate.plan is not None:
            self._proven_baseline = memory.baseline
            proven = Proven(memory.K, memory.policy, memory.figures, memory.measured)
            memory.K, memory.policy, memory.figures, memory.baseline, _ = candidate
            self._begin_trial(candidate.plan, proven)

    def note_step(self, reading: Reading) -> None:
        """The setpoints have stepped on the tick of this reading. Its cost is no gain's fault."""
        self._envelope.allow(reading)
        self._start_envelope.allow(reading)
        if self.trial is not None:
            self.trial.note_step()

    def observe(self, reading: Reading) -> None:
        """Take in the measured cost of a tick."""
        trial = self.trial
        trusted = self.trial is None or not self.trial.stage.lead
        self.ledger.add(reading.cost, trial is not None, trusted)
        if trial is None:
            self._envelope.add(reading)
            self._keep_parole(reading)
            return
        result = trial.observe(reading)
        if isinstance(result, Culprits):
            self._outsiders.set_costly(result.agents)
        elif isinstance(result, Passed):
            self._pass(result)
        elif isinstance(result, Failed):
            self.fail(result)

    def _begin_the_journal(self) -> None:
        memory = self._memory
        ruling = Ruling(Verdict.START, self._memory.origin, self._memory.K)
        on_trial = journal.trial_fields(FULL_TRIAL, memory.entries + 1) if memory.plan else {}
        self.record(ruling, True, **memory.figures, **on_trial)
        self._unwritten[-1] = _Candidate(memory.K, 0, {}, None, None)
        if on_trial:
            self._begin_trial(FULL_TRIAL, self._journalled_start())

    def _journalled_start(self) -> Proven:
        start = Ruling(Verdict.START, "the starting gain, for a trial to compare with", self.start)
        return Proven(start.K, self.record(start), measured=Ratio())

    def _begin_trial(self, plan: Plan, proven: Proven) -> None:
        memory = self._memory
        memory.plan, memory.proven, memory.measured = plan, proven, proven.measured
        self._envelope = self._envelope_of(proven.K, self._envelope)
        self.trial = Trial(plan, self._setup.agents, self._envelope, memory.failures > 0)
        if plan.rescue and self._is_start(proven.K):
            memory.start_holds = False

    def _keep_parole(self, reading: Reading) -> None:
        memory = self._memory
        start = self._start_envelope.worst
        if start is None or not memory.figures or not memory.start_holds or self._unwritten:
            return
        if (strays := self._parole.strays(reading, start)) is not None:
            self._outsiders.set_costly(strays)
        elif self._parole.is_broken(reading, start):
            self._try_against_the_start(reading)

    def _try_against_the_start(self, reading: Reading) -> None:
        memory = self._memory
        start = self._journalled_start()
        reason = f"gain {memory.policy} is on trial again: the cost is past double the worst that the start has met"
        facts = journal.trial_fields(FULL_TRIAL, start.policy)
        self.record(Ruling(Verdict.IN_DOUBT, reason, memory.K), about=memory.policy, **facts)
        self._proven_baseline = None
        self._measured_before_doubt = memory.measured
        self._begin_trial(FULL_TRIAL, start)
        assert self.trial is not None
        self.trial.doubt(reading)

    def _pass(self, result: Passed) -> None:
        memory = self._memory
        plan, proven = self._end_trial()
        if proven.figures:
            memory.remember(proven.K)
        if result.ratio is not None:
            memory.compared = memory.K
            memory.failures *= result.ratio.logarithm + result.ratio.margin > 0
            memory.measured = proven.measured and proven.measured * result.ratio
        elif plan.settling:
            memory.measured = self._measured_before_doubt
        elif plan.rescue:
            memory.compared = memory.K
            memory.measured = None
        if result.ratio is not None or plan.rescue or self._envelope is self._start_envelope:
            self._envelope = Envelope(None if plan.rescue else self._envelope.worst)
        if result.losers is not None and len(result.losers):
            self._outsiders.set_costly(result.losers)
        reason = f"gain {memory.policy} is proven: {_confirmation(result.ratio, plan)}"
        facts = memory.figures | self._measurements(memory.K)
        self.checkpoint()
        self.record(Ruling(Verdict.PROVEN, reason, memory.K), about=memory.policy, trial=journal.PASSED, **facts)

    # Leaving

    def fail(self, result: Failed) -> None:
        """The data are kept. Each failure keeps the next candidate nearer to the proven gain, and makes it wait."""
        memory = self._memory
        plan, proven = self._end_trial()
        memory.failures += 1
        if self._setup.learning.episodes is None:  # a user who sets their number has decided how long to try
            memory.next_trial = memory.episodes + min(memory.failures**3, LONGEST_WAIT)
        self._envelope.wait_for_calm()
        memory.baseline = self._proven_baseline
        memory.compared = proven.K if plan.settling else memory.compared
        reason = f"back to gain {proven.policy}, since gain {memory.policy} failed its trial: {result.reason}"
        self._conclude(Ruling(Verdict.REVERTED, reason, proven.K), proven.figures, trial=journal.FAILED)

    def retreat(self, ruling: Ruling) -> None:
        """To a gain with no certificate. What was measured under others no longer holds."""
        memory = self._memory
        if self.trial is not None:
            self._end_trial()
        memory.compared, memory.measured = ruling.K, Ratio() if self._is_start(ruling.K) else None
        self._envelope = self._envelope_of(ruling.K, Envelope())
        self._envelope.wait_for_calm()
        self._conclude(ruling, {})

    def roll_back(self, ruling: Ruling, line: dict[str, Any]) -> None:
        """To the gain of this line, with what was certified and measured of it then."""
        memory = self._memory
        figures = journal.certificate(line)
        if self.trial is not None:
            self._end_trial()
        memory.compared = ruling.K
        memory.baseline = None
        memory.measured = Ratio() if self._is_start(ruling.K) else journal.measured_ratio(line)
        self._envelope = self._envelope_of(ruling.K, Envelope())
        self._envelope.wait_for_calm()
        self._conclude(ruling, figures)

    def end_any_trial(self, why: str) -> None:
        """It counts as no failure."""
        if self.trial is not None and not self.trial.plan.rescue:
            _, proven = self._end_trial()
            self._memory.baseline = self._proven_baseline
            self._conclude(
                Ruling(Verdict.REVERTED, f"back to gain {proven.policy}, since {why}", proven.K), proven.figures
            )

    def stay(self) -> None:
        """After an alarm, there is no gain left to fall back on."""
        memory = self._memory
        law = self.law
        if self.trial is not None:
            self.retreat(Ruling(Verdict.FALLBACK, "the trial ends where it stood, since the plant has changed", law.K))
        memory.figures, memory.measured = {}, Ratio() if self._is_start(law.K) else None
        self._envelope = self._envelope_of(law.K, Envelope())

    def withdraw(self) -> None:
        self._memory.waiting = None
        for index, candidate in enumerate(list(self._unwritten)):
            if candidate is not None and candidate.plan is not None:
                self._unwritten[index] = None
                reason = f"gain {candidate.policy} was never used: an alarm came first"
                self.record(Ruling(Verdict.WITHDRAWN, reason, candidate.K), withdraws=candidate.policy)

    def _end_trial(self) -> tuple[Plan, Proven]:
        memory = self._memory
        plan = memory.plan
        proven = memory.proven
        assert plan is not None
        assert proven is not None
        self.ledger.close_trial()
        self.trial = memory.plan = memory.proven = None
        return plan, proven

    def _conclude(self, ruling: Ruling, figures: dict[str, Any], **facts: Any) -> None:
        """Use a gain that the run's folder has already, at once."""
        memory = self._memory
        first = len(self._out)
        policy = self.record(ruling, True, **figures, **facts, **self._measurements(ruling.K))
        memory.K = ruling.K
        memory.policy = policy
        memory.figures = figures
        memory.waiting = None
        self._out.insert(first, self.keep())

    def _measurements(self, K: Array | None = None) -> dict[str, Any]:
        """A saving is stated only for a proven gain K other than the start."""
        measured = None if K is None or self._is_start(K) else self._memory.measured
        return journal.measurements(measured, self.ledger.multiple, self._setup.learning.probe is not None)

    def _law_at(self, stage: Stage | None) -> Law:
        memory = self._memory
        proven = self._memory.proven
        aside = self.start if memory.start_holds else memory.K
        law = Law(memory.K, memory.policy, aside, memory.classes, late=memory.knowledge.delay > 0)
        if stage is None or proven is None or stage.share == 1:
            return law
        if not stage.lead:
            return law._replace(K=proven.K, policy=proven.policy)
        way = memory.K - proven.K
        lead = (stage.lead - stage.share) * way if stage.lead > stage.share else None
        return law._replace(K=proven.K + stage.share * way, lead=lead)

    def _envelope_of(self, K: Array, other: Envelope) -> Envelope:
        return self._start_envelope if self._is_start(K) else other

    def _is_start(self, K: Array) -> bool:
        return bool(np.allclose(K, self.start, rtol=1e-12, atol=0))


def _confirmation(ratio: Ratio | None, plan: Plan) -> str:
    if ratio is not None:
        return f"it measured {ratio.value:.2g} times the cost of the gain before"
    if plan.rescue:
        return "it holds the plant"
    if plan.settling:
        return "a disturbance was the cause"
    return "it is close to the gain before, and the cost stayed as it was"
