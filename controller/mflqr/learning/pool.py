"""What is kept of a class's data: sums of a fixed size, and the latest samples until they are folded into those."""

from dataclasses import dataclass, replace

import numpy as np

from mflqr.learning.batch import Batch
from mflqr.learning.gram import Gram, spread_out
from mflqr.learning.weighting import Disturbance
from mflqr.settings.learning import FIRST_EPISODE
from mflqr.theory.arx import Regressors
from mflqr.theory.model import Array
from mflqr.theory.units import Units

FOLD_TICKS = FIRST_EPISODE  # loose ticks are folded at this many, or at 3 for each of the paper's regressors if more
MEMORIES = ((8, True), (4, True), (2, True), (2, False), (1, False))  # lags, and averages or none; the longest first
MOST_UNKNOWNS = 400  # of the paper's model, past which samples are weighed by size and not by direction
MOST_JOINT_UNKNOWNS, MOST_ROW_UNKNOWNS = 500, 260  # at which an episode's work takes about a second


@dataclass(frozen=True, eq=False)
class Sums:
    """The folded samples, as normal equations about Θ. They hold every regressor, so the model's order can change."""

    theta: Array
    score: Array  # at Θ. It is not zero for the terms that the model leaves out or shrinks
    information: Array
    scatter: Array  # of the ticks' scores: by direction their second moment, by size random signed sums
    gram: Gram
    excitation: Array  # Σ z z' / |z|² on the paper's regressors, which shows what has moved
    own: Disturbance
    common: Disturbance
    ticks: float
    differences: float  # independent ones, between agents on the same tick

    def score_at(self, theta: Array) -> Array:
        return self.score + times(self.theta - theta, self.information)

    def discounted(self, keep: float) -> "Sums":
        if keep == 1:
            return self
        # Scatter shrinks as information does, so that the doubt about old data grows.
        scatter = self.scatter * (keep if self.scatter.ndim == 2 else np.sqrt(keep))
        least = min(1.0, FOLD_TICKS / self.ticks)  # the scale of the noise is still known
        return replace(
            self,
            score=keep * self.score,
            information=keep * self.information,
            scatter=scatter,
            gram=self.gram.discounted(keep),
            ticks=max(keep, least) * self.ticks,
            differences=max(keep, least) * self.differences,
        )

    def widened(self, regressors: Regressors, wider: Regressors) -> "Sums":
        """The added regressors count as having been zero."""
        rows = len(self.information) // regressors.size
        places = (wider.size * np.arange(rows)[:, None] + regressors.places_in(wider)).ravel()
        by_direction = self.scatter.ndim == 2
        return replace(
            self,
            theta=regressors.widened(self.theta, wider),
            score=regressors.widened(self.score, wider),
            information=spread_out(self.information, places, rows * wider.size),
            scatter=spread_out(self.scatter, places, rows * wider.size)
            if by_direction
            else regressors.widened(self.scatter, wider),
            gram=self.gram.widened(regressors, wider),
        )

    def without_level(self) -> "Sums":
        """With all that was known of the constant taken out. The rest holds about any setpoints."""
        size = self.theta.shape[-1]
        projection = _without(self.information, np.arange(size - 1, len(self.information), size))
        by_direction = self.scatter.ndim == 2
        between = self.gram.between
        centring = _without(between, np.array([len(between) - 1]))
        return replace(
            self,
            score=times(self.score, projection.T),
            information=projection @ self.information @ projection.T,
            scatter=projection @ self.scatter @ projection.T if by_direction else times(self.scatter, projection.T),
            gram=replace(self.gram, between=centring @ between @ centring.T),
        )


@dataclass(frozen=True, eq=False)
class Pool:
    units: Units  # the working units, which the fleet's first batch chose
    regressors: Regressors
    by_direction: bool
    sums: Sums | None = None
    loose: Batch | None = None  # in working units
    last: Batch | None = None  # the latest tick in the plant's units, from which the next batch's taps go on

    @classmethod
    def empty(cls, units: Units, present: Regressors, noise_has_a_direction: bool) -> "Pool":
        """`present` has the signals, the classes and the fewest lags."""
        first_order = replace(present, lags=0, averaged=False)
        by_direction = noise_has_a_direction and present.n * first_order.size <= MOST_UNKNOWNS
        return cls(units, with_memory(present, by_direction), by_direction)

    def widened(self, present: Regressors) -> "Pool":
        """With room for more classes, or for a longer history."""
        wider = self.regressors.joined(present)
        if wider == self.regressors:
            return self
        sums = self.sums and self.sums.widened(self.regressors, wider)
        return replace(
            self, regressors=wider, sums=sums, loose=self.loose and self.loose.with_regressors(wider), last=None
        )

    def without_level(self) -> "Pool":
        return replace(self, sums=self.sums and self.sums.without_level(), loose=None, last=None)


def with_memory(present: Regressors, by_direction: bool) -> Regressors:
    """As many taps as can be afforded."""
    choices = [replace(present, lags=max(lags, present.lags), averaged=averaged) for lags, averaged in MEMORIES]
    most = MOST_JOINT_UNKNOWNS // present.n if by_direction else MOST_ROW_UNKNOWNS
    return next((each for each in choices if each.size <= most), choices[-1])


def times(rows: Array, M: Array) -> Array:
    """Θ-shaped `rows` times a matrix that acts on each row, or on all of Θ at once."""
    return (rows.reshape(-1, len(M)) @ M).reshape(rows.shape)


def _without(information: Array, unknowns: np.ndarray) -> Array:
    """The projection that eliminates these unknowns from normal equations: a Schur complement."""
    projection = np.eye(len(information))
    projection[:, unknowns] -= information[:, unknowns] @ np.linalg.pinv(information[np.ix_(unknowns, unknowns)])
    projection[unknowns] = 0.0  # exactly, or the rounding that is left would pass for knowledge
    return projection
