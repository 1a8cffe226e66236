"""A plant, a law and their closed loop as ordinary state-space systems, in the plant's units.

With classes, x and u hold those of each class in turn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mflqr.design.filters import Circuit, register
from mflqr.design.realisation import states_for, with_the_plant
from mflqr.identify.belief import Draws
from mflqr.identify.layout import Layout
from mflqr.theory.model import Array
from mflqr.theory.registers import Kind


class System(NamedTuple):
    """state⁺ = A state + B input, and output = C state + D input."""

    A: Array
    B: Array
    C: Array
    D: Array

    def step_response(self, ticks: int) -> Array:
        """To a unit step of each input, as (ticks, outputs, inputs)."""
        state = np.zeros(self.B.shape)
        outputs = []
        for _ in range(ticks):
            outputs.append(self.C @ state + self.D)
            state = self.A @ state + self.B
        return np.array(outputs)


def plant_systems(layout: Layout, draws: Sequence[Draws], half: int) -> list[System]:
    """From the commanded input to x, one for each draw. Unused states fill them up to one order."""
    x, steps = _states(layout), []
    for each in draws:
        equations = [equation for equation in each.equations if equation.half == half]
        circuit = Circuit(layout.m, states_for(layout, equations, each.late))
        for following in with_the_plant(circuit, layout, equations, each.late)[1]:
            steps.append(circuit.split(np.vstack([following, *circuit.next[layout.n :]])))
    order, sizes = max(len(A) for A, _ in steps), layout.signal_sizes
    C = np.eye(order)[x] * sizes[x, None]
    padded = ((np.pad(A, (0, order - len(A))), np.pad(B, [(0, order - len(B)), (0, 0)])) for A, B in steps)
    return [System(A, B / sizes[layout.inputs], C, np.zeros((len(x), layout.m))) for A, B in padded]


def law_system(layout: Layout, gain: Array, half: int) -> System:
    """From [x; r] to u. Note the sign: the loop at the plant's input is L = −law · plant."""
    registers, x = layout.registers, _states(layout)
    read = np.flatnonzero(gain[half].any(axis=0))
    circuit = Circuit(2 * len(x) + layout.m, len(layout.columns))
    own, setpoints, u = np.split(circuit.inputs, [len(x), 2 * len(x)])
    total: Array = np.zeros(u.shape)
    for column in read:
        group, number = layout.columns[column]
        slot, rank, nothing = registers.slots[number], layout.groups.index(group), 0 * u[0]
        signals = [*own[rank * registers.n :][: registers.n], *u[rank * registers.m :][: registers.m]]
        signal = signals[slot.signal] if slot.signal < len(signals) and slot.kind is not Kind.CONSTANT else nothing
        setpoint = setpoints[rank * registers.n + slot.signal % registers.n]
        total += np.outer(gain[half, :, column], register(circuit, registers, slot, signal, setpoint))
    (A, B), (C, D) = circuit.split(np.reshape(circuit.next, (-1, total.shape[1]))), circuit.split(total)
    (B, own_past), D = np.split(B, [2 * len(x)], axis=1), D[:, : 2 * len(x)]
    given, made = np.tile(layout.signal_sizes[x], 2), layout.signal_sizes[layout.inputs, None]
    return System(A + own_past @ C, (B + own_past @ D) / given, made * C, made * D / given)


def closed_system(plant: System, law: System) -> System:
    """From [r; a load at the plant's input] to x."""
    n = len(plant.C)
    on_x, on_r = (np.split(M, [n], axis=1) for M in (law.B, law.D))
    A = np.block([[plant.A + plant.B @ on_r[0] @ plant.C, plant.B @ law.C], [on_x[0] @ plant.C, law.A]])
    B = np.block([[plant.B @ on_r[1], plant.B], [on_x[1], np.zeros((len(law.A), plant.B.shape[1]))]])
    return System(A, B, np.pad(plant.C, [(0, 0), (0, len(law.A))]), np.zeros((n, B.shape[1])))


def _states(layout: Layout) -> np.ndarray:
    return np.concatenate([layout.places[group][: layout.registers.n] for group in layout.groups])
