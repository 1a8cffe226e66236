"""Bytes to messages and back. Whatever arrives, decoding returns a checked message or raises FrameError."""

import json
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from mflqr_protocol.messages import (
    PLAN_COLUMNS,
    VERSION,
    Error,
    Form,
    Frame,
    Hello,
    Input,
    Message,
    Plan,
    Rows,
    State,
    Stop,
    Tick,
    Via,
    block_address,
)

HEADER_BYTES = 4096  # room in a frame for all but the rows, unknown fields included
BYTES_PER_NUMBER = 32
PLAN_BYTES = 2**16
MAX_DEPTH = 8  # of arrays and maps, the message itself included
MAX_RUN_LENGTH = 128  # characters
MAX_INTEGER = 2**63 - 1

_KNOWN_KEYS = frozenset({"v", "type", "run", "tick", "first", "x", "u", "policy", "reason", "lets_go"})
_NUMBER_TYPES = frozenset({int, float})
_JSON_NUMBER_TYPES = _NUMBER_TYPES | {type(None)}  # JavaScript writes NaN as null
_FLOAT64 = np.dtype("<f8")
_PACKED, _JSON, _SOCKET = Form.PACKED, Form.JSON, Via.SOCKET  # looking up an enum's member is slow
_PACKER = msgpack.Packer()  # making one costs more than a small frame does


class FrameError(ValueError):
    """A frame breaks the protocol. The text is written for the author of the firmware."""


