"""From what is known to a ruling on a candidate, with its evidence."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mflqr.design import step
from mflqr.design.figures import loop_figures, time_constant
from mflqr.design.plausible import PlausibleSet
from mflqr.episode import planning, reasons
from mflqr.episode.belief import believed, plausible_set
from mflqr.episode.jobs import Evidence, Job, Outcome, Task
from mflqr.episode.other_controller import Watched
from mflqr.episode.readings import OFTEN_LATE, Readings
from mflqr.errors import AssumptionError
from mflqr.learning import grouping
from mflqr.learning.batch import Batch
from mflqr.learning.likeness import LEAST_AGENTS
from mflqr.learning.paper import Moments, algorithm_3_step
from mflqr.learning.posterior import Posterior
from mflqr.safety import gate
from mflqr.safety.baseline import Certificate, certificate
from mflqr.safety.evidence import Assessor
from mflqr.safety.noise_check import check_noise
from mflqr.supervision.life import Plan
from mflqr.supervision.verdicts import Ruling, Verdict
from mflqr.theory.classes import FROM_ASIDE
from mflqr.theory.figure import Figure
from mflqr.theory.model import Array

WORTH_SAYING = 0.1  # the share of the cost that a history would save


def judge(
    job: Job, outcome: Outcome, moments: Moments | None, recent: Batch | None, rng: np.random.Generator
) -> Outcome:
    """`recent` holds the largest class's latest samples, in the plant's units."""
    case = _Case(job, outcome, rng)
    posterior = case.posterior
    evidence = case.evidence_on_the_gain_in_use()
    outcome = _with_notes(replace(outcome, evidence=evidence), evidence.misfit, reasons.slow(job.setup, evidence))
    if (refusal := (case.watched and case.watched.lack_of_dither()) or _lack_of_data(job, posterior)) is not None:
        return replace(outcome, ruling=Ruling(Verdict.TOO_LITTLE_EXCITATION, refusal, job.K))
    try:
        best = step.optimum(posterior, case.current)
    except AssumptionError as error:
        return replace(outcome, ruling=Ruling(Verdict.UNSTABLE, f"on the estimate, {error}", job.K))

    finding = standing = outcome.knowledge.noise
    if recent is not None and posterior.noise is None:
        finding = check_noise(certificate(posterior, best)[0], recent, standing)
    outcome = replace(outcome, knowledge=replace(outcome.knowledge, noise=finding))
    if finding and finding.understated:  # no gain has a certificate then
        verdict = Verdict.NOISE_CONTRADICTED if finding.sure else Verdict.UNCERTAIN
        ruling = Ruling(verdict, finding.text, posterior.for_the_plant(best, job.K))
        return replace(outcome, ruling=ruling, evidence=case.with_candidate(evidence, best, best))
    outcome = _with_notes(outcome, finding.text if finding and not standing else None)
    # A loop can grow although its model is stable, as when inputs are lost on the way. A better gain is then sought.
    if job.task is Task.CHECK and not job.growing and case.certificate_in_use is not None:
        return replace(outcome, baseline=case.certificate_in_use)
    return case.ruled_on(outcome, best, moments)


class _Case:
    """One judgement. Its gains are in working units."""

    def __init__(self, job: Job, outcome: Outcome, rng: np.random.Generator) -> None:
        self._job = job
        self._setup = setup = job.setup
        self._knowledge = knowledge = outcome.knowledge
        self._rng = rng
        self._likeness = outcome.likeness
        self.posterior = posterior = believed(job, knowledge)
        self._assessor = Assessor(posterior, rng)
        self._readings = Readings(job, knowledge, posterior, rng)
        self._start = posterior.working(job.start)
        self.watched = (
            Watched(job, posterior, knowledge.incumbent, rng) if knowledge.incumbent and setup.shadow else None
        )
        self.current = self._start if setup.shadow else posterior.working(job.K)
        if self.watched and self.watched.is_compared:
            self.current = self.watched.gain
            self._assessor.doubt(self.current, self.watched.draws)

    @cached_property
    def _plausible(self) -> PlausibleSet:
        return plausible_set(self._job, self._knowledge, self.posterior, self.current, self._readings)

    @cached_property
    def certificate_in_use(self) -> Certificate | None:
        plausible = PlausibleSet(self.posterior, self._start, self._start, self._setup.safety.risk)
        return certificate(self.posterior, self.current) if plausible.certifies(self.current) else None

    def evidence_on_the_gain_in_use(self) -> Evidence:
        watched = self.watched
        return Evidence(
            self.posterior.main.ticks,
            self._job.agents,
            self._assessor.radius(self.current),
            self._assessor.cost(self.current),
            reasons.misfit(self._setup, self._knowledge, self.posterior, OFTEN_LATE),
            watched.identified() if watched else None,
            watched.driver() if watched else None,
            time_constant=time_constant(self.posterior),
            dead_time=reasons.dead_time(self._knowledge, self.posterior.main) or None,
        )

    def ruled_on(self, outcome: Outcome, best: Array, moments: Moments | None) -> Outcome:
        """Design a candidate, put it to the gate, and plan its trial if it passes."""
        assert outcome.evidence is not None
        lacks_margins = not self._setup.shadow and not self._plausible.has_the_margins(self.current)
        ruling, aim = self._candidate(best, moments, self._start if lacks_margins else self.current)
        K = ruling.K
        evidence = self.with_candidate(outcome.evidence, K, best)
        evidence = replace(evidence, doubts=self._assessor.doubts(aim))
        plan = None
        if ruling.verdict is Verdict.CERTIFIED:
            plan = self._plan(K, evidence)
            if lacks_margins and not plan.refines and gate.is_dearer(self.posterior, K, self.current):
                plan, outcome = None, replace(outcome, lacks_margins=True)
                ruling = Ruling(Verdict.POSTPONED, "a law with the margins can be tried only against the start", K)
            elif not (self._setup.shadow or lacks_margins or self._is_worth_a_trial(plan, K, aim, evidence)):
                plan = None
                ruling = Ruling(
                    Verdict.UNCERTAIN, "the saving that can be certified so far is too slight or unsure to try", K
                )
            else:
                evidence = self._of_a_certified_gain(evidence, K, best)
            evidence = replace(evidence, saving_with_history=_saving_with_history(self._job, self.posterior, best))
        elif ruling.verdict is Verdict.UNCERTAIN and self.watched is not None:
            ruling = replace(ruling, reason=f"{ruling.reason}; {self.watched.advice()}")
        if not self._setup.shadow:
            prospect = np.inf if self._may_need_a_class else self._prospect(K if plan else self.current, aim)
            evidence = replace(evidence, prospect=prospect)
        baseline = certificate(self.posterior, K) if plan else self.certificate_in_use
        ruling = replace(ruling, K=self.posterior.for_the_plant(K, self._job.K))
        return replace(outcome, ruling=ruling, baseline=baseline, evidence=evidence, plan=plan)

    def _candidate(self, best: Array, moments: Moments | None, to_beat: Array) -> tuple[Ruling, Array]:
        """The gate's ruling, and the law at which learning aims.

        The paper's method takes one step of Algorithm 3. That cannot start from an unstable gain, allow for a misfit,
        or keep margins. Only there does the design step stand in for it.
        """
        posterior = self.posterior
        takes_a_step = posterior.is_the_papers and self._setup.safety.margins is None
        feedback = posterior.feedback(self.current)
        if moments and takes_a_step and (found := algorithm_3_step(posterior.plant, feedback, moments)) is not None:
            return gate.rule(self._plausible, posterior.with_feedforward(found[1]), to_beat), best
        law, aim = step.designed(self._plausible, best, self._job.failed_trials)
        return gate.rule(self._plausible, law, to_beat), aim

    def with_candidate(self, evidence: Evidence, K: Array, best: Array) -> Evidence:
        assessor = self._assessor
        has_no_start = self.current is not self._start and self._setup.shadow and not self._setup.start.any()
        return replace(
            evidence,
            radius=assessor.radius(K),
            cost=assessor.cost(K),
            saving=assessor.saving(self.current, K),
            saving_on_start=None if has_no_start else assessor.saving(self._start, K),
            accuracy=assessor.accuracy(K, best),
            uncertainty=assessor.uncertainty,
        )

    def _prospect(self, gain: Array, aim: Array) -> float:
        """What ample data would save on this gain. A model that has hardly seen the inputs act cannot say."""
        known = self._assessor.saving(gain, aim).value
        if not (np.isfinite(known) and self.posterior.shows_the_inputs):
            return np.inf
        return max(known, 0.0) + step.left_to_learn(self.posterior, aim)

    def _of_a_certified_gain(self, evidence: Evidence, K: Array, best: Array) -> Evidence:
        """With its margins, and with error bars that reach as far as those of other readings of the data."""
        others = [each.posterior for each in self._plausible.readings if each.widens_bars]
        for other in others:
            assessor = Assessor(other, self._rng)
            columns = self.posterior.space.columns_in(other.space)
            evidence = replace(
                evidence,
                saving=_reaching(evidence.saving, assessor.saving(self.current @ columns, K @ columns)),
                saving_on_start=_reaching(
                    evidence.saving_on_start, assessor.saving(self._start @ columns, K @ columns)
                ),
            )
        others.append(self._readings.long_model)
        return replace(
            evidence,
            margins=loop_figures(self.posterior, K, others),
            margins_of_start=loop_figures(self.posterior, self._start, others),
        )

    def _plan(self, K: Array, evidence: Evidence) -> Plan:
        job = self._job
        compared = self._start if job.compared is None else self.posterior.working(job.compared)
        rescue = planning.is_rescue(self._setup, evidence, job.growing)
        return planning.plan(self.posterior, self.current, K, compared, evidence, rescue)

    @property
    def _may_need_a_class(self) -> bool:
        """No model of the classes as they are shows what another one would save."""
        odd = np.isin(np.arange(self._setup.agents), self._job.odd)
        may_regroup = not self._setup.declares_classes and self._setup.learning.method != "paper"
        return may_regroup and grouping.may_need_a_class(self._knowledge.responses, odd, self._job.classes)

    @property
    def _may_hide_an_odd_agent(self) -> bool:
        """A model needs fewer ticks than it takes to tell each agent's own response from the rest's."""
        if self._likeness is None:
            return self._job.agents >= LEAST_AGENTS
        is_known = (self._likeness.homes >= 0) | self._likeness.odd
        return not np.delete(is_known, self._job.odd).all()

    def _is_worth_a_trial(self, plan: Plan, K: Array, aim: Array, evidence: Evidence) -> bool:
        saving = evidence.saving.value if evidence.saving else 0.0
        chance = self._assessor.chance_of_saving(self.current, K)
        if plan.refines and not self.posterior.shows_the_inputs:  # such a model can only refine its own errors
            return False
        is_early = self._setup.learning.grows and evidence.ticks < planning.EARLY_TICKS
        if is_early and not planning.is_worth_an_early_trial(plan, saving, chance, self._prospect(K, aim)):
            return False
        may_hide = evidence.ticks < self._setup.learning.episode_ticks and self._may_hide_an_odd_agent
        if is_early and (may_hide or self._may_need_a_class):  # the start's higher cost pays for the probes that tell
            return plan.rescue
        return planning.is_worth_a_trial(plan, saving, chance, bool(evidence.misfit))


def _with_notes(outcome: Outcome, *notes: str | None) -> Outcome:
    return replace(outcome, notes=(*outcome.notes, *filter(None, notes)))


def _reaching(usual: Figure | None, other: Figure) -> Figure | None:
    if usual is None or not np.isfinite(usual.error):
        return usual
    return Figure(usual.value, abs(other.value - usual.value) + max(usual.error, other.error))


def _lack_of_data(job: Job, posterior: Posterior) -> str | None:
    """Why these data can support no candidate at all."""
    for group, size in enumerate(job.sizes):
        if size and group not in posterior.estimates and job.classes.parents[group] != FROM_ASIDE:
            return f"too few ticks so far of the class {job.classes.names[group]}"
    for estimate in posterior.estimates.values():
        if estimate.unexcited is not None:
            return reasons.unexcited(job.setup, estimate.unexcited)
    if job.setup.learning.learn_noise and posterior.noise is None:
        return "too few ticks so far to learn the noise"
    return None


def _saving_with_history(job: Job, posterior: Posterior, best: Array) -> float | None:
    """What a law that sees the whole model would save on the best that is allowed, if that is worth saying.

    Of a PID it is always said.
    """
    if not posterior.hides or job.setup.learning.history == "auto":
        return None
    registers = posterior.registers.with_history("auto")
    allowed = registers.refitted(posterior.for_the_plant(best, job.K))
    free = replace(posterior, registers=registers, laws=(allowed,), pid=None)
    before = free.working(allowed)
    plants = free.predictors(gate.COST_DRAWS)
    try:
        savings = 1 - free.costs(plants, step.optimum(free, before)) / free.costs(free.under(plants, before), before)
    except AssumptionError:
        return None
    low, usual = np.quantile(np.nan_to_num(savings, nan=0.0, neginf=0.0), [0.25, 0.5])
    return max(float(usual), 0.0) if low > WORTH_SAYING or posterior.pid is not None else None
