"""From what is known to a ruling on a candidate, with its evidence."""

from dataclasses import replace

import numpy as np

from mflqr.episode import planning, reasons
from mflqr.episode.jobs import Evidence, Job, Knowledge, OtherController, Outcome, Task
from mflqr.episode.refuge import refuge
from mflqr.errors import AssumptionError
from mflqr.learning.batch import Batch
from mflqr.learning.belief import Belief
from mflqr.learning.incumbent import Law
from mflqr.learning.noise import LearnedNoise
from mflqr.learning.paper import Moments, algorithm_3_step
from mflqr.safety import gate
from mflqr.safety.baseline import Baseline
from mflqr.safety.evidence import Assessor
from mflqr.safety.gate import Ruling, Verdict
from mflqr.safety.noise_check import check_noise
from mflqr.theory.model import DEVIATION, MEAN, Array, padded

STILL = 1e-6  # an input's RMS in working units
OFTEN_LATE, ALWAYS_LATE = 0.2, 0.95  # shares of inputs, between which a gain must hold both late and on time


def believed(job: Job, knowledge: Knowledge) -> Belief:
    assert knowledge.estimate is not None
    estimate, known = knowledge.estimate, job.setup.known
    noise = LearnedNoise.of(knowledge.noise_sums, known.n, known.n + known.m) if knowledge.noise_sums else None
    estimate = replace(estimate, known=replace(estimate.known, agents=job.agents))
    late = knowledge.late * (knowledge.late_share > 0.5)
    return Belief(estimate, job.setup.registers, knowledge.lagged, noise, late, bool(job.setup.stores))


def judge(
    job: Job, outcome: Outcome, moments: Moments | None, recent: Batch | None, rng: np.random.Generator
) -> Outcome:
    """`recent` holds the latest samples in the plant's units, with any colour taken out of their residuals."""
    setup, knowledge, belief = job.setup, outcome.knowledge, believed(job, outcome.knowledge)
    assessor, current = Assessor(belief, rng), belief.working(job.K)
    law = knowledge.incumbent.fit(setup.known.n, rng) if knowledge.incumbent and setup.shadow else None
    identified = law is not None and law.is_fixed_gain(job.agents)
    if law is not None and identified:
        current = padded(law.K, current.shape[-1])
        assessor.doubt(current, law.draws)
    elif setup.shadow:
        current = belief.working(setup.start)
    misfit, other = reasons.misfit(setup, knowledge, OFTEN_LATE), _other(belief, law) if law and identified else None
    evidence = Evidence(belief.ticks, job.agents, assessor.radius(current), assessor.cost(current), misfit, other)
    outcome = replace(outcome, evidence=evidence, notes=(*outcome.notes, *filter(None, [misfit])))
    if evidence.radius_before.value >= 1 and not setup.shadow:
        outcome = replace(outcome, refuge=refuge(belief, job.K, job.refuges, setup.safety.risk))
    if (refusal := _refusal(job, knowledge, belief, law)) is not None:
        return replace(outcome, ruling=Ruling(*refusal, job.K))

    # The primal and dual updates run to their fixed point on the estimate, since they cost no data.
    try:
        best = belief.optimum(current)
    except AssumptionError as error:
        return replace(outcome, ruling=Ruling(Verdict.UNSTABLE, f"on the estimate, {error}", job.K))

    finding = standing = knowledge.noise
    if recent is not None and belief.noise is None:
        finding = check_noise(Baseline.of(belief, best), recent, standing)
    outcome = replace(outcome, knowledge=replace(knowledge, noise=finding))
    current_holds = gate.holds(belief, current, setup.safety.risk, belief.working(setup.start))
    if finding and finding.understated:
        verdict = Verdict.NOISE_CONTRADICTED if finding.sure else Verdict.UNCERTAIN
        ruling, current_holds = Ruling(verdict, finding.text, best), False
    elif job.task is Task.CHECK and current_holds:
        return replace(outcome, baseline=Baseline.of(belief, current))
    else:
        ruling = _rule(job, knowledge, belief, current, _candidate(belief, current, best, moments), evidence)
        outcome = replace(outcome, notes=(*outcome.notes, finding.text)) if finding and not standing else outcome
        if ruling.verdict is Verdict.UNCERTAIN and law is not None:
            ruling = replace(ruling, reason=f"{ruling.reason}; {reasons.dither(setup, belief, law)}")

    K, passed, prospect = ruling.K, ruling.verdict is Verdict.CERTIFIED, assessor.saving(current, best)
    evidence = replace(
        evidence,
        radius=assessor.radius(K),
        cost=assessor.cost(K),
        saving=assessor.saving(current, K),
        saving_on_start=None if identified else assessor.saving(belief.working(setup.start), K),
        accuracy=assessor.accuracy(K, best),
        uncertainty=assessor.uncertainty,
        prospect=prospect.value + prospect.error,
        doubts=assessor.doubts(best),
    )
    compared = belief.working(setup.start if job.compared is None else job.compared)
    plan = (
        planning.plan(belief, current, K, compared, evidence, planning.is_rescue(setup, evidence, job.growing))
        if passed
        else None
    )
    chance = assessor.chance_of_saving(current, K)
    saving = evidence.saving.value if evidence.saving else 0.0
    if plan and not setup.shadow and not planning.is_worth_a_trial(plan, saving, chance, bool(misfit)):
        plan, ruling = (
            None,
            Ruling(Verdict.UNCERTAIN, "the saving that can be certified so far is too slight or unsure to try", K),
        )
    in_use = K if plan else current if current_holds else None
    baseline = None if in_use is None else Baseline.of(belief, in_use)
    return replace(
        outcome, ruling=replace(ruling, K=belief.for_the_plant(K)), baseline=baseline, evidence=evidence, plan=plan
    )


