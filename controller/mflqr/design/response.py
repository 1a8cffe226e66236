"""The loop at the plant's input, over frequency.

With the plant x = G(z) u and the law u = C(z) x, which has its registers inside it,

    L = −C G,        S = (I + L)⁻¹,        T = I − S.

The minus sign makes L the loop of a textbook's negative feedback. It is the loop of the drift: noise that grows with
the state has no part in it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import Array, Mask, Numbers
from mflqr.theory.registers import Kind
from mflqr.theory.statespace import ForcedModel, StateSpace

LOWEST = 1e-7  # radians a tick. It stands in for zero, at which an integrator has no response
SHARP = 0.8  # a pole that is larger makes a peak that the even grid could miss


@dataclass(frozen=True, eq=False)
class Loops:
    """One gain on a batch of plants, or on one, in working units."""

    space: StateSpace
    plants: ForcedModel
    gain: Array

    @cached_property
    def measured(self) -> Numbers:
        """The places of x among the states. All others are registers, which are the same for all plants."""
        return measured_states(self.space)

    @cached_property
    def closed(self) -> ClosedLoop:
        return ClosedLoop.of(self.plants.without_noise(), self.gain)

    def frequencies(self, count: int) -> Array:
        """In radians a tick: so many spread evenly, half as many below those, and some at each sharp pole."""
        poles = np.linalg.eigvals(self.closed.a).ravel()
        poles = poles[(np.abs(poles) > SHARP) & (poles.imag > 0)]
        at_poles = np.angle(poles)[:, None] + (1 - np.abs(poles))[:, None] * np.array([-1, -0.4, 0, 0.4, 1])
        even = np.linspace(0, np.pi, max(count, 4 * self.space.registers.delay) + 1)[4:]
        slow = np.geomspace(1e-4, even[0], count // 2, endpoint=False)
        return np.unique(np.clip(np.concatenate([[LOWEST], slow, even, at_poles.ravel()]), LOWEST, np.pi))

    def open(self, frequencies: Array) -> Array:
        """L, as (..., 2, frequencies, inputs, inputs)."""
        size = self.space.size
        z = np.exp(1j * frequencies)[:, None, None]
        x = self.measured
        registers = np.setdiff1d(np.arange(size), x)
        given = np.concatenate([x, size + np.arange(self.plants.m)])  # [x; u]

        # Each register is a filter of x and u. That leaves the plant and the law as equations in those two alone.
        moves = self.plants.drift.reshape(-1, 2, 1, *self.plants.drift.shape[-2:])[0][..., registers, :]
        filters = np.linalg.solve(z * np.eye(len(registers)) - moves[..., registers], moves[..., given] + 0j)
        rows = self.plants.drift[..., None, x, :]
        plant = rows[..., given] + rows[..., registers] @ filters
        law = self.gain[:, None, :, registers] @ filters
        law[..., : len(x)] += self.gain[:, None, :, x]

        G = np.linalg.solve(z * np.eye(len(x)) - plant[..., : len(x)], plant[..., len(x) :])
        C = np.linalg.solve(np.eye(self.plants.m) - law[..., len(x) :], law[..., : len(x)])
        return np.asarray(-C @ G)

    def sensitivity(self, frequencies: Array) -> Array:
        return np.linalg.inv(np.eye(self.plants.m) + self.open(frequencies))


def measured_states(space: StateSpace) -> Numbers:
    return space.places(lambda slot: slot.kind is Kind.SAMPLE and slot.signal < space.registers.n and not slot.age)


def with_what_they_read(states: Mask, A: Array) -> Mask:
    """These states, and all that act on them under any A of a batch."""
    reads = np.asarray(A.reshape(-1, *A.shape[-2:]).any(axis=0))
    while (more := reads[states].any(axis=0) & ~states).any():
        states = states | more
    return states
