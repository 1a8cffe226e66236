"""An estimate of the drift and the additive noise, and draws from its uncertainty."""

from dataclasses import dataclass

import numpy as np

from mflqr.learning.weighting import Disturbance
from mflqr.theory.model import Array, Known, symmetric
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
    def disturbance(self) -> Array:
        return self.known.disturbance(self.own.covariance, self.common.covariance)

    def disturbance_errors(self, count: int, rng: np.random.Generator) -> Array:
        def error(part: Disturbance) -> Array:
            root = np.linalg.cholesky(part.blend)
            white = symmetric(rng.standard_normal((count, 1, *root.shape)))
            return np.asarray(root @ white @ root.T * np.sqrt(2 / part.count)) if part.count else 0 * white

        return self.known.disturbance(error(self.own), error(self.common))
