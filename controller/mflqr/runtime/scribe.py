"""The recorder's process: records in on standard input, MCAP files out. What it cannot write, it reports."""

import os
import sys
from base64 import b64encode
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from mflqr.store.recording import FORMAT, Parts, schemas

CHUNK = 2**20


class Scribe:
    def __init__(self, opening: dict[str, Any], folder: Path, file_bytes: int) -> None:
        self._states, self._inputs, self._epoch = opening["states"], opening["inputs"], opening["epoch"]
        self._setpoints, self._rated = np.array(opening["setpoints"]), opening["rated"]
        self._disturbances = opening["disturbances"]
        self._parts = Parts(folder, file_bytes, schemas(self._states))
        start = {key: opening[key] for key in ("problem", "shadow", "replayable")}
        self._start: dict[str, Any] | None = {"v": FORMAT, **start, "memory": b64encode(opening["memory"]).decode()}
        self._failed = False

    def write(self, records: list[Any]) -> None:
        try:
            self._parts.make_room()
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
        add, first = self._parts.add, self._epoch + records[0][1]
        if self._start is not None:
            add("/replay/start", first, self._start)
        if self._failed:
            add("/gap", first, {})
        unbroken = takewhile(lambda record: record[0] != "gap", records)
        self._start, events = None, [record[1:] for record in unbroken if record[0] == "event"]
        if events:
            add("/replay/events", first, {"data": b64encode(msgpack.packb(events)).decode()})
        for kind, now, *fields in records:
            if kind == "tick":
                self._tick(self._epoch + now, *fields)
            elif kind != "event":
                add(f"/{kind}", self._epoch + now, fields[0] if fields else {})

    def _tick(
        self, time: float, tick: int, follows: bool, policy: int, agents: int, waited: float, *parts: Any
    ) -> None:
        n, m = len(self._states), len(self._inputs)
        mean, setpoint, *sent, fresh, has_u, r, d = parts
        x, applied, u, r, d = (
            None if part is None else np.frombuffer(part).reshape(-1, width)
            for part, width in zip((*sent, r, d), (n, m, m, n, len(self._disturbances)), strict=True)
        )
        assert x is not None
        believed = x
        if b"\0" in fresh:
            fresh = np.frombuffer(fresh, bool)
            x, believed = np.where(fresh[:, None], x, np.nan), x[fresh]
        if applied is not None and has_u is not None:
            applied = np.where(np.frombuffer(has_u, bool)[:, None], applied, np.nan)
        count = max(len(believed), 1)
        mean = believed.sum(axis=0) / count if self._rated else np.frombuffer(mean) + self._setpoints
        by_state = {"mean": mean.tolist(), "spread": np.sqrt(((believed - mean) ** 2).sum(axis=0) / count).tolist()}
        by_state |= {} if setpoint is None else {"setpoint": setpoint}
        named = {key: dict(zip(self._states, values, strict=True)) for key, values in by_state.items()}
        self._parts.add("/fleet", time, {"tick": tick, "policy": policy, "agents": agents, "waited": waited, **named})
        given = {key: rows for key, rows in (("r", r), ("d", d)) if rows is not None}
        fields = {"tick": tick, "follows": follows, "policy": policy, "x": x, "applied": applied, "u": u}
        self._parts.add("/agents", time, fields | given)


def _tell(ticks: int, reason: str) -> None:
    with suppress(OSError):
        os.write(sys.stdout.fileno(), f"{ticks} {reason}\n".encode())


def main() -> None:
    unpacker, scribe = msgpack.Unpacker(max_buffer_size=0), None
    while data := os.read(sys.stdin.fileno(), CHUNK):
        unpacker.feed(data)
        records = list(unpacker)
        if records and scribe is None:
            scribe = Scribe(records.pop(0), Path(sys.argv[1]), int(sys.argv[2]))
        if records and scribe is not None:
            with np.errstate(all="ignore"):
                scribe.write(records)
    if scribe is not None:
        scribe.close()
