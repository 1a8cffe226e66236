"""How the plant behaves according to a certificate: what the watch and the noise check compare it with."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mflqr.learning.posterior import Posterior
from mflqr.learning.weighting import Disturbance
from mflqr.theory.arx import Regressors
from mflqr.theory.figure import quantile
from mflqr.theory.iteration import stage_cost
from mflqr.theory.model import Array, Known, diagonal

DOUBT_RISK = 1e-4  # sets how far few degrees of freedom widen the doubt
LENIENCE = 9.0  # on the variance of residuals under a model with memory, which may stand in for what is not linear


@dataclass(frozen=True, eq=False)
class Baseline:
    """For one class, in the plant's units. V = x'P x is expected to fall by x'D x on each tick, disturbances apart."""

    known: Known
    regressors: Regressors
    group: int
    theta: Array  # (n, p)
    P: Array  # (2, n, n)
    D: Array  # (2, n, n)
    doubt: Array  # (2, p, p): z'(doubt) z is three times the expected P-energy of the error in Θ z
    own: Array  # upper bounds on the additive covariances
    common: Array

    @cached_property
    def P_inverse(self) -> Array:
        return np.linalg.inv(self.P)


Certificate = tuple[Baseline, ...]  # the largest class first


def certificate(posterior: Posterior, K: Array) -> Certificate:
    """For a stable gain in working units. Registers and hidden states are taken to be zero."""
    loop = posterior.loop(K)
    space = posterior.space
    # States that the cost hardly sees get a little weight, so that P is definite.
    stage = stage_cost(posterior.plant, K)
    worth = diagonal(loop.solve(stage, 1e-6))
    rate = diagonal(stage).sum() / (worth.sum() + 1e-300)
    D = stage + np.eye(space.size) * (0.02 * rate * (worth + 1e-6 * worth.max()) + 1e-100)[:, None]
    P = loop.solve(D, 1e-9)
    states = {group: space.picker(group, posterior.registers.parts["F"])[:, : space.size] for group in space.groups}
    return tuple(_baseline(posterior, group, own @ P @ own.T, own @ D @ own.T) for group, own in states.items())


def _baseline(posterior: Posterior, group: int, P: Array, D: Array) -> Baseline:
    estimate = posterior.estimates[group]
    known = posterior.known.of_class(group)
    known = replace(known, noise=posterior.noise.channels(cautious=True)) if posterior.noise else known
    lenience = LENIENCE if posterior.has_memory else 1.0
    errors = estimate.errors * np.sqrt(3) * quantile(DOUBT_RISK, estimate.freedom) / quantile(DOUBT_RISK, np.inf)
    flat = errors.reshape(-1, errors.shape[-1])
    doubt = np.stack([flat.T @ (half @ errors).reshape(flat.shape) for half in P]) / len(errors)
    back = estimate.units.inverse
    sizes = estimate.regressors.sizes(estimate.units.sizes)
    return Baseline(
        back.known(known),
        estimate.regressors,
        group,
        estimate.theta * sizes[: known.n, None] / sizes,
        back.form(P),
        back.form(D),
        doubt / sizes / sizes[:, None],
        back.moment(lenience * _upper(estimate.own)),
        back.moment(lenience * _upper(estimate.common)),
    )


def _upper(part: Disturbance) -> Array:
    return part.covariance + (3 / np.sqrt(part.count) * part.blend if part.count else 0.0)
