"""The paper's model, fitted along the direction of its noise: generalised least squares.

A sample's noise has the covariance Σ g g' + Σₑ, where g is known, plus a part Σ꜀ that is common to the tick. So the
directions across g are almost clean, and weighing by the inverse covariance is ten times as accurate as weighing by
size. The differences within a tick show the deviation's Θ. The tick's weighted mean shows the mean's, mixed with that.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from mflqr.identify import weights
from mflqr.identify.record import Record
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, Mask, diagonal, symmetric

MOST_UNKNOWNS = 200  # of one half's Θ. A larger plant is weighed by size alone
PASSES, SETTLED = 12, 0.1  # they end when the additive noise moves by less than this share of the residuals
OWN_OUTLIER, COMMON_OUTLIER = 30.0, 6.0  # squared residuals, against their variance, past which a weight falls
FLOOR = 1e-9  # the least noise, against a tick's mean square. It bounds the condition number


def noise_gains(known: Known, v: Array, mean: Array) -> Array:
    """g = [A2 B2](v − v̄) + [Â2 B̂2] v̄ with v = [x; u], as (ticks, agents, channels, n)."""
    own, of_the_mean = (known.noise[:, half].reshape(-1, v.shape[-1]).T for half in range(2))
    return np.reshape(
        (v - mean[:, None]) @ own + (mean @ of_the_mean)[:, None], (*v.shape[:2], len(known.noise), known.n)
    )


def apply(M: Array, rows: Array) -> Array:
    return np.asarray(np.einsum("...ab,...b->...a", M, rows))


def inverse_by_woodbury(base: Array, g: Array) -> Array:
    """(base + Σ g g')⁻¹ for each sample, one channel at a time."""
    ticks, agents, channels, n = g.shape
    if channels > 2 * n:
        return np.linalg.inv(base[:, None] + g.mT @ g)
    W = np.broadcast_to(np.linalg.inv(base)[:, None], (ticks, agents, n, n))
    for channel in range(channels):
        pull = apply(W, g[:, :, channel])
        pull /= np.sqrt(1 + np.abs((pull * g[:, :, channel]).sum(axis=-1, keepdims=True)))
        W = W - pull[..., :, None] * pull[..., None, :]
    return W


def weighted_mean(W: Array, rows: Array) -> tuple[Array, Array]:
    """Each tick's mean of the rows under the precisions W, and that mean's covariance."""
    covariance = np.linalg.inv(W.sum(axis=1))
    return apply(covariance, apply(W, rows).sum(axis=1)), covariance


def tamed(squared: Array, limit: Array | float) -> Array:
    """The factor on an outlier's weight."""
    return np.asarray(limit / np.maximum(squared, limit))


@dataclass(frozen=True, eq=False)
class Normal:
    """Normal equations for the change of Θ, with a first axis for the stretches of time."""

    information: Array
    scores: Array

    def solved(self, shares: Array) -> tuple[Array, Array]:
        """With these weights on the stretches: the change, and a root of its covariance."""
        information = np.tensordot(shares, self.information, 1)
        size = np.sqrt(diagonal(information) + 1e-24 * diagonal(information).max() + 1e-300)
        values, vectors = np.linalg.eigh(information / size / size[:, None])
        root = vectors / np.sqrt(np.maximum(values, 1e-13)) / size[:, None]
        return root @ (root.T @ (shares @ self.scores)), root


@dataclass(frozen=True, eq=False)
class Additive:
    """An additive covariance. Its error is that of `count` samples of the covariance `blend`."""

    covariance: Array
    blend: Array
    count: float

    def drawn(self, rng: np.random.Generator) -> Array:
        root = np.linalg.cholesky(self.blend)
        error = root @ symmetric(rng.standard_normal(self.blend.shape)) @ root.T * np.sqrt(2 / self.count)
        return _semidefinite(self.covariance + error, self.blend)


class Directed:
    """For a fleet of one class. Each Θ gives x⁺ − x, from [x u d] and for the mean also from 1, if it has that term."""

    def __init__(self, record: Record, known: Known, thetas: list[Array], kept: Array) -> None:
        """`thetas` are first guesses for the two halves, and each tick counts for the share `kept`."""
        heard = np.asarray(record.valid.any(axis=1))
        record, self._kept = record.at(heard), kept[heard]
        n, width, signals = known.n, known.n + known.m, thetas[0].shape[-1]
        self._valid: Mask = record.valid
        mean, v = record.means[:, 0, :signals], record.signals[..., :signals] * record.valid[..., None]
        self._own = (v - mean[:, None]) * record.valid[..., None] * (record.counts.max() > 1)
        self._mean = np.column_stack([mean, np.ones(len(mean))])[:, : thetas[1].shape[-1]]
        self._changes = (record.x_next - v[..., :n]) * record.valid[..., None]
        self._gains = noise_gains(known, v[..., :width], mean[:, :width])
        self._floor = FLOOR * ((v**2).mean(axis=(1, 2)) + FLOOR)[:, None, None] * np.eye(n)
        self._firsts = np.flatnonzero(np.diff(weights.stretches(len(record)), prepend=-1))
        self.thetas = list(thetas)
        self._blur = _blur(record, self._own)
        turned = known.noise[:, MEAN] - known.noise[:, DEVIATION]  # how g moves with the mean
        self._floor += np.einsum("cai,tij,cbj->tab", turned, self._blur[:, :width, :width], turned, optimize=True)
        size = float(np.median((self._residuals()[record.valid] ** 2).mean(axis=-1))) + FLOOR
        self.own = self.common = Additive(size * np.eye(n), size * np.eye(n), 1.0)
        for done in range(PASSES):
            before = self.own.covariance, self.common.covariance
            self._pass()
            moves = (
                np.linalg.solve(now.blend, now.covariance - old)
                for now, old in zip((self.own, self.common), before, strict=True)
            )
            if done and max(np.abs(np.linalg.eigvals(each)).max() for each in moves) < SETTLED:
                break

    def draws(self, count: int, rng: np.random.Generator | None, errors: np.random.Generator) -> list[Array]:
        """For each half: Θ with the stretches weighed at random, or evenly with no `rng`; and draws about it."""
        even = np.ones(len(self._firsts))
        shares = even if rng is None else rng.dirichlet(weights.EVENNESS * even) * len(even)
        change, root = self._normal.solved(shares)
        white = np.vstack([np.zeros(len(root)), errors.standard_normal((count, len(root)))])
        return self._moved(change - self._normal.solved(even)[0] + white @ root.T)

    def _moved(self, change: Array) -> list[Array]:
        parts = np.split(change, [self.thetas[0].size], axis=-1)
        return [
            theta + part.reshape(*change.shape[:-1], *theta.shape)
            for theta, part in zip(self.thetas, parts, strict=True)
        ]

    def _residuals(self) -> Array:
        predicted = self._own @ self.thetas[0].T + (self._mean @ self.thetas[1].T)[:, None]
        return np.asarray((self._changes - predicted) * self._valid[..., None])

    def _pass(self) -> None:
        r, z, n = self._residuals(), self._own, self._changes.shape[-1]
        ticks, counts = len(r), self._valid.sum(axis=1)
        W = inverse_by_woodbury(self.own.covariance + self._floor, self._gains) * self._valid[..., None, None]
        differences = r - weighted_mean(W, r)[0][:, None]
        spread = (differences * apply(W, differences)).sum(axis=-1) / n
        W *= tamed(spread, OWN_OUTLIER * max(1.0, float(np.median(spread[self._valid]))))[..., None, None]
        r_mean, covariance = weighted_mean(W, r)
        pull = apply(W, r - r_mean[:, None])

        # D is how each tick's weighted sum moves with the deviation's Θ.
        D = (W.reshape(ticks, -1, n * n).mT @ z).reshape(ticks, n, -1)
        within = Normal(
            self._by_stretch(W, z) - self._summed(D, covariance), self._sum((pull.mT @ z).reshape(ticks, -1))
        )
        left = r_mean - apply(covariance, D @ within.solved(np.ones(len(self._firsts)))[0])

        coupling = self.thetas[MEAN][:, : z.shape[-1]] - self.thetas[DEVIATION]
        V = np.linalg.inv(covariance + self.common.covariance + coupling @ self._blur @ coupling.T)
        spread = (left * apply(V, left)).sum(axis=-1) / n
        V *= tamed(spread, COMMON_OUTLIER * max(1.0, float(np.median(spread))))[:, None, None]
        mean_pull = apply(V, left)
        # J is how each tick's weighted mean moves with both.
        J = np.concatenate([covariance @ D, np.kron(np.eye(n), self._mean[:, None])], axis=-1)
        self._normal, own = Normal(self._summed(J, V), self._sum(apply(J.mT, apply(V, r_mean)))), slice(D.shape[-1])
        self._normal.information[:, own, own] += within.information
        self._normal.scores[:, own] += within.scores
        self.thetas = self._moved(self._normal.solved(np.ones(len(self._firsts)))[0])
        if (paired := counts > 1).any():
            precision = (W - W @ covariance[:, None] @ W)[paired]
            repeats = (counts / np.maximum(counts - 1, 1))[paired, None, None, None]
            self.own = _scored(self.own.covariance, 0.01, precision, repeats, pull[paired], float((counts - 1).sum()))
        else:  # a lone agent's noise is all common
            self.own = Additive(self.own.covariance / 100, self.own.blend, np.inf)
        self.common = _scored(self.common.covariance, 0.0, V, 1.0, mean_pull, float(ticks))

    def _sum(self, of_ticks: Array) -> Array:
        return np.asarray(np.add.reduceat(of_ticks * self._kept[:, None], self._firsts))

    def _summed(self, D: Array, covariance: Array) -> Array:
        """Σ D' covariance D, for each stretch."""
        left, right = (np.split(each, self._firsts[1:]) for each in (D, covariance @ D * self._kept[:, None, None]))
        return np.array([np.tensordot(a, b, ((0, 1), (0, 1))) for a, b in zip(left, right, strict=True)])

    def _by_stretch(self, W: Array, z: Array) -> Array:
        """Σ W ⊗ z z', for each stretch."""
        Ws, zs = (np.split(each, self._firsts[1:]) for each in (W * self._kept[:, None, None, None], z))
        return np.array([_kronecker_sum(a, b[..., None] * b[..., None, :]) for a, b in zip(Ws, zs, strict=True)])


def _blur(record: Record, deviations: Array) -> Array:
    """The covariance of the error in each tick's mean. The guess of an unheard agent is off by about a deviation."""
    heard = record.valid.sum(axis=1)
    unheard = np.maximum(1 - heard / np.minimum(record.counts, record.valid.shape[1]), 0.0)
    return np.asarray(deviations.mT @ deviations * (unheard / record.counts / heard)[:, None, None])


def _kronecker_sum(left: Array, right: Array) -> Array:
    """Σ left ⊗ right over all samples, as one matrix product."""
    a, b = left.shape[-1], right.shape[-1]
    product = left.reshape(-1, a * a).T @ right.reshape(-1, b * b)
    return product.reshape(a, a, b, b).transpose(0, 2, 1, 3).reshape(a * b, a * b)


def _semidefinite(M: Array, blend: Array) -> Array:
    """The nearest such matrix to M, measured in the units of `blend`."""
    values, vectors = eigh(symmetric(M), blend)
    root = blend @ vectors
    return np.asarray((root * np.maximum(values, 0)) @ root.T)


def _scored(
    covariance: Array, least: float, precision: Array, repeats: Array | float, pull: Array, count: float
) -> Additive:
    """One step of Fisher scoring on the likelihood of an additive covariance. It keeps the `least` share of itself."""
    n = len(covariance)
    total, pull = precision.reshape(-1, n, n).sum(axis=0), pull.reshape(-1, n)
    values, vectors = np.linalg.eigh(symmetric(total / count))
    white = vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))  # in these units the mean precision is I
    precision = white.T @ precision @ white
    gradient = white.T @ (pull.T @ pull - total) @ white
    step = np.linalg.lstsq(_kronecker_sum(repeats * precision, precision), gradient.ravel())[0].reshape(n, n)
    blend = white @ white.T
    moved = _semidefinite((1 - least) * covariance + white @ step @ white.T, blend)
    return Additive(least * covariance + moved, blend, count)