def _refusal(job: Job, knowledge: Knowledge, belief: Belief, law: Law | None) -> tuple[Verdict, str] | None:
    """Why these data can support no candidate at all."""
    setup, estimate = job.setup, belief.estimate
    if law is not None and (still := law.undithered(job.agents)) is not None:
        how = "follows from the state alone" if law.rms[:, setup.known.n + still].max() > STILL else "never moves"
        cause = f"{setup.inputs.names[still]} {how}, so the data cannot reveal a better gain"
        return Verdict.TOO_LITTLE_EXCITATION, f"{cause}; {reasons.dither(setup, belief, law)}"
    if estimate.unexcited is not None:
        return Verdict.TOO_LITTLE_EXCITATION, reasons.unexcited(setup, estimate.unexcited)
    if setup.learning.learn_noise and belief.noise is None:
        return Verdict.TOO_LITTLE_EXCITATION, "too few ticks so far to learn the noise"
    if knowledge.uncorrected:
        return (
            Verdict.UNCERTAIN,
            "past samples explain the residuals, so the estimate is biased, and the plant is too large to correct",
        )
    return None


def _rule(
    job: Job, knowledge: Knowledge, belief: Belief, current: Array, candidate: Array, evidence: Evidence
) -> Ruling:
    reach = (
        1.0
        if planning.is_rescue(job.setup, evidence, job.growing)
        else planning.within_reach(current, candidate, job.reach)
    )
    ruling = gate.rule(belief, current, candidate, job.setup.safety.risk, reach)
    if ruling.verdict is Verdict.CERTIFIED and OFTEN_LATE < knowledge.late_share < ALWAYS_LATE:
        other = replace(belief, late=knowledge.late - belief.late)
        if not gate.holds(other, ruling.K, job.setup.safety.risk):
            return Ruling(Verdict.UNCERTAIN, "the candidate does not hold for both late and timely inputs", ruling.K)
    return ruling


def _other(belief: Belief, law: Law) -> OtherController:
    units = belief.estimate.units
    errors = gate.quantile(0.025, belief.freedom) * np.sqrt((law.errors**2).mean(axis=0))
    K, dither = padded(units.inverse.gain(law.K), belief.units.n), np.hypot(*law.dither) * units.sizes[units.n :]
    halves = [MEAN, MEAN] if belief.estimate.known.agents == 1 else [DEVIATION, MEAN]
    return OtherController(K[halves], units.inverse.gain(errors)[halves], dither)


def _candidate(belief: Belief, current: Array, best: Array, moments: Moments | None) -> Array:
    """Algorithm 3 cannot start from an unstable gain, or allow for a misfit. The optimum then stands in for it."""
    step = None if moments is None or belief.hides else algorithm_3_step(belief.model, current, moments)
    return best if step is None else step[1]
