"""The fleet as the gate judges it: the classes' estimates as one state-space model, and plausible others.

There are two kinds of model. A *plant* is the loop alone, on which stability is judged. A *predictor* also holds the
load and the measured disturbances, which no input moves. Costs and gains come from it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mflqr.learning.estimate import DRAWS, Estimate
from mflqr.learning.noise import LearnedNoise
from mflqr.learning.weighting import Disturbance
from mflqr.theory.arx import Regressors
from mflqr.theory.classes import blocks_of
from mflqr.theory.feedforward import best_feedforward
from mflqr.theory.form import Form
from mflqr.theory.iteration import value
from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import Array, Known, Mask, diagonal, symmetric
from mflqr.theory.plants import Plants
from mflqr.theory.registers import Kind, Registers
from mflqr.theory.setpoints import Motion
from mflqr.theory.statespace import ForcedModel, Key, StateSpace, slots_of

# A limit or a change of gain upsets an integrator. Without a noise that stands for this, a design could leave the
# integrator's mode as slow as it likes. It is this share of the state's own noise, over `hold_ticks`.
INTEGRATOR_NOISE = 0.1


@dataclass(frozen=True, eq=False)
class Posterior:
    """In working units. A gain for it has a column for each of its states, and then those of the feedforward."""

    estimates: dict[int, Estimate]  # of the classes that are judged
    sizes: tuple[int, ...]  # agents in each class
    known: Known
    registers: Registers
    shared: tuple[int, ...] = ()
    laws: tuple[Array, ...] = ()  # those that will be judged, in the plant's units, since their registers are states
    noise: LearnedNoise | None = None
    late: int = 0  # ticks of delay that were seen and not declared
    stores: tuple[int, ...] = ()  # states that only accumulate
    setpoints: tuple[Motion, ...] = ()  # motions that add up, in the same directions
    pid: Array | None = None  # (m, n): if the law is to be a PID, the sign of each Kp, and 0 where there is none

    # What is known

    @cached_property
    def main(self) -> Estimate:
        """The estimate of the largest class."""
        return self.estimates[max(self.estimates, key=self.sizes.__getitem__)]

    @property
    def freedom(self) -> float:
        return min(estimate.freedom for estimate in self.estimates.values())

    @cached_property
    def has_memory(self) -> bool:
        return any(estimate.regressors.has_memory for estimate in self.estimates.values())

    @cached_property
    def shows_the_inputs(self) -> bool:
        return all(estimate.shows_the_inputs for estimate in self.estimates.values())

    @property
    def is_the_papers(self) -> bool:
        """One class and a first-order model, with no measured disturbance."""
        return self.main.regressors.is_the_papers and len(self.sizes) == 1 and not self.late

    @property
    def hides(self) -> bool:
        """Whether the plant has states that a gain may not see."""
        return self.space.seen < self.space.size or self.pid is not None

    @cached_property
    def space(self) -> StateSpace:
        sizes = tuple(size * (group in self.estimates) for group, size in enumerate(self.sizes))
        shared = tuple({*self.shared, *self.main.shared})
        space = StateSpace(self.registers, sizes, shared, frozenset(self._wanted()), self.late)
        if space.seen == space.size:
            return space
        # Any register may then help to stand in for what is hidden.
        registers = {(group, slot) for group in self.estimates for slot in self.registers.standing_in}
        return replace(space, wanted=space.wanted | registers)

    def _wanted(self) -> Iterable[Key]:
        regressors, theta, _ = self._predictors
        plant_errors = self._plants[2]
        slots = slots_of(regressors, self.registers)
        for group in self.estimates:
            terms = np.vstack([theta[group], plant_errors[0, group]])
            used = regressors.blocks(terms).any(axis=0).reshape(1 + regressors.classes, -1)
            yield from ((block - 1 if block else group, slots[column]) for block, column in np.argwhere(used).tolist())
        for K in self.laws:
            read = np.argwhere(blocks_of(K, self.registers.m).any(axis=(0, 1, 2)))
            yield from ((group, self.registers.slots[column]) for group, column in read.tolist())

    # Gains

    def working(self, K: Array) -> Array:
        """A law in the plant's units, as a gain for this model."""
        return self.space.gain(K * self.gain_scale)

    def for_the_plant(self, gain: Array, in_use: Array) -> Array:
        """The classes that are not judged keep the law in use."""
        return self.space.law(gain, in_use * self.gain_scale) / self.gain_scale

    def feedback(self, gain: Array) -> Array:
        """Without its feedforward."""
        return gain[..., : self.space.size]

    @cached_property
    def gain_scale(self) -> Array:
        sizes = self.main.units.sizes
        registers = self.registers
        count = len(self.sizes)
        columns = [1.0 if slot.kind is Kind.CONSTANT else sizes[slot.signal] for slot in registers.slots]
        return np.asarray(np.tile(columns, count) / np.tile(sizes[registers.n :][: registers.m], count)[:, None])

    def with_feedforward(self, gain: Array) -> Array:
        """The one that is best at rest. A gain that has a feedforward keeps it for the setpoints that have moved."""
        K = self.feedback(gain)
        if self.pid is not None:
            return np.concatenate([K, np.zeros((*K.shape[:-1], len(self.space.forces)))], axis=-1)
        H = best_feedforward(self._with_still_stores(self.predictor), K, value(self.predictor, K, 1e-6))
        H[..., -1] *= self.registers.has_offset
        if self.setpoints and gain.shape[-1] > self.space.size:
            H = self.setpoints[0].merged(self.space, seen=gain[..., self.space.size :], unseen=H)
        return np.concatenate([K, H], axis=-1)

    @cached_property
    def form(self) -> Form:
        """What a design may choose."""
        space = self.space
        readers = np.array([group for group, _ in space.inputs])[:, None]
        owners = np.array([group for group, _ in space.states | space.forces])
        columns = np.arange(len(owners))
        is_read = (columns < space.seen) | (columns >= space.size)
        has_deviation = np.array([[space.has_deviation(group)] for group, _ in space.inputs])
        free = np.stack([is_read & has_deviation & (readers == owners), is_read & np.ones_like(has_deviation)])
        if self.pid is None:
            return Form(free)

        # Each device has a PID of its own, whose derivative time is not negative.
        slots = [slot for _, slot in space.states | space.forces]
        is_filter = np.array([slot.kind is Kind.FILTER for slot in slots])
        is_term = is_filter | [slot.kind is Kind.INTEGRATOR or slot in self.registers.parts["F"] for slot in slots]
        signs = np.tile(self.pid[:, [slot.signal for slot in slots] * is_term], (len(space.groups), 1))
        return Form(free & is_term & (signs != 0) & (readers == owners), True, signs * is_filter)

    # Models

    @cached_property
    def predictor(self) -> ForcedModel:
        regressors, theta, _ = self._predictors
        return self._disturbed(self.space.model(self._likeliest_noise, regressors, theta))

    def predictors(self, count: int) -> ForcedModel:
        regressors, theta, errors = self._predictors
        return self._disturbed(
            self.space.model(self._drawn_noise(count, 1.0), regressors, _about(theta, errors, count))
        )

    @cached_property
    def plant(self) -> ForcedModel:
        regressors, theta, _ = self._plants
        return self.space.model(self._likeliest_noise, regressors, theta)

    def plants(self, count: int = DRAWS, widening: float = 1.0) -> ForcedModel:
        regressors, theta, errors = self._plants
        return self.space.model(self._drawn_noise(count, widening), regressors, _about(theta, widening * errors, count))

    def under(self, models: ForcedModel, gain: Array) -> ForcedModel:
        """An integrator or an average that nothing reads is no part of the loop, and rests at zero."""
        resting = self.space.resting(models, gain.reshape(-1, *gain.shape[-3:])[0])
        return replace(models, drift=models.drift * ~resting[..., None]) if resting.any() else models

    def loop(self, gain: Array, plants: ForcedModel | None = None) -> ClosedLoop:
        """On the likeliest plant, or on these."""
        return ClosedLoop.of(self.under(plants or self.plant, gain), gain)

    def driven(self, predictors: ForcedModel, disturbance: Array | None = None) -> tuple[Plants, ...]:
        """These predictors as the noise drives them, and as the setpoints do. Those costs add up."""
        sees = np.eye(self.form.free.shape[-1], self.space.size)
        by_noise = Plants(predictors, sees, self.disturbance if disturbance is None else disturbance)
        moved = (each.driving(self.space, self._with_still_stores(predictors, each.lingers)) for each in self.setpoints)
        return by_noise, *moved

    def costs(self, predictors: ForcedModel, gain: Array, disturbance: Array | None = None) -> Array:
        """The cost of a tick on each of these; infinite where the gain is unstable."""
        return np.asarray(sum(part.costs(gain) for part in self.driven(predictors, disturbance)))

    @cached_property
    def disturbance(self) -> Array:
        """The pair Σ with ⟨P, Σ⟩ the cost of a tick on a predictor. Never quite zero, so that costs compare."""
        return self._disturbance(
            {k: (each.own.covariance, each.common.covariance) for k, each in self.estimates.items()}
        )

    def disturbances(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of it."""

        def drawn(part: Disturbance) -> Array:
            root = np.linalg.cholesky(part.blend)
            white = symmetric(rng.standard_normal((count, *part.blend.shape)))
            return np.asarray(part.covariance + root @ white @ root.T * (np.sqrt(2 / part.count) if part.count else 0))

        return self._disturbance({k: (drawn(each.own), drawn(each.common)) for k, each in self.estimates.items()})

    def _with_still_stores(self, model: ForcedModel, halves: Mask | bool = True) -> ForcedModel:
        """The model for a load or a setpoint that stays, in which each store is at its setpoint in these halves.

        A store cannot carry a load for ever. So the true equilibrium is one in which the inputs have given up, and it
        lies hours ahead, where the data say nothing of the load. The feedback on a store brings it back.
        """
        is_store = np.array([slot.signal in self.stores for _, slot in self.space.states])[:, None]
        moves = ~(is_store & np.reshape(halves, (-1, 1, 1)))
        return replace(model, drift=model.drift * moves, forcing=model.forcing * moves)

    def _disturbance(self, covariances: dict[int, tuple[Array, Array]]) -> Array:
        parts = self.registers.parts
        pair = self.space.disturbance(parts["F"], covariances)
        if parts["F_d"]:
            variances = {k: each.forecast[2] for k, each in self.estimates.items()}
            measured = {k: (np.diag(own), np.diag(mean)) for k, (own, mean) in variances.items()}
            pair = pair + self.space.disturbance(parts["F_d"], measured)
        if held := list(self.registers.held):
            integrators = self.registers.slots[self.registers.integrators]
            scale = np.eye(self.registers.n)[held] * np.sqrt(INTEGRATOR_NOISE / self.registers.hold_ticks)
            upsets = {k: (scale @ own @ scale.T, scale @ common @ scale.T) for k, (own, common) in covariances.items()}
            pair = pair + self.space.disturbance(integrators, upsets)
        return np.asarray(pair + (1e-9 * diagonal(pair).max() + 1e-18) * np.eye(self.space.size))

    def _disturbed(self, model: ForcedModel) -> ForcedModel:
        """With the forecast of the measured disturbances."""
        # One pole serves all classes. With several, their differences would seem to reveal the disturbance's past.
        poles = self.main.forecast[0]
        for group in reversed(self.space.groups):
            own_poles, constants, _ = self.estimates[group].forecast
            self.space.add_forecast(model, group, poles, constants / (1 - own_poles) * (1 - poles))
        return model

    @cached_property
    def _likeliest_noise(self) -> Known:
        return replace(self.known, noise=self.noise.channels(), owners=None) if self.noise else self.known

    def _drawn_noise(self, count: int, widening: float) -> Known:
        return replace(self.known, noise=self.noise.draws(count, widening), owners=None) if self.noise else self.known

    @cached_property
    def _predictors(self) -> tuple[Regressors, Array, Array]:
        return self._stacked({group: (each.theta, each.errors) for group, each in self.estimates.items()})

    @cached_property
    def _plants(self) -> tuple[Regressors, Array, Array]:
        return self._stacked({group: (each.plant, each.plant_errors) for group, each in self.estimates.items()})

    def _stacked(self, parts: dict[int, tuple[Array, Array]]) -> tuple[Regressors, Array, Array]:
        """Each class's Θ and its errors on one set of regressors, as (classes, n, …) and (draws, classes, n, …)."""
        regressors = replace(self.main.regressors, classes=len(self.sizes))
        for estimate in self.estimates.values():
            regressors = regressors.joined(estimate.regressors)
        stacked: Array = np.zeros((1 + DRAWS // 2, len(self.sizes), self.registers.n, regressors.size))
        for group, (theta, errors) in parts.items():
            stacked[:, group] = self.estimates[group].regressors.widened(np.vstack([theta[None], errors]), regressors)
        regressors, stacked = regressors.with_late_inputs(stacked, self.late)
        return regressors, stacked[0], stacked[1:]


def _about(centre: Array, errors: Array, count: int) -> Array:
    return np.asarray(centre + np.concatenate([errors[: count // 2], -errors[: count // 2]]))
