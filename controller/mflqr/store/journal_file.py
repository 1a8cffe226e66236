"""The journal on the disk: a JSON object on each line, which ends with a checksum of what comes before it.

Lines are found by their numbers, which rise, and never by their places. Each stored line also says when it was
written, and on which earlier lines the present state rests. So a start reads a bounded amount, however old the run.
"""

import json
import math
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import Any

import orjson

from mflqr.errors import RunError, warn_of_damage
from mflqr.supervision.journal import FORMAT, Line
from mflqr.supervision.life import KEPT_GAINS
from mflqr.supervision.lives import Lives

NEEDED = {"policy": int, "applied": bool, "verdict": str, "reason": str, "F": list, "F_bar": list}
MOST_NAMED = 5  # damaged places
BLOCK = 2**16  # bytes

_SEALED = re.compile(rb'\{"v": .*?, "crc": "([0-9a-f]{8})"\}')
_SEAL = len(b', "crc": "01234567"}')


def sealed(line: Line) -> bytes:
    body = json.dumps(line, allow_nan=False).encode()[:-1]
    return b'%s, "crc": "%08x"}\n' % (body, zlib.crc32(body))


@dataclass
class Ending:
    """What the journal's last lines say."""

    lives: Lives = field(default_factory=Lives)
    is_in_doubt: bool = False  # a line is damaged or missing, and no later one says how things stood
    count: int = 0  # the first number that no line can have had


class JournalFile:
    """Reads a journal that may be growing. A last line without its end is left out, unless its checksum holds."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def lines(self) -> Iterator[Line]:
        """All that are whole, and a warning that names the others."""
        return (line for line in self._from_the_start() if line is not None)

    def ending(self) -> Ending:
        if self.path.exists() and self.path.stat().st_size:
            with self.path.open("rb") as file, mmap(file.fileno(), 0, access=ACCESS_READ) as data:
                if (ending := self._from_the_end(data)) is not None:
                    return ending
        ending = Ending()
        for line in self._from_the_start():
            if line is None:
                ending.is_in_doubt, ending.count = True, ending.count + 1
                continue
            is_whole = line["policy"] == ending.count and not ending.is_in_doubt
            ending.is_in_doubt = not (is_whole or "standing" in line)
            ending.count = line["policy"] + 1
            ending.lives.add(line)
            ending.lives.forget_all_but(KEPT_GAINS)
        return ending

    def _from_the_start(self) -> Iterator[Line | None]:
        """None is a damaged line."""
        damaged = []
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            for place, text in enumerate(file, 1):
                lines = self._lines_in(text)
                damaged += [place] * (None in lines)
                yield from lines
        if damaged:
            places = ", ".join(map(str, damaged[:MOST_NAMED])) + " and more" * (len(damaged) > MOST_NAMED)
            warn_of_damage(f"{self.path}, line {places}, is damaged; the rest is read")

    def _from_the_end(self, data: mmap) -> Ending | None:
        """None if the last whole line does not say what it rests on, or if one of those lines is lost."""
        end, damaged = len(data), 0
        while end:
            start = data.rfind(b"\n", 0, end - 1) + 1
            for line in reversed(self._lines_in(data[start:end])):
                if line is None:
                    damaged += 1
                    continue
                earlier = [self._numbered(data, number) for number in line.get("rests_on", [-1])]
                if None in earlier:
                    return None
                if damaged:
                    warn_of_damage(f"{self.path} is damaged at its end, after the line with policy {line['policy']}")
                return Ending(Lives([*filter(None, earlier), line]), damaged > 0, line["policy"] + 1 + damaged)
            end = start
        return None

    def _numbered(self, data: mmap, number: int) -> Line | None:
        """By bisection."""
        low, high = 0, len(data) * (number >= 0)
        while low < high:
            middle = start = max(data.rfind(b"\n", low, (low + high) // 2) + 1, low)
            lines: list[Line] = []
            while not lines and start < high:
                end = data.find(b"\n", start) + 1 or len(data)
                lines, start = list(filter(None, self._lines_in(data[start:end]))), end
            if found := [line for line in lines if line["policy"] == number]:
                return found[0]
            low, high = (start, high) if lines and lines[0]["policy"] < number else (low, middle)
        return None

    def _lines_in(self, text: bytes) -> list[Line | None]:
        """Of one line of the file. It has several if a line's end was damaged."""
        if b'"crc"' not in text:  # from an earlier release
            return [self._checked(text)] if text.endswith(b"\n") else []
        lines: list[Line | None] = []
        at = 0
        for found in _SEALED.finditer(text):
            body = text[max(text.rfind(b'{"v": ', found.start(), found.end()), 0) : found.end()]
            if found.end() - len(body) > at + 1:
                lines.append(None)
            lines.append(self._checked(body) if zlib.crc32(body[:-_SEAL]) == int(found[1], 16) else None)
            at = found.end()
        return lines + [None] * (len(text) > at + 1 and text.endswith(b"\n"))

    def _checked(self, text: bytes) -> Line | None:
        try:
            line: Line = orjson.loads(text)
            if line["v"] > FORMAT:
                raise RunError(f"{self.path} has format version {line['v']}, and this release reads up to {FORMAT}")
            is_sound = all(isinstance(line[key], kind) for key, kind in NEEDED.items())
            if not (is_sound and _shape(line["F"]) == _shape(line["F_bar"])):
                return None
        except (ValueError, KeyError, TypeError):
            return None
        line.pop("crc", None)
        return line


class JournalWriter:
    def __init__(self, path: Path, torn: Path) -> None:
        """What a kill has left of a last line is moved to the file `torn`."""
        self._file = path.open("ab+", buffering=0)
        size = start = self._file.seek(0, os.SEEK_END)
        rest = b""
        while start and b"\n" not in rest:
            start = self._file.seek(max(start - BLOCK, 0))
            rest = self._file.read(size - start)
        rest = rest.rpartition(b"\n")[2]
        self._lacks_an_end = _SEALED.search(rest) is not None
        if rest and not self._lacks_an_end:
            with suppress(OSError), torn.open("ab") as aside:
                aside.write(rest + b"\n")
            self._file.truncate(size - len(rest))

    def write(self, line: Line) -> None:
        """Blocks until the line is on the disk. A line that fails leaves nothing behind."""
        size = self._file.seek(0, os.SEEK_END)
        data = b"\n" * self._lacks_an_end + sealed(line)
        try:
            while data:
                data = data[self._file.write(data) :]
            os.fsync(self._file.fileno())
        except OSError:
            with suppress(OSError):
                self._file.truncate(size)
            raise
        self._lacks_an_end = False

    def close(self) -> None:
        self._file.close()


def _shape(matrix: Any) -> list[int]:
    """It raises an error unless all entries are finite numbers."""
    if not (matrix and all(math.isfinite(entry) for row in matrix for entry in row)):
        raise ValueError
    return list(map(len, matrix))
