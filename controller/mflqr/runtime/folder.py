"""The folder that a run writes."""

import json
import os
from pathlib import Path

from mflqr.errors import RunError
from mflqr.loop.events import Entry

JOURNAL, CLEAR_REQUEST = "gains.jsonl", "clear"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._journal = (path / JOURNAL).open("xb", buffering=0)
        except OSError as error:
            raise RunError(f"cannot write {error.filename}: {(error.strerror or '').lower()}") from None

    def write(self, entry: Entry) -> None:
        """Blocks until the line is on the disk."""
        self._journal.write(json.dumps(entry.line, allow_nan=False).encode() + b"\n")
        os.fsync(self._journal.fileno())

    def take_clear_request(self) -> bool:
        try:
            (self.path / CLEAR_REQUEST).unlink()
        except OSError:
            return False
        return True

    def close(self) -> None:
        self._journal.close()
