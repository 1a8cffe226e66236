"""Probes: the small random inputs that let data reveal what another gain would do."""

import numpy as np

from mflqr.theory.model import Array, Known, diagonal

FAINTEST = 0.1  # the share of its first size below which a probe does not fade
RANGE_SHARE = 0.1  # a default probe is at most this share of the range between an input's limits
HALF_WIDTH = np.sqrt(1.5)  # two uniform parts of this half-width add up to unit variance


def probes(rng: np.random.Generator, size: Array, agents: int, ticks: int) -> Array:
    """Bounded probes with standard deviation `size`, as (ticks, agents, m).

    Half of their variance is common to all agents, because independent probes average out of the mean.
    """
    parts = rng.uniform(-HALF_WIDTH, HALF_WIDTH, (ticks, agents + 1, len(size))) * size
    return np.asarray(parts[:, 1:] + parts[:, :1])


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
