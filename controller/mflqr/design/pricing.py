"""What probes would cost under a law, worked out on the plausible plants before any is sent."""

from dataclasses import dataclass

import numpy as np

from mflqr.design.plausible import Plausible
from mflqr.design.response import times
from mflqr.identify.belief import resolution
from mflqr.kernel.policy import HALF_PERIODS
from mflqr.theory.model import DEVIATION, MEAN, Array, diagonal

CAUTIOUS = 0.9  # the quantile of the draws' prices that probes are sized on
LEAST_DRAWS = 5  # that the law must hold
FLICKER = 0.5  # of a coarse sensor's step: the RMS error that probes may always cause, or the sensor would show nothing


@dataclass(frozen=True, eq=False)
class Prices:
    """Of a probe of size 1 in the plant's units, as (2, classes, inputs, bands): each agent's own, and its class's."""

    likely: Array
    cautious: Array
    cost: float  # of a tick without probes


def spectra(frequencies: Array) -> Array:
    """Of each band's probe, as (bands, frequencies). A doublet of half period h has 2 sin⁴(ω h / 2) / (h sin²(ω / 2))."""
    h, half = np.maximum(HALF_PERIODS, 1)[:, None], np.maximum(frequencies, 1e-9) / 2
    return np.where(np.array(HALF_PERIODS)[:, None] > 0, 2 * np.sin(half * h) ** 4 / (h * np.sin(half) ** 2), 1.0)


def prices(plausible: Plausible, gain: Array) -> Prices | None:
    """None if the gain holds too few of the draws. A class that has no model yet gets the dearest of the others' prices."""
    layout, grid = plausible.belief.layout, plausible.belief.grid
    is_held = plausible.fresh.under(gain).holds
    if is_held.sum() < LEAST_DRAWS:
        return None
    closed = plausible.fresh.at(is_held).under(gain)
    weights = closed.weights(np.ones(closed.costs_by_half.shape))[:, :, None]
    by_frequency = (closed.push.conj() * times(weights, closed.push)).real.sum(axis=-2)
    bands = spectra(grid.frequencies) * grid.noise_widths
    drawn = (
        by_frequency.mT @ (bands / bands.sum(axis=1, keepdims=True)).T / layout.signal_sizes[layout.inputs, None] ** 2
    )
    drawn = drawn.reshape(*drawn.shape[:2], len(layout.groups), layout.registers.m, -1)
    leak = 1 / np.array(layout.sizes)[layout.groups, None, None]  # an agent's own probe moves its class's mean a little
    pair = np.stack([(1 - leak) * drawn[:, 0] + leak * drawn[:, -1], drawn[:, -1]], axis=1)
    every = np.repeat(pair.max(axis=2, keepdims=True), len(layout.sizes), axis=2)
    every[:, :, layout.groups] = pair

    on_states = diagonal(layout.known.weights)[DEVIATION if max(layout.sizes) > 1 else MEAN, : layout.registers.n]
    least = float(on_states @ (FLICKER * resolution(plausible.belief.record)) ** 2)
    cost = max(float(np.median(closed.costs)), least)
    return Prices(np.median(every, axis=0), np.quantile(every, CAUTIOUS, axis=0), cost)
