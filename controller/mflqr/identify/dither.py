"""How much dither to ask of a controller that adds too little."""

import numpy as np

from mflqr.theory.model import Array, Known, diagonal

PEAK = np.sqrt(6)  # the largest value of white dither with an own and a common part, in standard deviations


def default_size(known: Known, cost_per_tick: float, input_rms: Array) -> Array:
    """Dither that costs about as much as a tick without it, and is no larger than the input already in use.

    A plant at rest gives no such measure. Then it is a tenth of the input that costs 1.
    """
    prices = diagonal(known.weights[:, known.n :, known.n :]).max(axis=0)
    if not cost_per_tick > 0:
        return np.asarray(0.1 / np.sqrt(prices))
    by_cost = np.sqrt(cost_per_tick / known.m / prices)
    return np.where(input_rms > 0, np.clip(input_rms, by_cost / 10, by_cost), by_cost)
