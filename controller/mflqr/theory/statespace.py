"""An ARX model of a fleet with classes, written as the paper's first-order model.

The state takes one agent from each class, with its registers and with the past samples that the model needs:

    state = [ what a gain may feed back | what only the plant remembers ],      input = [ u₁ | … | u_K ].

The deviation's half is block diagonal, since the agents of one class do not move the deviations of another. The mean's
half holds the stacked class means, which may all be coupled. A state that all agents share appears once.

The setpoints and the constant 1 are not states, since no input moves them. They force the model, and a gain has a
column for each of them after those of the state: the feedforward.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mflqr.theory.arx import Regressors
from mflqr.theory.classes import blocks_of
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, Mask, Model, Numbers, diagonal
from mflqr.theory.registers import Kind, Registers, Slot

Key = tuple[int, Slot]  # a class, and one of its slots
CONSTANT: Key = 0, Slot(Kind.CONSTANT)


@dataclass(frozen=True, eq=False)
class ForcedModel(Model):
    """state⁺ = drift [state; input] + forcing [setpoints; 1]. The state holds x − r in place of x."""

    forcing: Array
    leaks: Array  # for each channel of noise, 1/N of its class

    @cached_property
    def shares(self) -> Array:
        return np.stack([1 - self.leaks, self.leaks], axis=-1)[..., None, None]

    def without_noise(self) -> "ForcedModel":
        return replace(self, noise=np.zeros((0, *self.noise.shape[-3:])), leaks=np.zeros(0))


@dataclass(frozen=True, eq=False)
class StateSpace:
    registers: Registers
    sizes: tuple[int | None, ...]  # agents in each class. None is infinitely many, and 0 leaves the class out
    shared: tuple[int, ...]
    wanted: frozenset[Key] = frozenset()  # slots that a model or a gain reads, beside those that every law has
    late: int = 0  # ticks of delay that the registers do not cover
    keeps_deviations: bool = False  # a class of one agent is given a deviation all the same, as one of two would have

    def has_deviation(self, group: int) -> bool:
        return self.keeps_deviations or self.sizes[group] != 1

    # Places

    @cached_property
    def groups(self) -> list[int]:
        """The classes that take part, the largest first. A shared state is taken from the first."""
        return sorted((k for k, size in enumerate(self.sizes) if size != 0), key=lambda k: -(self.sizes[k] or 0))

    @cached_property
    def shares(self) -> dict[int, float]:
        total = sum(self.sizes[k] or 1 for k in self.groups)
        return {k: (self.sizes[k] or 1) / total for k in self.groups}

    def key(self, group: int, slot: Slot) -> Key:
        if slot.kind is Kind.CONSTANT:
            return CONSTANT
        return self.groups[0] if slot.signal in self.shared else group, slot

    @cached_property
    def states(self) -> dict[Key, int]:
        registers = self.registers
        keys = set[Key]()
        always = [slot for name in ("F", "G", "F_d") for slot in registers.parts[name]]
        acting = [registers.tap(j, self.late) for j in range(registers.n, registers.n + registers.m)]
        for group, slot in {(k, slot) for k in self.groups for slot in always + acting} | self.wanted:
            if group not in self.groups or slot.kind in (Kind.SETPOINT, Kind.CONSTANT):
                continue
            # A past sample is handed down from tick to tick, so all the ages before it are states too.
            ages = range(registers.is_input(slot.signal), slot.age + 1) if slot.kind is Kind.SAMPLE else [slot.age]
            keys |= {self.key(group, slot._replace(age=age)) for age in ages}
        order = {slot: place for place, slot in enumerate(registers.slots) if slot in registers.usable}
        ordered = sorted(keys, key=lambda key: (key[1] not in order, key[0], order.get(key[1], 0), key[1]))
        return {key: place for place, key in enumerate(ordered)}

    @cached_property
    def size(self) -> int:
        return len(self.states)

    @cached_property
    def seen(self) -> int:
        """How many of the states a gain may feed back."""
        return sum(slot in self.registers.usable for _, slot in self.states)

    @cached_property
    def inputs(self) -> dict[Key, int]:
        signals = range(self.registers.n, self.registers.n + self.registers.m)
        keys = [(k, Slot(Kind.SAMPLE, j)) for k in sorted(self.groups) for j in signals]
        return {key: place for place, key in enumerate(keys, self.size)}

    @cached_property
    def forces(self) -> dict[Key, int]:
        keys = dict.fromkeys(self.key(k, slot) for k in sorted(self.groups) for slot in self.registers.parts["F_r"])
        return {key: place for place, key in enumerate([*keys, CONSTANT], self.size)}

    def places(self, belongs: Callable[[Slot], bool]) -> Numbers:
        """Of the states whose slots pass this test."""
        return np.flatnonzero([belongs(slot) for _, slot in self.states])

    def setpoint_picker(self, group: int) -> Array:
        """The matrix that picks a class's setpoints out of [setpoints; 1]."""
        columns = {key: place - self.size for key, place in self.forces.items()}
        return self._picker(columns, group, self.registers.parts["F_r"])

    def picker(self, group: int, slots: list[Slot]) -> Array:
        """The matrix that picks these slots of a class out of [state; input]. One that is not there gives zeros."""
        places = self.states | self.inputs
        return self._picker(places, group, slots) if group in self.groups else np.zeros((len(slots), len(places)))

    def entry(self, group: int, slots: list[Slot]) -> Array:
        """The matrix that puts what happens to these slots into the state. A shared one takes the classes' mean."""
        shares = [self.shares[group] if slot.signal in self.shared else 1.0 for slot in slots]
        return np.asarray(self.picker(group, slots)[:, : self.size].T * shares)

    def _picker(self, places: dict[Key, int], group: int, slots: list[Slot]) -> Array:
        matrix = np.zeros((len(slots), len(places)))
        for row, slot in enumerate(slots):
            if (place := places.get(self.key(group, slot))) is not None:
                matrix[row, place] = 1.0
        return matrix

    # Gains

    @cached_property
    def _gain_rows(self) -> Mask:
        return np.repeat([size != 0 for size in self.sizes], self.registers.m)

    @cached_property
    def _gain_columns(self) -> Array:
        places = self.states | self.forces
        slots = self.registers.slots
        return np.vstack([self._picker(places, k, slots) * (size != 0) for k, size in enumerate(self.sizes)])

    def gain(self, K: Array) -> Array:
        """A law's gain, on [state; setpoints; 1]. A class of one agent has no deviation to act on."""
        gain = K[:, self._gain_rows] @ self._gain_columns
        gain[DEVIATION] *= np.repeat([self.has_deviation(k) for k in sorted(self.groups)], self.registers.m)[:, None]
        return np.asarray(gain)

    def law(self, gain: Array, rest: Array) -> Array:
        """The way back. Classes that are left out keep their rows of the law `rest`.

        A class of one agent gets F = F̂, so that F alone is its whole law.
        """
        columns = self._gain_columns * (self._gain_columns.cumsum(axis=0) == 1)  # what is shared goes to one class
        K = rest.copy()
        K[:, self._gain_rows] = gain @ columns.T
        blocks = blocks_of(K, self.registers.m)
        for k in self.groups:
            blocks[DEVIATION, k, :, :k] = blocks[DEVIATION, k, :, k + 1 :] = 0.0
            if not self.has_deviation(k):
                blocks[DEVIATION, k, :, k] = blocks[MEAN, k, :, k]
        return K

    # Models

    def model(self, known: Known, regressors: Regressors, theta: Array) -> ForcedModel:
        """From each class's Θ, as (..., classes, n, regressors). Θ and the noise may have a batch's axes in front."""
        drift, constant = self._drift(regressors, theta)
        noise, leaks = self.noise(known)
        agents = None if None in self.sizes else sum(size or 0 for size in self.sizes)
        return ForcedModel(self.weights(known), noise, agents, drift, self._forcing(drift, constant), leaks)

    def add_forecast(self, model: ForcedModel, group: int, poles: Array, constants: Array | float = 0.0) -> None:
        """Let a class's measured disturbances move as d⁺ = pole · d + constant, each given for both halves.

        Without this they rest at zero, which leaves the loop alone.
        """
        places = [self.states[self.key(group, slot)] for slot in self.registers.parts["F_d"]]
        model.drift[..., places, places] = poles
        model.forcing[..., places, -1] = constants

    def _drift(self, regressors: Regressors, theta: Array) -> tuple[Array, Array]:
        """Put each class's Θ_k = [ D_k | M_k1 … M_kK | c_k ] into the rows of its states. For two classes:

            deviations: ⎡ D₁     ⎤        means: ⎡ M₁₁  M₁₂ ⎤        constant: ⎡ c₁ ⎤
                        ⎣     D₂ ⎦               ⎣ M₂₁  M₂₂ ⎦                  ⎣ c₂ ⎦

        `taps` move each block's columns to the places that its regressors have in [state; input]. A shared state has no
        deviation, and its mean follows the first class's model.
        """
        states = self.registers.parts["F"]
        block = regressors.signals
        taps = [self.picker(k, [self.registers.tap(j, 0) for j in range(block)]) for k in range(regressors.classes)]
        drift = np.broadcast_to(self._register_drift, (*theta.shape[:-3], *self._register_drift.shape)).copy()
        constant = np.zeros(drift.shape[:-1])
        for k in self.groups:
            is_shared = np.isin(np.arange(len(states)), self.shared)
            rows = self.picker(k, states)[:, : self.size].T
            own = theta[..., k, :, :]
            if self.has_deviation(k):
                drift[..., DEVIATION, :, :] += (rows * ~is_shared) @ own[..., :block] @ taps[k]
            rows = rows * (~is_shared | (k == self.groups[0]))
            drift[..., MEAN, :, :] += rows @ own[..., block:-1] @ np.vstack(taps)
            constant[..., MEAN, :] += own[..., -1] @ rows.T
        return drift, constant

    @cached_property
    def _register_drift(self) -> Array:
        """How past samples, averages and integrators move. For one signal v, it is a companion matrix:

                          v(t)        v(t − 1)  average  integrator
            v(t − 1)⁺   ⎡ 1           0         0        0 ⎤
            v(t − 2)⁺   ⎢ 0           1         0        0 ⎥
            average⁺    ⎢ 1 − pole    0         pole     0 ⎥
            integrator⁺ ⎣ 1 / ticks   0         0        1 ⎦

        The row of v(t)⁺ is the plant's own, which `_drift` adds. What has no deviation has none to integrate.
        """
        places = self.states | self.inputs
        registers = self.registers
        drift = np.zeros((2, self.size, len(places)))
        for (group, slot), place in self.states.items():
            if slot.kind is Kind.SAMPLE and slot.age:
                drift[:, place, places[group, slot._replace(age=slot.age - 1)]] = 1.0
            elif slot.kind is not Kind.SAMPLE:
                pole, rate = registers.recursion(slot)
                drift[:, place, place] = pole
                drift[:, place, places[group, registers.tap(slot.signal, 0)]] = rate
                drift[DEVIATION, place] *= slot.signal not in self.shared and self.sizes[group] != 1
        return drift

    def _forcing(self, drift: Array, constant: Array) -> Array:
        """With x = (x − r) + r, the drift acts on r as it does on x. Integrators and filters see only x − r."""
        setpoints = np.zeros((self.size, len(self.forces) - 1))
        for (group, slot), place in list(self.forces.items())[:-1]:
            setpoints[self.states[group, Slot(Kind.SAMPLE, slot.signal)], place - self.size] = 1.0
        is_plant = np.array([slot.kind not in (Kind.INTEGRATOR, Kind.FILTER) for _, slot in self.states])
        on_setpoints = (drift[..., : self.size] @ setpoints - setpoints) * is_plant[:, None]
        return np.concatenate([on_setpoints, constant[..., None]], axis=-1)

    def weights(self, known: Known) -> Array:
        """diag(π) ⊗ W on both halves, and π π' ⊗ W̄ on the means. An integrator is weighted as its state is."""
        held = list(self.registers.held)
        side = known.n + known.m
        priced = [Slot(Kind.SAMPLE, j) for j in range(side)] + [Slot(Kind.INTEGRATOR, state) for state in held]
        W = np.zeros((2, len(priced), len(priced)))
        W[:, :side, :side] = known.weights
        W[:, side:, side:] = diagonal(known.weights)[:, held, None] * np.eye(len(held))
        pickers = {k: self.picker(k, priced) for k in self.groups}
        own = sum(self.shares[k] * picker.T @ W[DEVIATION] @ picker for k, picker in pickers.items())
        fleet = np.sum([self.shares[k] * picker for k, picker in pickers.items()], axis=0)
        return np.stack([own, own + fleet.T @ (W[MEAN] - W[DEVIATION]) @ fleet])

    def noise(self, known: Known) -> tuple[Array, Array]:
        """Each class has its own copy of a channel. The terms with a bar act on the whole fleet's mean."""
        tap = self.registers.tap
        states = self.registers.parts["F"]
        acting = [tap(j, self.late * self.registers.is_input(j)) for j in range(known.n + known.m)]
        fleet = np.sum([self.shares[k] * self.picker(k, acting) for k in self.groups], axis=0)
        channels = []
        leaks = []
        for k in self.groups:
            noise = known.of_class(k).noise
            own = noise[..., DEVIATION, :, :] @ self.picker(k, acting)
            mean = own + (noise[..., MEAN, :, :] - noise[..., DEVIATION, :, :]) @ fleet
            channels.append(self.entry(k, states) @ np.stack([own * self.has_deviation(k), mean], axis=-3))
            leaks += [1 / (self.sizes[k] or np.inf)] * noise.shape[-4]
        return np.concatenate(channels, axis=-4), np.array(leaks)

    def disturbance(self, slots: list[Slot], covariances: dict[int, tuple[Array, Array]]) -> Array:
        """The pair of covariances that a tick adds to these slots, from each class's own and common ones.

        The common disturbance is taken to be the same for all classes, apart from its size.
        """
        own_parts = []
        roots = []
        for k, (own, common) in covariances.items():
            entry = self.entry(k, slots)
            leak = 1 / (self.sizes[k] or np.inf)
            own_parts.append(np.reshape([1 - leak, leak], (2, 1, 1)) * (entry @ own @ entry.T)[..., None, :, :])
            values, vectors = np.linalg.eigh(common)
            roots.append(entry @ (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT)
        pair = np.sum(own_parts, axis=0)
        root = np.sum(roots, axis=0)
        pair[..., MEAN, :, :] += root @ root.mT
        return np.asarray(pair)

    def resting(self, model: Model, gain: Array) -> Mask:
        """For each half, the integrators and averages that neither this gain nor the model reads."""
        is_slow = np.array([slot.kind is not Kind.SAMPLE for _, slot in self.states])
        read = model.drift[..., ~is_slow, : self.size].any(axis=-2).reshape(-1, 2, self.size).any(axis=0)
        return np.asarray(is_slow & ~read & ~gain[..., : self.size].any(axis=-2))
