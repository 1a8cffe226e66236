"""Where each signal of the fleet stands in a model, and what a law reads of them. All is in working units.

A fleet is two loops: that of the agents' deviations from their class's mean, and that of the class means. They are the
two halves of every pair, and a lone agent has only the second. Both have the signals

    [ x | u | d | r | 1 ],

with those of each class in turn. A state that all agents share appears once, and has no deviation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mflqr.theory.classes import blocks_of
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, Mask, Numbers
from mflqr.theory.registers import Kind, Registers
from mflqr.theory.statespace import StateSpace
from mflqr.theory.units import Units

LOOP_NAMES = {DEVIATION: "deviation", MEAN: "mean"}


@dataclass(frozen=True, eq=False)
class Layout:
    registers: Registers
    sizes: tuple[int, ...]  # agents in each class. 0 leaves the class out
    shared: tuple[int, ...]
    stores: tuple[int, ...]  # states that only accumulate
    units: Units
    known: Known  # for one agent

    @cached_property
    def space(self) -> StateSpace:
        """Of [x; u] alone, which gives the fleet's weights and noise."""
        return StateSpace(Registers(self.registers.n, self.registers.m), self.sizes, self.shared)

    @cached_property
    def groups(self) -> list[int]:
        return sorted(self.space.groups)

    @property
    def largest(self) -> int:
        return self.space.groups[0]

    @cached_property
    def halves(self) -> list[int]:
        return [DEVIATION, MEAN] if max(self.sizes) > 1 else [MEAN]

    @property
    def n(self) -> int:
        return self.space.size

    @property
    def m(self) -> int:
        return len(self.groups) * self.registers.m

    @cached_property
    def inputs(self) -> slice:
        return slice(self.n, self.n + self.m)

    @cached_property
    def setpoints(self) -> slice:
        first = self.inputs.stop + len(self.groups) * self.registers.disturbances
        return slice(first, first + self.n)

    @property
    def one(self) -> int:
        return int(self.setpoints.stop)

    @cached_property
    def places(self) -> dict[int, Numbers]:
        """For each class, where its [x u d r] stand among the signals."""
        registers, found = self.registers, {}
        for rank, group in enumerate(self.groups):
            x = np.array([self.space.states[self.space.key(group, slot)] for slot in registers.parts["F"]])
            u = self.n + rank * registers.m + np.arange(registers.m)
            d = self.inputs.stop + rank * registers.disturbances + np.arange(registers.disturbances)
            found[group] = np.concatenate([x, u, d, self.setpoints.start + x])
        return found

    def inputs_of(self, group: int) -> Numbers:
        """Their places."""
        return self.places[group][self.registers.n :][: self.registers.m]

    def states_of(self, group: int, half: int) -> list[int]:
        """Those of an agent's states that have an equation in this class and half."""
        has_the_shared = half == MEAN and group == self.largest
        states = [state for state in range(self.registers.n) if has_the_shared or state not in self.shared]
        return states if half == MEAN or self.sizes[group] > 1 else []

    @cached_property
    def signal_sizes(self) -> Array:
        """The working unit of each signal, in the plant's."""
        sizes = np.ones(self.one + 1)
        for places in self.places.values():
            sizes[places] = np.append(self.units.sizes, self.units.sizes[: self.registers.n])
        return sizes

    @cached_property
    def weights(self) -> Array:
        """The pair, on [x − r; u]."""
        return self.space.weights(self.known)

    # Laws. A gain has the rows of the classes that take part, and the columns of those classes' registers.

    @cached_property
    def columns(self) -> list[tuple[int, int]]:
        """The class and the slot of each column of a gain."""
        return [(group, slot) for group in self.groups for slot in range(self.registers.width)]

    @cached_property
    def acts(self) -> Mask:
        """The entries of a gain that have any effect. A shared state is read in the first class's columns."""
        registers = self.registers
        owners = np.repeat(self.groups, registers.width)
        readers = np.repeat(self.groups, registers.m)[:, None]
        is_constant = np.tile([slot.kind is Kind.CONSTANT for slot in registers.slots], len(self.groups))
        is_shared = np.tile([slot.signal in self.shared for slot in registers.slots], len(self.groups)) & ~is_constant
        of_the_deviation = (readers == owners) & (np.array(self.sizes)[readers] > 1) & ~is_shared & ~is_constant
        return np.stack([of_the_deviation, np.ones(of_the_deviation.shape, dtype=bool)])

    def working(self, K: Array) -> Array:
        """A law for all classes, in the plant's units, as a gain."""
        blocks = blocks_of(K, self.registers.m)[:, self.groups][:, :, :, self.groups]
        return np.asarray(blocks.reshape(self.acts.shape) * self._scale * self.acts)

    def for_the_plant(self, gain: Array, in_use: Array) -> Array:
        """Classes that are left out keep the law in use. A class of one agent gets F = F̂: its whole law."""
        K = in_use.copy()
        blocks, new = (blocks_of(each, self.registers.m) for each in (K, gain / self._scale))
        for row, group in enumerate(self.groups):
            blocks[:, group] = 0.0
            for column, other in enumerate(self.groups):
                blocks[:, group, :, other] = new[:, row, :, column]
            if self.sizes[group] == 1:
                blocks[DEVIATION, group, :, group] = blocks[MEAN, group, :, group]
        return K

    @cached_property
    def _scale(self) -> Array:
        sizes, registers = self.units.sizes, self.registers
        columns = [1.0 if slot.kind is Kind.CONSTANT else sizes[slot.signal] for slot in registers.slots]
        of_inputs = np.tile(sizes[registers.n :][: registers.m], len(self.groups))
        return np.asarray(np.tile(columns, len(self.groups)) / of_inputs[:, None])
