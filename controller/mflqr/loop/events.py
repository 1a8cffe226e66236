"""What goes into the loop, and what comes out of it."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from mflqr.loop.learner import Job, Outcome
from mflqr.safety.modes import Mode
from mflqr.theory.model import Array, Mask
from mflqr_protocol import Frame


class Frames(NamedTuple):
    frames: list[Frame]
    more: bool = False  # newer frames are already waiting


@dataclass(frozen=True)
class Timer:
    """The time that the loop asked for has come."""


@dataclass(frozen=True)
class Journalled:
    """The oldest entry that was still to be written is on disk, or could not be put there."""

    written: bool = True


@dataclass(frozen=True)
class Clear:
    """An operator clears a latched stop."""


@dataclass(frozen=True)
class Shutdown:
    reason: str


Event = Frames | Timer | Outcome | Journalled | Clear | Shutdown


class Send(NamedTuple):
    address: bytes
    payload: bytes


@dataclass(frozen=True)
class Entry:
    """A line for the journal. Its gain is not used until the loop is told that it is written."""

    line: dict[str, Any]


@dataclass(frozen=True)
class ModeChange:
    tick: int
    before: Mode
    mode: Mode
    reason: str


@dataclass(frozen=True)
class Notice:
    level: Literal["info", "warning"]
    text: str


class Ticked(NamedTuple):
    """A finished tick, measured from the setpoints."""

    tick: int
    x: Array  # (N, n), predicted where not fresh
    u: Array  # (N, m)
    fresh: Mask
    policy: int


Output = Send | Job | Entry | ModeChange | Notice | Ticked
