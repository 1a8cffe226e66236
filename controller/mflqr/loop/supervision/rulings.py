"""The end of an episode's way from data to gain: the learner's ruling is carried out, by `consequences`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mflqr.advisers.trial import Failed
from mflqr.episode import planning, reasons
from mflqr.episode.jobs import Outcome, Task
from mflqr.loop.memory import Memory
from mflqr.loop.supervision import consequences
from mflqr.loop.supervision.consequences import Candidate, Facts, InUse
from mflqr.loop.supervision.gains import Gains
from mflqr.loop.supervision.mode_keeper import ModeKeeper
from mflqr.loop.supervision.standing import Standing
from mflqr.safety.gate import Ruling, Verdict
from mflqr.settings.setup import Setup
from mflqr.supervision import journal
from mflqr.supervision.findings import Findings
from mflqr.supervision.modes import Mode

HARMLESS_RADIUS = 1.02  # growth under a gain with a lower estimated radius is no runaway: tenfold takes 230 ticks


class Rulings:
    def __init__(
        self,
        setup: Setup,
        memory: Memory,
        modes: ModeKeeper,
        gains: Gains,
        standing: Standing,
        findings: Findings,
        fail_the_trial: Callable[[Failed], None],
    ) -> None:
        self._setup = setup
        self._memory = memory
        self._modes = modes
        self._gains = gains
        self._standing = standing
        self._findings = findings
        self._fail_the_trial = fail_the_trial

    def carry_out(self, outcome: Outcome) -> bool:
        """Returns whether a candidate has passed, and was not postponed."""
        standing = self._standing
        is_episode = outcome.task is Task.EPISODE
        shows_instability = self._take_the_radius(outcome)
        was_inherited = standing.is_inherited
        standing.is_inherited = False
        is_expected = is_episode or was_inherited or standing.lookout.watching or self._modes.mode is Mode.RELEARNING
        if not (is_expected or shows_instability):  # an early look at a gain that never had a certificate
            return False
        self._memory.episodes += is_episode
        if outcome.evidence is not None:
            standing.judged_agents = outcome.evidence.agents
        if outcome.ruling is None or outcome.plan is None:
            self._refuse(outcome)
            return False
        return self._take_the_candidate(outcome.ruling, outcome)

    def _take_the_candidate(self, ruling: Ruling, outcome: Outcome) -> bool:
        memory = self._memory
        match consequences.for_the_candidate(self._facts(outcome)):
            case Candidate.POSTPONED:
                reason = f"{memory.failures} trials have failed, so the next waits for episode {memory.next_trial}"
                postponed = Ruling(Verdict.POSTPONED, reason, ruling.K)
                self._refuse(replace(outcome, ruling=postponed, plan=None, baseline=memory.baseline))
                return False
            case Candidate.ENDS_THE_TRIAL:
                self._fail_the_trial(Failed("the data no longer show it to be stable"))
            case Candidate.WAITS_FOR_APPROVAL:
                in_use = memory.K
                self._keep_or_leave(replace(outcome, baseline=None))  # going back never waits
                if memory.waiting is None and memory.K is in_use and self._modes.mode is not Mode.FALLBACK:
                    self._record(ruling, outcome, waits=True)
            case Candidate.GOES_ON_TRIAL:
                self._record(ruling, outcome)
        return True

    def _refuse(self, outcome: Outcome) -> None:
        if outcome.ruling is not None:
            self._record(outcome.ruling, outcome)
        self._keep_or_leave(outcome)

    def _keep_or_leave(self, outcome: Outcome) -> None:
        standing = self._standing
        ruling = outcome.ruling
        evidence = outcome.evidence
        match consequences.for_the_gain_in_use(self._facts(outcome)):
            case InUse.CERTIFIED:
                self._memory.baseline = outcome.baseline
                standing.follow_certificate()
            case InUse.ALARM_FOR_THE_NOISE if ruling is not None:
                standing.alarm(f"the certificate is void: {ruling.reason}")
            case InUse.ALARM_FOR_THE_RADIUS if evidence is not None:
                radius = f"the gain's radius for {evidence.agents} agents is {evidence.radius_before.value:.3f}"
                standing.alarm(f"the certificate is void: {radius}")
            case InUse.LEFT_FOR_A_FALLBACK:
                standing.retreat()
            case InUse.LEFT_FOR_THE_START:
                reason = f"back to the start, since gain {self._memory.policy} lacks the margins of safety.margins"
                self._gains.retreat(Ruling(Verdict.REVERTED, reason, self._gains.start))
                self._memory.baseline = None
                standing.is_inherited = True
        if self._memory.baseline is None and standing.lookout.watching:  # the watch of a failed trial has had its time
            standing.follow_certificate()

    def _facts(self, outcome: Outcome) -> Facts:
        memory = self._memory
        return Facts(
            is_rescue=outcome.plan is not None and outcome.plan.rescue,
            trial_must_wait=memory.episodes < memory.next_trial,
            trial_is_running=self._gains.trial is not None,
            needs_approval=self._setup.approve or memory.held,
            has_new_certificate=outcome.baseline is not None,
            has_old_certificate=memory.baseline is not None,
            noise_is_contradicted=outcome.ruling is not None and outcome.ruling.verdict is Verdict.NOISE_CONTRADICTED,
            is_believed_unstable=self._standing.is_unstable,
            lacks_margins=outcome.lacks_margins,
        )

    def _take_the_radius(self, outcome: Outcome) -> bool:
        """Returns whether the estimate puts the gain in use past the limit of stability."""
        standing = self._standing
        evidence = outcome.evidence
        noise = outcome.knowledge.noise
        if evidence is None:
            return False
        if evidence.radius_before.value < HARMLESS_RADIUS and not (noise and noise.understated):
            standing.lookout.guard.excuse()
        is_an_early_look = not standing.lookout.watching and outcome.task is not Task.EPISODE
        is_shown = consequences.the_estimate_shows_instability(evidence, is_an_early_look, standing.is_growing)
        standing.is_unstable = is_shown and planning.is_rescue(self._setup, evidence, standing.is_growing)
        if standing.is_unstable or (is_shown and outcome.plan is not None and not evidence.misfit):
            is_start = np.array_equal(self._memory.K, self._gains.start)
            self._findings.say(reasons.unstable(None if is_start else self._memory.policy, evidence))
        return is_shown

    def _record(self, ruling: Ruling, outcome: Outcome, waits: bool = False) -> None:
        """Between episodes, a refusal gets a line only if its verdict is new."""
        standing = self._standing
        is_episode = outcome.task is Task.EPISODE
        is_new = standing.refusal is None or standing.refusal.verdict is not ruling.verdict
        standing.refusal = ruling if outcome.plan is None else None
        figures: dict[str, Any] = {"risk": self._setup.safety.risk}
        figures |= journal.figures(outcome.evidence, self._setup.registers)
        number = self._memory.episodes if is_episode else None
        if outcome.plan is not None:
            take = self._gains.offer if waits else self._gains.propose
            take(ruling, outcome.plan, outcome.baseline, figures, episode=number)
        elif is_episode or (is_new and outcome.evidence is not None):
            self._gains.record(ruling, episode=number, **figures)
