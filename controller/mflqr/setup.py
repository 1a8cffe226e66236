"""All that the controller is told. The drift is not here, so nothing below can see it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from mflqr.learning.settings import Learning
from mflqr.safety.settings import Safety
from mflqr.theory.classes import Classes
from mflqr.theory.model import Array, Known
from mflqr.theory.registers import Registers
from mflqr_protocol import Codec

Clock = Literal["lockstep", "realtime", "controller"]

DEFAULT_PATIENCE = 10  # ticks


@dataclass(frozen=True, eq=False)
class Signals:
    """The names, units and setpoints of an agent's states, its inputs, or its measured disturbances."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    setpoints: Array
    ratings: Array | None = None  # (agents, signals): the size of one unit of the law, for each agent

    @cached_property
    def _offset(self) -> bool:
        return bool(self.setpoints.any())

    def sizes(self, agents: int) -> Array:
        return np.ones((agents, len(self.names))) if self.ratings is None else self.ratings

    def from_plant(self, rows: Array, agents: slice = slice(None)) -> Array:
        """These agents' rows, measured from the setpoints and in shares of the ratings."""
        rows = rows - self.setpoints if self._offset else rows
        return rows if self.ratings is None else rows / self.ratings[agents]

    def to_plant(self, rows: Array) -> Array:
        rows = rows if self.ratings is None else rows * self.ratings
        return rows + self.setpoints if self._offset else rows


@dataclass(frozen=True)
class Timing:
    clock: Clock = "lockstep"
    period: float = 0.0  # seconds; unused in lockstep
    deadline: float = 0.0  # seconds that a tick waits for missing agents
    patience: int = DEFAULT_PATIENCE  # ticks for which a missing agent is predicted
    quorum: int = 1  # the fewest agents with which the controller drives

    @cached_property
    def lockstep(self) -> bool:
        return self.clock == "lockstep"


@dataclass(frozen=True, eq=False)
class Setup:
    known: Known
    states: Signals
    inputs: Signals
    disturbances: Signals
    registers: Registers
    start: Array  # a gain pair for one class, with a column for each of the registers
    timing: Timing = field(default_factory=Timing)
    learning: Learning = field(default_factory=Learning)
    safety: Safety = field(default_factory=Safety)
    classes: Classes = field(default_factory=Classes)  # as they are declared
    declares_classes: bool = False
    shared: tuple[int, ...] = ()  # states that are the same for all agents
    stores: tuple[int, ...] = ()  # states that only accumulate: their column of the drift is that of I
    shadow: bool = False  # another controller drives
    approve: bool = False  # each candidate waits for an operator

    @cached_property
    def agents(self) -> int:
        if self.known.agents is None:
            raise ValueError("a running fleet has a finite number of agents")
        return self.known.agents

    @property
    def signals(self) -> tuple[Signals, Signals, Signals]:
        return self.states, self.inputs, self.disturbances

    @property
    def nominal(self) -> Array:
        """The setpoints of [x; u]."""
        return np.concatenate([self.states.setpoints, self.inputs.setpoints])

    @cached_property
    def codec(self) -> Codec:
        return Codec(self.known.n, self.known.m, self.agents, self.registers.disturbances)
