"""Bytes to messages and back. Whatever arrives, decoding returns a checked message or raises FrameError."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import msgpack
import numpy as np

from mflqr_protocol.messages import VERSION, Error, Form, Input, Message, Rows, State, Stop

HEADER_BYTES = 4096  # room in a frame for all but the rows, unknown fields included
BYTES_PER_NUMBER = 32
MAX_DEPTH = 8  # of arrays and maps, the message itself included
MAX_RUN_LENGTH = 128  # characters
MAX_INTEGER = 2**63 - 1

_KNOWN_KEYS = frozenset({"v", "type", "run", "tick", "first", "x", "u", "policy", "reason"})
_NUMBER_TYPES = frozenset({int, float})
_FLOAT64 = np.dtype("<f8")


class FrameError(ValueError):
    """A frame breaks the protocol. The text is written for the author of the firmware."""


@dataclass(frozen=True)
class Codec:
    """The codec for a fleet of `agents`, each with n states and m inputs."""

    n: int
    m: int
    agents: int

    @cached_property
    def max_frame(self) -> int:
        """The size of the largest frame that is accepted, in bytes."""
        return HEADER_BYTES + BYTES_PER_NUMBER * self.agents * (self.n + self.m)

    def encode(self, message: Message) -> bytes:
        fields: dict[str, Any] = {"v": VERSION, "type": type(message).__name__.lower()}
        if isinstance(message, State | Input):
            fields.update(run=message.run, tick=message.tick, first=message.first)
            if isinstance(message, State):
                fields["x"] = _write_rows(message.x, message.form)
            else:
                fields["policy"] = message.policy
            if message.u is not None:
                fields["u"] = _write_rows(message.u, message.form)
        else:
            fields["reason"] = message.reason
        payload: bytes = msgpack.packb(fields)
        return payload

    def decode(self, payload: bytes) -> Message | None:
        """The message in a frame, or None if it is of a type that this version does not know."""
        fields = self._unpack(payload)
        version, kind = fields.get("v"), fields.get("type")
        if version != VERSION or isinstance(version, bool):
            raise FrameError(f"'v' must be {VERSION}, not {_shown(version)}")
        if kind == "state":
            return self._state(fields)
        if kind == "input":
            u, form = self._rows(fields, "u", self.m)
            return Input(*self._header(fields, len(u)), u, _integer(fields, "policy"), form)
        if kind in ("stop", "error"):
            return (Stop if kind == "stop" else Error)(str(fields.get("reason", "")))
        if not isinstance(kind, str):
            raise FrameError(f"'type' must be a string, not {_shown(kind)}")
        return None

    def _unpack(self, payload: bytes) -> dict[str, Any]:
        if len(payload) > self.max_frame:
            raise FrameError(f"the frame has {len(payload)} bytes, and the limit is {self.max_frame}")
        try:
            fields = msgpack.unpackb(
                payload, max_ext_len=0, max_map_len=HEADER_BYTES, max_array_len=max(self.agents, HEADER_BYTES)
            )
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            detail = str(error)[:80] or type(error).__name__
            raise FrameError(f"the frame is not one MessagePack map ({detail})") from None
        if type(fields) is not dict:
            raise FrameError(f"the frame must hold a map, not {_shown(fields)}")
        if not fields.keys() <= _KNOWN_KEYS:
            _check_depth([value for key, value in fields.items() if key not in _KNOWN_KEYS])
        return fields

    def _state(self, fields: dict[str, Any]) -> State:
        x, form = self._rows(fields, "x", self.n)
        u = None
        if fields.get("u") is not None:
            u, _ = self._rows(fields, "u", self.m)
            if len(u) != len(x):
                raise FrameError(f"'x' has {len(x)} rows but 'u' has {len(u)}")
        return State(*self._header(fields, len(x)), x, u, form)

    def _header(self, fields: dict[str, Any], rows: int) -> tuple[str, int, int]:
        run, first = fields.get("run"), _integer(fields, "first")
        if type(run) is not str or len(run) > MAX_RUN_LENGTH:
            raise FrameError(f"'run' must be a string of at most {MAX_RUN_LENGTH} characters, not {_shown(run)}")
        if first + rows > self.agents:
            raise FrameError(f"agents {first} to {first + rows - 1} do not fit a fleet of {self.agents}")
        return run, _integer(fields, "tick"), first

    def _rows(self, fields: dict[str, Any], key: str, width: int) -> tuple[Rows, Form]:
        rows = fields.get(key)
        if type(rows) is bytes:
            if not rows or len(rows) % (8 * width):
                raise FrameError(f"'{key}' has {len(rows)} bytes, which is not rows of {width} float64")
            return np.frombuffer(rows, _FLOAT64).reshape(-1, width), Form.PACKED
        if type(rows) is not list or not rows:
            raise FrameError(f"'{key}' must be an array of rows or a bin, not {_shown(rows)}")
        for row in rows:
            if type(row) is not list or len(row) != width:
                raise FrameError(f"'{key}' has the wrong shape: a row needs {width} numbers, not {_shown(row)}")
        if not _NUMBER_TYPES.issuperset(map(type, chain.from_iterable(rows))):
            raise FrameError(f"'{key}' must hold numbers only")
        return np.array(rows, dtype=float), Form.ARRAYS


def _write_rows(rows: Rows, form: Form) -> object:
    return np.ascontiguousarray(rows, _FLOAT64).data if form is Form.PACKED else rows.tolist()


def _integer(fields: dict[str, Any], key: str) -> int:
    value = fields.get(key)
    if type(value) is not int or not 0 <= value <= MAX_INTEGER:
        raise FrameError(f"'{key}' must be an integer from 0 to 2^63 - 1, not {_shown(value)}")
    return value


def _check_depth(level: list[Any]) -> None:
    for _ in range(MAX_DEPTH):
        nested = [item.values() if type(item) is dict else item for item in level if type(item) in (list, dict)]
        if not nested:
            return
        level = list(chain.from_iterable(nested))
    raise FrameError(f"arrays and maps nest more than {MAX_DEPTH} deep")


def _shown(value: object) -> str:
    """A short description of what a peer sent, safe to print and to send back."""
    if value is None:
        return "missing"
    if isinstance(value, list | dict | bytes | str):
        kind = {list: "an array", dict: "a map", bytes: "a bin", str: "a string"}[type(value)]
        return f"{kind} of {len(value)}"
    return ascii(value)[:40]
