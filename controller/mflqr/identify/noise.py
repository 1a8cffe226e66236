"""Learn the noise matrices' second moments from the residuals.

E[r r'] is quadratic in the sample z, so it is a linear regression on the products z z'. Only such
moments matter to the optimum and to stability; the matrices themselves are not unique. Moments that
some matrices could have form a semidefinite matrix, whose eigenvectors serve as channels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mflqr.identify.direction import noise_gains
from mflqr.identify.samples import Samples
from mflqr.theory.model import Array, Known, diagonal, symmetric

MOST_NOISE_UNKNOWNS = 64  # n (n + m)
TICKS_FOR_A_MOMENT = 4  # of the mean, which gives one sample a tick
DOUBT = 0.2  # the share of a sample's variance that is taken to be in any direction
COMPLETION_STEPS = 100
DRAW_STEPS = 3
ERRORS = 100  # draws of the moments' error


def _normal_equations(samples: Samples, known: Known, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The products of z z' with itself and with r r', and random signed sums of the ticks' scores.

    Samples with little noise say most, so they are weighed by what is `known` of the noise so far.
    """
    mean = np.broadcast_to(samples.mean[:, None], samples.v.shape)
    z = np.concatenate([samples.v - mean, mean, np.ones((*samples.valid.shape, 1))], axis=-1) * samples.valid[..., None]
    size = (z[..., :-1] ** 2).sum(axis=-1)
    noise = (noise_gains(known, samples.v, samples.mean) ** 2).sum(axis=(2, 3)) * samples.valid
    if noise.any():
        size = DOUBT * size + noise * (size / (size + 1e-100)).sum() / (noise / (size + 1e-100)).sum()
    root = (samples.valid / (size + np.median(size[samples.valid]) / 4 + 1e-100))[..., None]
    features, targets = root * _products(z), root * _products(samples.residuals)
    flat = features.reshape(-1, features.shape[-1])
    gram, cross = flat.T @ flat, flat.T @ targets.reshape(len(flat), -1)
    scores = features.mT @ (targets - features @ (_inverse(gram) @ cross))
    shrunk = max(1 - _least_ticks(samples.v.shape[-1]) / TICKS_FOR_A_MOMENT / len(z), 0.5)
    return gram, cross, np.tensordot(rng.standard_normal((ERRORS, len(z))), scores, 1) / shrunk


@dataclass(frozen=True, eq=False)
class LearnedNoise:
    """Moments of [A2 B2  Â2 B̂2] as matrices of side 2 n (n + m), in units that make samples and residuals near 1."""

    moment: Array  # with the channels that stand out from the error
    full_moment: Array  # with all; the gate's draws lie about this one
    errors: Array
    rows: Array  # (n, n): back to working units
    columns: Array  # (2, n+m, n+m)

    @classmethod
    def of(cls, seen_on: Samples, known: Known, rng: np.random.Generator) -> "LearnedNoise | None":
        """None while there are too few ticks."""
        n, width = known.n, known.n + known.m
        if len(seen_on.v) < _least_ticks(width):
            return None
        gram, cross, scatter = _normal_equations(seen_on, known, rng)
        side = 2 * width + 1
        # The last product is 1·1, so its sums are the samples' and the residuals' own second moments.
        samples = _square(gram[-1], side)
        residuals = _square(cross[-1], n)
        rows = np.linalg.cholesky(
            residuals + np.diag(1e-3 * diagonal(residuals) + 1e-12 * np.trace(residuals) + 1e-200)
        )
        values, vectors = np.linalg.eigh(np.stack([samples[:width, :width], samples[width:-1, width:-1]]))
        moves = values > 1e-12 * values.max()
        roots = np.sqrt(np.where(moves, values, 1.0))[:, None]
        spread = block_diag(*vectors * roots * moves[:, None])
        columns = (vectors / roots * moves[:, None]).mT

        fits = _square(_inverse(gram) @ np.concatenate([cross[None], scatter]), n)
        tensor = _square(np.moveaxis(np.linalg.inv(rows) @ fits @ np.linalg.inv(rows).T, -3, -1), side)
        tensor *= (1 + np.eye(side)) / 2  # a product of two different entries stands for both orders
        moments = (spread.T @ tensor[..., :-1, :-1] @ spread).swapaxes(-3, -2).reshape(-1, *(2 * n * width,) * 2)
        seen = moments[0]
        errors = moments[1:]
        full = _completed(seen, 0 * seen, n, len(seen))
        rank = int((np.linalg.eigvalsh(full) > 2 * _size(errors)).sum())
        return cls(_completed(seen, full, n, rank), full, errors, rows, columns)

    def channels(self, cautious: bool = False) -> Array:
        """Noise matrices with these moments. Cautious ones allow for the estimate's error on any one sample."""
        moment = self.full_moment + 2 * _size(self.errors) * np.eye(len(self.moment)) if cautious else self.moment
        roots = _roots(moment)
        roots = roots[(roots**2).sum(axis=1) > 1e-9 * np.trace(moment)]
        return self._matrices(roots.reshape(len(roots), len(self.rows), 2, len(self.columns.T)).swapaxes(1, 2))

    def draws(self, count: int, widening: float, rng: np.random.Generator) -> Array:
        """Each is raised to the nearest moments that matrices can have. Stability needs only each half's own."""
        errors = widening * rng.choice(self.errors, count)
        n, width = (len(self.rows), len(self.columns.T))
        moments = (self.full_moment + errors).reshape(-1, n, 2, width, n, 2, width)
        moments = np.einsum("dahibhj->dhaibj", moments).reshape(-1, 2, n * width, n * width)
        for _ in range(DRAW_STEPS):  # the part that has no effect is chosen so that little raising is needed
            roots = _roots(moments)
            raised = roots.mT @ roots - moments
            moments = moments + 3 * (raised - _visible(raised, n))
        roots = _roots(moments)
        return self._matrices(roots.reshape(-1, 2, n * width, n, width).swapaxes(1, 2))

    def _matrices(self, white: Array) -> Array:
        return np.asarray(self.rows @ white @ self.columns)


def _roots(moment: Array) -> Array:
    values, vectors = np.linalg.eigh(moment)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))[..., None, :]).mT)


def _size(errors: Array) -> float:
    return float(np.abs(np.linalg.eigvalsh(errors[:16])).max(axis=1).mean())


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


def _visible(moment: Array, n: int) -> Array:
    """Data show only the part that is symmetric in the two rows, and only it has any effect."""
    split = moment.reshape(*moment.shape[:-2], n, len(moment.T) // n, n, -1)
    return (moment + split.swapaxes(-4, -2).reshape(moment.shape)) / 2


def _completed(seen: Array, moment: Array, n: int, rank: int) -> Array:
    """A semidefinite matrix whose visible part is near the one seen."""
    ahead = moment
    for step in range(COMPLETION_STEPS):  # projected gradient, with Nesterov's momentum
        roots = _roots(symmetric(ahead + seen - _visible(ahead, n)))[len(seen) - rank :]
        before = moment
        moment = roots.T @ roots
        ahead = moment + step / (step + 3) * (moment - before)
    return moment
