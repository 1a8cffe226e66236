"""What goes into the loop, and what comes out of it."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from mflqr.loop.assembly import Gathered
from mflqr.loop.learner import Job, Outcome
from mflqr.loop.roster import View
from mflqr.safety.modes import Mode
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
    """A finished tick."""

    gathered: Gathered  # as it was sent
    view: View  # as it was believed
    u: Array | None  # (N, m): the answer, in the plant's terms; None if the controller has let go
    policy: int
    waited: float  # seconds since its first frame

    @property
    def tick(self) -> int:
        return self.view.tick


Output = Send | Job | Entry | ModeChange | Notice | Ticked
