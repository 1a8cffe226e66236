"""The MCAP files of a recording: JSON messages with JSON schemas. docs/runs.md lists the topics.

Files are not chunked and are flushed often, so a killed one is whole up to its cut. Each start of the
controller writes a new series, NNNN-NNNN.mcap, and never touches an earlier file.
"""

import errno
import shutil
import struct
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import orjson
from mcap.exceptions import McapError
from mcap.reader import NonSeekingReader
from mcap.writer import IndexType, Writer

from mflqr.errors import RunError

FORMAT = 1
RESERVE = 2**25  # bytes that are left free on the disk for the journal and the checkpoint
PATTERN = "[0-9]*-[0-9]*.mcap"


def schemas(states: Sequence[str]) -> dict[str, Any]:
    def record(**properties: Any) -> dict[str, Any]:
        return {"type": "object", "properties": properties}

    number, whole, text, flag = ({"type": kind} for kind in ("number", "integer", "string", "boolean"))
    named = {"type": "object", "properties": dict.fromkeys(states, number)}
    rows = {"type": "array", "items": {"type": "array", "items": number}}
    figures = {f"{name}{end}": number for name in ("radius", "cost", "saving") for end in ("", "_error")}
    return {
        "/fleet": record(
            tick=whole, policy=whole, agents=whole, waited=number, mean=named, spread=named, setpoint=named
        ),
        "/agents": record(tick=whole, follows=flag, policy=whole, x=rows, applied=rows, u=rows, r=rows, d=rows),
        "/journal": record(
            policy=whole, tick=whole, applied=flag, verdict=text, reason=text, F=rows, F_bar=rows, **figures
        ),
        "/mode": record(tick=whole, before=text, mode=text, reason=text),
        "/notice": record(level=text, text=text),
        "/link": record(**dict.fromkeys(("frames", "ticks", "incomplete", "late", "malformed", "unrecorded"), whole)),
        "/gap": record(),
        "/replay/start": record(v=whole, problem=text, shadow=flag, replayable=flag, memory=text),
        "/replay/events": record(data=text),
    }


class Parts:
    """Writes one series of files, rotating by size."""

    def __init__(self, folder: Path, file_bytes: int, topics: dict[str, Any]) -> None:
        self._folder, self._file_bytes, self._topics = folder, file_bytes, topics
        self._series = self._part = 0
        self._file: BinaryIO | None = None

    def make_room(self) -> None:
        self._folder.mkdir(exist_ok=True)
        if shutil.disk_usage(self._folder).free < RESERVE:
            raise OSError(errno.ENOSPC, "the disk is nearly full")
        if self._file is not None and self._file.tell() >= self._file_bytes:
            self.close()
        if self._file is None:
            self._open()

    def add(self, topic: str, time: float, message: dict[str, Any]) -> None:
        stamp = int(time * 1e9)
        self._writer.add_message(
            self._channels[topic], stamp, orjson.dumps(message, option=orjson.OPT_SERIALIZE_NUMPY), stamp
        )

    def flush(self) -> None:
        assert self._file is not None
        self._file.flush()

    def close(self) -> None:
        if self._file is not None:
            self._writer.finish()  # type: ignore[no-untyped-call]
        self.abandon()

    def abandon(self) -> None:
        """A file that could not be written is left as a cut one."""
        file, self._file = self._file, None
        if file is not None:
            with suppress(OSError):
                file.close()

    def _open(self) -> None:
        self._series = self._series or 1 + max((_numbers(path)[0] for path in _files(self._folder)), default=0)
        while self._file is None:
            try:
                self._file = (self._folder / f"{self._series:04}-{self._part + 1:04}.mcap").open("xb")
            except FileExistsError:  # the recorder of a killed run was still finishing
                self._series += 1
        self._part += 1
        self._writer = writer = Writer(self._file, index_types=IndexType.NONE, use_chunking=False)
        writer.start(library="mflqr")
        self._channels = {}
        for topic, schema in self._topics.items():
            number = writer.register_schema("mflqr" + topic.replace("/", "."), "jsonschema", orjson.dumps(schema))
            self._channels[topic] = writer.register_channel(topic, "json", number, {"v": str(FORMAT)})


class Message(NamedTuple):
    topic: str
    time: float  # seconds since 1970
    fields: dict[str, Any]


def series(folder: Path) -> list[list[Path]]:
    """The files of each start of the controller."""
    return [list(parts) for _, parts in groupby(_files(folder), lambda path: _numbers(path)[0])]


def messages(parts: Sequence[Path], topics: Collection[str]) -> Iterator[Message]:
    """In the order in which they were written. A file that was cut is read up to the cut; a lost one is a /gap."""
    expected = 1
    for path in parts:
        if _numbers(path)[1] != expected and "/gap" in topics:
            yield Message("/gap", 0.0, {})
        expected = _numbers(path)[1] + 1
        with path.open("rb") as file, suppress(McapError, struct.error, ValueError, KeyError):
            for _, channel, message in NonSeekingReader(file).iter_messages(topics, log_time_order=False):
                if (version := int(channel.metadata["v"])) > FORMAT:
                    raise RunError(f"{path} has format version {version}, and this release reads up to {FORMAT}")
                yield Message(channel.topic, message.log_time / 1e9, orjson.loads(message.data))


def _files(folder: Path) -> list[Path]:
    return sorted((path for path in folder.glob(PATTERN) if path.stem.replace("-", "", 1).isdecimal()), key=_numbers)


def _numbers(path: Path) -> tuple[int, ...]:
    return tuple(map(int, path.stem.split("-")))
