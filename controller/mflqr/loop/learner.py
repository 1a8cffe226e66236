"""The learner's work as one pure function: estimate, dual, primal, gate.

A job carries all that has been learned, and its outcome carries it back. So the process that runs
it holds nothing, and can die at any moment at the price of doing one job again.
"""

from dataclasses import replace

import numpy as np

from mflqr.learning import gaps, pooled
from mflqr.learning.batch import Batch
from mflqr.learning.incumbent import Incumbent
from mflqr.learning.paper import Moments
from mflqr.loop.jobs import Job, Knowledge, Outcome, Task
from mflqr.loop.judge import judge
from mflqr.safety import fallback
from mflqr.safety.gate import Ruling, Verdict
from mflqr.theory.lyapunov import ClosedLoop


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
    return Outcome(job.number, job.task, job.knowledge, ruling, notes=(reason,), abandoned=reason)


def _learn(job: Job, rng: np.random.Generator) -> Outcome:
    setup, (pool, estimate, moments) = (
        job.setup,
        (job.knowledge.pool, job.knowledge.estimate, job.knowledge.moments),
    )
    incumbent = job.knowledge.incumbent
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
        if setup.shadow:
            seen = Incumbent.of(job.transitions, pool.units, 0)
            incumbent = seen if incumbent is None else incumbent + seen
    elif estimate is not None:
        estimate = replace(estimate, known=estimate.units.known(known))

    knowledge = Knowledge(pool, estimate, None if job.task is Task.EPISODE else moments, job.knowledge.noise, incumbent)
    outcome = Outcome(job.number, job.task, knowledge, notes=tuple(notes))
    if job.task is Task.FOLD:
        return outcome
    if estimate is None:
        return replace(outcome, ruling=Ruling(Verdict.TOO_LITTLE_EXCITATION, "too few ticks so far", job.K))
    return judge(job, outcome, estimate, moments, recent, rng)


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
