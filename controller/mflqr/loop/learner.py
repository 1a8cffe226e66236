"""The learner's work as one pure function: estimate, dual, primal, gate.

A job carries all that has been learned, and its outcome carries it back. So the process that runs
it holds nothing, and can die at any moment at the price of doing one job again.
"""

from dataclasses import dataclass, field, replace
from enum import StrEnum, auto

import numpy as np

from mflqr.errors import AssumptionError
from mflqr.learning import gaps, pooled
from mflqr.learning.batch import Batch, Transition
from mflqr.learning.estimate import Estimate
from mflqr.learning.paper import Moments, algorithm_3_step
from mflqr.loop.setup import Setup
from mflqr.safety import fallback, gate
from mflqr.safety.baseline import Baseline
from mflqr.safety.evidence import Accuracy, Assessor, Figure
from mflqr.safety.gate import Ruling, Verdict
from mflqr.safety.noise_check import NoiseFinding, check_noise
from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import Array
from mflqr.theory.riccati import optimum


class Task(StrEnum):
    FOLD = auto()  # only add the samples to the sums
    CHECK = auto()  # judge the gain in use, and propose another if it does not hold
    EPISODE = auto()
    FALLBACK = auto()


@dataclass(frozen=True, eq=False)
class Knowledge:
    pool: pooled.Pool | None = None
    estimate: Estimate | None = None
    moments: Moments | None = None  # this episode's S and W, for the paper's method
    noise: NoiseFinding | None = None


@dataclass(frozen=True, eq=False)
class Job:
    number: int
    task: Task
    setup: Setup
    agents: int  # present now
    knowledge: Knowledge
    transitions: list[Transition]
    K: Array  # the gain in use
    earlier: tuple[Array, ...] = ()  # gains to fall back on


@dataclass(frozen=True, eq=False)
class Evidence:
    """The figures for a candidate, and (`_before`) for the gain in use."""

    ticks: int
    agents: int
    radius_before: Figure
    cost_before: Figure
    radius: Figure | None = None
    cost: Figure | None = None
    saving: Figure | None = None
    accuracy: Accuracy | None = None

    @property
    def shows_instability(self) -> bool:
        return self.radius_before.value - self.radius_before.error > 1


@dataclass(frozen=True, eq=False)
class Outcome:
    job: int
    task: Task
    knowledge: Knowledge
    ruling: Ruling | None = None  # its gain is in the plant's units
    evidence: Evidence | None = None
    baseline: Baseline | None = None  # for the gain to use from now on, if that is certified
    notes: tuple[str, ...] = field(default=())


def work(job: Job) -> Outcome:
    """Do one job. The same job always has the same outcome."""
    rng = np.random.default_rng([job.setup.learning.seed, 1, job.number])
    with np.errstate(all="ignore"):
        try:
            return _fall_back(job, rng) if job.task is Task.FALLBACK else _learn(job, rng)
        except (np.linalg.LinAlgError, ValueError) as error:
            return given_up(job, f"the data are too ill-conditioned to learn from, and were dropped ({error})")


def given_up(job: Job, reason: str) -> Outcome:
    """The outcome of a job that could not be done: nothing new is known, and no gain is proposed."""
    ruling = None if job.task is Task.FALLBACK else Ruling(Verdict.UNCERTAIN, reason, job.K)
    return Outcome(job.number, job.task, job.knowledge, ruling, notes=(reason,))


def _learn(job: Job, rng: np.random.Generator) -> Outcome:
    setup, (pool, estimate, moments) = (
        job.setup,
        (job.knowledge.pool, job.knowledge.estimate, job.knowledge.moments),
    )
    known, recent, notes = replace(setup.known, agents=job.agents), None, []
    if job.transitions:
        transitions = job.transitions
        if gaps.has_gaps(transitions):
            rough = estimate or pooled.update(pool, Batch.of(transitions), known, rng).estimate
            transitions = gaps.sharpened(transitions, rough) if rough and rough.unexcited is None else transitions
        batch = Batch.of(transitions)
        update = pooled.update(pool, batch, known, rng)
        pool, estimate, recent = (
            update.pool,
            update.estimate,
            update.recent.in_units(update.pool.units.inverse),
        )
        if update.kept < 1:
            notes.append("the plant is drifting, so older data are given less weight")
        if setup.learning.method == "paper":
            added = Moments.of(batch.in_units(pool.units), pool.units.gain(job.K))
            moments = added if moments is None else moments + added
    elif estimate is not None:
        estimate = replace(estimate, known=estimate.units.known(known))

    knowledge = Knowledge(pool, estimate, None if job.task is Task.EPISODE else moments, job.knowledge.noise)
    outcome = Outcome(job.number, job.task, knowledge, notes=tuple(notes))
    if job.task is Task.FOLD:
        return outcome
    if estimate is None:
        return replace(outcome, ruling=Ruling(Verdict.TOO_LITTLE_EXCITATION, "too few ticks so far", job.K))
    return _judge(job, outcome, estimate, moments, recent, rng)


def _judge(
    job: Job,
    outcome: Outcome,
    estimate: Estimate,
    moments: Moments | None,
    recent: Batch | None,
    rng: np.random.Generator,
) -> Outcome:
    current, risk, assessor = estimate.units.gain(job.K), job.setup.safety.risk, Assessor(estimate, rng)
    evidence = Evidence(estimate.ticks, job.agents, assessor.radius(current), assessor.cost(current))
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
            accuracy=assessor.accuracy(K, best),
        ),
    )


def _candidate(estimate: Estimate, current: Array, best: Array, moments: Moments | None) -> Array:
    """Algorithm 3 cannot start from an unstable gain, so the estimate's optimum then stands in for it."""
    step = None if moments is None else algorithm_3_step(estimate.known, current, moments)
    return best if step is None else step[1]


def _regressor_name(setup: Setup, index: int) -> str:
    names = (*setup.states.names, *setup.inputs.names)
    if index < len(names):
        return f"the agents' differences in {names[index]}"
    return f"the fleet's mean of {names[index % len(names)]}"


def _fall_back(job: Job, rng: np.random.Generator) -> Outcome:
    """The outcome has a ruling if some gain holds, and knows nothing: the old data are stale."""
    outcome, estimate, trusted = Outcome(job.number, job.task, Knowledge()), job.knowledge.estimate, None
    if job.setup.safety.fallback is not None:
        reason = "no gain can be shown to hold, so this is the fallback of the problem file"
        trusted = Ruling(Verdict.FALLBACK, reason, job.setup.safety.fallback)
    if estimate is None or estimate.unexcited is not None:
        return replace(outcome, ruling=trusted)

    estimate = replace(estimate, known=replace(estimate.known, agents=job.agents))
    if job.transitions:
        estimate = fallback.changed_estimate(estimate, Batch.of(job.transitions).in_units(estimate.units), rng)
    gains = [job.K, *job.earlier, *([trusted.K] if trusted else [])]
    chosen = fallback.best_that_holds(estimate, [estimate.units.gain(K) for K in gains], job.setup.safety.risk)
    if chosen is not None:
        ruling = Ruling(Verdict.FALLBACK, "the cheapest earlier gain that holds after the change", gains[chosen])
        return replace(outcome, ruling=ruling)
    if trusted and ClosedLoop.of(estimate.model, estimate.units.gain(trusted.K)).is_stable():
        return replace(outcome, ruling=trusted)
    return outcome
