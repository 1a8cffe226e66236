"""Read a recording: MCAP files of JSON messages with JSON schemas. docs/reference/runs.md lists the topics.

Each start of the controller writes a new series of parts, NNNN-NNNN.mcap. `store.parts` writes them.
"""

import struct
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import orjson
from mcap.exceptions import McapError
from mcap.reader import NonSeekingReader
from zstandard import ZstdError

from mflqr.errors import RunError
from mflqr.planning.standing import Standing

FORMAT = 2
PATTERN = "[0-9]*-[0-9]*.mcap"
ROWS = ("x", "applied", "u", "r", "d")
OLDEST_ANSWER = 8  # ticks; an applied input that is an answer no older than this is stored as its age
DAMAGE = (McapError, ZstdError, struct.error, ValueError, KeyError)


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
            v=whole, mflqr=text, problem=text, shadow=flag, approve=flag, replayable=flag, memory=text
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
    """In the order in which they were written. A file that was cut is read up to the cut; a lost one is a /gap.

    In every format, the signals of /agents come as a row for each agent, or as None.
    """
    expected = 1
    for path in parts:
        if numbers(path)[1] != expected and "/gap" in topics:
            yield Message("/gap", 0.0, {})
        expected = numbers(path)[1] + 1
        answers = deque[Any](maxlen=OLDEST_ANSWER)
        with suppress(FileNotFoundError, *DAMAGE), path.open("rb") as file:  # a size limit may drop it meanwhile
            for _, channel, message in NonSeekingReader(file).iter_messages(topics, log_time_order=False):
                if (version := int(channel.metadata["v"])) > FORMAT:
                    raise RunError(f"{path} has format version {version}, and this release reads up to {FORMAT}")
                fields = orjson.loads(message.data)
                if version > 1 and channel.topic == "/agents":
                    _as_rows(fields, answers)
                yield Message(channel.topic, message.log_time / 1e9, fields)


def _as_rows(fields: dict[str, Any], answers: deque[Any]) -> None:
    for key in fields.keys() & ROWS:
        fields[key] = list(map(list, zip(*fields[key].values(), strict=True)))
    fields.setdefault("applied", answers[-fields["applied_age"]] if "applied_age" in fields else None)
    answers.append(fields.setdefault("u", None))


def files(folder: Path) -> list[Path]:
    return sorted((path for path in folder.glob(PATTERN) if path.stem.replace("-", "", 1).isdecimal()), key=numbers)


def numbers(path: Path) -> tuple[int, ...]:
    """Of its series, and within that."""
    return tuple(map(int, path.stem.split("-")))
