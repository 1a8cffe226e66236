"""The learner's work as one pure function: dead time, likeness, estimate, design, gate.

A job carries all that has been learned, and its outcome carries it back. So the process that runs
it holds nothing, and can die at any moment at the price of doing one job again.
"""

from dataclasses import replace

import numpy as np

from mflqr.episode.jobs import Job, Knowledge, Outcome, Task
from mflqr.episode.judge import judge
from mflqr.episode.sorting import sorted_into_classes
from mflqr.learning import dead_time, estimator, gaps, motion
from mflqr.learning.batch import Batch
from mflqr.learning.dead_time import DelayLine
from mflqr.learning.estimate import Estimate
from mflqr.learning.incumbent import Incumbent
from mflqr.learning.noise import LearnedNoise, NoiseSums
from mflqr.learning.paper import Moments
from mflqr.learning.pool import Pool
from mflqr.learning.probe_effect import probe_effect
from mflqr.learning.transition import Transition
from mflqr.supervision.verdicts import Ruling, Verdict
from mflqr.theory.arx import Regressors
from mflqr.theory.model import Known
from mflqr.theory.units import Units

LATENESS_MEMORY = 100  # ticks


def work(job: Job) -> Outcome:
    """Do one job. The same job always has the same outcome."""
    rng = np.random.default_rng([job.setup.learning.seed, 1, job.number])
    with np.errstate(all="ignore"):
        try:
            if job.task is Task.PROBES:
                effect = probe_effect(_behind_the_dead_time(job).transitions, job.setup.known)
                return Outcome(job.number, job.task, job.knowledge, effect=effect)
            return _learn(job, rng)
        except (np.linalg.LinAlgError, ValueError) as error:
            return given_up(job, f"the data are too ill-conditioned to learn from, and were dropped ({error})")


def given_up(job: Job, reason: str) -> Outcome:
    """The outcome of a job that could not be done: nothing new is known, and no gain is proposed."""
    ruling = None if job.task is Task.PROBES else Ruling(Verdict.UNCERTAIN, reason, job.K)
    return Outcome(job.number, job.task, job.knowledge, ruling, notes=(reason,), abandoned=reason)


def _behind_the_dead_time(job: Job) -> Job:
    """The job with each step beside the input that caused it. With a new dead time, the sums are made again."""
    knowledge = job.knowledge
    steps = job.earlier + job.transitions
    ticks = dead_time.found(steps, knowledge.dead_time) if job.seeks_dead_time else knowledge.dead_time
    line = DelayLine(ticks)
    if ticks == knowledge.dead_time:
        line.each(job.earlier[len(job.earlier) - min(ticks, len(job.earlier)) :])
        return replace(job, transitions=line.each(job.transitions))
    afresh = Knowledge(dead_time=ticks, incumbent=knowledge.incumbent, setpoints=knowledge.setpoints)
    units = [pool.units for pool in knowledge.pools.values()]  # the other controller's sums are in those
    job = replace(job, knowledge=afresh, transitions=line.each(steps))
    pools = {job.largest_class: _empty_pool(job, units[0], job.largest_class)} if units else {}
    return replace(job, knowledge=replace(afresh, pools=pools))


def _learn(given: Job, rng: np.random.Generator) -> Outcome:
    job, found = sorted_into_classes(_behind_the_dead_time(given))
    knowledge = job.knowledge
    updates = dict[int, estimator.Update]()
    notes = []
    # A controller answers a state at once, and the setpoints move, whatever dead time the plant has.
    as_applied = given.transitions if knowledge.dead_time else job.transitions
    if job.transitions:
        ticks = max((each.ticks for each in knowledge.estimates.values()), default=0)
        knowledge = replace(knowledge, setpoints=motion.updated(knowledge.setpoints, as_applied, ticks))
        knowledge, updates = _estimated(job, _with_lateness(knowledge, job.transitions), rng)
        knowledge = _with_other_sums(job, knowledge, as_applied) if knowledge.pools else knowledge
    if not knowledge.has_memory and any(update.kept < 1 for update in updates.values()):
        notes.append("new data disagree with old, as when a plant drifts, so the old are given less weight")
    kept = replace(knowledge, moments=None) if job.task is Task.EPISODE else knowledge
    classes = None if job.classes is given.classes else job.classes
    outcome = Outcome(job.number, job.task, kept, notes=tuple(notes), likeness=found, classes=classes)
    if job.task is Task.FOLD or not job.wants_ruling:
        return outcome
    if job.largest_class not in knowledge.estimates:
        reason = "too few ticks so far" if classes is None else "each class is now learned afresh"
        return replace(outcome, ruling=Ruling(Verdict.TOO_LITTLE_EXCITATION, reason, job.K))
    latest = updates.get(job.largest_class)
    recent = None if latest is None else latest.recent.scaled(latest.pool.units.sizes)
    return judge(job, outcome, knowledge.moments, recent, rng)


