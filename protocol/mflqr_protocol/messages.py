"""The messages of protocol version 1. docs/reference/protocol.md is their reference."""

from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

VERSION = 1

Rows = NDArray[np.floating[Any]]


class Form(Enum):
    """How a message is written. An answer takes the form of the state that it answers."""

    ARRAYS = "arrays"  # MessagePack; rows are arrays of numbers
    PACKED = "packed"  # MessagePack; rows are one bin of little-endian float64
    JSON = "json"  # on MQTT only


class Via(IntEnum):
    """How a frame came. Recordings hold these numbers."""

    SOCKET = 0
    TOPIC = 1
    RETAINED = 2  # kept by a broker from some earlier time


class Frame(NamedTuple):
    """One undecoded message, and the address on its link that an answer goes to."""

    address: bytes
    payload: bytes
    via: Via = Via.SOCKET


class State(NamedTuple):
    """The states of a block of consecutive agents, and the input that led to them."""

    run: str
    tick: int
    first: int
    x: Rows
    u: Rows | None = None
    form: Form = Form.PACKED
    r: Rows | None = None  # each agent's setpoints from this tick on
    d: Rows | None = None  # its measured disturbances at this tick
    lets_go: bool = False  # the sender takes its fallback for each agent that an input's `driven` leaves out

    @property
    def agents(self) -> int:
        return len(self.x)


class Input(NamedTuple):
    """The answer to a state. `policy` is the number of the gain in the journal."""

    run: str
    tick: int
    first: int
    u: Rows
    policy: int
    form: Form = Form.PACKED
    driven: NDArray[np.bool_] | None = None  # for each agent, whether its row is to be applied; None is all


@dataclass(frozen=True, slots=True)
class Stop:
    """The controller has let go, and the plant takes its own fallback."""

    reason: str
    form: Form = Form.ARRAYS


@dataclass(frozen=True, slots=True)
class Error:
    """Why a frame was refused."""

    reason: str
    form: Form = Form.ARRAYS


@dataclass(frozen=True, slots=True)
class Hello:
    """A sender with no clock of its own asks for ticks."""

    first: int
    form: Form = Form.ARRAYS


@dataclass(frozen=True, slots=True)
class Tick:
    """The controller asks for the state of this moment, under this number."""

    tick: int
    form: Form = Form.ARRAYS


@dataclass(frozen=True, slots=True)
class Plan:
    """Limits on the fleet's total, targets, prices and forecasts. The controller checks the rows."""

    columns: dict[str, Any]  # by the names in PLAN_COLUMNS: a list with a row for each tick, or one number
    tick: int | None = None  # that of the first row; None is the next
    form: Form = Form.ARRAYS


PLAN_COLUMNS = ("total_min", "total_max", "total_target", "price", "d")

Message = State | Input | Stop | Error | Hello | Tick | Plan


def block_address(first: int) -> bytes:
    """The address by which a topic, or a plant's link, knows the sender whose block starts at agent `first`."""
    return b"%d" % first
