"""The fleet's model, its cost and the feedback gain.

A fleet splits into each agent's deviation from the mean, and the mean itself. Every matrix
therefore comes as a *pair*, stacked on the third axis from the end: index 0 acts on the
deviation (A1, Q, F, P) and index 1 on the mean (Â1 = A1 + Ā1, Q̂, F̂, P̂). Axes in front of the
pair hold a batch, such as many drifts drawn from an estimate.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Number = TypeVar("Number", bound=np.inexact[Any])
Mask = NDArray[np.bool_]
Numbers = NDArray[np.intp]  # of agents

DEVIATION = 0
MEAN = 1


def pair(own: Array, bar: Array) -> Array:
    """Stack M and M̂ = M + M̄."""
    return np.stack([own, own + bar])


def adjoint(M: NDArray[Number]) -> NDArray[Number]:
    """The transpose, and the conjugate of a complex matrix."""
    return M.conj().mT


def symmetric(M: Array) -> Array:
    return (M + adjoint(M)) / 2


def diagonal(M: NDArray[Number]) -> NDArray[Number]:
    return np.diagonal(M, axis1=-2, axis2=-1)


def inner(A: Array, B: Array) -> Array:
    """tr(A'B) + tr(Â'B̂), for each pair in a batch."""
    return np.asarray((A * B).sum(axis=(-3, -2, -1)))


def energy(rows: Array, P: Array) -> Array:
    """x'P x for each row x."""
    return np.asarray(np.einsum("...a,...a->...", rows @ P, rows))


def column_mean(rows: Array) -> Array:
    """The mean row. BLAS does this several times faster than `mean(axis=0)`."""
    return _equal_shares(len(rows)).dot(rows)  # type: ignore[no-any-return]


@lru_cache(maxsize=4)
def _equal_shares(count: int) -> Array:
    return np.full(count, 1 / count)


def padded(K: Array, n: int) -> Array:
    """The gain on n states. It does not see those that K has no column for. Further columns are its feedforward."""
    if K.shape[-1] >= n:
        return K[..., :n]
    return np.concatenate([K, np.zeros((*K.shape[:-1], n - K.shape[-1]))], axis=-1)


def lift(K: Array) -> Array:
    """[I; F], which takes a state x to v = [x; u] under the gain pair K."""
    n = K.shape[-1]
    return np.concatenate([np.broadcast_to(np.eye(n), (*K.shape[:-2], n, n)), K], axis=-2)


@dataclass(frozen=True, eq=False)
class Gain:
    """The law u = F x + F̄ x̄. Note the plus sign: python-control's `dlqr` returns K = −F."""

    F: Array
    F_bar: Array

    @property
    def F_hat(self) -> Array:
        """F̂ = F + F̄, the gain that the fleet's mean sees."""
        return self.F + self.F_bar


@dataclass(frozen=True, eq=False)
class Known:
    """All that the controller may know of a fleet: everything but the drift."""

    weights: Array  # (2, n+m, n+m): [Q N; N' R], and the same with hats
    noise: Array  # (channels, 2, n, n+m): [A2 B2] and [Â2 B̂2]
    agents: int | None  # None is infinitely many
    # For each channel, the classes that have it. None, for one or for all, is every class.
    owners: tuple[tuple[int, ...] | None, ...] | None = field(default=None, kw_only=True)

    @cached_property
    def n(self) -> int:
        return int(self.noise.shape[-2])

    @cached_property
    def m(self) -> int:
        return int(self.noise.shape[-1]) - self.n

    @cached_property
    def shares(self) -> Array:
        """(1 − s, s) with s = 1/N: how one agent's noise divides between deviation and mean."""
        s = 0.0 if self.agents is None else 1 / self.agents
        return np.array([1 - s, s]).reshape(2, 1, 1)

    def of_class(self, group: int) -> "Known":
        """With only the channels of noise that this class has."""
        if self.owners is None:
            return self
        has = [owners is None or group in owners for owners in self.owners]
        return Known(self.weights, self.noise[has], self.agents)

    def with_drift(self, drift: Array) -> "Model":
        return Model(self.weights, self.noise, self.agents, drift)

    def disturbance(self, own: Array, common: Array | float = 0.0) -> Array:
        """The pair of covariances that additive noise adds on each tick. ⟨P, this⟩ is a tick's cost."""
        return np.asarray(self.shares * own + np.array([0.0, 1.0]).reshape(2, 1, 1) * common)


@dataclass(frozen=True, eq=False)
class Model(Known):
    """x⁺ = [A1 B1](v − v̄) + [Â1 B̂1] v̄ + Σ ([A2 B2](v − v̄) + [Â2 B̂2] v̄) w, with v = [x; u]."""

    drift: Array  # (..., 2, n, n+m): [A1 B1] and [Â1 B̂1]

    def discounted(self, discount: float) -> Self:
        """The model whose mean-square radius is `discount` times this one's, under any gain."""
        root = np.sqrt(discount)
        return replace(self, drift=root * self.drift, noise=root * self.noise)

    def without_cross_weight(self) -> tuple[Self, Array]:
        """The same problem in the input ũ = u + R⁻¹N'x, whose cost has no cross term; and the gain −R⁻¹N'."""
        n = self.n
        shift = -np.linalg.solve(self.weights[:, n:, n:], self.weights[:, n:, :n])
        if not shift.any():
            return self, shift
        change = np.stack([np.eye(n + self.m)] * 2)
        change[:, n:, :n] = shift
        weights = symmetric(change.mT @ self.weights @ change)
        weights[:, n:, :n] = weights[:, :n, n:] = 0.0
        return replace(self, weights=weights, drift=self.drift @ change, noise=self.noise @ change), shift
