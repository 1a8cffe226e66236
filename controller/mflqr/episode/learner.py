"""The learner's work as one pure function: record, belief, likeness, design, gate.

A job carries all that has been learned, and its outcome carries it back. So the process that runs
it holds nothing, and can die at any moment at the price of doing one job again.
"""

from dataclasses import replace

import numpy as np

from mflqr.design.plausible import Plausible
from mflqr.design.pricing import prices
from mflqr.episode import sorting
from mflqr.episode.doubts import fitted, plausible_plants
from mflqr.episode.jobs import Job, Knowledge, Outcome, Task
from mflqr.episode.judge import judge
from mflqr.identify.likeness import LEAST_AGENTS
from mflqr.identify.paper import Moments
from mflqr.identify.record import recorded
from mflqr.identify.transition import Transition
from mflqr.supervision.verdicts import Ruling, Verdict

LATENESS_MEMORY = 100  # ticks


def work(job: Job) -> Outcome:
    """Do one job. The same job always has the same outcome."""
    with np.errstate(all="ignore"):
        try:
            return _learn(job)
        except (np.linalg.LinAlgError, ValueError) as error:
            return given_up(job, f"the data are too ill-conditioned to learn from, and were dropped ({error})")


def given_up(job: Job, reason: str) -> Outcome:
    """The outcome of a job that could not be done: nothing new is known, and no gain is proposed."""
    ruling = None if job.task is Task.PROBES else Ruling(Verdict.UNCERTAIN, reason, job.K)
    return Outcome(job.number, job.task, job.knowledge, ruling, notes=(reason,), abandoned=reason)


def _learn(given: Job) -> Outcome:
    job = replace(given, knowledge=_with_the_ticks(given))
    # A fold needs no new model, unless there is none by which to test the agents' likeness.
    lacks_a_model = job.knowledge.model is None or not job.knowledge.model.shown.any()
    looks = (job.task is not Task.FOLD and job.wants_ruling) or (lacks_a_model and job.setup.agents >= LEAST_AGENTS)
    job, plausible = _looked(job) if looks else (job, None)
    record = job.knowledge.record
    job, likeness = sorting.sorted_into_classes(job)
    if looks and (job.knowledge.record is not record or job.classes is not given.classes):  # the fleet is sorted anew
        job, plausible = _looked(job)

    classes = None if job.classes is given.classes else job.classes
    kept = replace(job.knowledge, moments=None) if job.task is Task.EPISODE else job.knowledge
    outcome = Outcome(job.number, job.task, kept, likeness=likeness, classes=classes)
    if job.task is Task.FOLD or not job.wants_ruling:
        return outcome
    if plausible is None:
        reason = "too few ticks so far" if classes is None else "each class is now learned afresh"
        return (
            outcome
            if job.task is Task.PROBES
            else replace(outcome, ruling=Ruling(Verdict.TOO_LITTLE_EXCITATION, reason, job.K))
        )
    if not job.setup.shadow:
        outcome = replace(outcome, prices=prices(plausible, plausible.belief.layout.working(job.K)))
    if plausible.belief.has_changed and not plausible.belief.record.changed:
        outcome = replace(
            outcome,
            notes=("the plant or its load has changed, so earlier data count for less",),
        )
    return outcome if job.task is Task.PROBES else judge(job, outcome, plausible)


def _looked(job: Job) -> tuple[Job, Plausible | None]:
    is_rough = job.task in (Task.PROBES, Task.FOLD)
    plausible = plausible_plants(job.setup, job.knowledge, job.classes, job.sizes, job.odd, job.start_holds, is_rough)
    return replace(job, knowledge=replace(job.knowledge, model=fitted(plausible) if plausible else None)), plausible


def _with_the_ticks(job: Job) -> Knowledge:
    knowledge, setup = job.knowledge, job.setup
    steps = [each for each in job.transitions if each.version == job.classes.version]
    if not steps:
        return knowledge
    if setup.learning.method == "paper" and job.classes.count == 1 and not setup.registers.disturbances:
        added = Moments.of(steps, job.K[..., : setup.known.n])
        knowledge = replace(knowledge, moments=added if knowledge.moments is None else knowledge.moments + added)
    knowledge = _with_lateness(knowledge, steps)
    return replace(knowledge, record=recorded(knowledge.record, steps, setup.registers, job.classes.count))


def _with_lateness(knowledge: Knowledge, steps: list[Transition]) -> Knowledge:
    """How often the input that acted was an earlier one than was meant to, and by how many ticks."""
    shares, ages = np.transpose([(each.late, each.age) for each in steps])
    weight = len(shares) / min(
        LATENESS_MEMORY, len(shares) + (0 if knowledge.record is None else knowledge.record.ticks)
    )
    late, weight = int(np.bincount(ages.astype(int), shares).argmax()) or knowledge.late, min(weight, 1.0)
    return replace(knowledge, late=late, late_share=float(weight * shares.mean() + (1 - weight) * knowledge.late_share))
