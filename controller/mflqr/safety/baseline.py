"""How the plant behaves according to a certificate: what the watch and the noise check compare it with."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mflqr.learning.batch import regressor_sizes
from mflqr.learning.belief import Belief
from mflqr.learning.weighting import Disturbance
from mflqr.safety.gate import quantile
from mflqr.theory.iteration import stage_cost, value
from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import Array, Known, diagonal

DOUBT_RISK = 1e-4  # sets how far few degrees of freedom widen the doubt
LENIENCE = 9.0  # on the variance of residuals that are not white, and that change with the gain


@dataclass(frozen=True, eq=False)
class Baseline:
    """In the plant's units. V = x'P x is expected to fall by x'D x on each tick, disturbances apart."""

    known: Known
    theta: Array  # (n, p)
    P: Array  # (2, n, n)
    D: Array  # (2, n, n)
    doubt: Array  # (2, p, p): z'(doubt) z is three times the expected P-energy of the error in Θ z
    own: Array  # upper bounds on the additive covariances
    common: Array
    unbiased: Array | None  # on a plant that failed the audit, a better Θ apart from its constant

    @cached_property
    def P_inverse(self) -> Array:
        return np.linalg.inv(self.P)

    @classmethod
    def of(cls, belief: Belief, K: Array) -> "Baseline":
        """The baseline for a stable gain in working units. Registers and hidden states are taken to be zero."""
        estimate, model, n = belief.estimate, belief.under(K).model, belief.estimate.known.n
        # States that the cost hardly sees get a little weight, so that P is definite.
        stage, worth = stage_cost(model, K), diagonal(value(model, K, 1e-6))
        rate = diagonal(stage).sum() / (worth.sum() + 1e-300)
        D = stage + np.eye(model.n) * (0.02 * rate * (worth + 1e-6 * worth.max()) + 1e-100)[:, None]
        P, D = ClosedLoop.of(model, K).solve(D, 1e-9)[:, :n, :n], D[:, :n, :n]
        known = replace(estimate.known, noise=belief.noise.channels(cautious=True)) if belief.noise else estimate.known
        unbiased = None if belief.lagged is None else belief.lagged.first_order
        lenience = 1.0 if belief.lagged is None else LENIENCE

        errors = estimate.errors if belief.lagged is None else belief.lagged.first_order_errors
        errors = errors * np.sqrt(3) * quantile(DOUBT_RISK, estimate.freedom) / quantile(DOUBT_RISK, np.inf)
        flat = errors.reshape(-1, errors.shape[-1])
        doubt = np.stack([flat.T @ (half @ errors).reshape(flat.shape) for half in P]) / len(errors)
        back, sizes = estimate.units.inverse, regressor_sizes(estimate.units)
        return cls(
            back.known(known),
            estimate.theta * sizes[:n, None] / sizes,
            back.form(P),
            back.form(D),
            doubt / sizes / sizes[:, None],
            back.moment(lenience * _upper(estimate.own)),
            back.moment(lenience * _upper(estimate.common)),
            None if unbiased is None else unbiased * sizes[:n, None] / sizes,
        )


def _upper(part: Disturbance) -> Array:
    return part.covariance + (3 / np.sqrt(part.count) * part.blend if part.count else 0.0)
