"""Probes: the small random inputs that let data reveal what another gain would do."""

import numpy as np

from mflqr.kernel.probes import unit_numbers
from mflqr.theory.model import Array, Known, diagonal

FAINTEST = 0.1  # the share of its first size below which a probe does not fade
RANGE_SHARE = 0.2  # of the range between an input's limits: the largest probe whose peaks fit within them
PEAK = np.sqrt(6)  # the largest value of a probe, in standard deviations
LEAST_SHARE, MOST_SHARE = 0.2, 0.85  # of the budget, for the mean; the test of likeness lives on the rest


def probes(rng: np.random.Generator, size: Array, agents: int, ticks: int) -> Array:
    """Probes with standard deviation `size`, as (ticks, agents, m).

    Half of their variance is common to all agents, because independent probes average out of the mean.
    """
    drawn = unit_numbers(rng, agents, len(size), ticks) * size * np.sqrt(0.5)
    return np.asarray(drawn[:, 1:] + drawn[:, :1])


def mean_share(doubts: Array, share: float) -> float:
    """The share of the probes' cost for the mean that makes the sum of both halves' squared doubts least.

    Each half's doubt falls with the root of its share.
    """
    needs = doubts * np.sqrt([1 - share, share]) + 1e-300
    return float(np.clip(needs[1] / needs.sum(), LEAST_SHARE, MOST_SHARE))


def default_size(known: Known, cost_per_tick: float, input_rms: Array) -> Array:
    """A probe that costs about as much as an unprobed tick, and is no larger than the input already in use.

    A plant at rest gives no such measure. Then it is a tenth of the input that costs 1.
    """
    prices = diagonal(known.weights[:, known.n :, known.n :]).max(axis=0)
    if not cost_per_tick > 0:
        return np.asarray(0.1 / np.sqrt(prices))
    by_cost = np.sqrt(cost_per_tick / known.m / prices)
    return np.where(input_rms > 0, np.clip(input_rms, by_cost / 10, by_cost), by_cost)


def fading(uncertainty: float, first_uncertainty: float) -> float:
    """The factor on the probe. Its variance follows the gain's standard error.

    On a steady plant the variance then falls as 1/√t, which balances the cost of probing against
    the cost of not knowing.
    """
    if not 0 < first_uncertainty < np.inf:
        return 1.0
    return float(np.clip(np.sqrt(uncertainty / first_uncertainty), FAINTEST, 1.0))
