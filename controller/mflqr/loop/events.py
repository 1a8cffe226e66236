"""What goes into the loop, and what comes out of it."""

from dataclasses import dataclass
from typing import NamedTuple

from mflqr.episode.jobs import Job, Outcome
from mflqr.identify.transition import Transition
from mflqr.kernel.view import Gathered, View
from mflqr.loop.memory import Memory
from mflqr.planning.standing import Standing
from mflqr.supervision.findings import Journalled
from mflqr.supervision.messages import Message, Order
from mflqr.theory.model import Array
from mflqr_protocol import Frame


class Frames(NamedTuple):
    frames: list[Frame]
    more: bool = False  # newer frames are already waiting


@dataclass(frozen=True)
class Timer:
    """The time that the loop asked for has come."""


@dataclass(frozen=True)
class Conclude:
    """No more data will come, so a shadow run judges what it has."""

    again: bool = False  # even if no tick has come since the last episode


@dataclass(frozen=True)
class Shutdown:
    reason: str


# A Gathered is a tick from a log. It is given only while the loop is not busy.
Event = Frames | Gathered | Timer | Outcome | Journalled | Order | Conclude | Shutdown


class Send(NamedTuple):
    address: bytes
    payload: bytes


@dataclass(frozen=True)
class Checkpoint:
    """What is to be kept, should the process be killed."""

    memory: Memory


class Ticked(NamedTuple):
    """A finished tick."""

    gathered: Gathered  # as it was sent
    view: View  # as it was believed
    u: Array | None  # (N, m): the answer, in the plant's terms; None if it has let go. In shadow mode it is not sent
    policy: int
    waited: float  # seconds since its first frame
    transition: Transition | None = None  # the step that led to it

    @property
    def tick(self) -> int:
        return self.view.tick


Output = Send | Job | Checkpoint | Message | Ticked | Standing
