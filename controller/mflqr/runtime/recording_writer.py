"""The recorder's process: records in on standard input, MCAP files out. What it cannot write, it reports."""

import os
import sys
from base64 import b64encode
from collections import deque
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from mflqr.store.frames import Signals, outlined
from mflqr.store.parts import Parts
from mflqr.store.recording import FORMAT, OLDEST_ANSWER, schemas
from mflqr_protocol import Codec, Frame, Via

CHUNK = 2**18  # bytes
ANSWER_DIGITS, SUMMARY_DIGITS = 10, 3  # of an input's largest value on a tick; of the fleet's mean and spread
ALARMS = ("fallback", "stopped", "reverted")  # modes and verdicts whose part of the recording is worth keeping


class RecordingWriter:
    def __init__(self, opening: dict[str, Any], folder: Path) -> None:
        self._names = [opening[key] for key in ("states", "inputs", "disturbances")]
        self._epoch = opening["epoch"]
        self._setpoints = np.array(opening["setpoints"])
        self._input_setpoints = np.array(opening["input_setpoints"])
        self._rated, (n, m, d) = opening["rated"], map(len, self._names)
        self._codec = Codec(n, m, opening["agents"], d)
        self._parts = Parts(folder, opening["file_bytes"], opening["limit"], schemas(*self._names))
        start = {key: opening[key] for key in ("mflqr", "problem", "shadow", "approve", "replayable", "carries_on")}
        self._start: dict[str, Any] | None = {"v": FORMAT, **start, "memory": b64encode(opening["memory"]).decode()}
        self._answers: deque[bytes | None] = deque(maxlen=OLDEST_ANSWER)  # the newest first
        self._failed = False

    def write(self, records: list[Any]) -> None:
        try:
            if self._parts.make_room():
                self._answers.clear()
            self._write(records)
            self._parts.flush()
        except OSError as error:
            self._parts.abandon()
            self._failed = True
            _tell(sum(record[0] == "tick" for record in records), (error.strerror or str(error)).lower())
        else:
            if self._failed:
                _tell(0, "")
            self._failed = False

    def close(self) -> None:
        with suppress(OSError):
            self._parts.close()

    def _write(self, records: list[Any]) -> None:
        """The events come last, since they name the ticks before them."""
        add = self._parts.add
        first = self._epoch + records[0][1]
        if self._start is not None:
            add("/replay/start", first, self._start)
        if self._failed:
            add("/gap", first, {})
        self._start, ticks, count = None, dict[int, tuple[int, Signals]](), 0
        for kind, now, *fields in records:
            if kind == "tick":
                ticks[fields[0]] = (count, self._tick(self._epoch + now, *fields))
                count = count + 1
            elif kind != "event":
                add(f"/{kind}", self._epoch + now, fields[0] if fields else {})
                if fields and (fields[0].get("mode") in ALARMS or fields[0].get("verdict") in ALARMS):
                    self._parts.mark_alarm()
        events = [
            record[1:] for record in takewhile(lambda record: record[0] != "gap", records) if record[0] == "event"
        ]
        for event in events:
            if event[1] == "frames":
                event[2] = [
                    outlined(Frame(address, payload, Via(via)), self._codec, ticks)
                    for address, payload, via in event[2]
                ]
        if events:
            add("/replay/events", self._epoch + records[-1][1], {"data": b64encode(msgpack.packb(events)).decode()})

    def _tick(
        self, time: float, tick: int, follows: bool, policy: int, agents: int, waited: float, *parts: Any
    ) -> Signals:
        mean, setpoint, x, applied, u, fresh, has_u, r, d = parts
        states, inputs, disturbances = self._names
        x, r, d = _rows(x, states), _rows(r, states), _rows(d, disturbances)
        age = (
            self._answers.index(applied) + 1
            if applied is not None and has_u is None and applied in self._answers
            else 0
        )
        self._answers.appendleft(u)
        applied = _rows(applied, inputs)
        u = _rows(u, inputs)
        believed = x
        if b"\0" in fresh:
            fresh = np.frombuffer(fresh, bool)
            x, believed = np.where(fresh[:, None], x, np.nan), x[fresh]
        if applied is not None and has_u is not None:
            applied = np.where(np.frombuffer(has_u, bool)[:, None], applied, np.nan)

        count = max(len(believed), 1)
        mean = believed.sum(axis=0) / count if self._rated else np.frombuffer(mean) + self._setpoints
        spread = np.sqrt(((believed - mean) ** 2).sum(axis=0) / count)
        size = np.maximum(np.abs(mean - self._setpoints), spread)
        by_state = {"mean": _rounded(mean, size, SUMMARY_DIGITS), "spread": _rounded(spread, spread, SUMMARY_DIGITS)}
        by_state |= {} if setpoint is None else {"setpoint": np.array(setpoint)}
        named = {key: dict(zip(states, values.tolist(), strict=True)) for key, values in by_state.items()}
        summary = {"tick": tick, "policy": policy, "agents": agents, "waited": float(f"{waited:.2g}")}
        self._parts.add("/fleet", time, summary | named)

        fields: dict[str, Any] = {"tick": tick, "follows": follows, "policy": policy} | (
            {"applied_age": age} if age else {}
        )
        answer = None if u is None else _rounded(u, np.abs(u - self._input_setpoints).max(axis=0), ANSWER_DIGITS)
        signals = (
            ("x", x, states),
            ("applied", None if age else applied, inputs),
            ("u", answer, inputs),
            ("r", r, states),
            ("d", d, disturbances),
        )
        for key, rows, names in signals:
            if rows is not None:
                fields[key] = dict(zip(names, np.ascontiguousarray(rows.T), strict=True))
        self._parts.add("/agents", time, fields)
        return x, applied, r, d


def _rows(data: bytes | None, names: list[str]) -> Any:
    return None if data is None else np.frombuffer(data).reshape(-1, len(names))


def _rounded(values: Any, sizes: Any, digits: int) -> Any:
    """To so many digits of `sizes`. A power of ten up to 1e22 is exact, so the result prints short."""
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(sizes)))
    return np.where((scale >= 1) & (scale <= 1e22), np.round(values * scale) / scale, values)


def _tell(ticks: int, reason: str) -> None:
    with suppress(OSError):
        os.write(sys.stdout.fileno(), f"{ticks} {reason}\n".encode())


def main() -> None:
    """The records come in the batches in which they were packed, so that a tick stays with its frames."""
    unpacker = msgpack.Unpacker(max_buffer_size=0)
    writer = None
    records = []
    with np.errstate(all="ignore"):
        while data := os.read(sys.stdin.fileno(), CHUNK):
            unpacker.feed(data)
            for record in unpacker:
                if writer is None:
                    writer = RecordingWriter(record, Path(sys.argv[1]))
                elif record is not None:
                    records.append(record)
                elif records:
                    writer.write(records)
                    records = []
    if writer is not None:
        writer.close()
