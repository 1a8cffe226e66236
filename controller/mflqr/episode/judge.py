"""From what is known to a ruling on a candidate, with its evidence."""

from dataclasses import replace

import numpy as np

from mflqr.episode import reasons
from mflqr.episode.jobs import Evidence, Job, Knowledge, OtherController, Outcome, Task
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
from mflqr.theory.model import Array, padded

OFTEN_LATE, ALWAYS_LATE = 0.2, 0.95  # shares of inputs, between which a gain must hold both late and on time


def believed(job: Job, knowledge: Knowledge) -> Belief:
    assert knowledge.estimate is not None
    estimate, known = knowledge.estimate, job.setup.known
    noise = LearnedNoise.of(knowledge.noise_sums, known.n, known.n + known.m) if knowledge.noise_sums else None
    estimate = replace(estimate, known=replace(estimate.known, agents=job.agents))
    return Belief(estimate, job.setup.registers, knowledge.lagged, noise, knowledge.late * (knowledge.late_share > 0.5))


def judge(
    job: Job, outcome: Outcome, moments: Moments | None, recent: Batch | None, rng: np.random.Generator
) -> Outcome:
    """`recent` holds the latest samples in the plant's units, with any colour taken out of their residuals."""
    setup, knowledge, belief = job.setup, outcome.knowledge, believed(job, outcome.knowledge)
    assessor, current = Assessor(belief, rng), belief.units.gain(job.K)
    law = knowledge.incumbent.fit(setup.known.n, rng) if knowledge.incumbent and setup.shadow else None
    if law is not None:
        current = padded(law.K, current.shape[-1])
        assessor.doubt(current, law.draws)
    misfit, other = reasons.misfit(setup, knowledge, OFTEN_LATE), _other(belief, law) if law else None
    evidence = Evidence(belief.ticks, job.agents, assessor.radius(current), assessor.cost(current), misfit, other)
    outcome = replace(outcome, evidence=evidence, notes=(*outcome.notes, *filter(None, [misfit])))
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
    current_holds = gate.holds(belief, current, setup.safety.risk)
    if finding and finding.understated:
        verdict = Verdict.NOISE_CONTRADICTED if finding.sure else Verdict.UNCERTAIN
        ruling, current_holds = Ruling(verdict, finding.text, best), False
    elif job.task is Task.CHECK and current_holds:
        return replace(outcome, baseline=Baseline.of(belief, current))
    else:
        ruling = _rule(job, knowledge, belief, current, _candidate(belief, current, best, moments))
        outcome = replace(outcome, notes=(*outcome.notes, finding.text)) if finding and not standing else outcome
        if ruling.verdict is Verdict.UNCERTAIN:
            advice = reasons.dither(setup, belief.estimate, law) if law else ""
            ruling = replace(ruling, reason="; ".join(filter(None, [ruling.reason, misfit, advice])))

    K = ruling.K
    in_use = K if ruling.verdict is Verdict.CERTIFIED else current if current_holds else None
    return replace(
        outcome,
        ruling=replace(ruling, K=belief.units.inverse.gain(K)),
        baseline=None if in_use is None else Baseline.of(belief, in_use),
        evidence=replace(
            evidence,
            radius=assessor.radius(K),
            cost=assessor.cost(K),
            saving=assessor.saving(current, K),
            saving_on_start=None if law else assessor.saving(belief.units.gain(setup.start), K),
            accuracy=assessor.accuracy(K, best),
            uncertainty=assessor.uncertainty,
        ),
    )


def _refusal(job: Job, knowledge: Knowledge, belief: Belief, law: Law | None) -> tuple[Verdict, str] | None:
    """Why these data can support no candidate at all."""
    setup, estimate = job.setup, belief.estimate
    if law is not None and (still := law.undithered(job.agents)) is not None:
        cause = f"{setup.inputs.names[still]} follows from the state alone, so the data cannot reveal a better gain"
        return Verdict.TOO_LITTLE_EXCITATION, f"{cause}; {reasons.dither(setup, estimate, law)}"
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


def _rule(job: Job, knowledge: Knowledge, belief: Belief, current: Array, candidate: Array) -> Ruling:
    ruling = gate.rule(belief, current, candidate, job.setup.safety.risk)
    if ruling.verdict is Verdict.CERTIFIED and OFTEN_LATE < knowledge.late_share < ALWAYS_LATE:
        other = replace(belief, late=knowledge.late - belief.late)
        if not gate.holds(other, ruling.K, job.setup.safety.risk):
            return Ruling(Verdict.UNCERTAIN, "the candidate does not hold for both late and timely inputs", ruling.K)
    return ruling


def _other(belief: Belief, law: Law) -> OtherController:
    units = belief.estimate.units
    errors = gate.quantile(0.025, belief.freedom) * np.sqrt((law.errors**2).mean(axis=0))
    K, dither = padded(units.inverse.gain(law.K), belief.units.n), np.hypot(*law.dither) * units.sizes[units.n :]
    return OtherController(K, units.inverse.gain(errors), dither)


def _candidate(belief: Belief, current: Array, best: Array, moments: Moments | None) -> Array:
    """Algorithm 3 cannot start from an unstable gain, or allow for a misfit. The optimum then stands in for it."""
    step = None if moments is None or belief.hides else algorithm_3_step(belief.model, current, moments)
    return best if step is None else step[1]
