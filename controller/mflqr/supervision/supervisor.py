"""The deciding half of the loop. It takes each tick, each measured cost and each outcome, and passes it on.

| For | See |
|---|---|
| which job is due | `duties` |
| what follows from the learner's ruling | `consequences`, carried out by `rulings` |
| what an alarm does | `standing` |
| how a gain comes into use, and leaves | `gains` |
| which mode follows which | `safety.modes` |
"""

from collections import Counter
from typing import Any

import numpy as np

from mflqr.advisers.prober import WORTHWHILE, Prober
from mflqr.advisers.schedule import Schedule
from mflqr.advisers.trial import Failed
from mflqr.advisers.watch.watch import Alarm
from mflqr.episode import reasons
from mflqr.episode.jobs import Evidence, Outcome, Task
from mflqr.kernel.feedback import Law
from mflqr.kernel.health import Health
from mflqr.kernel.meter import Measured
from mflqr.kernel.probes import ProbePlan
from mflqr.kernel.view import View
from mflqr.loop.events import Output
from mflqr.loop.memory import Memory
from mflqr.loop.supervision import duties
from mflqr.loop.supervision.duties import Duty, Situation
from mflqr.loop.supervision.gains import Gains
from mflqr.loop.supervision.mode_keeper import ModeKeeper
from mflqr.loop.supervision.outsiders import Outsiders
from mflqr.loop.supervision.rulings import Rulings
from mflqr.loop.supervision.standing import Standing
from mflqr.safety.gate import Ruling
from mflqr.settings.setup import Setup
from mflqr.supervision.findings import Findings
from mflqr.supervision.modes import Mode, Trigger


