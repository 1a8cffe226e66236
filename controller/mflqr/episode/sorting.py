"""A job's first step: test the agents' likeness, and sort them into classes or set them aside."""

from dataclasses import replace

import numpy as np

from mflqr.episode.jobs import Job, Task
from mflqr.learning import grouping, likeness
from mflqr.learning.grouping import Finding
from mflqr.theory.classes import FROM_ASIDE, Classes
from mflqr.theory.model import Mask


def sorted_into_classes(job: Job) -> tuple[Job, Finding | None]:
    """The job for the classes as they now are, and without the odd agents' data.

    Classes change only at the end of an episode, when no gain is on trial.
    """
    agents = job.setup.agents
    old = job.knowledge.responses
    odd = np.isin(np.arange(agents), job.odd)
    responses = likeness.updated(old, job.transitions, odd, job.classes)
    current = [each for each in job.transitions if each.version == job.classes.version]
    job = replace(job, knowledge=replace(job.knowledge, responses=responses), transitions=current)
    if responses is None or responses is old:
        return _without(job, odd), None

    may_regroup = job.task is Task.EPISODE and job.setup.learning.method != "paper"
    if may_regroup and not job.setup.declares_classes:
        classes = grouping.split(responses, job.classes)
        if classes is not job.classes:  # the old sums are about a mean that no class has now
            job = replace(job, knowledge=job.knowledge.without_the_sums(), transitions=[])
            return _regrouped(job, classes, odd), grouping.finding(responses, ~odd, classes)

    found = grouping.finding(responses, ~odd, job.classes)
    if job.setup.declares_classes:
        found = _within_declared_classes(found, job.classes)
    job = _without(_forgetting(job, found.odd & ~odd), odd | found.odd)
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


def _forgetting(job: Job, newly_odd: Mask) -> Job:
    """Sums that hold the data of an agent that is now found odd are dropped."""
    if not newly_odd.any():
        return job
    gone = job.classes.tally(newly_odd)
    knowledge = job.knowledge
    pools = {group: pool for group, pool in knowledge.pools.items() if not gone[group]}
    estimates = {group: each for group, each in knowledge.estimates.items() if not gone[group]}
    knowledge = replace(knowledge, pools=pools, estimates=estimates) if pools else knowledge.without_the_sums()
    sizes = tuple(max(size - lost, min(size, 1)) for size, lost in zip(job.sizes, gone, strict=True))
    return replace(job, knowledge=knowledge, sizes=sizes)


def _without(job: Job, agents: Mask) -> Job:
    if not agents.any():
        return job
    transitions = (each._replace(valid=each.valid & ~agents[each.sampled]) for each in job.transitions)
    return replace(job, transitions=[each for each in transitions if each.valid.any()])


def _regrouped(job: Job, classes: Classes, odd: Mask) -> Job:
    start = job.setup.start
    return replace(
        job,
        classes=classes,
        sizes=classes.tally(~odd),
        K=classes.spread(job.K, start),
        compared=None if job.compared is None else classes.spread(job.compared, start),
    )
