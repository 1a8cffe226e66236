"""How much loop gain the data can vouch for at each frequency.

The belief prefers smooth responses, so its draws can all agree on a plant with no resonance where the data say nothing.
Such a resonance, of width b, shows in N samples if it multiplies an input's effect by more than about

    δ(ω) = 3 / √(N b · SNR(ω)),

where the SNR is that of the effect against the noise. By the small-gain theorem, none that is smaller can make the loop
unstable while |T(ω)| < 1 / δ(ω). This asks nothing of a gain that has itself driven for 225 ticks: its own answer to
the noise has moved the input that much.
"""

import numpy as np

from mflqr.design.response import Closed, Plants, inverse, times
from mflqr.identify.spectra import BAND
from mflqr.theory.model import Array, diagonal

STANDS_OUT = 3.0  # standard errors
SLOWEST = 0.3  # radians a tick. The draws themselves allow for slower motions
SHARPEST = 30.0  # the most by which a resonance multiplies an effect. That is a damping ratio of under 0.02


def bounds(plants: Plants, input_energy: Array) -> Array:
    """On |T| of each input, as (draws, halves, frequencies, inputs)."""
    n, is_fast = plants.P.shape[-2], plants.readings.grid.frequencies > SLOWEST
    noise = plants.free[:, :, is_fast, :n, :n] + 1e-12 * np.eye(n)
    effect = (np.abs(times(inverse(noise), plants.P[:, :, is_fast])) ** 2).sum(axis=-2)
    found = np.full((len(plants), *input_energy.shape), np.inf)
    found[:, :, is_fast] = np.maximum(np.sqrt(BAND * input_energy[:, is_fast] * effect) / STANDS_OUT, 1 / SHARPEST)
    return found


def is_borne(closed: Closed, bounds: Array) -> bool:
    """On the typical draw, at every frequency."""
    return bool(np.median(np.abs(diagonal(closed.T)) / bounds, axis=0).max() <= 1)
