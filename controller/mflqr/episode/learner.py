"""The learner's work as one pure function: likeness, estimate, audit, dual, primal, gate.

A job carries all that has been learned, and its outcome carries it back. So the process that runs
it holds nothing, and can die at any moment at the price of doing one job again.
"""

from dataclasses import replace

import numpy as np

from mflqr.episode.jobs import Job, Knowledge, Outcome, Task
from mflqr.episode.judge import believed, judge
from mflqr.episode.refuge import refuge
from mflqr.learning import gaps, lagged, likeness, pooled
from mflqr.learning.audit import History, Windows
from mflqr.learning.batch import Batch, Transition
from mflqr.learning.incumbent import Incumbent
from mflqr.learning.noise import LearnedNoise, NoiseSums
from mflqr.learning.paper import Moments
from mflqr.learning.probe_effect import probe_effect
from mflqr.safety import fallback
from mflqr.safety.gate import Ruling, Verdict

LATENESS_MEMORY = 100  # ticks


def work(job: Job) -> Outcome:
    """Do one job. The same job always has the same outcome."""
    rng = np.random.default_rng([job.setup.learning.seed, 1, job.number])
    with np.errstate(all="ignore"):
        try:
            if job.task is Task.PROBES:
                return Outcome(
                    job.number, job.task, job.knowledge, effect=probe_effect(job.transitions, job.setup.known)
                )
            return _fall_back(job, rng) if job.task is Task.FALLBACK else _learn(job, rng)
        except (np.linalg.LinAlgError, ValueError) as error:
            return given_up(job, f"the data are too ill-conditioned to learn from, and were dropped ({error})")


def given_up(job: Job, reason: str) -> Outcome:
    """The outcome of a job that could not be done: nothing new is known, and no gain is proposed."""
    ruling = None if job.task in (Task.FALLBACK, Task.PROBES) else Ruling(Verdict.UNCERTAIN, reason, job.K)
    refuge = next(iter(job.refuges), None) if job.task is Task.FALLBACK else None
    return Outcome(job.number, job.task, job.knowledge, ruling, notes=(reason,), abandoned=reason, refuge=refuge)


def _learn(job: Job, rng: np.random.Generator) -> Outcome:
    job, found = _among_like_agents(job)
    knowledge, recent, notes = job.knowledge, None, []
    if job.transitions:
        knowledge, update = _estimated(job, _with_lateness(knowledge, job.transitions), rng)
        knowledge, recent = _audited(knowledge, job.setup.stores, update, rng)
        recent = recent and recent.in_units(update.pool.units.inverse)
        if update.kept < 1 and knowledge.lagged is None:
            notes.append("new data disagree with old, as when a plant drifts, so the old are given less weight")
    kept = replace(knowledge, moments=None) if job.task is Task.EPISODE else knowledge
    outcome = Outcome(job.number, job.task, kept, notes=tuple(notes), likeness=found)
    if job.task is Task.FOLD:
        return outcome
    if knowledge.estimate is None:
        return replace(outcome, ruling=Ruling(Verdict.TOO_LITTLE_EXCITATION, "too few ticks so far", job.K))
    return judge(job, outcome, knowledge.moments, recent, rng)


def _among_like_agents(job: Job) -> tuple[Job, likeness.Finding | None]:
    """The job without the odd agents' data. Sums that hold the data of a newly found one are dropped."""
    agents, knowledge, found = job.setup.agents, job.knowledge, None
    odd = known = np.isin(np.arange(agents), job.odd)
    responses = likeness.updated(knowledge.responses, job.transitions, agents, known)
    if responses is not None and responses is not knowledge.responses:
        found = likeness.finding(responses, ~known)
        odd = known | found.odd
    if (new := int((odd & ~known).sum())) > 0:
        job, knowledge = replace(job, agents=max(job.agents - new, 1)), Knowledge()
    transitions = likeness.without(job.transitions, odd) if odd.any() else job.transitions
    return replace(job, knowledge=replace(knowledge, responses=responses), transitions=transitions), found


