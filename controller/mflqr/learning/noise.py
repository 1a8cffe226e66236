"""Learn the noise matrices' second moments from the residuals.

E[r r'] is quadratic in the sample z, so it is a linear regression on the products z z'. Only such
moments matter to the optimum and to stability; the matrices themselves are not unique. Moments that
some matrices could have form a semidefinite matrix, whose eigenvectors serve as channels.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.learning.batch import Batch
from mflqr.learning.estimate import DRAWS
from mflqr.theory.model import Array, diagonal, symmetric

MOST_NOISE_UNKNOWNS = 64  # n (n + m)
TICKS_FOR_A_MOMENT = 4  # of the mean, which gives one sample a tick
COMPLETION_STEPS = 400


@dataclass(frozen=True, eq=False)
class NoiseSums:
    gram: Array  # of the products z z'
    cross: Array  # with r r'
    scatter: Array  # random signed sums of the ticks' scores
    ticks: int

    @classmethod
    def of(cls, batch: Batch, theta: Array, old: "NoiseSums | None", rng: np.random.Generator) -> "NoiseSums":
        size = (batch.z[..., :-1] ** 2).sum(axis=-1)
        root = (batch.valid / (size + np.median(size[batch.valid]) / 4 + 1e-100))[..., None]
        features, targets = root * _products(batch.z), root * _products(batch.residuals(theta))
        flat = features.reshape(-1, features.shape[-1])
        gram, cross = flat.T @ flat, flat.T @ targets.reshape(len(flat), -1)
        if old is not None:
            gram, cross = gram + old.gram, cross + old.cross
        ticks = batch.ticks + (old.ticks if old else 0)
        scores = features.mT @ (targets - features @ (_inverse(gram) @ cross))
        shrunk = max(1 - _least_ticks(len(batch.mean.T)) / TICKS_FOR_A_MOMENT / ticks, 0.5)
        scatter = np.tensordot(rng.standard_normal((DRAWS // 2, batch.ticks)), scores, 1) / shrunk
        return cls(gram, cross, scatter + (old.scatter if old else 0.0), ticks)


@dataclass(frozen=True, eq=False)
class LearnedNoise:
    """Moments as pairs of matrices of side n (n + m), in units that make samples and residuals near 1."""

    moment: Array
    errors: Array
    rows: Array  # (n,): back to working units
    columns: Array  # (2, n+m, n+m)

    @classmethod
    def of(cls, sums: NoiseSums, n: int, width: int) -> "LearnedNoise | None":
        """None while there are too few ticks."""
        if sums.ticks < _least_ticks(width):
            return None
        side, halves = 2 * width + 1, (slice(width), slice(width, -1))
        # The last product is 1·1, so its sums are the samples' and the residuals' own second moments.
        samples, rows = _square(sums.gram[-1], side), np.sqrt(diagonal(_square(sums.cross[-1], n)) + 1e-300)
        values, vectors = np.linalg.eigh(np.stack([samples[half, half] for half in halves]))
        moves = values > 1e-12 * values.max()
        roots = np.sqrt(np.where(moves, values, 1.0))[:, None]
        spread, columns = vectors * roots * moves[:, None], (vectors / roots * moves[:, None]).mT

        fits = _inverse(sums.gram) @ np.concatenate([sums.cross[None], sums.scatter])
        tensor = _square(np.moveaxis(_square(fits, n), -3, -1), side) / np.outer(rows, rows)[..., None, None]
        tensor *= (1 + np.eye(side)) / 2  # a product of two different entries stands for both orders
        blocks = [spread[i].T @ tensor[..., half, half] @ spread[i] for i, half in enumerate(halves)]
        moments = np.stack(blocks, axis=1).swapaxes(-3, -2).reshape(-1, 2, n * width, n * width)
        return cls(_completed(moments[0], n), moments[1:], rows, columns)

    def channels(self, moment: Array | None = None) -> Array:
        """Noise matrices for this moment, or for the nearest larger one that matrices can have."""
        values, vectors = np.linalg.eigh(self.moment if moment is None else moment)
        scaled = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]).mT
        white = scaled.reshape(*scaled.shape[:-1], len(self.rows), -1).swapaxes(-4, -3)
        return np.asarray(self.rows[:, None] * white @ self.columns)

    def draws(self, count: int, widening: float) -> Array:
        errors = widening * self.errors[: count // 2]
        return self.channels(self.moment + np.concatenate([errors, -errors]))

    def for_samples(self, cautious: bool = False) -> Array:
        """The halves get channels of their own, since how they combine on one sample is not kept.

        Cautious ones allow for any combination, and for the error of the estimate.
        """
        doubt = 2 * np.abs(np.linalg.eigvalsh(self.errors[:16])).max(axis=(0, 2))[:, None, None]
        noise = self.channels(2 * self.moment + doubt * np.eye(len(self.moment[0])) if cautious else None)
        return np.concatenate([noise * half[:, None, None] for half in np.eye(2)])


def _least_ticks(width: int) -> int:
    return TICKS_FOR_A_MOMENT * width * (width + 1) // 2


def _products(rows: Array) -> Array:
    i, j = np.triu_indices(rows.shape[-1])
    return rows[..., i] * rows[..., j]


def _square(products: Array, side: int) -> Array:
    i, j = np.triu_indices(side)
    square = np.empty((*products.shape[:-1], side, side))
    square[..., i, j] = square[..., j, i] = products
    return square


def _inverse(gram: Array) -> Array:
    moves = diagonal(gram) > 1e-24 * diagonal(gram).max()
    scale = moves / np.sqrt(diagonal(gram) + 1e-300)
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    root = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-12))
    return np.asarray(root @ root.T)


def _completed(seen: Array, n: int) -> Array:
    """Data show only the part that is symmetric in the two rows. This finds the nearest semidefinite whole."""
    shape, moment, ahead = (2, n, len(seen[0]) // n, n, -1), 0 * seen, 0 * seen
    for step in range(COMPLETION_STEPS):  # projected gradient, with Nesterov's momentum
        visible = (ahead + ahead.reshape(shape).swapaxes(1, 3).reshape(seen.shape)) / 2
        values, vectors = np.linalg.eigh(symmetric(ahead + seen - visible))
        before, moment = moment, (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT
        ahead = moment + step / (step + 3) * (moment - before)
    return moment
