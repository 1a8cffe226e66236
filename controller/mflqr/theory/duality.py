"""The primal matrix S, the dual X, and how well a gain meets the KKT conditions.

The fleet starts with unit second moments for both the deviation and the mean (in the paper,
Z₁ − Z₂ = Z₂ = I), so the optimal value is tr P + tr P̂.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.theory.iteration import dual, greedy
from mflqr.theory.lyapunov import AugmentedLoop, ClosedLoop, MomentLoop
from mflqr.theory.model import DEVIATION, MEAN, Array, Model, diagonal, inner, lift
from mflqr.theory.units import Units


@dataclass(frozen=True, eq=False)
class Duality:
    """S = Σₜ E[v v'] and the Q-function's matrix X, for the deviation and (`_hat`) the mean.

    `kkt` holds the relative residual of each optimality condition. `dual_value` is a lower
    bound on every gain's cost once those residuals vanish.
    """

    S: Array
    S_hat: Array
    X: Array
    X_hat: Array
    primal_value: float
    dual_value: float
    kkt: dict[str, float]

    @property
    def gap(self) -> float:
        return self.primal_value - self.dual_value


def duality(model: Model, K: Array, P: Array) -> Duality:
    """S, X, the gap and the KKT residuals at a stable gain K whose value is P."""
    n = model.n
    units = Units.balancing(model)
    model = units.model(model)
    K = units.gain(K)
    P = units.form(P)
    start = units.moment(np.stack([np.eye(n)] * 2))
    policy = lift(K)

    S: Array = policy @ MomentLoop.adjoint_to(ClosedLoop.of(model, K)).solve(start) @ policy.mT
    X = dual(model, P)
    forward = MomentLoop(model.drift.mT, model.noise.mT, model.shares)
    lowest = X[:, :n, :n] + X[:, :n, n:] @ greedy(X, n)
    kkt = {
        "primal feasibility": _relative(policy @ (forward(S) + start) @ policy.mT - S, S),
        "S is positive semidefinite": _relative(np.minimum(np.linalg.eigvalsh(S), 0), S),
        "dual feasibility": _relative(AugmentedLoop.of(model, K)(X) + model.weights - X, X),
        "stationarity": _relative(X[:, n:, :n] + X[:, n:, n:] @ K, X),
    }
    primal_value = float(inner(model.weights, S))
    dual_value = float((diagonal(lowest) * diagonal(start)).sum())
    S, X = units.inverse.moment(S), units.inverse.form(X)
    return Duality(S[DEVIATION], S[MEAN], X[DEVIATION], X[MEAN], primal_value, dual_value, kkt)


def _relative(residual: Array, reference: Array) -> float:
    return float(np.abs(residual).max() / np.abs(reference).max())