def _estimated(job: Job, knowledge: Knowledge, rng: np.random.Generator) -> tuple[Knowledge, pooled.Update]:
    setup, transitions = job.setup, job.transitions
    known, declared = replace(setup.known, agents=job.agents), not setup.learning.learn_noise
    if not declared:
        last = knowledge.estimate
        known = replace(known, noise=last.units.inverse.dynamics(last.known.noise) if last else known.noise[:0])
    if gaps.has_gaps(transitions):
        rough = (
            knowledge.estimate
            or pooled.update(knowledge.pool, Batch.of(transitions), known, rng, declared, setup.stores).estimate
        )
        transitions = gaps.sharpened(transitions, rough) if rough and rough.unexcited is None else transitions
    batch = Batch.of(transitions)
    update = pooled.update(knowledge.pool, batch, known, rng, declared, setup.stores)
    units = update.pool.units

    if not declared and update.estimate is not None:
        sums = NoiseSums.of(update.recent, update.estimate, knowledge.folded_noise, rng)
        knowledge = replace(knowledge, noise_sums=sums, folded_noise=sums if update.folded else knowledge.folded_noise)
        if (noise := LearnedNoise.of(sums, known.n, known.n + known.m)) is not None:  # weigh the samples by it
            known = replace(known, noise=units.inverse.dynamics(noise.channels()))
            update = pooled.update(knowledge.pool, batch, known, rng, declared, setup.stores)
    if setup.learning.method == "paper":
        added = Moments.of(batch.in_units(units), units.gain(job.K))
        knowledge = replace(knowledge, moments=added if knowledge.moments is None else knowledge.moments + added)
    if setup.shadow:
        seen = Incumbent.of(job.transitions, units, setup.registers.delay)
        knowledge = replace(knowledge, incumbent=seen if knowledge.incumbent is None else knowledge.incumbent + seen)
    return replace(knowledge, pool=update.pool, estimate=update.estimate), update


def _audited(
    knowledge: Knowledge, stores: tuple[int, ...], update: pooled.Update, rng: np.random.Generator
) -> tuple[Knowledge, Batch | None]:
    """Also returns the latest samples, with any colour taken out of their residuals."""
    old, estimate, batch = knowledge.history, update.estimate, update.recent
    if (
        estimate is None
        or estimate.unexcited is not None
        or not (windows := Windows.of(batch, estimate, old.lags if old else None))
    ):
        return knowledge, None if knowledge.lagged else batch
    new, before = History.of(windows), knowledge.lagged
    history = new.after(old, lagged.share_to_keep(new, stores, before) if old and before else update.kept)
    knowledge = replace(knowledge, history=history) if update.folded else knowledge
    biased, small = bool(history.misfit.any()), batch.mean.shape[-1] * estimate.known.n <= lagged.MOST_UNKNOWNS
    fit = lagged.fitted(history, stores, before, rng) if biased and small else None
    knowledge = replace(knowledge, lagged=fit and fit.widened(windows), uncorrected=biased and not small)
    return knowledge, batch if fit is None else fit.whitened(batch, windows, estimate.theta)


def _with_lateness(knowledge: Knowledge, transitions: list[Transition]) -> Knowledge:
    """How often the input that acted was an earlier one than was meant to, and by how many ticks."""
    shares, ages = np.transpose([(each.late, each.age) for each in transitions])
    weight = 1.0 if knowledge.pool is None else min(1.0, len(shares) / LATENESS_MEMORY)
    late = int(np.bincount(ages.astype(int), shares).argmax()) or knowledge.late
    return replace(knowledge, late=late, late_share=float(weight * shares.mean() + (1 - weight) * knowledge.late_share))


def _fall_back(job: Job, rng: np.random.Generator) -> Outcome:
    """The outcome knows nothing: the old data are stale."""
    outcome, estimate = Outcome(job.number, job.task, Knowledge()), job.knowledge.estimate
    if estimate is None or estimate.unexcited is not None:
        return replace(outcome, refuge=next(iter(job.refuges), None))
    belief = believed(job, job.knowledge)
    if job.transitions and belief.lagged is None:
        recent = Batch.of(job.transitions).in_units(estimate.units)
        belief = replace(belief, estimate=fallback.changed_estimate(belief.estimate, recent, rng))
    return replace(outcome, refuge=refuge(belief, job.K, job.refuges, job.setup.safety.risk))
