"""Write a run's folder."""

import json
import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from mflqr.errors import RunError
from mflqr.loop.memory import Memory
from mflqr.store import checkpoint, locks
from mflqr.store.durable import overwrite_file, replace_file, sync_names
from mflqr.store.folder import (
    ABOUT,
    BEHIND,
    CHECKPOINT,
    CLEAR_REQUEST,
    FORMAT,
    JOURNAL,
    LATCH,
    PROBLEM,
    RECORDING,
    REPORT,
    SPARE,
    STANDING,
    TORN,
    StoredRun,
    sealed_problem,
)
from mflqr.store.journal_file import JournalWriter
from mflqr.supervision.journal import Line
from mflqr.supervision.life import KEPT_GAINS
from mflqr.supervision.messages import Entry
from mflqr.version import __version__

MOST_WAITING = 1000  # lines that a full disk has not taken. Older ones are lost, which no later line depends on


class RunFolder:
    """Holds a folder for one run, so that no other can write there."""

    def __init__(self, path: Path, problem: str, shadow: bool, check_problem: Callable[[Path], None]) -> None:
        self.path = path
        path.mkdir(parents=True, exist_ok=True)
        self._lock = locks.held(path)
        try:
            if not (path / ABOUT).exists():
                self._begin(problem, shadow)
            stored = StoredRun.at(path, is_ours=True)
            if stored.shadow != shadow:
                kind = "a shadow run; start from it with --start-from" if stored.shadow else "a live run"
                raise RunError(f"{path} holds {kind}, and give another --out")
            check_problem(path)
            self.memory = stored.memory()
            self.lives, _, self.recovery = stored.past  # the first follows what is on the disk
            self._waiting: deque[Line] = deque(maxlen=MOST_WAITING)
            self._writing = threading.Lock()
            self._standing = threading.Lock()
            self._revision = -1  # of the kernel's state on the disk
            self._journal = JournalWriter(path / JOURNAL, path / TORN)
            sync_names(self.path)
        except BaseException:
            self._lock.release()
            if not (path / ABOUT).exists():
                locks.remove(path)
            raise

    def write(self, entry: Entry) -> None:
        """Blocks until the line is on the disk. If it raises an error, the line waits for `catch_up`.

        A line that was to put a new gain on trial does not wait, since that gain is then withdrawn.
        """
        line = entry.line | {"written": datetime.now(UTC).isoformat(timespec="milliseconds")}
        self._waiting.append(line)
        try:
            self.catch_up()
        except OSError:
            if line["verdict"] == "certified" and line["applied"]:
                self._waiting.pop()
            raise

    def catch_up(self) -> None:
        """Write the lines that wait, in their order."""
        with self._writing:
            while self._waiting:
                self._append(self._waiting[0])
                self._waiting.popleft()
                if not self._waiting:
                    (self.path / BEHIND).unlink(missing_ok=True)

    def _append(self, line: Line) -> None:
        try:
            self._journal.write(line | {"rests_on": self.lives.rests_on})
        except OSError:
            with suppress(OSError):
                (self.path / BEHIND).touch()
            raise
        self.lives.add(line)
        self.lives.forget_all_but(KEPT_GAINS)

    def save(self, memory: Memory) -> None:
        """A checkpoint follows each change of the latch, and takes that to the disk too."""
        self.sync_latch()
        self.save_the_kernel(memory, is_durable=True)
        replace_file(self.path / CHECKPOINT, checkpoint.packed(memory), spare=self.path / SPARE)

    def save_the_kernel(self, memory: Memory, is_durable: bool = False) -> None:
        """Without what was learned, so that it is cheap. It outlives a kill, and if `is_durable` a power cut."""
        with self._standing:
            if memory.kernel.revision >= self._revision:
                data = checkpoint.packed(Memory(memory.state, memory.kernel, nominal=memory.nominal))
                overwrite_file(self.path / STANDING, data, is_durable)
                self._revision = memory.kernel.revision

    def keep_problem(self, problem: str) -> None:
        """In place of the one that the run had. Each series of the recording keeps its own."""
        if (self.path / PROBLEM).read_bytes() not in (problem.encode(), sealed_problem(problem)):
            replace_file(self.path / PROBLEM, sealed_problem(problem))

    def set_latch(self, reason: str | None) -> None:
        """It does not wait for the disk, so that it can come before `stop` is sent. An empty file latches too."""
        if reason is None:
            (self.path / LATCH).unlink(missing_ok=True)
            return
        (self.path / LATCH).touch()
        with suppress(OSError):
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
            is_a_problem = name == PROBLEM and (self.path / name).is_file()
            ours = is_a_problem and (self.path / name).read_bytes() in (problem.encode(), sealed_problem(problem))
            if (self.path / name).exists() and not ours:
                raise RunError(f"{self.path} is not a run's folder, and its {name} would be lost; give another --out")
        replace_file(self.path / PROBLEM, sealed_problem(problem))
        replace_file(
            self.path / ABOUT, json.dumps({"v": FORMAT, "shadow": shadow, "mflqr": __version__}).encode() + b"\n"
        )
