"""The terms that an ARX model has, and how a slow load is kept outside its loop.

Each state's row of the model, in the deviation and in the mean, is

    x⁺ = Π z + w,        w = κ · (moving average of w) + e,        e white.

Π is the plant, and w the load. Putting w = x⁺ − Π z into the average gives the predictor x⁺ = Θ z + e, with

    Θ z = Π z + κ · (average of x⁺ − Π · average of z).

No input moves the load. So stability is judged on Π, and a load that hardly moves does not look like a plant that is
hardly stable. Costs and gains come from Θ. With κ = 0 the two are the same.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mflqr.theory.arx import Regressors
from mflqr.theory.model import DEVIATION, MEAN, Array, Mask


@lru_cache(maxsize=64)
def averaging(regressors: Regressors, blocks: int, pole: float) -> Array:
    """The matrix that turns a row over [these blocks; 1] into the row for its moving average."""
    taps = np.zeros((regressors.taps, regressors.taps))
    for lag in range(regressors.lags + (pole > 0)):
        taps[lag] = regressors.earlier_average(pole, lag)
    matrix = np.pad(np.kron(np.kron(np.eye(blocks), taps), np.eye(regressors.signals)), (0, 1))
    matrix[-1, -1] = 1.0
    return matrix


def averaged_target(regressors: Regressors, blocks: int, own: int, state: int, pole: float) -> Array:
    """The row for the moving average of x⁺, which has taken in x(t) already."""
    row = np.zeros((blocks, regressors.taps, regressors.signals))
    if pole:
        row[own, :, state] = pole * regressors.earlier_average(pole, 0)
    row[own, 0, state] += 1 - pole
    return np.append(row, 0.0)


@dataclass(frozen=True, eq=False)
class Structure:
    """For one class. Arrays of the shape (n, regressors) have an entry for each term."""

    regressors: Regressors
    group: int
    plant: Array  # a first estimate of Π. Terms that are not free keep this value
    free: Mask
    ridge: Array  # the noise's variance over the prior variance of the term; 0 for a term with no prior
    noise: Array  # (n, 2): the variance of e in each half, under the weights of the sums
    poles: Array  # (n, 2): of the load's average
    loads: Array  # (n, 2): κ

    @cached_property
    def has_memory(self) -> bool:
        return bool(self.loads.any()) or self.regressors.needed_by(self.free).has_memory

    @cached_property
    def noise_by_term(self) -> Array:
        return self.noise[:, (np.arange(self.regressors.size) >= self.regressors.block).astype(int)]

    def predictor(self, plant: Array) -> Array:
        """Θ for this Π."""
        theta = plant.copy()
        for state, half in zip(*np.nonzero(self.loads), strict=True):
            theta[state] += self.loads[state, half] * self.load_slope(plant, state, half)
        return theta

    def predictor_errors(self, errors: Array) -> Array:
        """The errors of Θ for these of Π, which may have a batch's axes."""
        return np.stack([self._filtered(errors[..., state, :], state) for state in range(len(self.plant))], axis=-2)

    def basis(self, state: int) -> Array:
        """How the state's row of Θ moves with each of its free terms, as (terms, regressors)."""
        return self._filtered(np.eye(self.regressors.size)[self.free[state]], state)

    def load_slope(self, plant: Array, state: int, half: int) -> Array:
        """How the state's row of Θ moves with κ."""
        blocks, own = (1, 0) if half == DEVIATION else (self.regressors.classes, self.group)
        target = averaged_target(self.regressors, blocks, own, state, float(self.poles[state, half]))
        slope = -self._averaged(plant[state], state, half)
        slope[self._columns(half)] += target if half == MEAN else target[:-1]
        return slope

    def _filtered(self, rows: Array, state: int) -> Array:
        filtered = rows
        for half in np.flatnonzero(self.loads[state]).tolist():
            filtered = filtered - self.loads[state, half] * self._averaged(rows, state, half)
        return filtered

    def _averaged(self, rows: Array, state: int, half: int) -> Array:
        columns = self._columns(half)
        blocks = 1 if half == DEVIATION else self.regressors.classes
        matrix = averaging(self.regressors, blocks, float(self.poles[state, half]))
        averaged = np.zeros(rows.shape)
        averaged[..., columns] = rows[..., columns] @ (matrix if half == MEAN else matrix[:-1, :-1])
        return averaged

    def _columns(self, half: int) -> slice:
        return slice(self.regressors.block) if half == DEVIATION else slice(self.regressors.block, None)
