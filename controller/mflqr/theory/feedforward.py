"""The feedforward of setpoints and of a constant load.

Under u = K s + H w, a constant w = [setpoints; 1] brings the state s to rest at

    s = (I − A − B K)⁻¹ (forcing + B H) w.

The best H makes the cost of that equilibrium least. With the optimal K, the whole law is then the optimal tracker.
"""

import numpy as np

from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import Array, padded
from mflqr.theory.statespace import ForcedModel


def best_feedforward(model: ForcedModel, K: Array, P: Array) -> Array:
    """H for a stable feedback K, whose value P prices the noise that a steady input brings."""
    weights = model.weights + ClosedLoop(model.drift, model.noise, model.shares).noise_term(P)
    unforced = _equilibrium(model, K, model.forcing, 0.0)
    by_input = _equilibrium(model, K, model.drift[..., model.n :], np.eye(model.m))
    curvature = by_input.mT @ weights @ by_input
    return np.asarray(-np.linalg.pinv(curvature, hermitian=True) @ by_input.mT @ weights @ unforced)


def _equilibrium(model: ForcedModel, K: Array, push: Array, direct: Array | float) -> Array:
    """[s; u] at rest, where s⁺ = (A + B K) s + push and u = K s + direct."""
    s = np.linalg.solve(np.eye(model.n) - ClosedLoop.of(model, K).a, push)
    return np.concatenate([s, padded(K, model.n) @ s + direct], axis=-2)
