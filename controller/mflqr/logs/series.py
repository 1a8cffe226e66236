"""A log's signals as two plain series, the deviations and the mean, for tests that come before any model."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mflqr.identify.feedback_fit import inverse_root
from mflqr.theory.model import Array, Mask

MOST_AGENTS = 8
MOST_SAMPLES = 30_000
BLOCK = 10  # ticks over which scores are summed, since neighbours are alike


def halves_of(spells: Sequence[Array], gap: int, sizes: Array | None = None) -> Iterator[Array]:
    """Each as (ticks, agents, signals), in these sizes or with an RMS of 1. So many ticks of NaN join the spells."""
    some = slice(None, None, -(-spells[0].shape[1] // MOST_AGENTS))
    every = -(-sum(each[:, some, 0].size for each in spells) // MOST_SAMPLES)
    chosen = spells[::-every][::-1]
    nothing = np.full((gap, *spells[0].shape[1:]), np.nan)
    with warnings.catch_warnings(action="ignore"):  # of ticks on which nobody was heard
        own = np.concatenate([part[:, some] for each in chosen for part in (nothing, each)])
        scale = np.nanstd(own, axis=(0, 1)) if sizes is None else sizes
        # Differences between neighbours stand for the deviations, since a mean would jump as agents come and go.
        halves = [np.diff(own, axis=1) / np.sqrt(2), own.mean(axis=1, keepdims=True)][own.shape[1] == 1 :]
        halves = [(half - np.nanmean(half, axis=0)) / np.where(scale > 0, scale, 1.0) for half in halves]
    yield from halves


def lagged(series: Any, lags: Sequence[int]) -> NDArray[Any]:
    """[s(t − lag) for each lag] along the last axis. Rows that wrap around meet the NaN at the start."""
    return np.concatenate([np.roll(series, lag, axis=0) for lag in lags], axis=-1)


def residuals(targets: Array, regressors: Array, rows: Mask) -> Array:
    """Of least squares with a constant on these rows, and zero elsewhere."""
    left = np.zeros(targets.shape)
    y, z = (part[rows] - part[rows].mean(axis=0) for part in (targets, regressors))
    basis = z @ inverse_root(z.T @ z)
    left[rows] = y - basis @ (basis.T @ y)
    return left


def z_score(scores: Array) -> float:
    """Of the claim that they add up to zero. `scores` has a number for each tick."""
    blocks = np.add.reduceat(scores, np.arange(0, len(scores), BLOCK))
    return float(blocks.sum() / (np.sqrt(len(blocks)) * blocks.std() + 1e-300))
