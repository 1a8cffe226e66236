"""What goes into the loop, and what comes out of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from mflqr.episode.jobs import Job, Outcome
from mflqr.kernel.view import Gathered, View
from mflqr.loop.memory import Memory
from mflqr.supervision.modes import Mode
from mflqr.theory.model import Array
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
class Order:
    """From an operator. `supervision.orders` lists them."""

    action: str
    arguments: Sequence[Any] = ()
    time: str = ""  # when it was given, by the wall clock


@dataclass(frozen=True)
class Conclude:
    """No more data will come, so a shadow run judges what it has."""

    again: bool = False  # even if no tick has come since the last episode


@dataclass(frozen=True)
class Shutdown:
    reason: str


# A Gathered is a tick from a log. It is given only while the supervisor is not busy.
Event = Frames | Gathered | Timer | Outcome | Journalled | Clear | Order | Conclude | Shutdown


class Send(NamedTuple):
    address: bytes
    payload: bytes


@dataclass(frozen=True)
class Entry:
    """A line for the journal. Its gain is not used until the loop is told that it is written."""

    line: dict[str, Any]


@dataclass(frozen=True)
class Checkpoint:
    """What is to be kept, should the process be killed."""

    memory: Memory

    @classmethod
    def of(cls, memory: Memory) -> "Checkpoint":
        return cls(replace(memory))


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


@dataclass(frozen=True)
class Answer:
    """To an order."""

    ok: bool
    text: str


class Ticked(NamedTuple):
    """A finished tick."""

    gathered: Gathered  # as it was sent
    view: View  # as it was believed
    u: Array | None  # (N, m): the answer, in the plant's terms; None if it has let go. In shadow mode it is not sent
    policy: int
    waited: float  # seconds since its first frame

    @property
    def tick(self) -> int:
        return self.view.tick


Output = Send | Job | Entry | Checkpoint | ModeChange | Notice | Answer | Ticked
