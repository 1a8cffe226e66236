"""Other readings of the same data: models that the data cannot rule out, and that a law must therefore hold too.

The usual model keeps only the terms that stand out of the noise. That predicts best, but it is too sure of the phase.
It also ends after a few lags, while a resonance that the noise does not excite rings on.

Our own probes are white, and show a short delay or lag if there is one. Another controller's dither may be slow or
faint, so its data are also read by a model that allows for those.

A fast plant under a slow load moves as a slow plant does, and only the input's effect tells them apart.

In a log with little feedback, inputs that are a row off look like a tick more or less of delay.

Where only some inputs come late, a law meets both timings.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mflqr.design.plausible import SLOW_PLANT, Reading
from mflqr.episode.jobs import Job, Knowledge
from mflqr.learning import estimator, order
from mflqr.learning.estimate import Estimate
from mflqr.learning.pool import Pool
from mflqr.learning.posterior import Posterior
from mflqr.theory.model import DEVIATION, Array

OFTEN_LATE, ALWAYS_LATE = 0.2, 0.95  # shares of inputs, between which a gain must hold both late and on time
NO_EFFECT_YET = 0.1  # the input's squared effect after one tick, against its largest, below which it seems delayed

HIDDEN_LAGS = 3  # ticks of delay that another controller's slow dither may hide
FLOOR = 0.3  # see `order.with_input_lags`. At this, the margins' bars cover the truth in benchmarks.margins
TAIL = 2.0  # the tail's standard deviation. A mode that falls by 7% a tick has 2.3 times as much as these lags hold
LEAST_LAGS = 6  # from which a mode can be told

SOME_LATE = "no law was found that holds for both late and timely inputs"
SHORT_DELAY = "the data cannot rule out a short delay, and no law was found that bears it"
ROW_OFF = "no law was found that is stable if the log's inputs are a row off, which --input-shift 0 rules out"


class Readings:
    """Each has a state for every signal that a law for the usual reading may act on."""

    def __init__(self, job: Job, knowledge: Knowledge, usual: Posterior, rng: np.random.Generator) -> None:
        self._job = job
        self._knowledge = knowledge
        self._usual = replace(usual, laws=(*usual.laws, usual.for_the_plant(usual.form.free * 1.0, job.K)))
        self._rng = rng

    @cached_property
    def long_model(self) -> Posterior:
        return long_model(self._usual, self._knowledge.pools, self._rng)

    @cached_property
    def without_loads(self) -> Posterior | None:
        return without_loads(self._usual, self._knowledge.pools, self._rng)

    @cached_property
    def to_be_held(self) -> list[Reading]:
        knowledge = self._knowledge
        found = list(self._of_another_controllers_data()) if self._job.setup.shadow else []
        if OFTEN_LATE < knowledge.late_share < ALWAYS_LATE:
            found.append(
                Reading(replace(self._usual, late=self._usual.late + knowledge.late - 2 * knowledge.delay), SOME_LATE)
            )
        return found

    def _of_another_controllers_data(self) -> Iterator[Reading]:
        usual = self._usual
        pools = self._knowledge.pools
        yield Reading(with_hidden_lags(usual, pools, self._rng), SHORT_DELAY, widens_bars=True)
        # Only a start that works can rule this out. Under another controller, the plant need not be stable by itself.
        start = self._job.start
        if (slow := self.without_loads) is not None and (not start.any() or slow.loop(slow.working(start)).is_stable()):
            yield Reading(slow, SLOW_PLANT)
        if self._job.setup.learning.doubts_rows:
            yield Reading(replace(usual, late=usual.late + 1), ROW_OFF, is_drawn=False)
            if _seems_delayed(usual.main):
                sooner = {group: _a_tick_sooner(each) for group, each in usual.estimates.items()}
                yield Reading(replace(usual, estimates=sooner), ROW_OFF, is_drawn=False, widens_bars=True)


def with_hidden_lags(usual: Posterior, pools: dict[int, Pool], rng: np.random.Generator) -> Posterior:
    """With the first lags of the input, whether or not they stand out."""
    return _refitted(usual, pools, rng, HIDDEN_LAGS)


def without_loads(usual: Posterior, pools: dict[int, Pool], rng: np.random.Generator) -> Posterior | None:
    """The model that puts all slow motion down to the plant, if the usual one has a slow load."""
    if not any(each.coloured.any() for each in usual.estimates.values()):
        return None
    return _refitted(usual, pools, rng, HIDDEN_LAGS, with_loads=False)


def long_model(usual: Posterior, pools: dict[int, Pool], rng: np.random.Generator) -> Posterior:
    """With every lag of the input, and a tail. Margins are kept on it, and their error bars are found on it."""
    estimates = _refitted(usual, pools, rng, max(pool.regressors.lags for pool in pools.values()), FLOOR).estimates
    return replace(usual, estimates={group: _with_a_tail(each, rng) for group, each in estimates.items()})


def _refitted(
    usual: Posterior,
    pools: dict[int, Pool],
    rng: np.random.Generator,
    lags: int,
    floor: float = 0.0,
    with_loads: bool = True,
) -> Posterior:
    widened = partial(order.with_input_lags, lags=lags, floor=floor)
    estimates = {
        group: estimator.refitted(pools[group], each, group, usual.stores, rng, widened, with_loads) or each
        for group, each in usual.estimates.items()
    }
    return replace(usual, estimates=estimates)


def _with_a_tail(estimate: Estimate, rng: np.random.Generator) -> Estimate:
    """The plant's draws get as many further lags of the input, in which its response rings on at a random size."""
    regressors = estimate.regressors
    if regressors.lags < LEAST_LAGS:
        return estimate
    longer = replace(regressors, lags=2 * regressors.lags)
    parts = estimate.theta, estimate.errors, estimate.plant, estimate.plant_errors
    theta, errors, plant, plant_errors = (regressors.widened(part, longer) for part in parts)
    inputs = longer.blocks(np.arange(longer.size))[:, 1 : 1 + longer.lags, regressors.n : regressors.n + regressors.m]
    known, tail = np.split(inputs.mT, 2, axis=-1)
    ringing = _continued(plant[:, known[..., 1:]], regressors.lags)
    own, inherited = TAIL * rng.standard_normal((2, len(plant_errors), 1, *tail.shape[:-1], 1))
    inherited[:, :, DEVIATION] = 0.0  # a device's resonance is the mean's too, but the deviations show it more clearly
    plant_errors[..., tail] = own * ringing + inherited * ringing[:, DEVIATION, None]
    return replace(estimate, regressors=longer, theta=theta, errors=errors, plant=plant, plant_errors=plant_errors)


def _continued(series: Array, count: int) -> Array:
    """The next values of the one mode of second order that fits each series best (Prony's method), if that rings.

    They do not grow, and they add up to zero: the data have fixed the response to a slow input already.
    """
    past = np.stack([series[..., 1:-1], series[..., :-2]], axis=-1)
    companion = np.broadcast_to(np.eye(2, k=-1), (*series.shape[:-1], 2, 2)).copy()
    companion[..., 0, :] = (np.linalg.pinv(past) @ series[..., 2:, None])[..., 0]
    poles = np.linalg.eigvals(companion)
    companion /= np.maximum(np.abs(poles).max(axis=-1), 1)[..., None, None]
    states = [series[..., :-3:-1, None]]
    for _ in range(count):
        states.append(companion @ states[-1])
    values = np.concatenate(states[1:], axis=-1)[..., 0, :]
    return np.asarray((values - values.mean(axis=-1, keepdims=True)) * (poles.imag != 0)[..., :1])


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
