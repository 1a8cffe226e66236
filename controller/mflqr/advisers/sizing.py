"""The probes' sizes, as (2, classes, inputs, bands): of each agent's own probe, and of its class's common one."""

import numpy as np

from mflqr.design.pricing import Prices
from mflqr.kernel.policy import HALF_PERIODS
from mflqr.kernel.probes import largest_probe
from mflqr.settings.setup import Setup
from mflqr.theory.classes import Classes
from mflqr.theory.model import DEVIATION, MEAN, Array, Mask, diagonal

AIM = 0.8  # of the allowance, since a stretch of probes costs more or less than its mean
FIRST_SHARE = 0.7  # of the input's RMS under the start. A probe of that size adds at most half to what the input does
BLIND_SHARE = 0.03  # of the largest size that R allows, when the start's input is no guide
AT_REST = 1e-18  # a cost that is rounding alone
FAINT, FIRMEST = 1e-3, 0.1  # of the input's range, or of the input that costs 1: the probes of a plant at rest
GROWTH = 3.0  # the most, from one pricing to the next
LEAST_WAIT = 12  # ticks between two pricings


def given(setup: Setup, classes: Classes) -> Array:
    """White, with half of the variance common."""
    assert setup.learning.probe is not None
    sizes = np.zeros((2, classes.count, setup.known.m, len(HALF_PERIODS)))
    sizes[..., 0] = setup.learning.probe * np.sqrt(0.5)
    return sizes


def first(setup: Setup, classes: Classes, cost: float, input_rms: Array, allowance: float) -> Array:
    """Small enough for a plant of which nothing is known."""
    dearest = np.sqrt(allowance * cost / 2 / setup.known.m / _input_prices(setup))
    is_a_guide = (input_rms > 0) & (not setup.known.noise.any())  # such noise can multiply a probe's cost
    whole = np.where(is_a_guide, np.minimum(FIRST_SHARE * input_rms, dearest / 2), BLIND_SHARE * dearest)
    used = _used(setup, classes)
    sizes = (whole if cost > AT_REST else FAINT * _scale(setup))[:, None] * used / np.sqrt(used[:, :1, :1].sum())
    return np.asarray(np.minimum(sizes, _ceiling(setup, used)))


def priced(setup: Setup, classes: Classes, prices: Prices, allowance: float, most: Array) -> Array:
    """Each band, input and half gets a share of the allowance, by its worth. What one cannot spend goes to the others.

    `most` bounds each size.
    """
    used = _used(setup, classes)
    most = np.minimum(most, _ceiling(setup, used)) * used
    if prices.cost <= AT_REST:  # nothing has moved yet, so the probes grow until something does
        return np.asarray(np.minimum(most, FIRMEST * _scale(setup)[:, None]))
    unit = prices.cautious / (setup.learning.window if setup.learning.method == "paper" else 1) + 1e-300
    levels, worth = (unit * most**2 / prices.worth)[used], prices.worth[used]  # at which each reaches its bound
    order = np.argsort(levels)
    bounded, free = np.cumsum((levels * worth)[order]) - (levels * worth)[order], np.cumsum(worth[order][::-1])[::-1]
    cost = prices.cost if prices.is_shown else prices.cost / (1 + allowance)  # their unseen effect is in it
    level = ((AIM * allowance * cost - bounded) / free).max()
    return np.asarray(np.minimum(most, np.sqrt(level * prices.worth / unit)))


def growth(probed: int, prices: Prices | None) -> Array:
    """The most for each band, after so many ticks of probes. None trebles before its effect can have shown.

    That takes one of its periods while the belief knows of no effect, and so cannot warn of a slow one.
    """
    is_blind = prices is not None and not prices.is_shown and prices.cost > AT_REST
    ticks = np.maximum(2 * np.array(HALF_PERIODS) * is_blind, LEAST_WAIT)
    return np.asarray(GROWTH ** np.minimum(probed / ticks, 1.0))


def is_at_the_ceiling(setup: Setup, sizes: Array) -> bool:
    return bool((sizes.sum(axis=(0, 3)) >= 0.99 * largest_probe(setup)).any())


def _used(setup: Setup, classes: Classes) -> Mask:
    """The paper's method probes single ticks. A class of one agent has only a common probe."""
    bands = (np.array(HALF_PERIODS) == 0) == (setup.learning.method == "paper")
    halves = np.ones((2, classes.count), dtype=bool)
    halves[DEVIATION] = np.array(classes.tally(np.ones(setup.agents, dtype=bool))) != 1
    return np.asarray(halves[..., None, None] & np.ones((setup.known.m, 1), dtype=bool) & bands)


def _ceiling(setup: Setup, used: Mask) -> Array:
    """At which all bands together just reach the largest probe."""
    return np.asarray(largest_probe(setup)[:, None] / used.sum(axis=(0, 3), keepdims=True))


def _input_prices(setup: Setup) -> Array:
    return np.asarray(diagonal(setup.known.weights)[[DEVIATION, MEAN], setup.known.n :].max(axis=0))


def _scale(setup: Setup) -> Array:
    largest = largest_probe(setup)
    return np.where(np.isfinite(largest), 5 * largest, _input_prices(setup) ** -0.5)
