"""Other readings of the same data: models that the data cannot rule out, and that a law must therefore hold too.

The usual model keeps only the terms that stand out of the noise. That predicts best, but it is too sure of the phase.
It also ends after a few lags, while a resonance that the noise does not excite rings on.

Our own probes are white, and show a short delay or lag if there is one. Another controller's dither may be slow or
faint, so its data are also read by a model that allows for those.

A fast plant under a slow load moves as a slow plant does, and only the input's effect tells them apart.

In a log with little feedback, inputs that are a row off look like a tick more or less of delay.

Where only some inputs come late, a law meets both timings.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from mflqr.design.plausible import Reading
from mflqr.episode.jobs import Job, Knowledge
from mflqr.learning import estimator, order
from mflqr.learning.estimate import Estimate
from mflqr.learning.pool import Pool
from mflqr.learning.posterior import Posterior
from mflqr.learning.structure import Structure
from mflqr.theory.model import Array

OFTEN_LATE, ALWAYS_LATE = 0.2, 0.95  # shares of inputs, between which a gain must hold both late and on time
NO_EFFECT_YET = 0.1  # the input's squared effect after one tick, against its largest, below which it seems delayed

LAST_LAGS, RINGING = 3, 0.9  # that show how large the tail is, and its fall in a tick: that of a lightly damped mode

SOME_LATE = "no law was found that holds for both late and timely inputs"
SHORT_DELAY = "the data cannot rule out a short delay, and no law was found that bears it"
SLOW_PLANT = "the data cannot tell a slow load from a slow plant, and no law was found that holds both"
ROW_OFF = "no law was found that is stable if the log's inputs are a row off, which --input-shift 0 rules out"


class Readings:
    """Each has a state for every signal that a law for the usual reading may act on."""

    def __init__(self, job: Job, knowledge: Knowledge, usual: Posterior, rng: np.random.Generator) -> None:
        self._job = job
        self._knowledge = knowledge
        self._usual = replace(usual, laws=(*usual.laws, usual.for_the_plant(usual.free * 1.0, job.K)))
        self._rng = rng

    @cached_property
    def unpruned(self) -> Posterior:
        return unpruned(self._usual, self._knowledge.pools, self._rng)

    @cached_property
    def to_be_held(self) -> list[Reading]:
        knowledge = self._knowledge
        found = list(self._of_another_controllers_data()) if self._job.setup.shadow else []
        if OFTEN_LATE < knowledge.late_share < ALWAYS_LATE:
            found.append(Reading(replace(self._usual, late=knowledge.late - self._usual.late), SOME_LATE))
        return found

    def _of_another_controllers_data(self) -> Iterator[Reading]:
        usual = self._usual
        pools = self._knowledge.pools
        yield Reading(_refitted(usual, pools, self._rng, order.with_input_lags), SHORT_DELAY, widens_bars=True)
        if any(each.coloured.any() for each in usual.estimates.values()):
            slow = _refitted(usual, pools, self._rng, order.with_input_lags, with_loads=False)
            if slow.loop(slow.working(self._job.start)).is_stable():
                yield Reading(slow, SLOW_PLANT)
        if self._job.setup.learning.doubts_rows:
            yield Reading(replace(usual, late=usual.late + 1), ROW_OFF, is_drawn=False)
            if _seems_delayed(usual.main):
                sooner = {group: _a_tick_sooner(each) for group, each in usual.estimates.items()}
                yield Reading(replace(usual, estimates=sooner), ROW_OFF, is_drawn=False, widens_bars=True)


def unpruned(usual: Posterior, pools: dict[int, Pool], rng: np.random.Generator) -> Posterior:
    """The model on which margins are kept, and their error bars are found."""
    estimates = _refitted(usual, pools, rng, order.unpruned).estimates
    return replace(usual, estimates={group: _with_a_tail(each, rng) for group, each in estimates.items()})


def _refitted(
    usual: Posterior,
    pools: dict[int, Pool],
    rng: np.random.Generator,
    widened: Callable[[Structure], Structure],
    with_loads: bool = True,
) -> Posterior:
    estimates = {
        group: estimator.refitted(pools[group], each, group, usual.stores, rng, widened, with_loads) or each
        for group, each in usual.estimates.items()
    }
    return replace(usual, estimates=estimates)


def _with_a_tail(estimate: Estimate, rng: np.random.Generator) -> Estimate:
    """The plant's draws get further lags of the input, at random and as large as the model's last ones."""
    regressors = estimate.regressors
    longer = replace(regressors, lags=2 * regressors.lags)
    parts = estimate.theta, estimate.errors, estimate.plant, estimate.plant_errors
    theta, errors, plant, plant_errors = (regressors.widened(part, longer) for part in parts)
    inputs = longer.blocks(np.arange(longer.size))[:, 1 : 1 + longer.lags, regressors.n : regressors.n + regressors.m]
    known, tail = np.split(inputs, 2, axis=1)
    if regressors.lags >= LAST_LAGS:
        size = np.sqrt((plant[:, known[:, -LAST_LAGS:]] ** 2).mean(axis=2, keepdims=True))
        size = size * RINGING ** np.arange(1, 1 + regressors.lags)[:, None]
        plant_errors[..., tail] = size * rng.standard_normal(plant_errors[..., tail].shape)
    return replace(estimate, regressors=longer, theta=theta, errors=errors, plant=plant, plant_errors=plant_errors)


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
