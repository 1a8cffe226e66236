"""The adviser that learns: which job is due, and what its outcome says of the gains."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mflqr.advisers.memory import Study
from mflqr.advisers.schedule import Schedule
from mflqr.advisers.warnings import Warnings
from mflqr.advisers.watch.monitor import Monitor
from mflqr.episode import planning, reasons
from mflqr.episode.figures import figures
from mflqr.episode.jobs import Evidence, Knowledge, Outcome, Task
from mflqr.settings.learning import FIRST_EPISODE
from mflqr.settings.setup import Setup
from mflqr.supervision.findings import Advice, Alarm, LacksMargins, Progress, Ruled, Unstable
from mflqr.supervision.life import WIDER, Plan
from mflqr.supervision.modes import Mode, Trigger
from mflqr.supervision.state import State
from mflqr.supervision.verdicts import Ruling, Verdict

RECOVERY_EPISODES, LEAST_RECOVERY_TICKS = 3, 200  # that relearning may take; short episodes get a default one's ticks
FLEET_CHANGE = 0.02  # of N, on which the radius depends: one agent in fifty
FIRST_LOOK, NEXT_LOOK = 4.0**2, 3.0**2  # growth of the mean square that calls for an early look at the data
SURE = 3.0  # error bars by which the radius must then be past 1
LEAST_OFFERED = 0.01  # the least saving that an operator is asked about. A smaller one would be shown as 0 or 1%
LONGEST_WAIT = 64  # episodes; after 1, 2 and 3 failed trials the next waits 1, 8 and 27, or 1, 4 and 9 that grow


class Learner:
    def __init__(self, setup: Setup, study: Study, schedule: Schedule, monitor: Monitor, warnings: Warnings) -> None:
        self._setup = setup
        self._study = study
        self._schedule = schedule
        self._monitor = monitor
        self._warnings = warnings
        self.needs_a_check = study.knowledge.record is not None  # the gain in use has yet to be judged on these data
        self.ticks_in_mode = 0
        self.growth = 0.0
        self._next_look = FIRST_LOOK
        self._judged_agents = setup.agents
        self._most_judged = setup.agents * self.needs_a_check
        self._last_refusal: Verdict | None = None
        self._start_seems_unstable = False
        self._said_unstable: int | None = None

    def follow(self, before: State, state: State) -> None:
        study = self._study
        if state.mode is not before.mode:
            self.ticks_in_mode = 0
        if state.alarms != before.alarms:
            study.knowledge = Knowledge(study.knowledge.record and study.knowledge.record.suspected())
            study.episodes = study.ticks = study.next_trial = 0
            self._schedule.restart()
            self._monitor.follow(None)
            self.needs_a_check = False
        if state.accepted != before.accepted or state.alarms != before.alarms:
            self._next_look = FIRST_LOOK
        if state.in_use.number != before.in_use.number and state.alarms == before.alarms and not self._setup.shadow:
            has_gone_back = state.in_use.number < before.in_use.number and state.failures <= before.failures
            if has_gone_back or not self._monitor.watching:
                self.needs_a_check = study.knowledge.record is not None
        if state.failures > before.failures and self._setup.learning.episodes is None:
            study.next_trial = study.episodes + min(
                state.failures ** (2 if self._setup.learning.grows else 3), LONGEST_WAIT
            )

    def keep_the_watch_in_scope(self, agents: int) -> None:
        """A certificate from a few agents would take the return of the others for a change in the plant."""
        if agents > WIDER * self._most_judged and self._monitor.watching:
            self._monitor.follow(None)

    def progress(self, state: State) -> Progress | None:
        """A stage that is over."""
        learning = self._setup.learning
        if state.mode is Mode.FALLBACK and state.is_growing and self.ticks_in_mode:
            return Progress(Trigger.SETTLED, "the state has grown, so there is no time to wait")
        if state.mode is Mode.FALLBACK and self.ticks_in_mode >= learning.window:
            return Progress(Trigger.SETTLED, "the fallback has had its window")
        recovery = max(RECOVERY_EPISODES * learning.episode_ticks, LEAST_RECOVERY_TICKS)
        if state.mode is Mode.RELEARNING and self.ticks_in_mode >= recovery:
            return Progress(Trigger.HELD, "no gain could be certified yet, and the gain in use holds the plant")
        if state.mode is Mode.LEARNING and learning.spent(self._study.episodes) and state.pending is None:
            return Progress(Trigger.EPISODES_SPENT, f"{self._study.episodes} episodes are done")
        return None

    def due(self, state: State, agents: int) -> Task | None:
        """The job to start now, if the learner is free. The first rule that holds decides."""
        learning = self._setup.learning
        schedule = self._schedule
        self.keep_the_watch_in_scope(agents)
        is_watched = self._monitor.watching
        overdue = schedule.ticks - schedule.episode_ticks
        is_over = overdue >= 0 and not learning.spent(self._study.episodes)
        if state.mode is Mode.SHADOWING:
            return Task.EPISODE if is_over else Task.FOLD if schedule.full else None
        if not state.mode.drives or state.mode is Mode.FALLBACK:
            return None

        # Data from just before an alarm would be stale, so an episode waits for calm, but for one window at most.
        is_calm = overdue >= learning.window or not self._monitor.uneasy
        task = Task.CHECK
        if is_over and is_calm and state.mode is Mode.LEARNING and state.pending is None:
            task = Task.EPISODE
        elif self.needs_a_check or (is_watched and abs(agents / self._judged_agents - 1) > FLEET_CHANGE):
            pass
        elif not self._monitor.certificate and (state.mode.learns or is_watched) and self.growth > self._next_look:
            self._next_look = NEXT_LOOK * self.growth
        elif state.mode is Mode.RELEARNING and schedule.ticks >= max(learning.window, self.ticks_in_mode // 4):
            schedule.ticks = 0
        else:
            return Task.FOLD if schedule.full else None
        self._judged_agents = max(agents, 1)
        self._most_judged = max(self._most_judged, agents)
        return task

    def findings(self, outcome: Outcome, state: State, probes_grow: bool) -> Iterator[Advice]:
        """Of an episode or a check, on the gain that is still in use."""
        study = self._study
        evidence = outcome.evidence
        is_episode = outcome.task is Task.EPISODE
        is_shown = evidence is not None and self._shows_instability(evidence, is_episode, state)
        is_unstable = is_shown and evidence is not None and planning.is_rescue(self._setup, evidence, is_growing(state))
        is_expected = is_episode or self.needs_a_check or self._monitor.watching or is_growing(state)
        self.needs_a_check = False
        if not (is_expected or is_shown):  # an early look at a gain that never had a certificate
            return
        study.episodes += is_episode
        if evidence is not None and state.in_use.number == state.start:
            self._start_seems_unstable = is_unstable
        if evidence is not None and (is_unstable or (is_shown and outcome.plan and not evidence.misfit)):
            self._warn_of_instability(evidence, state)

        ruling = outcome.ruling
        plan = outcome.plan
        if plan and ruling and (reason := self._reason_to_wait(plan, outcome, state, probes_grow)):
            ruling, plan = Ruling(Verdict.POSTPONED, reason, ruling.K), None
        if is_unstable and (state.on_trial or (plan and (self._setup.approve or state.held))):
            yield Unstable(state.in_use.number)  # going back never waits for a trial's end, or for an approval
        # Between episodes, a refusal gets a line only if its verdict is new.
        if ruling is not None and (plan or is_episode or (evidence and ruling.verdict is not self._last_refusal)):
            self._last_refusal = None if plan else ruling.verdict
            yield Ruled(ruling, self._figures(evidence), study.episodes if is_episode else None, state.accepted, plan)

        was_watched = self._monitor.watching
        if outcome.lacks_margins and not is_unstable:
            yield LacksMargins(state.in_use.number)
        if outcome.baseline is not None:
            self._monitor.follow(outcome.baseline)
            yield Progress(Trigger.CERTIFIED, "the new data support a certificate")
        elif was_watched and ruling is not None and ruling.verdict is Verdict.NOISE_CONTRADICTED:
            yield self.alarm(f"the certificate is void: {ruling.reason}")._replace(is_sure=True)
        elif was_watched and is_unstable and evidence is not None:
            radius = f"the gain's radius for {evidence.agents} agents is {evidence.radius_before.value:.3f}"
            yield self.alarm(f"the certificate is void: {radius}")
        elif is_unstable:
            yield Unstable(state.in_use.number)

    def alarm(self, reason: str) -> Alarm:
        return Alarm(reason, self._start_seems_unstable)

    def proposal(self, outcome: Outcome, state: State) -> Ruled | None:
        """In shadow mode."""
        self._study.episodes += outcome.task is Task.EPISODE
        if outcome.ruling is None:
            return None
        other = outcome.evidence and outcome.evidence.other
        before: np.ndarray | None = state.classes.spread(other.K, other.K) if other else None
        return Ruled(
            outcome.ruling, self._figures(outcome.evidence), self._study.episodes, state.accepted, None, before
        )

    def _reason_to_wait(self, plan: Plan, outcome: Outcome, state: State, probes_grow: bool) -> str | None:
        """Why a certified candidate is not to be tried yet. The first that holds is given."""
        setup, study = self._setup, self._study
        if not plan.rescue and study.episodes < study.next_trial:
            return f"{state.failures} trials have failed, so the next waits for episode {study.next_trial}"
        if probes_grow and not (plan.rescue or setup.learning.spent(study.episodes)):
            return "the probes are still growing, and until they have, one disturbance decides the fit"
        if plan.refines and is_growing(state) and outcome.task is not Task.EPISODE:
            return "the plant may have just changed, so a gain that differs so little can wait"
        if outcome.evidence and (setup.approve or state.held) and _saves_nothing(plan, outcome.evidence):
            return "the candidate would save nothing on the gain in use, so it is not offered"
        return None

    def _shows_instability(self, evidence: Evidence, is_episode: bool, state: State) -> bool:
        """An early look, on few ticks, needs the plant's own growth or a radius that is surely past 1."""
        radius = evidence.radius_before
        if self._monitor.watching:  # a step of the load can put the likeliest plant just past the edge
            return evidence.shows_instability
        if not is_episode and evidence.ticks < FIRST_EPISODE:
            return radius.value >= 1 and (is_growing(state) or radius.value - SURE * radius.error > 1)
        return radius.value >= 1

    def _warn_of_instability(self, evidence: Evidence, state: State) -> None:
        """Once for each time that a gain is put in use. If no input acts, no gain is to blame."""
        gain = state.in_use
        # Only under noise that grows with the state can a loop be unstable, and yet seem to work.
        is_hidden = self._setup.known.noise.any() and evidence.radius_before.error < evidence.radius_before.value
        is_news = (evidence.shows_instability or is_hidden) and gain.line != self._said_unstable
        if is_news and len(state.faulty) < self._setup.agents:
            self._said_unstable = gain.line
            self._warnings.always(reasons.unstable(None if gain.number == state.start else gain.number, evidence))

    def _figures(self, evidence: Evidence | None) -> dict[str, Any]:
        return {"risk": self._setup.safety.risk} | figures(evidence, self._setup.registers)


def is_growing(state: State) -> bool:
    """Whether the plant itself has shown that the gain in use may not hold it."""
    return state.mode is Mode.RELEARNING or state.is_growing


def _saves_nothing(plan: Plan, evidence: Evidence) -> bool:
    saving = evidence.saving
    return plan.refines and saving is not None and saving.value <= max(saving.error, LEAST_OFFERED)
