"""An estimate of one class's ARX model and its additive noise, and draws from its uncertainty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mflqr.learning.batch import Batch
from mflqr.learning.weighting import Disturbance
from mflqr.theory.arx import Regressors
from mflqr.theory.model import Array, Known, Mask
from mflqr.theory.units import Units

DRAWS = 300  # plausible plants drawn from an estimate, in opposite pairs
BEYOND_DOUBT = 4.0  # standard errors, which the largest of a hundred terms passes by chance in one look of 150


@dataclass(frozen=True, eq=False)
class Estimate:
    """All in working units, `known` too. `learning.structure` says how the predictor and the plant differ."""

    units: Units
    known: Known
    regressors: Regressors  # only those that it needs
    theta: Array  # (n, regressors): the predictor, x⁺ = Θ z + e
    errors: Array  # (DRAWS / 2, n, regressors): Gaussian draws of Θ's error
    plant: Array  # Π, which is Θ without the load
    plant_errors: Array
    forecast: Array  # of the measured disturbances; see `Gram.forecast`
    freedom: float  # Student's degrees of freedom for the errors, whose scale is estimated too
    own: Disturbance
    common: Disturbance
    ticks: int  # how many it rests on
    unexcited: int | None  # an entry of [v − v̄; v̄] that the data never moved on its own, if there is one
    shared: tuple[int, ...] = ()  # signals that were the same for all classes

    @property
    def coloured(self) -> Mask:
        """For each state, whether it has a load."""
        return np.asarray((self.theta != self.plant).any(axis=1))

    @property
    def shows_the_inputs(self) -> bool:
        return bool(self.shown_inputs.all())

    @cached_property
    def shown_inputs(self) -> Mask:
        """For each input, whether it has an effect that stands far out of its error."""
        inputs = slice(self.regressors.n, self.regressors.n + self.regressors.m)
        terms = self.regressors.blocks(np.vstack([self.plant[None], self.plant_errors]))[..., inputs]
        terms = np.concatenate([terms, terms.cumsum(axis=-2)], axis=-2)  # an effect may be spread over many lags
        return np.asarray((np.abs(terms[0]) > BEYOND_DOUBT * terms[1:].std(axis=0)).any(axis=(0, 1, 2)))

    def residuals(self, batch: Batch) -> Array:
        return batch.with_regressors(self.regressors).residuals(self.theta)
