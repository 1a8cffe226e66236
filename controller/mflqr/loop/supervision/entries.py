"""Numbers the journal's lines, and adds to each what it must say of the fleet."""

from typing import Any

from mflqr.loop.events import Entry, Output
from mflqr.loop.memory import Memory
from mflqr.safety.gate import Ruling
from mflqr.settings.setup import Setup
from mflqr.supervision import journal
from mflqr.theory.model import Array


class Entries:
    def __init__(self, setup: Setup, memory: Memory, out: list[Output]) -> None:
        self._registers = setup.registers
        self._memory = memory
        self._out = out
        self._version: int | None = None  # of the classes, when their agents were last written

    def add(self, tick: int, applied: bool, ruling: Ruling, in_use: Array, aside: list[int], **facts: Any) -> int:
        """Returns the line's number."""
        memory = self._memory
        classes = self._memory.classes
        policy = memory.entries
        memory.entries = memory.entries + 1
        facts |= {"on_start": aside} if aside else {}
        if classes.labels is not None and classes.version != self._version:
            facts = facts | journal.grouping_fields(classes)
            self._version = classes.version
        self._out.append(Entry(journal.line(policy, tick, applied, ruling, in_use, self._registers, classes, **facts)))
        return policy
