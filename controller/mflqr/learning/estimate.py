"""An estimate of the drift and the additive noise, and draws from its uncertainty."""

from dataclasses import dataclass

import numpy as np

from mflqr.learning.batch import drift_of
from mflqr.learning.weighting import Disturbance
from mflqr.theory.model import Array, Known, Model, symmetric
from mflqr.theory.units import Units

DRAWS = 300  # plausible plants drawn from an estimate, in opposite pairs


@dataclass(frozen=True, eq=False)
class Estimate:
    """All in working units, `known` too."""

    units: Units
    known: Known
    theta: Array  # (n, p): x⁺ = Θ z + noise
    errors: Array  # (DRAWS / 2, n, p): Gaussian draws of Θ's error
    freedom: float  # Student's degrees of freedom for those errors, whose scale is estimated too
    own: Disturbance
    common: Disturbance
    ticks: int  # how many it rests on
    unexcited: int | None  # a regressor that the data never moved on its own, if there is one

    @property
    def model(self) -> Model:
        return self.known.with_drift(drift_of(self.theta))

    @property
    def disturbance(self) -> Array:
        """The pair Σ with ⟨P, Σ⟩ the cost of a tick. Never quite zero, so that costs always compare."""
        pair = self.known.disturbance(self.own.covariance, self.common.covariance)
        return np.asarray(pair + (1e-9 * np.trace(pair.sum(axis=0)) + 1e-18) * np.eye(self.known.n))

    def draws(self, count: int = DRAWS, widening: float = 1.0) -> Model:
        errors = widening * self.errors[: count // 2]
        return self.known.with_drift(drift_of(self.theta + np.concatenate([errors, -errors])))

    def disturbance_draws(self, count: int, rng: np.random.Generator) -> Array:
        def error(part: Disturbance) -> Array:
            root = np.linalg.cholesky(part.blend)
            white = symmetric(rng.standard_normal((count, 1, *root.shape)))
            return np.asarray(root @ white @ root.T * np.sqrt(2 / part.count)) if part.count else 0 * white

        return self.disturbance + self.known.disturbance(error(self.own), error(self.common))
