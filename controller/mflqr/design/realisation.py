"""Draws and a law's registers as the paper's first-order model, on which mean-square stability is proved.

    state = [ x | what the model remembers | the law's registers ],        input = u.

Setpoints, measured disturbances and the load are left out, since they do not move the loop.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mflqr.design.filters import Circuit, register
from mflqr.identify.belief import Draws
from mflqr.identify.equation import Equation
from mflqr.identify.layout import Layout
from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import Array, Mask, diagonal
from mflqr.theory.registers import MOST_DEAD_TIME, Kind
from mflqr.theory.statespace import ForcedModel


@dataclass(frozen=True, eq=False)
class Realised:
    model: ForcedModel  # its drift has a first axis for the draws
    sees: Array  # (2, columns, state): a gain acts on the state as `gain @ sees`
    integrators: Mask  # (2, state)

    def loop(self, gain: Array) -> ClosedLoop:
        return ClosedLoop.of(self.model, gain @ self.sees)

    @property
    def first(self) -> ForcedModel:
        return replace(self.model, drift=self.model.drift[0])


def states_for(layout: Layout, equations: Sequence[Equation], late: int = 0) -> int:
    """No circuit of these equations needs more."""
    chains = [chain for each in equations for chain in each.chains]
    return layout.n + layout.m * late + sum(chain.delay + chain.terms + 1 for chain in chains) + MOST_DEAD_TIME


def with_the_plant(circuit: Circuit, layout: Layout, equations: Sequence[Equation], late: int) -> tuple[Array, Array]:
    """Give an empty circuit the plant's states, x first. Returns [x; the input that acts], and x⁺ for each draw."""
    x = [circuit.state() for _ in range(layout.n)]
    signals = np.array([*x, *(circuit.delayed(each, late) for each in circuit.inputs[: layout.m])])
    following = np.zeros((len(equations[0].theta), layout.n, signals.shape[1]))
    for equation in equations:
        following[:, equation.states] += signals[list(equation.states)]
        for chain, theta in equation.parts():
            if chain.signal < len(signals):
                following[:, equation.states] += theta @ circuit.chain(signals[chain.signal], chain)
    return signals, following


def realised(layout: Layout, draws: Draws, read: Mask, noise: Array | None = None) -> Realised:
    """With the registers that are `read` in each half. `noise` has each draw's own noise matrices."""
    n, m = layout.n, layout.m
    halves = {half: _half(layout, draws, half, np.flatnonzero(read[half])) for half in layout.halves}
    size = max(each[0].shape[-2] for each in halves.values())
    drift, acting = np.zeros((len(draws), 2, size, size + m)), np.zeros((2, n + m, size + m))
    sees, weights = np.zeros((2, read.shape[1], size)), np.zeros((2, size + m, size + m))
    integrators, priced = np.zeros((2, size), dtype=bool), np.r_[:n, size : size + m]
    weights[:, priced[:, None], priced] = layout.weights
    for half, (step, signals, registers, summed) in halves.items():
        own = step.shape[-2]
        columns = np.r_[:own, size : size + m]
        drift[:, half, :own][..., columns], acting[half][:, columns] = step, signals
        sees[half, read[half], :own] = registers[:, :own]
        for place, state in summed.items():  # an integrator is weighted as its state is, as in `mflqr solve`
            integrators[half, place], weights[half, place, place] = True, diagonal(layout.weights)[half, state]
    channels, leaks = layout.space.noise(layout.known if noise is None else replace(layout.known, noise=noise))
    channels = np.eye(size, n) @ channels @ acting
    model = ForcedModel(weights, channels, sum(layout.sizes), drift, np.zeros((size, 0)), leaks)
    return Realised(model, sees, integrators)


def _half(layout: Layout, draws: Draws, half: int, read: np.ndarray) -> tuple[Array, Array, Array, dict[int, int]]:
    """As rows over [state; u]: the next state, [x; the input that acts] and the registers. Then the integrators."""
    registers, equations = layout.registers, [each for each in draws.equations if each.half == half]
    slots = [(group, registers.slots[slot]) for group, slot in (layout.columns[column] for column in read)]
    ages = {(group, slot.signal): 0 for group, slot in slots} | {
        (group, slot.signal): slot.age for group, slot in slots
    }
    circuit = Circuit(
        layout.m,
        states_for(layout, equations, draws.late) + len(slots) + sum(ages.values()) + layout.m * registers.delay,
    )
    signals, following = with_the_plant(circuit, layout, equations, draws.late)
    commanded, nothing = np.vstack([signals[: layout.n], circuit.inputs]), 0 * signals[0]
    rows, summed = [], {}
    for group, slot in slots:
        place = int(layout.places[group][slot.signal])
        is_in_the_loop = place < len(commanded) and slot.kind is not Kind.CONSTANT
        rows.append(register(circuit, registers, slot, commanded[place] if is_in_the_loop else nothing, nothing))
        if slot.kind is Kind.INTEGRATOR:
            summed[int(rows[-1].argmax()) - layout.m] = place
    step = np.repeat(np.array(circuit.next)[None], len(draws), axis=0)
    step[:, : layout.n] = following
    parts = step, signals, np.reshape(rows, (len(rows), len(nothing)))
    step, signals, columns = (np.concatenate(circuit.split(part), axis=-1) for part in parts)
    return step, signals, columns, summed


def under(layout: Layout, draws: Draws, gain: Array, noise: Array | None = None) -> ClosedLoop:
    """Each draw's loop under a gain."""
    return realised(layout, draws, np.asarray(gain.any(axis=1)), noise).loop(gain)
