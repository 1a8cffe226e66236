"""The folder that a run writes, and carries on from. docs/reference/runs.md lists its files."""

import json
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mflqr.episode.jobs import Knowledge
from mflqr.errors import RunError
from mflqr.loop.memory import Memory
from mflqr.store import checkpoint, locks
from mflqr.store.durable import replace_file, sync_names
from mflqr.supervision import journal
from mflqr.supervision.lives import Lives
from mflqr.supervision.messages import Entry
from mflqr.supervision.state import State
from mflqr.version import __version__

FORMAT = 1
ABOUT = "run.json"
PROBLEM = "run.toml"
JOURNAL = "gains.jsonl"
TORN = "gains.torn"
CHECKPOINT = "checkpoint.msgpack"
LATCH = "stopped"
CLEAR_REQUEST = "clear"
RECORDING = "recording"
REPORT = "report.html"


@dataclass(frozen=True)
class StoredRun:
    """Reads a run's folder, which may be in use."""

    path: Path
    shadow: bool

    @classmethod
    def at(cls, path: Path) -> "StoredRun":
        try:
            about = json.loads((path / ABOUT).read_bytes())
            if about["v"] > FORMAT:
                raise RunError(f"{path} has format version {about['v']}, and this release reads up to {FORMAT}")
            return cls(path, about["shadow"])
        except (FileNotFoundError, NotADirectoryError):
            raise RunError(f"{path} is not a run's folder: it has no {ABOUT}") from None
        except (ValueError, KeyError, TypeError):
            raise RunError(f"{path / ABOUT} is damaged") from None

    def journal(self) -> list[dict[str, Any]]:
        """Up to a torn last line."""
        lines = []
        path = self.path / JOURNAL
        for number, text in enumerate(path.read_bytes().split(b"\n")[:-1] if path.exists() else [], 1):
            try:
                lines.append(json.loads(text))
                version = lines[-1]["v"]
            except (ValueError, KeyError, TypeError):
                raise RunError(f"{path}, line {number}, is damaged") from None
            if version > journal.FORMAT:
                raise RunError(f"{path} has format version {version}, and this release reads up to {journal.FORMAT}")
        return lines

    @property
    def is_running(self) -> bool:
        return locks.is_held(self.path)

    def latch(self) -> str | None:
        try:
            return (self.path / LATCH).read_text(encoding="utf-8", errors="replace").strip() or "a stop was latched"
        except FileNotFoundError:
            return None

    def memory(self) -> Memory | None:
        """None if the run never began. The journal decides the gain, since it is written before a gain is used."""
        lines = self.journal()
        if not lines:
            return None
        memory = Memory(State({}))
        if (self.path / CHECKPOINT).exists():
            try:
                memory = checkpoint.unpacked((self.path / CHECKPOINT).read_bytes())
            except RunError as error:
                raise RunError(f"{self.path}: {error}") from None
            memory.kernel.idle = max(time.time() - (self.path / CHECKPOINT).stat().st_mtime, 0.0)
        state = memory.state
        if (classes := journal.classes_of(lines)).version >= state.classes.version and classes.labels is not None:
            if classes.count > state.classes.count:  # the sums are about means that no class has now
                memory.study.knowledge = Knowledge(responses=memory.study.knowledge.responses)
            state = replace(state, classes=classes)
        state = Lives(lines).carried_on(state, self.shadow)
        if not state.gains[state.accepted].evidence and state.gains[state.accepted].figures:
            memory.account.unlearned = None  # a learned gain, whose cost was never measured
        return replace(memory, state=replace(state, latched=self.latch()))


class RunFolder:
    """Holds a folder for one run, so that no other can write there."""

    def __init__(self, path: Path, problem: str, shadow: bool, check_problem: Callable[[Path], None]) -> None:
        self.path = path
        path.mkdir(parents=True, exist_ok=True)
        self._lock = locks.held(path)
        try:
            if not (path / ABOUT).exists():
                self._begin(problem, shadow)
            stored = StoredRun.at(path)
            if stored.shadow != shadow:
                kind = "a shadow run; start from it with --start-from" if stored.shadow else "a live run"
                raise RunError(f"{path} holds {kind}, and give another --out")
            check_problem(path)
            self.memory = stored.memory()
            self._journal = (path / JOURNAL).open("ab", buffering=0)
            self._set_torn_line_aside()
            sync_names(self.path)
        except BaseException:
            self._lock.release()
            if not (path / ABOUT).exists():
                locks.remove(path)
            raise

    def write(self, entry: Entry) -> None:
        """Blocks until the line is on the disk. A line that fails leaves nothing behind."""
        size = self._journal.seek(0, os.SEEK_END)
        line = json.dumps(entry.line, allow_nan=False).encode() + b"\n"
        try:
            while line:
                line = line[self._journal.write(line) :]
            os.fsync(self._journal.fileno())
        except OSError:
            with suppress(OSError):
                self._journal.truncate(size)
            raise

    def save(self, memory: Memory) -> None:
        """A checkpoint follows each change of the latch, and takes that to the disk too."""
        self.sync_latch()
        replace_file(self.path / CHECKPOINT, checkpoint.packed(memory))

    def keep_problem(self, problem: str) -> None:
        """In place of the one that the run had. Each series of the recording keeps its own."""
        replace_file(self.path / PROBLEM, problem.encode())

    def set_latch(self, reason: str | None) -> None:
        """It does not wait for the disk, so that it can come before `stop` is sent. An empty file latches too."""
        if reason is None:
            (self.path / LATCH).unlink(missing_ok=True)
        else:
            (self.path / LATCH).write_text(reason + "\n", encoding="utf-8")

    def sync_latch(self) -> None:
        with suppress(FileNotFoundError), (self.path / LATCH).open("rb+") as file:
            os.fsync(file.fileno())
        sync_names(self.path)

    def take_clear_request(self) -> bool:
        try:
            (self.path / CLEAR_REQUEST).unlink()
        except OSError:
            return False
        return True

    def close(self) -> None:
        self._journal.close()
        self._lock.release()

    def _begin(self, problem: str, shadow: bool) -> None:
        for name in (PROBLEM, JOURNAL, CHECKPOINT, LATCH, RECORDING, REPORT):
            ours = (
                name == PROBLEM and (self.path / name).is_file() and (self.path / name).read_bytes() == problem.encode()
            )
            if (self.path / name).exists() and not ours:
                raise RunError(f"{self.path} is not a run's folder, and its {name} would be lost; give another --out")
        replace_file(self.path / PROBLEM, problem.encode())
        replace_file(
            self.path / ABOUT, json.dumps({"v": FORMAT, "shadow": shadow, "mflqr": __version__}).encode() + b"\n"
        )

    def _set_torn_line_aside(self) -> None:
        whole, newline, torn = (self.path / JOURNAL).read_bytes().rpartition(b"\n")
        if torn:
            with (self.path / TORN).open("ab") as aside:
                aside.write(torn + b"\n")
            self._journal.truncate(len(whole + newline))