def _estimated(
    job: Job, knowledge: Knowledge, rng: np.random.Generator
) -> tuple[Knowledge, dict[int, estimator.Update]]:
    """Each class that has samples is estimated, the largest first. They share the working units of the first."""
    setup = job.setup
    transitions = job.transitions
    updates = dict[int, estimator.Update]()
    pools = dict(knowledge.pools)
    estimates = dict(knowledge.estimates)
    for group in sorted(range(job.classes.count), key=lambda group: -job.sizes[group]):
        present = Batch.of(transitions, _present_regressors(job), group).heard()
        if not (present.ticks and job.sizes[group]):
            continue
        known = _known(job, group, estimates.get(job.largest_class))
        if group not in pools:
            units = next(iter(pools.values())).units if pools else estimator.typical_units(present)
            pools[group] = _empty_pool(job, units, group)
        pool = pools[group].widened(_least_regressors(job))
        batch = Batch.of(_sharpened(job, pool, known, rng), pool.regressors, group, pool.last)
        update = estimator.update(pool, batch, known, rng, setup.stores)

        if setup.learning.learn_noise and group == job.largest_class and update.estimate is not None:
            sums = NoiseSums.of(update.recent, update.estimate, knowledge.folded_noise, rng)
            folded = sums if update.folded else knowledge.folded_noise
            knowledge = replace(knowledge, noise_sums=sums, folded_noise=folded)
            if (noise := LearnedNoise.of(sums, known.n, known.n + known.m)) is not None:  # weigh the samples by it
                known = replace(known, noise=pool.units.inverse.dynamics(noise.channels()))
                update = estimator.update(pool, batch, known, rng, setup.stores)
        updates[group], pools[group] = update, update.pool
        if update.estimate is not None:
            estimates[group] = update.estimate
    return replace(knowledge, pools=pools, estimates=estimates), updates


def _empty_pool(job: Job, units: Units, group: int) -> Pool:
    setup = job.setup
    has_direction = bool(setup.known.of_class(group).noise.any()) and not setup.learning.learn_noise
    return Pool.empty(units, _least_regressors(job), has_direction)


def _present_regressors(job: Job) -> Regressors:
    registers = job.setup.registers
    sizes = registers.n, registers.m, registers.disturbances, job.classes.count
    return Regressors(*sizes, dead_time=job.knowledge.dead_time)


def _least_regressors(job: Job) -> Regressors:
    """A model looks at least as far back as the law is told to."""
    history = job.setup.learning.history
    return replace(_present_regressors(job), lags=0 if history == "auto" else history)


def _known(job: Job, group: int, last: Estimate | None) -> Known:
    """With the noise that the samples of this class are weighed by."""
    known = replace(job.setup.known.of_class(group), agents=job.sizes[group])
    if not job.setup.learning.learn_noise:
        return known
    return replace(known, noise=last.units.inverse.dynamics(last.known.noise) if last else known.noise[:0])


def _sharpened(job: Job, pool: Pool, known: Known, rng: np.random.Generator) -> list[Transition]:
    """Gaps are bridged by the paper's model, where that holds."""
    transitions = job.transitions
    if not (gaps.has_gaps(transitions) and _present_regressors(job).is_the_papers):
        return transitions
    rough = job.knowledge.estimates.get(0)
    if rough is None:
        first_order = replace(pool, regressors=_present_regressors(job), sums=None, loose=None)
        rough = estimator.update(first_order, Batch.of(transitions), known, rng, job.setup.stores).estimate
    usable = rough is not None and rough.regressors.is_the_papers and rough.unexcited is None
    return gaps.sharpened(transitions, rough) if rough and usable else transitions


def _with_other_sums(job: Job, knowledge: Knowledge, as_applied: list[Transition]) -> Knowledge:
    """Those of the paper's method, and those of the controller that a shadow run watches."""
    setup = job.setup
    units = next(iter(knowledge.pools.values())).units
    if setup.learning.method == "paper" and _present_regressors(job).is_the_papers:
        batch = Batch.of(job.transitions).heard().scaled(1 / units.sizes)
        added = Moments.of(batch, units.gain(job.K[..., : setup.known.n]))
        knowledge = replace(knowledge, moments=added if knowledge.moments is None else knowledge.moments + added)
    if setup.shadow:
        seen = Incumbent.of(as_applied, units, setup.registers)
        knowledge = replace(knowledge, incumbent=seen if knowledge.incumbent is None else knowledge.incumbent + seen)
    return knowledge


def _with_lateness(knowledge: Knowledge, transitions: list[Transition]) -> Knowledge:
    """How often the input that acted was an earlier one than was meant to, and by how many ticks."""
    shares, ages = np.transpose([(each.late, each.age) for each in transitions])
    weight = min(1.0, len(shares) / LATENESS_MEMORY) if knowledge.pools else 1.0
    late = int(np.bincount(ages.astype(int), shares).argmax()) or knowledge.late
    return replace(knowledge, late=late, late_share=float(weight * shares.mean() + (1 - weight) * knowledge.late_share))
