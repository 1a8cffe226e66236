"""Read a recording: MCAP files of JSON messages with JSON schemas. docs/reference/runs.md lists the topics.

Each start of the controller writes a new series of parts, NNNN-NNNN.mcap. `store.parts` writes them.
"""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from mflqr.errors import RunError, warn_of_damage
from mflqr.planning.standing import Standing
from mflqr.store.mcap_scan import Scan

FORMAT = 2
PATTERN = "[0-9]*-[0-9]*.mcap"
ROWS = ("x", "applied", "u", "r", "d")
OLDEST_ANSWER = 8  # ticks; an applied input that is an answer no older than this is stored as its age


def schemas(states: Sequence[str], inputs: Sequence[str], disturbances: Sequence[str]) -> dict[str, Any]:
    """No array holds arrays, since Lichtblick refuses those. So a gain's matrices are in its message, and not here."""

    def record(**properties: Any) -> dict[str, Any]:
        return {"type": "object", "properties": properties}

    number, whole, text, flag = ({"type": kind} for kind in ("number", "integer", "string", "boolean"))
    named = {"type": "object", "properties": dict.fromkeys(states, number)}
    x, u, d = (
        {"type": "object", "properties": dict.fromkeys(names, {"type": "array", "items": number})}  # noqa: RUF024
        for names in (states, inputs, disturbances)
    )
    figures = {f"{name}{end}": number for name in ("radius", "cost", "saving") for end in ("", "_error")}
    return {
        "/fleet": record(
            tick=whole, policy=whole, agents=whole, waited=number, mean=named, spread=named, setpoint=named
        ),
        "/agents": record(tick=whole, follows=flag, policy=whole, x=x, applied=u, applied_age=whole, u=u, r=x, d=d),
        "/limits": record(**dict.fromkeys(Standing._fields, number)),
        "/journal": record(policy=whole, tick=whole, applied=flag, verdict=text, reason=text, **figures),
        "/mode": record(tick=whole, before=text, mode=text, reason=text),
        "/notice": record(level=text, text=text),
        "/link": record(**dict.fromkeys(("frames", "ticks", "incomplete", "late", "malformed", "unrecorded"), whole)),
        "/gap": record(),
        "/end": record(reason=text),
        "/replay/start": record(
            v=whole, mflqr=text, problem=text, shadow=flag, approve=flag, replayable=flag, carries_on=flag, memory=text
        ),
        "/replay/events": record(data=text),
    }


class Message(NamedTuple):
    topic: str
    time: float  # seconds since 1970
    fields: dict[str, Any]


def series(folder: Path) -> list[list[Path]]:
    """The files of each start of the controller."""
    return [list(parts) for _, parts in groupby(files(folder), lambda path: numbers(path)[0])]


def messages(parts: Sequence[Path], topics: Collection[str]) -> Iterator[Message]:
    """In the order in which they were written. A file that was cut is read up to the cut.

    A file that is lost is a /gap. So is damage, with the file's name as `damaged`, and a warning.
    In every format, the signals of /agents come as a row for each agent, or as None.
    """
    expected = 1
    for path in parts:
        if numbers(path)[1] != expected and "/gap" in topics:
            yield Message("/gap", 0.0, {})
        expected = numbers(path)[1] + 1
        time = 0.0
        for message in _in_a_part(path, topics):
            if message is not None:
                time = message.time
                yield message
                continue
            warn_of_damage(f"{path} is damaged; the rest of it is read")
            if "/gap" in topics:
                yield Message("/gap", time, {"damaged": path.name})


def scan(data: bytes) -> Scan:
    return Scan(data, list(schemas((), (), ())), FORMAT)


def _in_a_part(path: Path, topics: Collection[str]) -> Iterator[Message | None]:
    """None is damage."""
    answers = deque[Any](maxlen=OLDEST_ANSWER)
    try:
        data = path.read_bytes()
    except FileNotFoundError:  # a size limit has dropped it meanwhile
        return
    for found in scan(data):
        if found is not None and found.version > FORMAT:
            raise RunError(f"{path} has format version {found.version}, and this release reads up to {FORMAT}")
        if found is not None and found.topic not in topics:
            continue
        try:
            fields = None if found is None else orjson.loads(found.data)
        except orjson.JSONDecodeError:
            fields = None
        if found is None or fields is None:
            answers.clear()
            yield None
            continue
        if found.version > 1 and found.topic == "/agents":
            _as_rows(fields, answers)
        yield Message(found.topic, found.stamp / 1e9, fields)


def _as_rows(fields: dict[str, Any], answers: deque[Any]) -> None:
    for key in fields.keys() & ROWS:
        fields[key] = list(map(list, zip(*fields[key].values(), strict=True)))
    age = fields.get("applied_age", 0)
    fields.setdefault("applied", answers[-age] if 0 < age <= len(answers) else None)
    answers.append(fields.setdefault("u", None))


def files(folder: Path) -> list[Path]:
    return sorted((path for path in folder.glob(PATTERN) if path.stem.replace("-", "", 1).isdecimal()), key=numbers)


def numbers(path: Path) -> tuple[int, ...]:
    """Of its series, and within that."""
    return tuple(map(int, path.stem.split("-")))