@dataclass(frozen=True)
class Codec:
    """The codec for a fleet of `agents`, each with n states and m inputs."""

    n: int
    m: int
    agents: int
    disturbances: int = 0
    takes_plans: bool = False

    @cached_property
    def max_frame(self) -> int:
        """The size of the largest frame that is accepted, in bytes."""
        rows = BYTES_PER_NUMBER * self.agents * (2 * self.n + self.m + self.disturbances)
        return HEADER_BYTES + max(rows, PLAN_BYTES * self.takes_plans)

    def encode(self, message: Message) -> bytes:
        if isinstance(message, Input):
            return self.answer(message, message.u, message.policy, message.driven)
        kind = "state" if isinstance(message, State) else type(message).__name__.lower()
        fields: dict[str, Any] = {"v": VERSION, "type": kind}
        if isinstance(message, State):
            fields.update(
                run=message.run, tick=message.tick, first=message.first, x=_write_rows(message.x, message.form)
            )
            for key, rows in (("u", message.u), ("r", message.r), ("d", message.d)):
                if rows is not None:
                    fields[key] = _write_rows(rows, message.form)
            if message.lets_go:
                fields["lets_go"] = True
        elif isinstance(message, Hello):
            fields["first"] = message.first
        elif isinstance(message, Plan):
            fields |= {key: np.asarray(rows).tolist() for key, rows in message.columns.items()}
            fields |= {} if message.tick is None else {"tick": message.tick}
        elif isinstance(message, Tick):
            fields["tick"] = message.tick
        else:
            fields["reason"] = message.reason
        return _pack(fields, message.form is Form.JSON)

    def answer(self, to: State | Input, u: Rows, policy: int, driven: NDArray[np.bool_] | None = None) -> bytes:
        """The input for a state, in its form."""
        run, tick, first, form = to.run, to.tick, to.first, to.form
        rows = u.tobytes() if form is _PACKED and u.dtype is _FLOAT64 else _write_rows(u, form)
        fields = {"v": VERSION, "type": "input", "run": run, "tick": tick, "first": first, "policy": policy, "u": rows}
        if driven is not None:
            fields["driven"] = driven.tolist()
        return _pack(fields, form is _JSON)

    def read(self, frame: Frame) -> Message | None:
        """As `decode`, for a frame from a link. On a topic JSON is allowed, and the topic must be the block's own."""
        if frame.via is _SOCKET:
            return self.decode(frame.payload)
        message = self.decode(frame.payload, form_of(frame))
        if isinstance(message, (State, Input, Hello)) and frame.address != block_address(message.first):
            raise FrameError(f"'first' is {message.first}, so the topic must end in /{message.first}")
        return message

    def decode(self, payload: bytes, form: Form = Form.ARRAYS) -> Message | None:
        """The message in a frame, or None if it is of a type that this version does not know."""
        fields = self._unpack(payload, form)
        version = fields.get("v")
        kind = fields.get("type")
        if version != VERSION or version is True:
            raise FrameError(f"'v' must be {VERSION}, not {_shown(version)}")
        if kind == "state":
            return self._state(fields, form)
        if kind == "input":
            u, form = self._rows(fields, "u", self.m, form)
            return Input(*self._header(fields, len(u)), u, _integer(fields, "policy"), form, _driven(fields, len(u)))
        if kind in ("stop", "error"):
            return (Stop if kind == "stop" else Error)(str(fields.get("reason", "")), form)
        if kind == "tick":
            return Tick(_integer(fields, "tick"), form)
        if kind == "hello":
            return Hello(self._first(fields, 1), form)
        if kind == "plan":
            columns = {key: fields[key] for key in PLAN_COLUMNS if fields.get(key) is not None}
            return Plan(columns, None if fields.get("tick") is None else _integer(fields, "tick"), form)
        if not isinstance(kind, str):
            raise FrameError(f"'type' must be a string, not {_shown(kind)}")
        return None

    def _unpack(self, payload: bytes, form: Form) -> dict[str, Any]:
        if len(payload) > self.max_frame:
            raise FrameError(f"the frame has {len(payload)} bytes, and the limit is {self.max_frame}")
        try:
            if form is _JSON:
                fields = json.loads(payload)
            else:
                longest = self.agents + HEADER_BYTES
                fields = msgpack.unpackb(payload, max_ext_len=0, max_map_len=HEADER_BYTES, max_array_len=longest)
        except (ValueError, TypeError, RecursionError, msgpack.UnpackException) as error:
            what = "JSON object" if form is Form.JSON else "MessagePack map"
            raise FrameError(f"the frame is not one {what} ({str(error)[:80] or type(error).__name__})") from None
        if type(fields) is not dict:
            raise FrameError(f"the frame must hold a map, not {_shown(fields)}")
        if not fields.keys() <= _KNOWN_KEYS:
            rows = ("r", "d") if self.disturbances else ("r",)  # those are checked as they are read
            _check_depth([value for key, value in fields.items() if key not in _KNOWN_KEYS and key not in rows])
        return fields

    def _state(self, fields: dict[str, Any], written: Form) -> State:
        x, form = self._rows(fields, "x", self.n, written)
        u = self._optional_rows(fields, "u", self.m, len(x), written)
        r = self._optional_rows(fields, "r", self.n, len(x), written) if "r" in fields else None
        d = self._optional_rows(fields, "d", self.disturbances, len(x), written) if self.disturbances else None
        return State(*self._header(fields, len(x)), x, u, form, r, d, fields.get("lets_go") is True)

    def _optional_rows(self, fields: dict[str, Any], key: str, width: int, count: int, form: Form) -> Rows | None:
        if fields.get(key) is None:
            return None
        rows, _ = self._rows(fields, key, width, form)
        if len(rows) != count:
            raise FrameError(f"'x' has {count} rows but '{key}' has {len(rows)}")
        return rows

    def _header(self, fields: dict[str, Any], rows: int) -> tuple[str, int, int]:
        run = fields.get("run")
        tick = fields.get("tick")
        first = fields.get("first")
        if type(run) is not str or len(run) > MAX_RUN_LENGTH:
            raise FrameError(f"'run' must be a string of at most {MAX_RUN_LENGTH} characters, not {_shown(run)}")
        if not (run.isascii() or run.isprintable()):
            raise FrameError("'run' holds characters that cannot be printed")
        if type(tick) is type(first) is int and 0 <= tick <= MAX_INTEGER and 0 <= first <= self.agents - rows:
            return run, tick, first
        return run, _integer(fields, "tick"), self._first(fields, rows)

    def _first(self, fields: dict[str, Any], rows: int) -> int:
        first = _integer(fields, "first")
        if first + rows > self.agents:
            raise FrameError(f"agents {first} to {first + rows - 1} do not fit a fleet of {self.agents}")
        return first

    def _rows(self, fields: dict[str, Any], key: str, width: int, form: Form) -> tuple[Rows, Form]:
        rows = fields.get(key)
        if type(rows) is bytes:
            if not rows or len(rows) % (8 * width):
                raise FrameError(f"'{key}' has {len(rows)} bytes, which is not rows of {width} float64")
            return np.ndarray((len(rows) // (8 * width), width), _FLOAT64, rows), _PACKED
        if type(rows) is not list or not rows:
            raise FrameError(f"'{key}' must be an array of rows or a bin, not {_shown(rows)}")
        for row in rows:
            if type(row) is not list or len(row) != width:
                raise FrameError(f"'{key}' has the wrong shape: a row needs {width} numbers, not {_shown(row)}")
        allowed = _JSON_NUMBER_TYPES if form is Form.JSON else _NUMBER_TYPES
        if not allowed.issuperset(map(type, chain.from_iterable(rows))):
            raise FrameError(f"'{key}' must hold numbers only")
        try:
            return np.array(rows, dtype=float), form
        except OverflowError:
            raise FrameError(f"'{key}' holds an integer that is too large") from None


def form_of(frame: Frame) -> Form:
    """JSON or MessagePack, even for a frame that cannot be decoded. No MessagePack map starts with a brace."""
    is_json = frame.via is not Via.SOCKET and frame.payload[:64].lstrip(b" \t\r\n\xef\xbb\xbf").startswith(b"{")
    return Form.JSON if is_json else Form.ARRAYS


def status(online: bool, as_json: bool) -> bytes:
    """What the controller keeps on an MQTT broker."""
    return _pack({"v": VERSION, "type": "status", "online": online}, as_json)


def is_online(payload: bytes) -> bool | None:
    """What a status says; None if this is no status."""
    try:
        return bool((json.loads(payload) if payload.startswith(b"{") else msgpack.unpackb(payload))["online"])
    except (ValueError, TypeError, KeyError, RecursionError, msgpack.UnpackException):
        return None


def _pack(fields: dict[str, Any], as_json: bool) -> bytes:
    payload: bytes = json.dumps(fields, separators=(",", ":")).encode() if as_json else _PACKER.pack(fields)
    return payload


def _write_rows(rows: Rows, form: Form) -> object:
    return np.ascontiguousarray(rows, _FLOAT64).data if form is Form.PACKED else rows.tolist()


def _driven(fields: dict[str, Any], rows: int) -> NDArray[np.bool_] | None:
    if (flags := fields.get("driven")) is None:
        return None
    if type(flags) is not list or len(flags) != rows or set(map(type, flags)) != {bool}:
        raise FrameError(f"'driven' must be an array of {rows} booleans, not {_shown(flags)}")
    return np.array(flags)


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
