"""Orders, and what supervision puts out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from mflqr.supervision.modes import Mode

RECOVER = "recover"  # the one order that the run gives itself


@dataclass(frozen=True)
class Order:
    """From an operator. `supervision.orders` lists them."""

    action: str
    arguments: Sequence[Any] = ()
    time: str = ""  # when it was given, by the wall clock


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


@dataclass(frozen=True)
class Answer:
    """To an order."""

    ok: bool
    text: str
    is_kept: bool = True  # it has reached the disk


Message = Entry | ModeChange | Notice | Answer
