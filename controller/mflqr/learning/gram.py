"""Weighted sums of products of [x⁺; z]. Any ARX model on those regressors can be fitted and compared on them.

G = Σ w [x⁺; z] [x⁺; z]'        (the Gram matrix)
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mflqr.learning.batch import Batch
from mflqr.learning.weighting import Weighed, second_moment
from mflqr.theory.arx import Regressors
from mflqr.theory.model import DEVIATION, MEAN, Array

MOST_PERSISTENT = 0.999  # the pole to which a disturbance that never returns is brought, so that it has a cost


@dataclass(frozen=True, eq=False)
class Gram:
    within: Array  # of the agents' differences on a tick, over [x⁺; deviation; 0]
    between: Array  # of the ticks' means, over [x⁺; class means; 1]
    counts: Array  # (2,): the independent samples that each is worth
    weights: Array  # (2,): the sum of their weights

    @classmethod
    def of(cls, batch: Batch, weighed: Weighed, theta: Array) -> "Gram":
        """Θ is the model under which the samples were weighed."""
        width = batch.mean.shape[-1]
        block = batch.regressors.block
        explained = weighed.deviation @ theta[:, :block].T
        within = np.concatenate([weighed.residual + explained, weighed.deviation], axis=-1)
        between = np.hstack([weighed.mean_residual + batch.common @ theta[:, block:].T, batch.common])
        counts = np.array([(batch.counts - 1).sum(), batch.ticks])
        inflation = (
            _inflation(weighed.weight, weighed.residual, weighed.deviation[..., :width]),
            _inflation(weighed.tick_weight, weighed.mean_residual, batch.class_mean - batch.class_mean.mean(axis=0)),
        )
        return cls(
            np.pad(second_moment(weighed.weight, within), (0, 1)),
            second_moment(weighed.tick_weight, between),
            counts / inflation,
            np.array([weighed.weight.sum(), weighed.tick_weight.sum()]),
        )

    def half(self, half: int) -> Array:
        return self.within if half == DEVIATION else self.between

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def discounted(self, keep: float) -> "Gram":
        return Gram(*(keep * part for part in vars(self).values()))

    def widened(self, regressors: Regressors, wider: Regressors) -> "Gram":
        n = regressors.n
        own, common = np.split(regressors.places_in(wider), [regressors.block])
        within = spread_out(self.within, np.r_[:n, n + own, -1], n + wider.block + 1)
        between = spread_out(self.between, np.r_[:n, n + common - wider.block], n + wider.size - wider.block)
        return replace(self, within=within, between=between)

    def mean_residuals(self, on_means: Array) -> Array:
        """Of x⁺, under these rows over [class means; 1]."""
        n = len(on_means)
        sums = self.between[-1]
        return np.asarray((sums[:n] - on_means @ sums[n:]) / (sums[-1] + 1e-300))

    def forecast(self, regressors: Regressors, group: int) -> Array:
        """The measured disturbances as d⁺ = pole · d + constant + e, each on its own.

        Returns the pole, the constant and the variance of e, each for the deviation and the mean: (3, 2, disturbances).
        """
        found = np.zeros((3, 2, regressors.disturbances))
        for half, signal in np.ndindex(found.shape[1:]):
            now = regressors.n + (half == MEAN) * group * regressors.block + regressors.n + regressors.m + signal
            columns = [now, now + regressors.signals, -1]
            total = self.weights[half] + 1e-300
            moments = self.half(half)[np.ix_(columns, columns)] / total
            means = moments[-1, :2] / (moments[-1, -1] + 1e-300)
            spread = moments[:2, :2] - np.outer(means, moments[-1, :2])
            if spread[1, 1] > 1e-12 * moments[1, 1]:
                pole = np.clip(spread[0, 1] / spread[1, 1], -MOST_PERSISTENT, MOST_PERSISTENT)
                found[[0, 2], half, signal] = pole, spread[1, 1] * (1 - pole**2)
            found[1, half, signal] = (1 - found[0, half, signal]) * means[0]
        return found


def spread_out(square: Array, places: NDArray[np.intp], size: int) -> Array:
    """A larger matrix with this one at these rows and columns, and zeros elsewhere."""
    wide = np.zeros((size, size))
    wide[np.ix_(places, places)] = square
    return wide


def _inflation(weight: Array, residuals: Array, signals: Array) -> float:
    """The factor by which noise that is large when the signals are raises the variance of a fit."""
    squares, sizes = (weight[..., None] * part**2 for part in (residuals, signals))
    squares, sizes = (part.reshape(weight.size, -1)[weight.ravel() > 0] for part in (squares, sizes))
    if not (squares.any() and sizes.any()):
        return 1.0
    squares, sizes = (part / (part.mean(axis=0) + 1e-300) for part in (squares, sizes[:, sizes.any(axis=0)]))
    return max(float((squares.T @ sizes).mean(axis=1).max()) / len(squares), 1.0)
