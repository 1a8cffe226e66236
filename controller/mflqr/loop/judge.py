"""From an estimate to a ruling on a candidate, with its evidence."""

from dataclasses import replace

import numpy as np

from mflqr.errors import AssumptionError
from mflqr.learning import probing
from mflqr.learning.batch import Batch
from mflqr.learning.estimate import Estimate
from mflqr.learning.incumbent import Law
from mflqr.learning.paper import Moments, algorithm_3_step
from mflqr.loop.jobs import Evidence, Job, OtherController, Outcome, Task
from mflqr.loop.setup import Setup
from mflqr.safety import gate
from mflqr.safety.baseline import Baseline
from mflqr.safety.evidence import Assessor
from mflqr.safety.gate import Ruling, Verdict
from mflqr.safety.noise_check import check_noise
from mflqr.theory.model import Array, diagonal
from mflqr.theory.riccati import optimum


def judge(
    job: Job,
    outcome: Outcome,
    estimate: Estimate,
    moments: Moments | None,
    recent: Batch | None,
    rng: np.random.Generator,
) -> Outcome:
    current, risk, assessor = estimate.units.gain(job.K), job.setup.safety.risk, Assessor(estimate, rng)
    law = (
        outcome.knowledge.incumbent.fit(estimate.known.n, rng)
        if outcome.knowledge.incumbent and job.setup.shadow
        else None
    )
    if law is not None:
        current = law.K
        assessor.doubt(current, law.draws)
    evidence = Evidence(estimate.ticks, job.agents, assessor.radius(current), assessor.cost(current))
    if law is not None:
        evidence = replace(evidence, other=_other(estimate, law))
        if (still := law.undithered(job.agents)) is not None:
            reason = (
                f"{job.setup.inputs.names[still]} follows from the state alone, so the data cannot reveal a better gain"
            )
            ruling = Ruling(Verdict.TOO_LITTLE_EXCITATION, reason + _dither_advice(job, estimate, law), job.K)
            return replace(outcome, ruling=ruling, evidence=evidence)
    if estimate.unexcited is not None:
        reason = f"{_regressor_name(job.setup, estimate.unexcited)} never moved on its own; it needs a probe"
        return replace(outcome, ruling=Ruling(Verdict.TOO_LITTLE_EXCITATION, reason, job.K), evidence=evidence)

    # The primal and dual updates run to their fixed point on the estimate, since they cost no data.
    try:
        best, _ = optimum(estimate.model, current)
    except AssumptionError as error:
        reason = f"on the estimate, {error}"
        return replace(outcome, ruling=Ruling(Verdict.UNSTABLE, reason, job.K), evidence=evidence)

    standing = job.knowledge.noise
    finding = check_noise(Baseline.of(estimate, best), recent, standing) if recent else standing
    outcome = replace(outcome, knowledge=replace(outcome.knowledge, noise=finding))
    current_holds = gate.holds(estimate, current, risk)
    if finding and finding.understated:
        verdict = Verdict.NOISE_CONTRADICTED if finding.sure else Verdict.UNCERTAIN
        ruling, current_holds = Ruling(verdict, finding.text, best), False
    elif job.task is Task.CHECK and current_holds:
        return replace(outcome, evidence=evidence, baseline=Baseline.of(estimate, current))
    else:
        ruling = gate.rule(estimate, current, _candidate(estimate, current, best, moments), risk)
        outcome = replace(outcome, notes=(*outcome.notes, finding.text)) if finding and not standing else outcome

    if law is not None and ruling.verdict is Verdict.UNCERTAIN and not finding:
        ruling = replace(ruling, reason=ruling.reason + _dither_advice(job, estimate, law))
    K = ruling.K
    in_use = K if ruling.verdict is Verdict.CERTIFIED else current if current_holds else None
    return replace(
        outcome,
        ruling=replace(ruling, K=estimate.units.inverse.gain(K)),
        baseline=None if in_use is None else Baseline.of(estimate, in_use),
        evidence=replace(
            evidence,
            radius=assessor.radius(K),
            cost=assessor.cost(K),
            saving=assessor.saving(current, K),
            saving_on_start=None if law else assessor.saving(estimate.units.gain(job.setup.start), K),
            accuracy=assessor.accuracy(K, best),
        ),
    )


def _other(estimate: Estimate, law: Law) -> OtherController:
    back, sizes = estimate.units.inverse, estimate.units.sizes[estimate.known.n :]
    errors = gate.quantile(0.025, estimate.freedom) * np.sqrt((law.errors**2).mean(axis=0))
    return OtherController(back.gain(law.K), back.gain(errors), np.hypot(*law.dither) * sizes)


def _dither_advice(job: Job, estimate: Estimate, law: Law) -> str:
    """The probe that a live run would choose, or twice the present dither if that is more."""
    cost = float((diagonal(estimate.known.weights) * law.rms**2).sum())
    size = probing.default_size(estimate.known, cost, np.hypot(*law.rms[:, estimate.known.n :]))
    size = np.maximum(size, 2 * np.hypot(*law.dither)) * estimate.units.sizes[estimate.known.n :]
    inputs = job.setup.inputs
    sizes = ", ".join(
        f"{value:.2g}{' ' * bool(unit)}{unit} on {name}"
        for value, unit, name in zip(size, inputs.units, inputs.names, strict=True)
    )
    return f"; add random dither with a standard deviation of about {sizes}, half of its variance common to all agents"


def _candidate(estimate: Estimate, current: Array, best: Array, moments: Moments | None) -> Array:
    """Algorithm 3 cannot start from an unstable gain, so the estimate's optimum then stands in for it."""
    step = None if moments is None else algorithm_3_step(estimate.known, current, moments)
    return best if step is None else step[1]


def _regressor_name(setup: Setup, index: int) -> str:
    names = (*setup.states.names, *setup.inputs.names)
    if index < len(names):
        return f"the agents' differences in {names[index]}"
    return f"the fleet's mean of {names[index % len(names)]}"
