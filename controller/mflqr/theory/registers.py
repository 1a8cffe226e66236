"""What a law can act on. A gain has these columns, for each class:

    [ x − r | z | f − r | inputs on their way | r | d | 1 | averages of v | v(t − 1) | … | v(t − history) ]
       F      └───────────── G ─────────────┘  F_r F_d offset └──────────────────── H ────────────────────┘

x is the state and r its setpoint. The integrators z sum up x − r for the held states, and f is the filtered x from
which a PID takes its derivative. d are the measured disturbances, and v = [x; u; d] holds the input that acted. All
that is not measured from r is measured from the setpoints of the problem file.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from mflqr.theory.classes import blocks_of
from mflqr.theory.model import Array

# Of the moving averages a⁺ = pole · a + (1 − pole) · v. They remember about 4 and 20 ticks.
AVERAGE_POLES = (0.75, 0.95)
DEFAULT_HOLD_TICKS = 50.0
AUTO_HISTORY = 12  # ticks: the longest lag of a model, and a delay that was not declared
MOST_DEAD_TIME = 50  # ticks that can be found in the data. A law then needs so many more of its past inputs


class Kind(IntEnum):
    SAMPLE = 0
    INTEGRATOR = 1
    AVERAGE = 2
    SETPOINT = 3
    CONSTANT = 4
    FILTER = 5


class Slot(NamedTuple):
    """One number that a law, or a model, keeps for an agent."""

    kind: Kind
    signal: int = 0  # its place in v
    age: int = 0  # in ticks; an input's counts from its command. For an average, the number of its pole


@dataclass(frozen=True)
class Registers:
    n: int
    m: int
    delay: int = 0  # ticks from an input's state to the state from which it acts
    held: tuple[int, ...] = ()  # states with an integrator: z⁺ = z + (x − r) / hold_ticks
    hold_ticks: float = DEFAULT_HOLD_TICKS
    disturbances: int = 0
    history: int = 0  # past ticks that the law may use
    averaged: bool = False  # it may use the moving averages too
    filtered: tuple[int, ...] = ()  # states with a filter for their derivative: see `theory.pid`
    filter_ticks: float = 0.0  # its time constant
    finds_dead_time: bool = False  # the fleet is small enough for a search, and for the long history that it calls for

    @cached_property
    def signals(self) -> int:
        return self.n + self.m + self.disturbances

    @cached_property
    def has_offset(self) -> bool:
        """A law on the state alone has no constant term, so that F and F̄ are all of it."""
        return bool(self.history or self.disturbances)

    def with_history(self, history: int | Literal["auto"]) -> "Registers":
        if history == "auto":
            longest = AUTO_HISTORY + MOST_DEAD_TIME * self.finds_dead_time
            return replace(self, history=max(longest, self.history), averaged=True)
        return replace(self, history=history, averaged=False)

    def refitted(self, K: Array) -> Array:
        """A gain with a shorter or a longer history, for these columns. Those that are added are zero."""
        blocks = blocks_of(K, self.m)[..., : self.width]
        return np.pad(blocks, [(0, 0)] * 4 + [(0, self.width - blocks.shape[-1])]).reshape(2, K.shape[-2], -1)

    def tap(self, signal: int, lag: int) -> Slot:
        """The slot of a signal of v, so many ticks ago."""
        return Slot(Kind.SAMPLE, signal, lag + self.delay * self.is_input(signal))

    def recursion(self, slot: Slot) -> tuple[float, float]:
        """An integrator, a filter or an average moves as s⁺ = pole · s + rate · signal. Returns those two."""
        if slot.kind is Kind.INTEGRATOR:
            return 1.0, 1 / self.hold_ticks
        pole = self.filter_pole if slot.kind is Kind.FILTER else AVERAGE_POLES[slot.age]
        return pole, 1 - pole

    def is_input(self, signal: int) -> bool:
        return self.n <= signal < self.n + self.m

    @cached_property
    def parts(self) -> dict[str, list[Slot]]:
        """The columns in their order, under the names that the journal gives them."""
        states = range(self.n)
        inputs = range(self.n, self.n + self.m)
        every = range(self.signals)
        integrators = [Slot(Kind.INTEGRATOR, state) for state in self.held]
        filters = [Slot(Kind.FILTER, state) for state in self.filtered]
        on_their_way = [Slot(Kind.SAMPLE, j, age) for age in range(1, self.delay + 1) for j in inputs]
        poles = range(len(AVERAGE_POLES) if self.history else 0)
        averages = [Slot(Kind.AVERAGE, j, pole) for pole in poles for j in every]
        return {
            "F": [Slot(Kind.SAMPLE, state) for state in states],
            "G": integrators + filters + on_their_way,
            "F_r": [Slot(Kind.SETPOINT, state) for state in states],
            "F_d": [Slot(Kind.SAMPLE, j) for j in every[self.n + self.m :]],
            "offset": [Slot(Kind.CONSTANT)],
            "H": averages + [self.tap(j, lag) for lag in range(1, self.history + 1) for j in every],
        }

    @cached_property
    def slots(self) -> list[Slot]:
        return [slot for part in self.parts.values() for slot in part]

    @cached_property
    def width(self) -> int:
        return len(self.slots)

    @cached_property
    def columns(self) -> dict[str, slice]:
        found = {}
        first = 0
        for name, part in self.parts.items():
            found[name] = slice(first, first + len(part))
            first += len(part)
        return found

    @cached_property
    def integrators(self) -> slice:
        return slice(self.n, self.n + len(self.held))

    @cached_property
    def filters(self) -> slice:
        return slice(self.integrators.stop, self.integrators.stop + len(self.filtered))

    @cached_property
    def filter_pole(self) -> float:
        return self.filter_ticks / (1 + self.filter_ticks)

    @cached_property
    def usable(self) -> frozenset[Slot]:
        """The slots on which a new gain may feed back."""
        return frozenset(slot for slot in self.slots if self.averaged or slot.kind is not Kind.AVERAGE)
