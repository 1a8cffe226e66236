"""The best gain that sees only the first states of a model, by the descent of Anderson and Moore (1971).

Unlike the Riccati optimum, it depends on the disturbance, and it is a local optimum.
"""

import numpy as np

from mflqr.errors import AssumptionError
from mflqr.theory.iteration import dual, stage_cost
from mflqr.theory.lyapunov import ClosedLoop, MomentLoop
from mflqr.theory.model import DEVIATION, MEAN, Array, Model, diagonal, lift, padded

STEPS = 80
DISCOUNTED_STEPS = 6
DISCOUNTS = 25
SETTLED = 1e-5  # a step that lowers its half's cost by a smaller share ends the descent
SHORTEST = 1e-4
MARGIN = 0.98  # the discounted radius from which each descent towards stability starts


def partial_optimum(model: Model, disturbance: Array, guesses: list[Array]) -> Array:
    """The guesses have a column for each state that is seen. The first stable one is improved."""
    K = next((K for K in guesses if ClosedLoop.of(model, K).is_stable()), None)
    return _descend(model, disturbance, _stabilised(model, guesses) if K is None else K, STEPS)


def _stabilised(model: Model, guesses: list[Array]) -> Array:
    K = min(guesses, key=lambda K: float(ClosedLoop.of(model, K).radius()))
    for _ in range(DISCOUNTS):
        discounted = model.discounted(MARGIN / float(ClosedLoop.of(model, K).radius()))
        K = _descend(discounted, np.stack([np.eye(model.n)] * 2), K, DISCOUNTED_STEPS)
        if ClosedLoop.of(model, K).is_stable():
            return K
    raise AssumptionError("no gain on the measured states was found that stabilises the plant")


def _descend(model: Model, disturbance: Array, K: Array, steps: int) -> Array:
    """The halves take turns, since one may cost far less than the other and yet needs its own step length."""
    n = model.n
    seen = K.shape[-1]
    lengths = {DEVIATION: 1.0, MEAN: 1.0}
    P = _value(model, K)
    for half in (DEVIATION, MEAN) * steps:
        if P is None or half not in lengths:
            continue
        S = MomentLoop.adjoint_to(ClosedLoop.of(model, K)).solve(disturbance, 1e-8)[half]
        X = dual(model, P)[half]
        size = np.sqrt(diagonal(S)[:seen])
        pull = np.linalg.solve(X[n:, n:], X[n:] @ lift(padded(K, n))[half] @ S[:, :seen]) / size
        direction = np.zeros(K.shape)
        direction[half] = -np.linalg.lstsq(S[:seen, :seen] / size / size[:, None], pull.T, 1e-10)[0].T / size
        length = min(1.0, 2 * lengths.pop(half))
        cost = float((stage_cost(model, K)[half] * S).sum())
        while length > SHORTEST:
            trial = _value(model, K + length * direction)
            if trial is not None and (fall := float(((P - trial) * disturbance).sum())) > 0:
                K, P = K + length * direction, trial
                if fall > SETTLED * cost:
                    lengths[half] = length
                break
            length /= 2
    return K


def _value(model: Model, K: Array) -> Array | None:
    loop = ClosedLoop.of(model, K)
    return loop.solve(stage_cost(model, K), 1e-10) if loop.is_stable() else None
