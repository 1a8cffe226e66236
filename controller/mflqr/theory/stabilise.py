"""Find a first mean-square stabilising gain, or show that there is none."""

from dataclasses import replace

import numpy as np

from mflqr.errors import AssumptionError
from mflqr.theory.iteration import dual, greedy, value
from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import Array, Model, symmetric

DOUBLINGS = 60
DISCOUNT_STEPS = 400
CAUTION = 0.2  # the share of the way to the stability boundary that a rise of the discount leaves
CHEAP = 1e-2  # the price of an input, against that of the change of state that it makes
STALLED = 1e-9  # a discounted optimum this close to the boundary shows that the discount can rise no more


def noise_free_value(model: Model, tolerance: float = 1e-3) -> Array:
    """The optimal P without the noise, by the structure-preserving doubling algorithm."""
    n = model.n
    A, B = model.drift[..., :n], model.drift[..., n:]
    G, P = B @ np.linalg.solve(model.weights[:, n:, n:], B.mT), model.weights[:, :n, :n]
    for _ in range(DOUBLINGS):
        solved = np.linalg.solve(np.eye(n) + G @ P, np.concatenate([A, G], axis=-1))
        step = A.mT @ P @ solved[..., :n]
        A, G, P = A @ solved[..., :n], symmetric(G + A @ solved[..., n:] @ A.mT), symmetric(P + step)
        if not np.abs(step).max() > tolerance * np.abs(P).max():
            break
    return P


def by_rising_discount(model: Model) -> Array:
    """Discount the plant until no control is needed, then lift the discount as the gain improves.

    A gain with radius r is stable for every discount below 1/r. So each improvement lets the
    discount rise, either past 1 or up to the inverse of the lowest radius that any gain reaches.
    The weights do not affect stabilisability, so plain ones are used: give balanced units.
    """
    n, m = model.n, model.m
    authority = (model.drift[..., n:] ** 2).sum(axis=-2)
    prices = np.concatenate([np.ones((2, n)), np.where(authority > 0, CHEAP * authority, 1.0)], axis=-1)
    plain = replace(model, weights=prices[..., None] * np.eye(n + m))
    K: Array = np.zeros((2, m, n))
    radius = lowest = float(ClosedLoop.of(model, K).radius())
    discount = 0.0
    for _ in range(DISCOUNT_STEPS):
        if radius < 1 and ClosedLoop.of(model, K).is_stable():
            return K
        if radius == 0 or not 1 - discount * radius > STALLED:
            break
        discount = min(1.0, CAUTION * discount + (1 - CAUTION) / radius)
        discounted = plain.discounted(discount)
        for _ in range(3):
            improved = greedy(dual(discounted, value(discounted, K, 1e-8)), n)
            if not np.isfinite(improved).all():
                break
            K = improved
        radius = float(ClosedLoop.of(model, K).radius())
        lowest = min(lowest, radius)
    fleet = "" if model.agents is None else f" as a fleet of {model.agents}"
    raise AssumptionError(
        f"the plant is not mean-square stabilisable{fleet}: "
        f"the lowest radius found for any gain is {lowest:.6g}, and it must be below 1"
    )
