"""Decides what each tick and each outcome mean for the mode, and which job is due. `gains` decides on the gain."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from mflqr.episode import planning, reasons
from mflqr.episode.jobs import Evidence, Outcome, Task
from mflqr.loop import journal
from mflqr.loop.events import ModeChange, Output
from mflqr.loop.feedback import Law
from mflqr.loop.findings import Findings
from mflqr.loop.gains import Gains
from mflqr.loop.memory import Memory
from mflqr.loop.outsiders import Outsiders
from mflqr.loop.prober import Prober
from mflqr.loop.probes import ProbePlan
from mflqr.loop.refuges import Refuges
from mflqr.loop.schedule import Schedule
from mflqr.loop.view import View
from mflqr.safety.gate import Ruling, Verdict
from mflqr.safety.health import Health
from mflqr.safety.lookout import Lookout
from mflqr.safety.meter import Measured
from mflqr.safety.modes import TRANSITIONS, Mode, Trigger
from mflqr.safety.probation import Failed
from mflqr.safety.watch import Alarm
from mflqr.setup import Setup

RECOVERY_EPISODES, LEAST_RECOVERY_TICKS = 3, 200  # how long relearning may take
FLEET_CHANGE = 0.02  # the relative change of N at which the certificate is checked again
TELLING_TICKS = 100  # with fewer, a slow load cannot be told from an unstable plant
HARMLESS_RADIUS = 1.02  # growth under a gain with a lower estimated radius is no runaway


class Supervisor:
    def __init__(self, setup: Setup, memory: Memory, health: Health, counts: Counter[str], out: list[Output]) -> None:
        self._setup, self.memory, self._health, self._counts, self._out = setup, memory, health, counts, out
        self.mode = Mode.STOPPED if memory.latched else Mode.WAITING
        self.reason = memory.latched or "no fleet has been heard yet"
        self._prober, self._schedule = Prober(setup, memory), Schedule(setup, memory, counts, out)
        self._lookout = Lookout(
            setup.known, None if setup.timing.lockstep else setup.timing.period, setup.timing.is_fast
        )
        self._guard = self._lookout.guard
        self.outsiders = Outsiders(setup, memory, health)
        self.gains = Gains(setup, memory, self.outsiders, out)
        self._recovery_ticks = max(RECOVERY_EPISODES * setup.learning.episode_ticks, LEAST_RECOVERY_TICKS)
        self._ticks_in_mode = self._unpriced_ticks = 0
        self._agents = self._checked_agents = setup.agents
        self._refusal: Ruling | None = None  # the latest since the last certificate
        self._unstable = False  # the gain in use is believed to be
        self._refuges, self._findings = Refuges(setup, memory), Findings(out)
        self._inherited = bool(memory.knowledge.estimates)  # the gain in use has yet to be checked on these
        self.cost_level: float | None = None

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

    @property
    def unsettled(self) -> bool:
        """Whether `settle` is due. It can wait until the tick has been answered."""
        return self._lookout.due

    def settle(self) -> None:
        """On a fast loop this is only one step, so that a tick which arrives meanwhile hardly waits."""
        self._heed(self._lookout.step() if self._lookout.is_fast else self._lookout.test())

    def _heed(self, alarm: Alarm | None) -> None:
        if alarm is None:
            return
        trial = self.gains.trial
        if alarm.agents is not None:
            self.outsiders.set_costly(np.array(alarm.agents))
        elif trial is not None and not trial.plan.rescue:  # the gain is newer than the plant
            self.gains.fail(Failed(alarm.finding, trial.stage.lead or 1.0))
            self._after_trial(1.0)
        else:
            self._alarm(alarm.finding, alarm.ticks)

    def observe(self, view: View) -> None:
        self.gains.tick, self._agents, self._schedule.view = view.tick, view.size, view
        if view.agents < self._setup.timing.quorum:
            self.lose_quorum(f"only {view.agents} agents are present, and the quorum is {self._setup.timing.quorum}")
            return
        if self._fire(Trigger.QUORUM_MET, reasons.present(view.agents)):
            self._hold_if_spent()
        elif self.mode.drives:
            self._ticks_in_mode += 1
            if self.mode.learns:
                self.memory.learning_ticks += 1
                self._schedule.gather(view.transition, self._probing)
        if self.mode.drives:
            self._tell_of_devices()
            self._check_limits(view)
        if self.mode.drives:
            self._check_behaviour(view)
        if self._episode_is_over and not self.busy and not self._lookout.is_fast:
            self.settle()  # on a fast loop, these ticks are tested while the learner works, and an alarm voids its job
        if self.mode.drives and not self.busy:
            self._advance()

    def probes(self, view: View) -> ProbePlan | None:
        return self._prober.next(view.restarted) if self._probing else None

    def answered(self, tick: Measured) -> None:
        """Take in the cost that a tick has had, with the inputs that were sent."""
        reading, stepped, probed, input_squares, _ = tick
        if input_squares is not None:
            self._prober.note_inputs(input_squares)
        self.cost_level = reading.level
        if stepped:
            self.gains.note_step(reading)
            self._guard.restart()
            self._out.append(self.gains.keep())  # a restart is to find the new setpoints
        if not probed and self._prober.note_unprobed(reading.level):
            self._schedule.forget_probes()
        trial, measured = self.gains.trial, self.memory.measured
        self.gains.observe(reading)
        if trial is not None and self.gains.trial is None:
            now = self.memory.measured
            self._after_trial(
                None if not trial.plan.settling else now.value / measured.value if now and measured else 1.0
            )

    def lose_quorum(self, reason: str) -> None:
        self._fire(Trigger.QUORUM_LOST, reason)

    def clear(self) -> bool:
        """Returns whether there was a latch to clear."""
        if not self._fire(Trigger.CLEARED, "an operator cleared the stop"):
            return False
        self.memory.latched, self._refuges.failed = None, []
        self._health.forgive_limits()
        return True

    def halt(self, reason: str) -> None:
        self.gains.end_any_trial(reason)
        self._follow_certificate()
        self.memory.latched = reason
        self._fire(Trigger.HALTED, reason)

    def roll_back(self, ruling: Ruling, line: dict[str, Any]) -> None:
        self._schedule.disown()
        self.gains.roll_back(ruling, line)
        self._lookout.follow(None)
        self._inherited = bool(self.memory.knowledge.estimates)
        self._after_trial(1.0)
        if self.mode is Mode.FALLBACK:  # the operator has chosen the refuge
            self.memory.forget_the_plant()

    def learned(self, outcome: Outcome) -> None:
        if not self._lookout.is_fast:
            self.settle()
        if not self._schedule.accept(outcome):
            return
        if outcome.task is Task.PROBES:
            self.gains.ledger.charge_probes(self._unpriced_ticks * self._prober.measured(outcome.effect, self._agents))
            return
        first = len(self._out)
        for note in outcome.notes:
            self._findings.say(note)
        if outcome.classes is not None:
            self.outsiders.regroup(outcome.classes)
            if not outcome.knowledge.estimates:  # a class was split, and no certificate is about its parts
                self.memory.baseline = None
        if outcome.likeness is not None:
            self.outsiders.take_finding(outcome.likeness)
        self._tell_of_devices()
        if outcome.task is Task.FALLBACK:
            self._fall_back(outcome.refuge)
        elif outcome.task is not Task.FOLD:
            self._judged(outcome)
        self._out.insert(first, self.gains.keep())  # a gain's data are kept before the gain is

    def journalled(self, written: bool) -> None:
        before, policy = self.memory.baseline, self.memory.policy
        self.gains.journalled(written)
        if self.memory.baseline is not before:
            self._follow_certificate()
        if self.memory.policy != policy and self.memory.baseline is None:  # it had waited through a restart
            self._inherited = bool(self.memory.knowledge.estimates)

    # Each tick

    @property
    def _probing(self) -> bool:
        """A trial measures the gains alone, unless the user has asked for probes."""
        wanted = self.mode.learns and not (self._episodes_spent or self.memory.paused or self.memory.waiting)
        return wanted and (self._prober.given or self.gains.trial is None)

    @property
    def _episode_is_over(self) -> bool:
        ready = self.mode is Mode.LEARNING and self.gains.trial is None and not self._episodes_spent
        return ready and self.memory.waiting is None and self._schedule.ticks >= self._setup.learning.episode_ticks

    def _tell_of_devices(self) -> None:
        for verdict, text in self.outsiders.take_news():
            self._out.append(self.gains.keep())
            self.gains.record(Ruling(verdict, text, self.memory.K))

    def _check_limits(self, view: View) -> None:
        """Devices that are let go for their limits have been on the start, and it has not brought them back."""
        if not len(self._health.lost):
            return
        lost = self._health.lost[view.present[self._health.lost]]
        if view.agents - len(lost) < self._setup.timing.quorum:
            self._fail(f"too few agents are left within their limits: {reasons.named(lost.tolist())} outside")

    def _check_behaviour(self, view: View) -> None:
        transition = view.transition
        if transition is None:
            if view.restarted:
                self._guard.restart()
            return
        if self._lookout.add(transition):
            self._heed(self._lookout.test())
        if self._lookout.watching:
            return
        if self._guard.runaway and self._retreat(None):
            self._guard.reprieve()
        elif self._guard.runaway:
            self._fail("the state has grown a thousandfold, and no gain holds it")

    def _advance(self) -> None:
        """Start the job that is due, or leave a mode whose time is up."""
        learning, schedule, ticks = self._setup.learning, self._schedule, self._ticks_in_mode
        overdue = schedule.ticks - learning.episode_ticks
        calm = not self._lookout.uneasy or overdue >= learning.window
        fleet_changed = abs(self._agents - self._checked_agents) > FLEET_CHANGE * self._checked_agents
        if self.mode is Mode.LEARNING:
            self._hold_if_spent()  # once an operator has rejected the last candidate
        if self.mode is Mode.FALLBACK:
            if ticks >= learning.window:
                self._fire(Trigger.SETTLED, "the fallback has had its window")
        elif self.mode is Mode.RELEARNING and ticks >= self._recovery_ticks:
            self._fire(Trigger.HELD, "no gain could be certified yet, and the gain in use holds the plant")
        elif self._episode_is_over and calm:
            self._submit(Task.EPISODE)
        elif self._inherited or (self._lookout.watching and fleet_changed):
            self._submit(Task.CHECK)
        elif self.mode.learns and not self._lookout.watching and self._guard.suspicious:
            self._guard.looked()
            self._submit(Task.CHECK)
        elif self.mode is Mode.RELEARNING and schedule.ticks >= max(learning.window, ticks // 4):
            schedule.ticks = 0
            self._submit(Task.CHECK)
        elif schedule.full:
            schedule.submit(Task.FOLD)
        elif self._prober.wants_measuring:
            self._measure_probes()

    def _submit(self, task: Task) -> None:
        self._checked_agents = self._agents
        self._schedule.submit(task, refuges=self._refuges.left(self.law.K), growing=self._is_growing)

    def _measure_probes(self) -> None:
        self._unpriced_ticks, self._prober.unmeasured = self._prober.unmeasured, 0
        if self._prober.given and (self._setup.known.noise.any() or self._setup.learning.learn_noise):
            self.gains.ledger.charge_probes(None)  # most of their effect may be noise, which no fit shows
        else:
            self._schedule.submit_probes()

    def _after_trial(self, ratio: float | None) -> None:
        """`ratio` is the cost of the gain now in use over that of the one before, if the two were far apart."""
        if ratio is not None:
            self._prober.start_again(np.sqrt(min(ratio, 1.0)) / 2)
            self._schedule.forget_probes()
        self._hold_if_spent()

    # Each outcome

    def _judged(self, outcome: Outcome) -> None:
        ruling, evidence, episode = outcome.ruling, outcome.evidence, outcome.task is Task.EPISODE
        unstable = self._take_radius(outcome)
        # An early look at a gain that never had a certificate changes nothing unless it is unstable.
        inherited, self._inherited = self._inherited, False
        if not (episode or unstable or inherited or self._lookout.watching or self.mode is Mode.RELEARNING):
            return
        self.memory.episodes += episode
        self._checked_agents = evidence.agents if evidence else self._checked_agents
        if ruling and outcome.plan and not outcome.plan.rescue and self.memory.episodes < self.memory.next_trial:
            reason = (
                f"{self.memory.failures} trials have failed, so the next waits for episode {self.memory.next_trial}"
            )
            ruling = Ruling(Verdict.POSTPONED, reason, ruling.K)
            outcome = replace(outcome, ruling=ruling, plan=None, baseline=self.memory.baseline)
        if ruling is not None and outcome.plan is not None and self.gains.trial is not None:
            self.gains.fail(Failed("the data no longer show it to be stable", 1.0))
            self._after_trial(1.0)
        elif outcome.plan is not None and (self._setup.approve or self.memory.held):
            self._offer(outcome)
        elif ruling is not None:
            self._record(ruling, outcome)
        if outcome.plan is None:
            self._without_a_candidate(outcome)
        if episode:
            self._review_probes(evidence, outcome.plan is not None)
        self._hold_if_spent()

    def _take_radius(self, outcome: Outcome) -> bool:
        """Returns whether the estimate puts the gain in use past the limit of stability."""
        evidence, finding = outcome.evidence, outcome.knowledge.noise
        if evidence is None:
            return False
        radius, error = evidence.radius_before.value, evidence.radius_before.error
        if radius < HARMLESS_RADIUS and not (finding and finding.understated):
            self._guard.excuse()
        unstable = radius >= 1
        if not self._lookout.watching and outcome.task is not Task.EPISODE and evidence.ticks < TELLING_TICKS:
            unstable &= self._is_growing or radius - 3 * error > 1
        self._unstable = unstable and planning.is_rescue(self._setup, evidence, self._is_growing)
        if self._unstable or (unstable and outcome.plan is not None and not evidence.misfit):
            is_start = np.array_equal(self.memory.K, self.gains.start)
            self._findings.say(reasons.unstable(None if is_start else self.memory.policy, evidence))
        return unstable

    def _offer(self, outcome: Outcome) -> None:
        """The candidate waits. Going back from a gain that is believed unstable does not."""
        in_use = self.memory.K
        self._without_a_candidate(replace(outcome, baseline=None))
        if (
            outcome.ruling
            and self.memory.waiting is None
            and self.memory.K is in_use
            and self.mode is not Mode.FALLBACK
        ):
            self._record(outcome.ruling, outcome, waits=True)

    def _record(self, ruling: Ruling, outcome: Outcome, waits: bool = False) -> None:
        episode = outcome.task is Task.EPISODE
        changed = self._refusal is None or self._refusal.verdict is not ruling.verdict
        self._refusal = ruling if outcome.plan is None else None
        figures: dict[str, Any] = {
            "risk": self._setup.safety.risk,
            **journal.figures(outcome.evidence, self._setup.registers),
        }
        number = self.memory.episodes if episode else None
        if outcome.plan is not None:
            take = self.gains.offer if waits else self.gains.propose
            take(ruling, outcome.plan, outcome.baseline, figures, episode=number)
        elif episode or (changed and outcome.evidence is not None):
            self.gains.record(ruling, episode=number, **figures)

    def _without_a_candidate(self, outcome: Outcome) -> None:
        ruling = outcome.ruling
        if outcome.baseline is not None:
            self.memory.baseline = outcome.baseline
            self._follow_certificate()
        elif self.memory.baseline is not None and ruling and ruling.verdict is Verdict.NOISE_CONTRADICTED:
            self._alarm(f"the certificate is void: {ruling.reason}", 0)
        elif self.memory.baseline is not None and self._unstable and outcome.evidence:
            radius = outcome.evidence.radius_before.value
            self._alarm(f"the certificate is void: the gain's radius for {self._agents} agents is {radius:.3f}", 0)
        elif self._unstable and outcome.refuge is not None:
            self._retreat(outcome.refuge)
        if self.memory.baseline is None and self._lookout.watching:  # the watch of a failed trial has had its time
            self._follow_certificate()

    def _review_probes(self, evidence: Evidence | None, passed: bool) -> None:
        if self._prober.follow(evidence, passed):
            self._schedule.forget_probes()
        if not (passed or self.memory.figures or self.memory.failures):
            self._findings.say(self._prober.shortfall(evidence))

    def _follow_certificate(self) -> None:
        """The watch runs whenever the gain in use has one."""
        self._lookout.follow(self.memory.baseline)
        if self._lookout.watching:
            self._unstable = False
            self._fire(Trigger.CERTIFIED, "a gain is certified on the new data")

    @property
    def _is_growing(self) -> bool:
        return self.mode is Mode.RELEARNING or (not self._lookout.watching and self._guard.plain)

    @property
    def _episodes_spent(self) -> bool:
        return self._setup.learning.spent(self.memory.episodes)

    def _hold_if_spent(self) -> None:
        if self._episodes_spent and self.gains.trial is None and not (self.gains.proposing or self.memory.waiting):
            self._fire(Trigger.EPISODES_SPENT, f"{self.memory.episodes} episodes are done")

    # Alarms and modes

    def _alarm(self, finding: str, ticks: int) -> None:
        was_calm = self._ticks_in_mode >= self._recovery_ticks
        if not self._fire(Trigger.ALARM, finding):
            return
        self._counts["alarms"] += 1
        self._refuges.failed = [] if was_calm else self._refuges.failed
        self._void_certificate()
        self._schedule.submit(Task.FALLBACK, self._lookout.latest(ticks), self._refuges.left(self.law.K))

    def _fall_back(self, refuge: Ruling | None) -> None:
        self.memory.forget_the_plant()
        if refuge is not None:
            self._retreat(refuge)
        else:
            self.gains.stay()
            self._fire(Trigger.SETTLED, "no earlier gain can be shown to hold")

    def _retreat(self, refuge: Ruling | None) -> bool:
        """Leave the gain in use for this refuge, or else for the first. Returns whether there was one."""
        if (refuge := refuge or next(iter(self._refuges.left(self.law.K)), None)) is None:
            return False
        self._refuges.failed.append(self.law.K)
        self.gains.retreat(refuge)
        return True

    def _fail(self, reason: str) -> None:
        if self._refusal is not None:
            reason += f" ({self._refusal.reason})"
        self.memory.latched = reason
        self._void_certificate()
        self.memory.forget_the_plant()
        self._fire(Trigger.FAILED, reason)
        self._out.append(self.gains.keep())

    def _void_certificate(self) -> None:
        self.memory.baseline = None
        self._lookout.follow(None)
        self._inherited = False
        self._schedule.restart()
        self.gains.withdraw()

    def _fire(self, trigger: Trigger, reason: str) -> bool:
        mode = TRANSITIONS[self.mode].get(trigger)
        if mode is None:
            return False
        self._out.append(ModeChange(self.gains.tick, self.mode, mode, reason))
        self.mode, self.reason, self._ticks_in_mode = mode, reason, 0
        self._guard.restart()
        return True
