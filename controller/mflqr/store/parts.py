"""Write one series of a recording's files.

The open part is plain and is flushed often, so that a kill loses next to nothing. A part that is full, or that an
earlier start left cut, is written again in one piece: compressed, and with the summary that viewers need.
"""

import errno
import os
import shutil
import struct
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import time as now
from types import SimpleNamespace
from typing import Any, BinaryIO

import mcap.writer
import orjson
import zstandard
from mcap.exceptions import McapError
from mcap.records import Channel, Message, Schema
from mcap.stream_reader import StreamReader
from mcap.writer import MCAP0_MAGIC, IndexType, Writer

from mflqr.store import retention
from mflqr.store.mcap_scan import checksum
from mflqr.store.recording import FORMAT, files, numbers, scan

RESERVE = 2**25  # bytes that are left free on the disk for the journal and the checkpoint
CHUNK = 2**16  # bytes that are compressed together, and that one damaged bit can therefore spoil
STALE = 5.0  # seconds without a write, after which no recorder can still have a cut file open

# mcap has no setting for the level. On digits, zstd's default of 3 gives 5% more than its quickest.
mcap.writer.zstandard = SimpleNamespace(compress=partial(zstandard.compress, level=1))  # type: ignore[attr-defined,assignment]


class Parts:
    def __init__(self, folder: Path, file_bytes: int, limit: int, topics: dict[str, Any]) -> None:
        """With a `limit` other than 0, old parts are dropped to keep the run's folder within so many bytes."""
        self._folder = folder
        self._limit = limit
        self._topics = topics
        self._file_bytes = min(file_bytes, limit // retention.PARTS) if limit else file_bytes
        self._series = self._part = 0
        self._file: BinaryIO | None = None
        self._finisher = ThreadPoolExecutor(1)
        self._finishing = list[Future[None]]()

    def make_room(self) -> bool:
        """Returns whether a new part begins."""
        self._folder.mkdir(exist_ok=True)
        if shutil.disk_usage(self._folder).free < RESERVE:
            raise OSError(errno.ENOSPC, "the disk is nearly full")
        if self._file is not None and self._file.tell() >= self._file_bytes:
            self._finish()
        if is_new := self._file is None:
            self._open()
        return is_new

    def add(self, topic: str, time: float, message: dict[str, Any]) -> None:
        stamp = round(time * 1e6) * 1000
        data = orjson.dumps(message, option=orjson.OPT_SERIALIZE_NUMPY)
        self._writer.add_message(self._channels[topic], stamp, data, stamp, checksum(topic, stamp, data))

    def mark_alarm(self) -> None:
        retention.marker(self._path).touch()

    def flush(self) -> None:
        assert self._file is not None
        self._file.flush()

    def close(self) -> None:
        if self._file is not None:
            self._finish()
        self._finisher.shutdown()

    def abandon(self) -> None:
        """A file that could not be written is left as a cut one."""
        file = self._file
        self._file = None
        if file is not None:
            with suppress(OSError):
                file.close()

    def _finish(self) -> None:
        """The next part does not wait for this one, but the one after it does."""
        self.abandon()
        for earlier in self._finishing:
            earlier.result()
        self._finishing = [self._finisher.submit(self._tidy, self._path, self._series)]

    def _tidy(self, full: Path | None, series: int) -> None:
        with suppress(OSError):
            for path in files(self._folder):
                is_left_over = numbers(path)[0] < series and now() - path.stat().st_mtime > STALE and _is_cut(path)
                is_sound = is_left_over and None not in scan(path.read_bytes())  # a copy would end at any damage
                if path == full or is_sound:
                    finished(path)
        with suppress(OSError):
            if self._limit:
                retention.prune(self._folder, self._limit - 3 * self._file_bytes)

    def _open(self) -> None:
        is_first = not self._series
        self._series = self._series or 1 + max((numbers(path)[0] for path in files(self._folder)), default=0)
        while self._file is None:
            self._path = self._folder / f"{self._series:04}-{self._part + 1:04}.mcap"
            try:
                self._file = self._path.open("xb")
            except FileExistsError:  # the recorder of a killed run was still finishing
                self._series += 1
        self._part += 1
        self._writer = writer = Writer(self._file, index_types=IndexType.NONE, use_chunking=False)
        writer.start(library="mflqr")
        self._channels = {}
        for topic, schema in self._topics.items():
            number = writer.register_schema("mflqr" + topic.replace("/", "."), "jsonschema", orjson.dumps(schema))
            self._channels[topic] = writer.register_channel(topic, "json", number, {"v": str(FORMAT)})
        if is_first:
            self._finisher.submit(self._tidy, None, self._series)


def finished(path: Path) -> None:
    """The file is replaced only once its copy is whole and on the disk."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with path.open("rb") as source, draft.open("wb") as target:
            writer = Writer(target, CHUNK, index_types=IndexType.CHUNK | IndexType.MESSAGE)
            schemas: dict[int, int] = {}
            channels: dict[int, int] = {}
            writer.start(library="mflqr")
            for record in _records(source):
                if isinstance(record, Message):
                    channel = channels[record.channel_id]
                    writer.add_message(channel, record.log_time, record.data, record.publish_time, record.sequence)
                elif isinstance(record, Schema) and record.id not in schemas:
                    schemas[record.id] = writer.register_schema(record.name, record.encoding, record.data)
                elif isinstance(record, Channel) and record.id not in channels:
                    schema = schemas[record.schema_id]
                    channels[record.id] = writer.register_channel(
                        record.topic, record.message_encoding, schema, record.metadata
                    )
            writer.finish()  # type: ignore[no-untyped-call]
            target.flush()
            os.fsync(target.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _records(file: BinaryIO) -> Iterator[Any]:
    """Up to a cut. A message that the cut has shortened is left out."""
    with suppress(McapError, zstandard.ZstdError, struct.error, ValueError, KeyError):
        for record in StreamReader(file).records:
            if isinstance(record, Message) and not file.peek(1):  # type: ignore[attr-defined]
                orjson.loads(record.data)
            yield record


def _is_cut(path: Path) -> bool:
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - len(MCAP0_MAGIC), 0))
        return size <= len(MCAP0_MAGIC) or file.read() != MCAP0_MAGIC
