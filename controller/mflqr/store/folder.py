"""Read the folder that a run writes, and carries on from. docs/reference/runs.md lists its files."""

import json
import re
import time
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from mflqr.episode.jobs import Knowledge
from mflqr.errors import RunError, warn_of_damage
from mflqr.loop.memory import Memory
from mflqr.store import checkpoint, locks
from mflqr.store.journal_file import JournalFile
from mflqr.supervision import journal
from mflqr.supervision.lives import Lives
from mflqr.supervision.state import State

FORMAT = 1
ABOUT = "run.json"
PROBLEM = "run.toml"
JOURNAL = "gains.jsonl"
TORN = "gains.torn"
BEHIND = "gains.behind"  # an empty file, which a full disk still takes: lines are waiting to be written
CHECKPOINT = "checkpoint.msgpack"
SPARE = "checkpoint.before"
STANDING = "standing.msgpack"  # a checkpoint without what was learned, which follows the ticks closely
LATCH = "stopped"
CLEAR_REQUEST = "clear"
RECORDING = "recording"
REPORT = "report.html"

_SEAL = re.compile(rb"# crc32 of the above: ([0-9a-f]{8})\n\Z")


def sealed_problem(text: str) -> bytes:
    return b"%s# crc32 of the above: %08x\n" % (text.encode(), zlib.crc32(text.encode()))


class Past(NamedTuple):
    """What a folder says of its run's gains."""

    lives: Lives
    next_line: int  # its number
    recovery: str | None  # what had to be assumed, if the journal's end is in doubt


@dataclass(frozen=True)
class StoredRun:
    """Reads a run's folder, which may be in use. Damage that can be worked around gives a `DamageWarning`."""

    path: Path
    shadow: bool
    is_ours: bool = False  # this process holds the folder, and is about to run in it

    @classmethod
    def at(cls, path: Path, is_ours: bool = False) -> "StoredRun":
        try:
            about = json.loads((path / ABOUT).read_bytes())
            if about["v"] > FORMAT:
                raise RunError(f"{path} has format version {about['v']}, and this release reads up to {FORMAT}")
            run = cls(path, about["shadow"], is_ours)
        except (FileNotFoundError, NotADirectoryError):
            raise RunError(f"{path} is not a run's folder: it has no {ABOUT}") from None
        except (ValueError, KeyError, TypeError):
            raise RunError(f"{path / ABOUT} is damaged") from None
        text = (path / PROBLEM).read_bytes() if (path / PROBLEM).exists() else b""
        if (seal := _SEAL.search(text)) and zlib.crc32(text[: seal.start()]) != int(seal[1], 16):
            warn_of_damage(f"{path / PROBLEM} has been changed or damaged since the run wrote it")
        return run

    def journal(self) -> list[dict[str, Any]]:
        """Every line that is whole."""
        return list(JournalFile(self.path / JOURNAL).lines())

    @cached_property
    def past(self) -> Past:
        """From a bounded part of the journal. If its end is in doubt, a newer checkpoint says how things stood."""
        ending = JournalFile(self.path / JOURNAL).ending()
        lives, count = ending.lives, ending.count
        is_behind = (self.path / BEHIND).exists() and not self.is_running
        if not (ending.is_in_doubt or is_behind) or lives.last is None or self.shadow:
            return Past(lives, count, None)
        saved = self._saved.state
        if is_newer := saved.lines > lives.last["policy"] + 1:
            lives.settle(journal.standing_of(saved))
        if is_newer and not is_behind:
            recovery = "the journal's end is damaged, so the run stands as its checkpoint has it"
        else:
            lives.retreat()
            recovery = "lines of the journal are lost, so the start drives, and a learned gain needs `rollback N`"
            warn_of_damage(f"{self.path}: {recovery}")
        return Past(lives, max(count, saved.lines), recovery)

    @property
    def is_running(self) -> bool:
        return not self.is_ours and locks.is_held(self.path)

    def latch(self) -> str | None:
        try:
            return (self.path / LATCH).read_text(encoding="utf-8", errors="replace").strip() or "a stop was latched"
        except FileNotFoundError:
            return None

    def memory(self) -> Memory | None:
        """None if the run never began. The journal decides the gain, since it is written before a gain is used."""
        lives, count, _ = self.past
        if not lives.gains:
            return None
        memory = self._saved.copy()
        state = memory.state
        classes = journal.classes_of(lives.grouping)
        if classes.version >= state.classes.version and classes.labels is not None:
            if classes.count > state.classes.count:  # the record has means that no class has now
                memory.study.knowledge = Knowledge(responses=memory.study.knowledge.responses)
            state = replace(state, classes=classes)
        state = lives.carried_on(state, self.shadow, count)
        if (accepted := state.gains.get(state.accepted)) and accepted.figures and not accepted.evidence:
            memory.account.unlearned = None  # a learned gain, whose cost was never measured
        return replace(memory, state=replace(state, latched=self.latch()))

    @cached_property
    def _saved(self) -> Memory:
        """The checkpoint, or else the one before it, with the newest state of the kernel."""
        memory = self._checkpoint(CHECKPOINT) or self._checkpoint(SPARE)
        standing = self._checkpoint(STANDING)
        if memory is None:
            return standing or Memory(State({}))
        if standing is not None and _age(standing) > _age(memory):
            return replace(memory, kernel=standing.kernel, nominal=standing.nominal)
        return memory

    def _checkpoint(self, name: str) -> Memory | None:
        path = self.path / name
        try:
            written_at, memory = path.stat().st_mtime, checkpoint.unpacked(path.read_bytes())
        except FileNotFoundError:
            return None
        except checkpoint.Damaged:
            if not (name == STANDING and self.is_running):  # that one is written in place
                warn_of_damage(f"{path} is damaged, and is not used")
            return None
        except RunError as error:
            raise RunError(f"{self.path}: {error}") from None
        memory.kernel.idle = max(time.time() - written_at, 0.0)
        return memory


def _age(memory: Memory) -> tuple[int, int]:
    """Checkpoints before version 5 have no revision."""
    return memory.kernel.revision, memory.state.lines
