"""Other readings of the same data: models that the data cannot rule out, and that a law must therefore hold too.

Our own probes are white, and show a short delay or lag if there is one. Another controller's dither may be slow or
faint, so its data are also read by a model that allows for those.

A fast plant under a slow load moves as a slow plant does, and only the input's effect tells them apart.

In a log with little feedback, inputs that are a row off look like a tick more or less of delay.

Where only some inputs come late, a law meets both timings.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mflqr.design.plausible import Reading
from mflqr.episode.jobs import Job, Knowledge
from mflqr.learning import estimator
from mflqr.learning.estimate import Estimate
from mflqr.learning.posterior import Posterior
from mflqr.theory.model import Array

OFTEN_LATE, ALWAYS_LATE = 0.2, 0.95  # shares of inputs, between which a gain must hold both late and on time
NO_EFFECT_YET = 0.1  # the input's squared effect after one tick, against its largest, below which it seems delayed

SOME_LATE = "no law was found that holds for both late and timely inputs"
SHORT_DELAY = "the data cannot rule out a short delay, and no law was found that bears it"
SLOW_PLANT = "the data cannot tell a slow load from a slow plant, and no law was found that holds both"
ROW_OFF = "no law was found that is stable if the log's inputs are a row off, which --input-shift 0 rules out"


def other_readings(job: Job, knowledge: Knowledge, usual: Posterior, rng: np.random.Generator) -> list[Reading]:
    """Each has a state for every signal that a law for the usual reading may act on."""
    base = replace(usual, laws=(*usual.laws, usual.for_the_plant(usual.free * 1.0, job.K)))
    found = list(_of_another_controllers_data(job, knowledge, base, rng)) if job.setup.shadow else []
    if OFTEN_LATE < knowledge.late_share < ALWAYS_LATE:
        found.append(Reading(replace(base, late=knowledge.late - usual.late), SOME_LATE))
    return found


def _of_another_controllers_data(
    job: Job, knowledge: Knowledge, usual: Posterior, rng: np.random.Generator
) -> Iterator[Reading]:
    def refitted(with_loads: bool) -> Posterior:
        estimates = {
            group: estimator.with_input_lags(knowledge.pools[group], each, group, usual.stores, rng, with_loads) or each
            for group, each in usual.estimates.items()
        }
        return replace(usual, estimates=estimates)

    yield Reading(refitted(with_loads=True), SHORT_DELAY, widens_bars=True)
    if any(each.coloured.any() for each in usual.estimates.values()):
        slow = refitted(with_loads=False)
        if slow.loop(slow.working(job.start)).is_stable():
            yield Reading(slow, SLOW_PLANT)
    if job.setup.learning.doubts_rows:
        yield Reading(replace(usual, late=usual.late + 1), ROW_OFF, is_drawn=False)
        if _seems_delayed(usual.main):
            sooner = {group: _a_tick_sooner(each) for group, each in usual.estimates.items()}
            yield Reading(replace(usual, estimates=sooner), ROW_OFF, is_drawn=False, widens_bars=True)


def _seems_delayed(estimate: Estimate) -> bool:
    regressors = estimate.regressors
    on_inputs = regressors.blocks(estimate.plant)[..., regressors.n : regressors.n + regressors.m]
    effects = (on_inputs**2).sum(axis=(0, 1, 3))
    return bool(regressors.lags and effects[0] < NO_EFFECT_YET * effects.max())


def _a_tick_sooner(estimate: Estimate) -> Estimate:
    regressors = estimate.regressors
    inputs = slice(regressors.n, regressors.n + regressors.m)
    lags = regressors.lags
    shift = np.eye(1 + lags, k=1)
    shift[0, 0] = 1.0

    def moved(rows: Array) -> Array:
        blocks = regressors.blocks(rows).copy()
        blocks[..., : 1 + lags, inputs] = shift @ blocks[..., : 1 + lags, inputs]
        return np.concatenate([blocks.reshape(*rows.shape[:-1], -1), rows[..., -1:]], axis=-1)

    theta, errors, plant, plant_errors = map(
        moved, (estimate.theta, estimate.errors, estimate.plant, estimate.plant_errors)
    )
    return replace(estimate, theta=theta, errors=errors, plant=plant, plant_errors=plant_errors)
