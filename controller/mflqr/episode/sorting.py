"""Test the agents' likeness, and sort them into classes or set them aside."""

from dataclasses import replace

import numpy as np

from mflqr.episode.jobs import Job, Task
from mflqr.identify import grouping, likeness
from mflqr.identify.grouping import Finding
from mflqr.theory.classes import FROM_ASIDE, Classes
from mflqr.theory.model import Mask


def sorted_into_classes(job: Job) -> tuple[Job, Finding | None]:
    """The job for the classes as they now are, and without the odd agents' data.

    Classes change only at the end of an episode, when no gain is on trial.
    """
    agents, old, model = job.setup.agents, job.knowledge.responses, job.knowledge.model
    odd = np.isin(np.arange(agents), job.odd)
    if model is None:
        return job, None
    responses = likeness.updated(old, job.transitions, odd, job.classes, model, model.layout(job.setup))
    if responses is None or responses is old:
        return job, None

    job = replace(job, knowledge=replace(job.knowledge, responses=responses))
    may_regroup = job.task is Task.EPISODE and job.setup.learning.method != "paper"
    if may_regroup and not job.setup.declares_classes:
        classes = grouping.split(responses, odd, job.classes)
        if classes is not job.classes:  # the record has a mean that no class has now
            job = replace(job, knowledge=replace(job.knowledge, record=None, model=None))
            return _regrouped(job, classes, odd), grouping.finding(responses, ~odd, classes)

    found = grouping.finding(responses, ~odd, job.classes)
    if job.setup.declares_classes:
        found = _within_declared_classes(found, job.classes)
    job = _without(job, found.odd & ~odd)
    if may_regroup and odd.any():
        classes = grouping.with_class_for_the_odd(responses, odd, job.classes)
        if classes is not job.classes:
            odd = (odd | found.odd) & (classes.of_agents(agents) != job.classes.count)
            return _regrouped(job, classes, odd), found._replace(odd=found.odd & odd)
    return job, found


def _within_declared_classes(found: Finding, classes: Classes) -> Finding:
    """An agent may join other odd ones, but no other class that the user has named, however alike they answer."""
    may_join = (found.homes == classes.of_agents(len(found.homes))) | (
        np.array(classes.parents)[found.homes] == FROM_ASIDE
    )
    return found._replace(homes=np.where(may_join, found.homes, -1))


def _without(job: Job, newly_odd: Mask) -> Job:
    if not newly_odd.any() or (record := job.knowledge.record) is None:
        return job
    sizes = tuple(
        max(size - lost, min(size, 1)) for size, lost in zip(job.sizes, job.classes.tally(newly_odd), strict=True)
    )
    return replace(job, knowledge=replace(job.knowledge, record=record.without(np.flatnonzero(newly_odd))), sizes=sizes)


def _regrouped(job: Job, classes: Classes, odd: Mask) -> Job:
    start = job.setup.start
    return replace(
        job,
        classes=classes,
        sizes=classes.tally(~odd),
        K=classes.spread(job.K, start),
        compared=None if job.compared is None else classes.spread(job.compared, start),
    )
