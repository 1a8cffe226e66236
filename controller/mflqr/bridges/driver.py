"""What a driver gives the bridge. A driver only speaks its device's language; `guard` decides what is written.

Values are keyed by the names in `[fleet]`, and are in its units.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from math import inf
from typing import Any

from mflqr.errors import ProblemError
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array
from mflqr_protocol.link import Tell

Values = dict[str, float]
Settings = dict[str, Any]  # a device's own, as JSON can hold them


class DeviceError(Exception):
    """The text is written for the operator."""


class Refused(DeviceError):
    """The device has answered, and will not do it."""


class NotYet(DeviceError):
    """It may work in a moment, and nothing is wrong so far."""


class Sensor(ABC):
    @abstractmethod
    async def read(self) -> Values:
        """Every state and disturbance, and each input that the device shows."""


class Actuator(ABC):
    rest: Values | None = None  # what is safe on silence, if the user has named nothing
    refresh = inf  # seconds after which a value must be written again, for it to hold
    can_hand_back = True
    shows_inputs_late = False  # if so, the value that was written counts, and not the one that is read

    @abstractmethod
    async def settings(self) -> Settings:
        """All that `write` may change, as it stands now."""

    @abstractmethod
    async def write(self, inputs: Values) -> Values:
        """Returns them as they were sent, after rounding."""

    @abstractmethod
    async def hand_back(self, found: Settings) -> None:
        """Restore these settings. It may be a new process that does so."""


@dataclass(frozen=True)
class Device:
    name: str  # the same on each start, since settings are kept under it
    channel: Hashable  # devices on one channel are read in turn, and channels side by side
    sensor: Sensor
    actuator: Actuator | None  # None in shadow mode


@dataclass(frozen=True)
class Site:
    """What a driver is told."""

    problem: Problem
    shadow: bool
    timeout: float  # seconds for a device's answer
    write_interval: float  # seconds between writes: the period, or the user's limit
    safe: Array | None  # the safe inputs of the agents from this group's first on
    tell: Tell
    closing: AsyncExitStack  # takes what must be closed at the end
    shared: dict[Hashable, Any] = field(default_factory=dict)  # connections, by their address

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.problem.setup.inputs.names

    @property
    def measured(self) -> tuple[str, ...]:
        return (*self.problem.setup.states.names, *self.problem.setup.disturbances.names)

    def check_names(self, key: str, given: Collection[str], needed: Collection[str]) -> None:
        known = (*self.measured, *self.inputs)
        for name in given:
            if name not in known:
                raise ProblemError(f"{key} names {name!r}, and the signals in [fleet] are {', '.join(known)}")
        if missing := [name for name in needed if name not in given]:
            raise ProblemError(f"{key} lacks {', '.join(missing)}")
