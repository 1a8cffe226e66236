"""Algorithm 3 as the paper gives it: one dual and one primal update from one episode's moments."""

from dataclasses import dataclass

import numpy as np

from mflqr.learning.batch import Batch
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
    def of(cls, batch: Batch, K: Array) -> "Moments":
        next_deviation, next_mean = batch.split(batch.x_next)
        deviation = batch.present[..., : batch.mean.shape[-1]]
        weighted = (deviation / batch.counts[:, None, None]).reshape(-1, batch.mean.shape[-1]).T
        S = np.stack([weighted @ deviation.reshape(-1, len(weighted)), batch.mean.T @ batch.mean])
        W = np.stack([weighted @ next_deviation.reshape(-1, K.shape[-1]), batch.mean.T @ next_mean])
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
