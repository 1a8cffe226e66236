"""Solve the coupled Riccati equations.

Value iteration goes first, and finishes an easy plant alone. When it converges slowly, Newton's
method (policy iteration, written for the correction) takes over. On a large plant it first tries inexact steps from
the noise-free solution. If their result cannot be verified, it takes exact steps from a gain that is proved stable.
"""

from collections.abc import Iterator
from contextlib import suppress
from math import ceil, log

import numpy as np

from mflqr.errors import AssumptionError
from mflqr.theory.assumptions import check_detectable, check_weights
from mflqr.theory.iteration import dual, greedy, riccati_step, stage_cost, value
from mflqr.theory.lyapunov import DENSE_LIMIT, ClosedLoop
from mflqr.theory.model import Array, Model, diagonal, padded, symmetric
from mflqr.theory.stabilise import by_rising_discount, noise_free_value
from mflqr.theory.units import Units

TOLERANCE = 1e-13  # the relative residual at which iteration ends
ACCEPTABLE = 1e-7  # the largest that is returned when round-off stops progress earlier
SLOW = 0.7  # value iteration gives way when its residual shrinks by less than this a step
TRIAL_STEPS = 6
NEAR = 0.05  # below this residual the gain is held for a few sweeps, which cost a third as much as a step
QUICK = 0.3  # the contraction of a sweep that is counted on, so that few are done past the end
NEWTON_STEPS = 100
INEXACT_STEPS = 8
FORCING = 0.03  # the largest relative residual that an inexact step leaves in its Lyapunov equation


def optimum(model: Model, start: Array | None = None) -> tuple[Array, Array]:
    """The optimal gain pair K and its value P. The closed loop is proved stable before they are returned."""
    check_weights(model)
    model, shift = model.without_cross_weight()
    units = Units.balancing(model)
    balanced = units.model(model)
    check_detectable(balanced)
    with np.errstate(all="ignore"):
        K, P, residual = _value_iteration(balanced)
        is_large = model.n > DENSE_LIMIT  # on a small plant, exact steps and their last digits cost next to nothing
        if is_large and not residual <= TOLERANCE:
            K, P, residual = _inexact_newton(balanced) or (K, P, residual)
        if not (is_large and residual <= TOLERANCE and _is_verified(balanced, K, P)):
            given = [] if start is None else [units.gain(padded(start, model.n) - shift)]
            K, P, residual = _newton(balanced, stabilising(balanced, [K, *given] if residual < 1e-3 else [*given, K]))
            if not (residual <= ACCEPTABLE and _is_verified(balanced, K, P)):
                raise AssumptionError(
                    "no verified solution: the plant is at the edge of mean-square stabilisability or "
                    f"detectability, and the Riccati residual stays at {residual:.1e}"
                )
    return units.inverse.gain(K) + shift, units.inverse.form(P)


def relative_residual(P: Array, following: Array) -> float:
    """The largest entry of the Riccati residual, each against the diagonal entries of its row and column."""
    size = np.abs(diagonal(following))
    root = np.sqrt(size + 1e-6 * size.max() + 1e-300)
    return float((np.abs(following - P) / root[..., None] / root[..., None, :]).max())


def _is_verified(model: Model, K: Array, P: Array) -> bool:
    loop = ClosedLoop.of(model, K)
    return bool(loop.is_proved_stable_by(P) or loop.is_stable())


def _value_iteration(model: Model) -> tuple[Array, Array, float]:
    K: Array = np.zeros((2, model.m, model.n))
    P = model.weights[:, : model.n, : model.n]
    residuals = [np.inf]
    sweeps = 0
    with suppress(np.linalg.LinAlgError):
        while True:
            K, following = riccati_step(model, P)
            residuals.append(relative_residual(P, following))
            slow = len(residuals) > TRIAL_STEPS and residuals[-1] > SLOW**3 * residuals[-4]
            slow |= sweeps > 0 and residuals[-1] > SLOW ** (1 + sweeps) * residuals[-2]
            if slow or not residuals[-1] > TOLERANCE:
                break
            P = following
            if residuals[-1] < NEAR:
                loop = ClosedLoop.of(model, K)
                stage = stage_cost(model, K)
                sweeps = min(sweeps + 3, ceil(log(TOLERANCE / residuals[-1]) / log(QUICK)))
                for _ in range(sweeps):
                    P = stage + loop(P)
                P = symmetric(P)
    return K, P, residuals[-1]


def stabilising(model: Model, guesses: list[Array]) -> Array:
    """The first guess that is stable, or else a stable gain that is found. The model is in balanced units."""

    def candidates() -> Iterator[Array]:
        yield from guesses
        with suppress(np.linalg.LinAlgError):
            yield greedy(dual(model, noise_free_value(model)), model.n)

    for K in candidates():
        if np.isfinite(K).all() and ClosedLoop.of(model, K).is_stable():
            return K
    return by_rising_discount(model)


def _inexact_newton(model: Model) -> tuple[Array, Array, float] | None:
    """Each step is solved only as well as Newton's quadratic convergence can use (Dembo, Eisenstat and Steihaug)."""
    with suppress(np.linalg.LinAlgError):
        P = noise_free_value(model, FORCING)
        for _ in range(INEXACT_STEPS):
            K, following = riccati_step(model, P)
            if not (residual := relative_residual(P, following)) > TOLERANCE:
                return (K, P, residual) if residual <= TOLERANCE else None
            accuracy = min(FORCING, max(100 * residual, TOLERANCE / residual / 10))
            P = P + ClosedLoop.of(model, K).solve(following - P, accuracy)
    return None


def _newton(model: Model, K: Array) -> tuple[Array, Array, float]:
    P = value(model, K, 1e-8)
    best = (K, P, np.inf)
    for _ in range(NEWTON_STEPS):
        K, following = riccati_step(model, P)
        residual = relative_residual(P, following)
        if best[2] <= ACCEPTABLE and not residual < best[2] / 2:
            break  # round-off has the last word
        if residual < best[2]:
            best = (K, P, residual)
        if not residual > TOLERANCE / 100:
            break
        P = P + ClosedLoop.of(model, K).solve(following - P, 1e-6)
    return best
