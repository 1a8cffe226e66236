"""Algorithm 3 as the paper gives it: one dual and one primal update from one episode's moments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mflqr.identify.transition import Transition
from mflqr.theory.iteration import greedy
from mflqr.theory.lyapunov import AugmentedLoop
from mflqr.theory.model import Array, Known, lift


@dataclass(frozen=True, eq=False)
class Moments:
    """S = Σ V V' and W = Σ V V⁺', for V = [v − v̄; v̄], as pairs: their cross blocks sum to zero.

    V⁺ holds the policy's input at x⁺, never a probe.
    """

    S: Array
    W: Array

    @classmethod
    def of(cls, steps: Sequence[Transition], K: Array) -> "Moments":
        steps = [step for step in steps if step.valid.any()]
        valid = np.array([step.valid for step in steps])[..., None]
        mean = np.array([np.append(step.x_mean, step.u_mean) for step in steps])
        deviation = (np.array([np.hstack([step.x, step.u]) for step in steps]) - mean[:, None]) * valid
        x_next, counts = np.array([step.x_next for step in steps]) * valid, valid.sum(axis=1, keepdims=True)
        next_mean = x_next.sum(axis=1, keepdims=True) / counts
        S, W = (
            np.stack([np.tensordot(deviation / counts, own, ((0, 1), (0, 1))), mean.T @ of_the_mean])
            for own, of_the_mean in ((deviation, mean), (x_next - next_mean, next_mean[:, 0]))
        )
        return cls(S, W @ lift(K).mT)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.S + other.S, self.W + other.W)


def algorithm_3_step(known: Known, K: Array, moments: Moments) -> tuple[Array, Array] | None:
    """The dual X and the next gain, or None when the data give the gain in use no finite value.

    The paper's data equation is  W X W' + S (noise(X) + diag(Q, R) − X) S = 0.  Multiplied by S⁻¹
    on both sides it is Algorithm 2's dual update, with W'S⁻¹ in place of the closed-loop drift.
    """
    drift = (np.linalg.pinv(moments.S, hermitian=True) @ moments.W).mT
    loop = AugmentedLoop(drift, known.noise, known.shares, lift(K))
    if not loop.is_stable():
        return None
    X = loop.solve(known.weights)
    return X, greedy(X, known.n)
