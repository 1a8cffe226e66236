"""Find the messages of an MCAP file that may be cut or damaged. The mcap library stops at the first fault.

The layout of the records is that of the MCAP specification. A message's `sequence` is a checksum of its topic, time
and data, or 0 in a file of an earlier release. A compressed chunk has a checksum too.
"""

import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import zstandard
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC

RECORD = struct.Struct("<BQ")  # its opcode and the length of the rest
MESSAGE = struct.Struct("<HIQQ")  # its channel, sequence and two times, before its data
CHUNK = struct.Struct("<QQQI8sQ")  # two times, its size and checksum, its compression and the compressed size
ZSTD = b"\4\0\0\0zstd"
PIECE = 256  # bytes of a damaged chunk that are unpacked at a time

_CHANNEL = re.compile(rb"(..)...\0\0\0(/[a-z/]+)\x04\0\0\0json....\x01\0\0\0v.\0\0\0(\d+)", re.DOTALL)
_START = re.compile(rb"\x05....\0\0\0\0.{22}\{[\"}]|\x06....\0\0\0\0.{28}\x04\0\0\0zstd", re.DOTALL)


class Found(NamedTuple):
    topic: str
    version: int
    stamp: int  # nanoseconds since 1970
    data: bytes


def checksum(topic: str, stamp: int, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(b"%s %d" % (topic.encode(), stamp))) or 1


class Scan:
    """Iterating gives each whole message, and None for each damaged place. An end that a kill has cut is no damage."""

    def __init__(self, data: bytes, topics: list[str], version: int) -> None:
        """A message whose channel is lost is known by its checksum, if it has one of these topics."""
        self._data = data
        self._topics = topics
        self._version = version
        self._channels: dict[int, tuple[str, int]] = {}

    def __iter__(self) -> Iterator[Found | None]:
        return self._walk(self._data, len(MCAP0_MAGIC), may_be_cut=not self._data.endswith(MCAP0_MAGIC), is_sound=True)

    def _walk(self, data: bytes, at: int, may_be_cut: bool, is_sound: bool) -> Iterator[Found | None]:
        """Where the data may not be sound, only a message with a checksum is believed."""
        unread = at  # nothing before this is left to find
        while at < len(data):
            opcode, length = RECORD.unpack_from(data, at) if at + RECORD.size <= len(data) else (0, len(data))
            body, end = at + RECORD.size, at + RECORD.size + length
            is_whole = end <= len(data)
            if is_whole and opcode == Opcode.MESSAGE and (found := self._message(data[body:end], is_sound)):
                yield found
                at = unread = end
            elif is_whole and opcode == Opcode.CHUNK and data[body + 28 : body + 36] == ZSTD and length > CHUNK.size:
                yield from self._chunk(data[body:end])
                at = unread = end
            elif is_whole and _is_another_record(opcode, data[body : min(end, body + CHUNK.size)]):
                if (opcode, length) == (Opcode.DATA_END, 4):
                    return
                if opcode == Opcode.CHANNEL and (channel := _CHANNEL.match(data, body, end)):
                    self._channels[int.from_bytes(channel[1], "little")] = channel[2].decode(), int(channel[3])
                at = end
            elif (start := _START.search(data, unread + 1)) is not None and (is_whole or start.start() != at):
                yield None
                at = unread = start.start()
            else:
                yield from [None] * (is_whole or not may_be_cut)
                return

    def _message(self, body: bytes, is_sound: bool) -> Found | None:
        if len(body) < MESSAGE.size:
            return None
        (number, sequence, stamp, _), data = MESSAGE.unpack_from(body), body[MESSAGE.size :]
        topic, version = self._channels.get(number, ("", self._version))
        if not sequence:
            return Found(topic, version, stamp, data) if topic and is_sound else None
        found = next((each for each in (topic, *self._topics) if checksum(each, stamp, data) == sequence), None)
        return None if found is None else Found(found, self._version, stamp, data)

    def _chunk(self, body: bytes) -> Iterator[Found | None]:
        _, _, size, crc, _, _ = CHUNK.unpack_from(body)
        unpacker, pieces = zstandard.ZstdDecompressor().decompressobj(), []
        try:
            pieces.append(unpacker.decompress(body[CHUNK.size :]))
        except zstandard.ZstdError:
            unpacker = zstandard.ZstdDecompressor().decompressobj()
            with suppress(zstandard.ZstdError):
                for at in range(CHUNK.size, len(body), PIECE):
                    pieces.append(unpacker.decompress(body[at : at + PIECE]))
        records = b"".join(pieces)
        is_sound = len(records) == size and crc in (0, zlib.crc32(records))
        yield from self._walk(records, 0, may_be_cut=False, is_sound=is_sound)
        yield from [None] * (not is_sound)


def _is_another_record(opcode: int, head: bytes) -> bool:
    """A message or a chunk whose opcode is damaged must not pass for one."""
    is_a_message = head[MESSAGE.size : MESSAGE.size + 2] in (b'{"', b"{}") and opcode != Opcode.SCHEMA
    is_known = Opcode.HEADER <= opcode <= Opcode.DATA_END and opcode not in (Opcode.MESSAGE, Opcode.CHUNK)
    return is_known and not (is_a_message and opcode != Opcode.MESSAGE_INDEX) and head[28:36] != ZSTD
