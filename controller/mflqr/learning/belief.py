"""The plant as the gate judges it: the estimate with any past samples and registers, and plausible others."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mflqr.learning.batch import drift_of
from mflqr.learning.estimate import DRAWS, Estimate
from mflqr.learning.lagged import Lagged
from mflqr.learning.noise import LearnedNoise
from mflqr.theory.model import MEAN, Array, Model, padded
from mflqr.theory.partial import partial_optimum
from mflqr.theory.registers import SLOW_POLES, Layout, Registers
from mflqr.theory.riccati import optimum
from mflqr.theory.units import Units

SLOWEST = 0.999  # the pole to which a load that never returns is brought, so that it has a cost


@dataclass(frozen=True, eq=False)
class Belief:
    """In working units. A gain for it has a column for each state and register."""

    estimate: Estimate
    registers: Registers = field(default_factory=Registers)
    lagged: Lagged | None = None
    noise: LearnedNoise | None = None
    late: int = 0  # ticks of delay that were seen and not declared
    stores: bool = False  # some states only accumulate
    integrating: bool = True

    @cached_property
    def units(self) -> Units:
        return self.registers.units(self.estimate.units)

    @property
    def freedom(self) -> float:
        return self.estimate.freedom

    @property
    def ticks(self) -> int:
        return max(self.estimate.ticks, self.lagged.ticks if self.lagged else 0)

    @property
    def hides(self) -> bool:
        """Whether the plant has states that a gain cannot see."""
        return self.lagged is not None or self.late > 0

    @cached_property
    def model(self) -> Model:
        known = self.estimate.known
        return self._layout.model(replace(known, noise=self.noise.channels()) if self.noise else known, self._theta[0])

    def working(self, K: Array) -> Array:
        """A gain in the plant's units, for this model."""
        return self._acting(self.units.gain(K))

    def for_the_plant(self, K: Array) -> Array:
        """A lone agent gets F = F̂, so that F alone is its whole law."""
        return self.units.inverse.gain(K[[MEAN, MEAN]] if self.estimate.known.agents == 1 else K)

    def under(self, K: Array) -> "Belief":
        resting = self.registers.held and not self.registers.integrates(K, self.estimate.known.n)
        return replace(self, integrating=False) if resting else self

    def draws(self, count: int = DRAWS, widening: float = 1.0) -> Model:
        known, (theta, errors) = self.estimate.known, self._theta
        if self.noise is not None:
            known = replace(known, noise=self.noise.draws(count, widening))
        return self._layout.model(known, _about(theta, widening * errors, count))

    def disturbed(self, plants: Model, doubted: bool = False) -> Model:
        """These plants with states for a coloured disturbance. They belong to a cost, and not to a radius."""
        if self.lagged is None or not self._colour_blocks:
            return plants
        colour = self.lagged.colour
        if doubted:
            colour = _about(colour, self.lagged.colour_errors, len(plants.drift))
        n, size, loads = self.estimate.known.n, plants.n, _companion(colour, self._colour_blocks, self._slow_colour)
        places = np.r_[:size, -plants.m : 0]

        def spread(rows: Array) -> Array:
            wide = np.zeros((*rows.shape[:-2], size + len(loads.T), size + len(loads.T) + plants.m))
            wide[..., :size, places] = rows
            return wide

        drift, weights = spread(plants.drift), np.zeros((2, *(size + len(loads.T) + plants.m,) * 2))
        drift[..., size:, size : -plants.m], drift[..., :n, size : -plants.m] = loads, loads[..., :n, :]
        weights[:, places[:, None], places] = plants.weights
        return Model(weights, spread(plants.noise), plants.agents, drift)

    @cached_property
    def disturbance(self) -> Array:
        """The pair Σ with ⟨P, Σ⟩ the cost of a tick on a disturbed plant. Never quite zero, so that costs compare."""
        pair = self._placed(self.estimate.disturbance if self.lagged is None else self.lagged.disturbance)
        return np.asarray(pair + (1e-9 * np.trace(pair.sum(axis=0)) + 1e-18) * np.eye(len(pair[0])))

    def disturbance_draws(self, count: int, rng: np.random.Generator) -> Array:
        if self.lagged is None:
            return self.disturbance + self._placed(self.estimate.disturbance_errors(count, rng))
        return self.disturbance * rng.normal(1.0, np.sqrt(2 / self.ticks), (count, 1, 1, 1))

    def optimum(self, current: Array, discount: float = 1.0) -> Array:
        """With a discount of 1/r, the best gain whose radius is below r."""
        if not self.hides:
            return self._acting(optimum(self.model.discounted(discount), current)[0])
        guesses = [current, current / 2, 0 * current]
        return self._acting(partial_optimum(self.disturbed(self.model.discounted(discount)), self.disturbance, guesses))

    def _acting(self, K: Array) -> Array:
        """A lone agent has no deviation to act on."""
        return np.asarray(K * np.reshape([self.estimate.known.agents != 1, 1], (2, 1, 1)))

    @cached_property
    def _theta(self) -> tuple[Array, Array]:
        if self.lagged is not None:
            return self.lagged.theta, self.lagged.widening * self.lagged.theta_errors
        return drift_of(self.estimate.theta)[..., None, :], drift_of(self.estimate.errors)[..., None, :]

    @cached_property
    def _layout(self) -> Layout:
        known, (theta, _) = self.estimate.known, self._theta
        reach = (theta.any(axis=(0, 1)) * np.arange(theta.shape[-2])[:, None]).max(axis=0)
        moves = np.asarray(theta[:, :, 0, : known.n].any(axis=1))  # a shared state has no deviation to integrate
        width = known.n + known.m
        averages = tuple(entry for entry in range(width, len(reach)) if theta[..., entry].any())
        integrating = moves & self.integrating
        return Layout(known.n, known.m, self.registers, integrating, tuple(reach[:width].tolist()), self.late, averages)

    @cached_property
    def _slow_colour(self) -> bool:
        return self.lagged is not None and bool(self.lagged.colour[:, :, -len(SLOW_POLES) :].any())

    @cached_property
    def _colour_blocks(self) -> int:
        """The disturbance's states come n at a time: its past values, and then its averages."""
        if self.lagged is None:
            return 0
        lags = len(np.trim_zeros(np.abs(self.lagged.colour[:, :, : -len(SLOW_POLES)]).sum(axis=(0, 1, 3)), "b"))
        return max(lags, 1) + len(SLOW_POLES) if self._slow_colour else lags

    def _placed(self, covariance: Array) -> Array:
        """A new disturbance enters x, and the first of the colour's states."""
        n, size = self.estimate.known.n, self._layout.size
        entry = padded(np.eye(n), size + n * self._colour_blocks)
        entry[:, size : size + n] = np.eye(n)[:, : n * self._colour_blocks]
        return np.asarray(entry.T @ covariance @ entry)


def _about(centre: Array, errors: Array, count: int) -> Array:
    return np.asarray(centre + np.concatenate([errors[: count // 2], -errors[: count // 2]]))


def _companion(colour: Array, blocks: int, slow: bool) -> Array:
    n, lags = colour.shape[-1], blocks - slow * len(SLOW_POLES)
    matrix = np.broadcast_to(np.eye(n * blocks, k=-n), (*colour.shape[:-3], n * blocks, n * blocks)).copy()
    matrix[..., :n, : n * lags] = colour[..., :lags, :].reshape(*colour.shape[:-2], -1)
    for block, pole in enumerate(SLOW_POLES * slow, lags):
        average = (1 - pole) * np.eye(n, n * blocks) + pole * np.eye(n, n * blocks, n * block)
        matrix[..., n * block : n * block + n, :] = average
        matrix[..., :n, :] += colour[..., block - blocks, :] @ average
    shrink = SLOWEST / np.maximum(np.abs(np.linalg.eigvals(matrix)).max(axis=-1), SLOWEST)
    return np.asarray(matrix * shrink[..., None, None])
