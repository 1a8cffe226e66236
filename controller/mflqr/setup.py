"""All that the controller is told. The drift is not here, so nothing below can see it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from mflqr.learning.settings import Learning
from mflqr.safety.settings import Safety
from mflqr.theory.model import Array, Known
from mflqr.theory.registers import Registers
from mflqr_protocol import Codec

Clock = Literal["lockstep", "realtime", "controller"]

DEFAULT_PATIENCE = 10  # ticks


@dataclass(frozen=True, eq=False)
class Signals:
    """The names, units and setpoints of an agent's states, or of its inputs."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    setpoints: Array

    @cached_property
    def _offset(self) -> bool:
        return bool(self.setpoints.any())

    def from_plant(self, rows: Array) -> Array:
        """The rows, measured from the setpoints."""
        return rows - self.setpoints if self._offset else rows

    def to_plant(self, rows: Array) -> Array:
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
    start: Array  # a gain pair, with a column for each state and register
    timing: Timing = field(default_factory=Timing)
    learning: Learning = field(default_factory=Learning)
    safety: Safety = field(default_factory=Safety)
    registers: Registers = field(default_factory=Registers)
    shared: tuple[int, ...] = ()  # states that are the same for all agents
    stores: tuple[int, ...] = ()  # states that only accumulate: their column of the drift is that of I
    shadow: bool = False  # another controller drives

    @cached_property
    def agents(self) -> int:
        if self.known.agents is None:
            raise ValueError("a running fleet has a finite number of agents")
        return self.known.agents

    @cached_property
    def codec(self) -> Codec:
        return Codec(self.known.n, self.known.m, self.agents)
