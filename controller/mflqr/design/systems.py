"""The plant, the law and their closed loop as ordinary state-space systems, in the plant's units.

Each has a half for the deviations and one for the mean. With classes, x and u hold those of each class in turn.
"""

from typing import NamedTuple

import numpy as np

from mflqr.design.perturbed import Opened
from mflqr.design.response import measured_states, with_what_they_read
from mflqr.learning.posterior import Posterior
from mflqr.theory.model import Array
from mflqr.theory.statespace import ForcedModel


class System(NamedTuple):
    """state⁺ = A state + B input, and output = C state + D input. Each is (..., 2, rows, columns)."""

    A: Array
    B: Array
    C: Array
    D: Array

    def step_response(self, ticks: int) -> Array:
        """To a unit step of each input, as (ticks, 2, outputs, inputs)."""
        state = np.zeros(self.B.shape)
        outputs = []
        for _ in range(ticks):
            outputs.append(self.C @ state + self.D)
            state = self.A @ state + self.B
        return np.array(outputs)


def input_units(posterior: Posterior) -> Array:
    """The size of a working unit of each input of each class."""
    registers = posterior.registers
    return np.tile(posterior.main.units.sizes[registers.n :][: registers.m], len(posterior.space.groups))


def plant_system(posterior: Posterior, plants: ForcedModel) -> System:
    """From the commanded input to x, without the registers that only a law reads."""
    A, B = np.split(plants.drift, [posterior.space.size], axis=-1)
    C = _to_states(posterior)
    kept = with_what_they_read(np.asarray(C.any(axis=0)), A)
    C = np.broadcast_to(C[:, kept], (*A.shape[:-2], len(C), kept.sum()))
    return System(A[..., kept, :][..., kept], B[..., kept, :] / input_units(posterior), C, 0 * C @ B[..., kept, :])


def law_system(posterior: Posterior, gain: Array) -> System:
    """Its feedback, from x to u. Note the sign: the loop at the plant's input is L = −law · plant."""
    K = posterior.feedback(gain)
    A, B = np.split(posterior.plant.drift, [posterior.space.size], axis=-1)
    closed = A + B @ K
    is_measured = np.isin(np.arange(posterior.space.size), measured_states(posterior.space))
    kept = with_what_they_read(np.asarray(K.any(axis=(0, 1))), closed * ~is_measured[:, None]) & ~is_measured
    from_states = np.linalg.pinv(_to_states(posterior))
    to_inputs = input_units(posterior)[:, None] * K
    return System(
        closed[:, kept][..., kept], closed[:, kept] @ from_states, to_inputs[..., kept], to_inputs @ from_states
    )


def load_to_state(posterior: Posterior, gain: Array) -> System:
    """The closed loop, from a disturbance at the plant's input to x."""
    opened = Opened.of(posterior.space, posterior.driven(posterior.under(posterior.plant, gain))[0])
    B = opened.at_the_plant
    A = opened.plants.loop(gain).a + B @ gain @ opened.plants.sees
    C = np.stack([_to_states(posterior) @ opened.plants.sees[: posterior.space.size]] * 2)
    return System(A, B / input_units(posterior), C, 0 * C @ B)


def setpoint_to_state(posterior: Posterior, gain: Array) -> System:
    """The closed loop, from the setpoints of all classes together to x."""
    space = posterior.space
    plant = posterior.under(posterior.plant, gain)
    units = posterior.main.units.sizes[: space.registers.n]
    forces = space.common_setpoints / units
    errors = space.common_states / units
    A = posterior.loop(gain).a
    B = (plant.forcing + plant.drift[..., space.size :] @ gain[..., space.size :]) @ forces + errors - A @ errors
    C = np.stack([_to_states(posterior)] * 2)
    return System(A, B, C, 0 * C @ B)


def _to_states(posterior: Posterior) -> Array:
    space = posterior.space
    units = posterior.main.units.sizes[: space.registers.n, None]
    return np.vstack(
        [units * space.picker(k, space.registers.parts["F"])[:, : space.size] for k in sorted(space.groups)]
    )
