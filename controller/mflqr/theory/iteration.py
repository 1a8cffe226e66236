"""Algorithms 1 and 2 of Jiang, Wang, Zhang, Ho and Wu, for N agents or infinitely many."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mflqr.theory.lyapunov import AugmentedLoop, ClosedLoop
from mflqr.theory.model import Array, Known, Model, lift, padded, symmetric


@dataclass(frozen=True, eq=False)
class Iterate:
    """A gain pair K, its value P and its dual X."""

    K: Array
    P: Array
    X: Array


def stage_cost(known: Known, K: Array) -> Array:
    """Q + F'R F + N F + F'N'."""
    n, K = known.n, padded(K, known.n)
    cross = known.weights[..., :n, n:] @ K
    return np.asarray(known.weights[..., :n, :n] + K.mT @ known.weights[..., n:, n:] @ K + cross + cross.mT)


def value(model: Model, K: Array, tolerance: float = 1e-13) -> Array:
    """The P with P = Q + F'R F + L(P): x'P x is the cost from x onwards under a stable gain."""
    return ClosedLoop.of(model, K).solve(stage_cost(model, K), tolerance)


def dual(model: Model, P: Array) -> Array:
    """X = diag(Q, R) + [A1 B1]'P [A1 B1] + Σ [A2 B2]'Pₛ [A2 B2], the Q-function's matrix."""
    return model.weights + ClosedLoop(model.drift, model.noise, model.shares)(P)


def greedy(X: Array, n: int) -> Array:
    """The primal update F = −X₂₂⁻¹ X₁₂'. The paper prints it without the minus sign."""
    return -np.linalg.solve(X[..., n:, n:], X[..., n:, :n])


def riccati_step(model: Model, P: Array) -> tuple[Array, Array]:
    """One step of value iteration: the greedy gain, and X₁₁ − X₁₂ X₂₂⁻¹ X₁₂'."""
    n = model.n
    X = dual(model, P)
    K = greedy(X, n)
    return K, symmetric(X[..., :n, :n] + X[..., :n, n:] @ K)


def policy_iteration(model: Model, K: Array) -> Iterator[Iterate]:
    """Algorithm 1: evaluate the gain by its Lyapunov equation, then improve it. K must be stable."""
    while True:
        P = value(model, K)
        X = dual(model, P)
        yield Iterate(K, P, X)
        K = greedy(X, model.n)


def primal_dual(model: Model, K: Array) -> Iterator[Iterate]:
    """Algorithm 2: solve X = diag(Q, R) + 𝒜'X 𝒜 + … on [x; u], then update the gain. K must be stable."""
    while True:
        X = AugmentedLoop.of(model, K).solve(model.weights)
        yield Iterate(K, symmetric(lift(K).mT @ X @ lift(K)), X)
        K = greedy(X, model.n)