class Supervisor:
    def __init__(self, setup: Setup, memory: Memory, health: Health, counts: Counter[str], out: list[Output]) -> None:
        self._setup = setup
        self.memory = memory
        self._health = health
        self._out = out
        self.modes = ModeKeeper(memory.latched, out)
        self._findings = Findings(out)
        self._prober = Prober(setup, memory)
        self._schedule = Schedule(setup, memory, counts, out)
        self.outsiders = Outsiders(setup, memory, health)
        self.gains = Gains(setup, memory, self.outsiders, out)
        self._standing = Standing(setup, memory, self.modes, self.gains, self._schedule, counts)
        self._rulings = Rulings(
            setup, memory, self.modes, self.gains, self._standing, self._findings, self._fail_the_trial
        )
        self._lookout, self._guard = self._standing.lookout, self._standing.lookout.guard
        self._agents = setup.agents
        self._unpriced_ticks = 0
        self.cost_level: float | None = None

    @property
    def mode(self) -> Mode:
        return self.modes.mode

    @property
    def reason(self) -> str:
        return self.modes.reason

    @property
    def started(self) -> bool:
        return self.gains.started

    @property
    def busy(self) -> bool:
        return self._schedule.busy or self.gains.writing

    @property
    def law(self) -> Law:
        return self.gains.law

    @property
    def gathers(self) -> bool:
        return self.mode.learns

    # Each tick

    def observe(self, view: View) -> None:
        self.gains.tick, self._agents, self._schedule.view = view.tick, view.size, view
        modes = self.modes
        if view.agents < self._setup.timing.quorum:
            self.lose_quorum(reasons.too_few(view.agents, self._setup.timing.quorum))
            return
        if modes.mode is Mode.WAITING:
            self._standing.fire(Trigger.QUORUM_MET, reasons.present(view.agents))
            self._standing.hold_if_spent()
        elif modes.mode.drives:
            modes.ticks += 1
            waits_out_an_outage = view.in_outage and modes.mode is Mode.LEARNING  # after an alarm, it cannot wait
            if modes.mode.learns and not waits_out_an_outage:
                self.memory.learning_ticks += 1
                self._schedule.gather(view.transition, self._is_probing)
        if modes.mode.drives:
            self._tell_of_devices()
            self._check_limits(view)
        if modes.mode.drives:
            self._check_behaviour(view)
        if self._episode_is_over and not self.busy and not self._lookout.is_fast:
            self.settle()  # on a fast loop, these ticks are tested while the learner works, and an alarm voids its job
        if modes.mode.drives and not self.busy:
            self._do_what_is_due()

    def probes(self, view: View) -> ProbePlan | None:
        return self._prober.next(view.restarted) if self._is_probing else None

    def answered(self, tick: Measured) -> None:
        """Take in the cost that a tick has had, with the inputs that were sent."""
        self.cost_level = tick.reading.level
        if tick.input_squares is not None:
            self._prober.note_inputs(tick.input_squares)
        if tick.stepped:
            self.gains.note_step(tick.reading)
            self._guard.restart()
            self.gains.checkpoint()  # a restart is to find the new setpoints
        if not tick.probed and self._prober.note_unprobed(tick.reading.level):
            self._schedule.forget_probes()
        trial = self.gains.trial
        before = self.memory.measured
        self.gains.observe(tick.reading)
        if trial is not None and self.gains.trial is None:
            after = self.memory.measured
            ratio = after.value / before.value if after and before else 1.0
            self._after_trial(ratio if trial.plan.settling else None)

    @property
    def unsettled(self) -> bool:
        """Whether `settle` is due. It can wait until the tick has been answered."""
        return self._lookout.due

    def settle(self) -> None:
        """Run the watch's test. On a fast loop this is only one step of it, so that a tick hardly waits."""
        self._heed(self._lookout.step() if self._lookout.is_fast else self._lookout.test())

    def lose_quorum(self, reason: str) -> None:
        self._standing.fire(Trigger.QUORUM_LOST, reason)

    # An operator's orders

    def clear(self) -> bool:
        """Returns whether there was a latch to clear."""
        if not self._standing.fire(Trigger.CLEARED, "an operator cleared the stop"):
            return False
        self.memory.latched = None
        self._standing.forgive_fallbacks()
        self._health.forgive_limits()
        return True

    def halt(self, reason: str) -> None:
        self.gains.end_any_trial(reason)
        self._standing.follow_certificate()
        self.memory.latched = reason
        self._standing.fire(Trigger.HALTED, reason)

    def roll_back(self, ruling: Ruling, line: dict[str, Any]) -> None:
        self._schedule.disown()
        self.gains.roll_back(ruling, line)
        self._lookout.follow(None)
        self._standing.is_inherited = bool(self.memory.knowledge.estimates)
        self._after_trial(1.0)

    # Each outcome, and each line that is written

    def learned(self, outcome: Outcome) -> None:
        if not self._lookout.is_fast:
            self.settle()
        if not self._schedule.accept(outcome):
            return
        if outcome.task is Task.PROBES:
            self.gains.ledger.charge_probes(self._unpriced_ticks * self._prober.measured(outcome.effect, self._agents))
            return
        first = len(self._out)
        self._take_findings(outcome)
        if outcome.task is not Task.FOLD:
            has_passed = self._rulings.carry_out(outcome)
            if outcome.task is Task.EPISODE:
                self._review_probes(outcome.evidence, has_passed)
            self._standing.hold_if_spent()
        self._out.insert(first, self.gains.keep())  # a gain's data are kept before the gain is

    def journalled(self, written: bool) -> None:
        before = self.memory.baseline
        policy = self.memory.policy
        self.gains.journalled(written)
        if self.memory.baseline is not before:
            self._standing.follow_certificate()
        if self.memory.policy != policy and self.memory.baseline is None:  # it had waited through a restart
            self._standing.is_inherited = bool(self.memory.knowledge.estimates)

    @property
    def _is_probing(self) -> bool:
        """A trial measures the gains alone, unless the user has asked for probes."""
        memory = self.memory
        is_wanted = self.mode.learns and not (
            self._setup.learning.spent(memory.episodes) or memory.paused or memory.waiting
        )
        return is_wanted and (self._prober.given or self.gains.trial is None)

    @property
    def _episode_is_over(self) -> bool:
        learning = self._setup.learning
        if self._schedule.ticks < learning.episode_ticks or learning.spent(self.memory.episodes):
            return False
        return self.mode is Mode.LEARNING and self.gains.trial is None and self.memory.waiting is None

    def _tell_of_devices(self) -> None:
        for verdict, text in self.outsiders.take_news():
            self.gains.checkpoint()
            self.gains.record(Ruling(verdict, text, self.memory.K))

    def _check_limits(self, view: View) -> None:
        """Devices that are let go for their limits have been on the start, and it has not brought them back."""
        if not len(self._health.lost):
            return
        lost = self._health.lost[view.present[self._health.lost]]
        if view.agents - len(lost) < self._setup.timing.quorum:
            self._standing.give_up(
                f"too few agents are left within their limits: {reasons.named(lost.tolist())} outside"
            )

    def _check_behaviour(self, view: View) -> None:
        if view.transition is None:
            if view.restarted:
                self._guard.restart()
            return
        if self._lookout.add(view.transition):
            self._heed(self._lookout.test())
        if self._lookout.watching or not self._guard.runaway:
            return
        if self._standing.retreat():
            self._guard.reprieve()
        else:
            self._standing.give_up("the state has grown a thousandfold, and no gain holds it")

    def _heed(self, alarm: Alarm | None) -> None:
        """It is put down to a few agents if it can be, then to a gain on trial, and only then to the plant."""
        if alarm is None:
            return
        trial = self.gains.trial
        if alarm.agents is not None:
            self.outsiders.set_costly(np.array(alarm.agents))
        elif trial is not None and not trial.plan.rescue:
            self._fail_the_trial(Failed(alarm.finding))
        else:
            self._standing.alarm(alarm.finding)

    def _do_what_is_due(self) -> None:
        schedule = self._schedule
        if self.mode is Mode.LEARNING:
            self._standing.hold_if_spent()  # once an operator has rejected the last candidate
        match duties.due(self._situation()):
            case None:
                return
            case Duty.LEAVE_THE_FALLBACK:
                self._standing.fire(Trigger.SETTLED, "the fallback has had its window")
            case Duty.END_RELEARNING:
                self._standing.fire(Trigger.HELD, "no gain could be certified yet, and the gain in use holds the plant")
            case Duty.JUDGE_THE_EPISODE:
                self._submit(Task.EPISODE)
            case Duty.CHECK_THE_GAIN:
                self._submit(Task.CHECK)
            case Duty.CHECK_THE_GROWTH:
                self._guard.looked()
                self._submit(Task.CHECK)
            case Duty.CHECK_THE_NEW_DATA:
                schedule.ticks = 0
                self._submit(Task.CHECK)
            case Duty.FOLD_THE_SAMPLES:
                schedule.submit(Task.FOLD)
            case Duty.MEASURE_THE_PROBES:
                self._measure_probes()

    def _situation(self) -> Situation:
        is_watched = self._lookout.watching
        return Situation(
            learning=self._setup.learning,
            mode=self.modes.mode,
            ticks_in_mode=self.modes.ticks,
            ticks_gathered=self._schedule.ticks,
            episode_is_over=self._episode_is_over,
            is_watched=is_watched,
            alarm_is_near=self._lookout.uneasy,
            state_has_grown=not is_watched and self._guard.suspicious,
            is_inherited=self._standing.is_inherited,
            fleet_change=abs(self._agents - self._standing.judged_agents) / max(self._standing.judged_agents, 1),
            samples_are_full=self._schedule.full,
            probes_are_unmeasured=self._prober.wants_measuring,
        )

    def _submit(self, task: Task) -> None:
        self._standing.judged_agents = self._agents
        self._schedule.submit(task, growing=self._standing.is_growing)

    def _measure_probes(self) -> None:
        self._unpriced_ticks = self._prober.unmeasured
        self._prober.unmeasured = 0
        if self._prober.given and (self._setup.known.noise.any() or self._setup.learning.learn_noise):
            self.gains.ledger.charge_probes(None)  # most of their effect may be noise, which no fit shows
        else:
            self._schedule.submit_probes()

    def _take_findings(self, outcome: Outcome) -> None:
        for note in outcome.notes:
            self._findings.say(note)
        if outcome.classes is not None:
            self.outsiders.regroup(outcome.classes)
            if not outcome.knowledge.estimates:  # a class was split, and no certificate is about its parts
                self.memory.baseline = None
        if outcome.likeness is not None:
            self.outsiders.take_finding(outcome.likeness)
        self._tell_of_devices()

    def _review_probes(self, evidence: Evidence | None, has_passed: bool) -> None:
        if self._prober.follow(evidence, has_passed):
            self._schedule.forget_probes()
        saved = (self.memory.figures.get("saving_on_start") or 1.0) if self.memory.figures else 0.0
        if not (has_passed or saved >= WORTHWHILE or self.memory.failures):
            self._findings.say(self._prober.shortfall(evidence))

    def _fail_the_trial(self, result: Failed) -> None:
        self.gains.fail(result)
        self._after_trial(1.0)

    def _after_trial(self, ratio: float | None) -> None:
        """`ratio` is the cost of the gain now in use over that of the one before, if the two were far apart."""
        if ratio is not None:
            self._prober.start_again(np.sqrt(min(ratio, 1.0)) / 2)
            self._schedule.forget_probes()
        self._standing.hold_if_spent()
