"""What probes would cost under a law, worked out on the plausible plants before any is sent."""

from dataclasses import dataclass

import numpy as np

from mflqr.design.plausible import Plausible
from mflqr.design.response import Closed, times
from mflqr.identify.belief import resolution
from mflqr.identify.layout import Layout
from mflqr.identify.record import Record
from mflqr.identify.samples import Samples
from mflqr.kernel.policy import HALF_PERIODS
from mflqr.theory.model import DEVIATION, MEAN, Array, diagonal

CAUTIOUS = 0.8  # the quantile of the draws' prices that probes are sized on. That of their costs is as low
COLD = 50  # ticks at the beginning of a run, whose cost may be that of a cold start
PARTS = 4  # of the record, whose scatter shows the error of its mean cost
LEAST_WORTH = 0.02
PERIODS = 6  # of a band, that the record must span before the band has its whole worth
LEAST_DRAWS = 5  # that the law must hold
UNDISTURBED = 1e-6  # of the measured cost: what the budget is a share of, if probes alone move the plant
FLICKER = 1.0  # steps of a coarse sensor: the least RMS error that the budget is a share of, or it would show nothing


@dataclass(frozen=True, eq=False)
class Prices:
    """Of a probe of size 1 in the plant's units, as (2, classes, inputs, bands): each agent's own, and its class's."""

    likely: Array
    cautious: Array
    worth: Array  # a probe that costs only its own input moves no state, and teaches little
    cost: float  # of a tick without probes
    measured: float  # of a recorded tick, with the probes, and with a mean that the draws leave to a plan
    is_shown: bool  # some input's effect stands out. Until then a price may be the prior's, and absurdly high
    stirred: Array  # (m,): the input's median change in a tick, which is about the size of a white probe


def spectra(frequencies: Array) -> Array:
    """As (bands, frequencies). A doublet of half period h has 2 sin⁴(ω h / 2) / (h sin²(ω / 2))."""
    h, half = np.maximum(HALF_PERIODS, 1)[:, None], np.maximum(frequencies, 1e-9) / 2
    return np.where(np.array(HALF_PERIODS)[:, None] > 0, 2 * np.sin(half * h) ** 4 / (h * np.sin(half) ** 2), 1.0)


def prices(plausible: Plausible, gain: Array) -> Prices | None:
    """None before any probe, or if the gain holds too few draws. A class with no model gets the dearest prices."""
    layout = plausible.belief.layout
    is_held = plausible.fresh.under(gain).holds
    if is_held.sum() < LEAST_DRAWS or not plausible.belief.record.probed.any():
        return None
    closed = (plausible.fresh if is_held.all() else plausible.fresh.at(is_held)).under(gain)
    weights = closed.weights(np.ones(closed.costs_by_half.shape))[:, :, None]
    on_the_states = layout.weights[layout.halves][:, None] * (np.arange(layout.inputs.stop) < layout.n)
    drawn, by_states = (_drawn(closed, each) for each in (weights, on_the_states))
    cautious = np.quantile(drawn, CAUTIOUS, axis=0)
    worth = np.sqrt((np.quantile(by_states, CAUTIOUS, axis=0) / cautious).clip(LEAST_WORTH**2, 1.0))

    record = plausible.belief.record
    # A few periods of a slow band cannot be told from a slow load, so they teach little, and their price is unsure.
    worth *= np.minimum(record.ticks / (2 * PERIODS * np.maximum(HALF_PERIODS, 1)), 1.0) ** 2
    on_states = diagonal(layout.known.weights)[DEVIATION if max(layout.sizes) > 1 else MEAN, : layout.registers.n]
    least = float(on_states @ (FLICKER * resolution(record)) ** 2)
    is_shown = bool(plausible.shown_inputs.any())  # until then only the measured cost says much, probes included
    measured, error = _measured_cost(record.at(slice(min(len(record) // 2, COLD), None)), layout)
    cost = min(float(np.quantile(closed.costs, 1 - CAUTIOUS if is_shown else 0.5)), measured / (1 + error))
    cost = max(cost, least, UNDISTURBED * measured if is_shown and np.isfinite(measured) else 0.0)
    return Prices(np.median(drawn, axis=0), cautious, worth, cost, measured, is_shown, _stirred(record, layout))


def _drawn(closed: Closed, weights: Array) -> Array:
    """Each draw's prices, by these weights on [x; u]."""
    layout, grid = closed.layout, closed.grid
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
    return every


def _stirred(record: Record, layout: Layout) -> Array:
    inputs = slice(record.n, record.n + layout.registers.m)
    changes = np.diff(record.signals[..., inputs], axis=0)[record.valid[1:] & record.valid[:-1]]
    return np.asarray(np.median(np.abs(changes), axis=0) * layout.units.sizes[inputs])


def _measured_cost(record: Record, layout: Layout) -> tuple[float, float]:
    """Of a recorded tick, and its relative error, which is large while one excursion makes most of it.

    Draws that are unsure of the plant take the probes' own effect for a disturbance.
    """
    n, width = layout.registers.n, layout.registers.n + layout.registers.m
    rows, means = record.signals[..., :width].copy(), Samples.fleet_means(record, layout)[:, None]
    rows[..., :n] -= record.signals[..., -n:]
    means = np.concatenate([means[..., :n] - means[..., -n:], means[..., n:width]], axis=-1)
    on_the_deviation, on_the_mean = layout.known.weights
    costs = ((rows - means) @ on_the_deviation * (rows - means) + means @ on_the_mean * means).sum(axis=-1)
    if record.valid.sum() < PARTS:
        return np.inf, 0.0
    parts = np.array([each.mean() for each in np.array_split(costs[record.valid], PARTS)])
    return float(parts.mean()), float(parts.std(ddof=1) / np.sqrt(PARTS) / (parts.mean() + 1e-300))
