"""What a driver gives the bridge. A driver only speaks its device's language; `guard` decides what is written.

Values are keyed by the names in `[fleet]`, and are in its units.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf
from typing import Any

from mflqr.errors import ProblemError
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array
from mflqr_protocol.link import Tell

Values = dict[str, float]
Settings = dict[str, Any]  # a device's own, as JSON can hold them

# Of the watchdog's time, for which one device may keep the others of its channel waiting. Three that fall silent
# together then still leave the watchdog its time.
FAIR_SHARE = 1 / 6


class DeviceError(Exception):
    """The text is written for the operator."""


class Refused(DeviceError):
    """The device has answered, and will not do it. `code` is its protocol's reason, if there is one."""

    def __init__(self, text: str, code: int | None = None) -> None:
        super().__init__(text)
        self.code = code


class NotYet(DeviceError):
    """It may work in a moment, and nothing is wrong so far."""


class Silent(DeviceError):
    """No answer came, and the wait for one has held up the channel."""


class Receipt(Enum):
    """What is known of the last thing that was sent to a device."""

    NONE = auto()
    HEARD = auto()  # the device has been heard since. Its protocol can tell no more
    CONFIRMED = auto()  # the device has acknowledged it, or shows it


class Sensor(ABC):
    @abstractmethod
    async def read(self) -> Values:
        """Every state and disturbance, and each input that the device shows."""


class Actuator(ABC):
    rest: Values | None = None  # what is safe on silence, if the user has named nothing
    can_hand_back = True
    shows_inputs_late = False  # if so, the value that was written counts, and not the one that is read
    is_contested = False  # someone else has been heard to command the device

    @property
    def refresh(self) -> float:
        """The seconds after which the last value must be written again, as for the device's timer."""
        return inf

    @property
    def why_unconfirmed(self) -> str:
        """Empty, unless no receipt for the last thing that was sent can be CONFIRMED."""
        return ""

    @abstractmethod
    async def settings(self) -> Settings:
        """All that `write` may change, as it is in force now. What may not be in force is left out."""

    @abstractmethod
    async def rounded(self, inputs: Values) -> Values:
        """The inputs as the device would take them."""

    @abstractmethod
    async def write(self, inputs: Values) -> None:
        """Switches and timers are written only if the device does not show them already."""

    @abstractmethod
    async def hand_back(self, found: Settings) -> None:
        """Restore these settings. It may be a new process that does so."""

    def receipt(self) -> Receipt:
        """For the last `write` or `hand_back`. Where each request is acknowledged, those raise an error otherwise."""
        return Receipt.CONFIRMED

    def in_force(self) -> Values | None:
        """The inputs that the last reading showed as set; none if it follows none. None if it cannot show them."""
        return None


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
    watchdog: float  # seconds
    write_interval: float  # seconds between writes: the period, or the user's limit
    safe: Array | None  # the safe inputs of the agents from this group's first on
    tell: Tell
    closing: AsyncExitStack  # takes what must be closed at the end
    ending: asyncio.Event = field(default_factory=asyncio.Event)  # once it is set, devices are only handed back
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
