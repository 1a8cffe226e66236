"""What the name of a column says: its role, and its unit."""

import re
import unicodedata
from collections.abc import Sequence

from mflqr.tables import units

ROLES = {  # the earlier word of a role wins
    "run": ("run", "run id", "experiment", "trial"),
    "tick": ("tick", "step", "sample", "k"),
    "time": (
        *("time", "timestamp", "time stamp", "datetime", "date time", "t", "x value", "last changed", "last updated"),
        *("ts", "epoch", "unix time", "unix timestamp", "unixtime", "utc", "time utc", "timestamp utc", "local time"),
        *("elapsed", "elapsed time", "tout", "zeit", "uhrzeit", "zeitstempel", "temps", "heure", "tiempo", "hora"),
    ),
    "date": ("date", "datum", "fecha"),
    "agent": ("agent", "agent id", "device", "device id", "unit", "id"),
}
# Names of a column of times that say their unit. ArduPilot writes TimeUS, and once wrote TimeMS.
CLOCKS_WITH_UNITS = {"timeus": "us", "timems": "ms", "micros": "us", "millis": "ms", "time boot ms": "ms"}
# Of a table with one row for each reading.
READING = {
    "name": (
        "entity id",
        "field",
        "signal",
        "variable",
        "tag",
        "tagname",
        "metric",
        "topic",
        "sensor",
        "channel",
        "name",
    ),
    "value": ("value", "state", "reading", "val"),
    "units": ("unit of measurement", "units", "unit", "uom"),
}
_BRACKETED = re.compile(r"(?P<name>.+?)\s*[\[(](?P<unit>(?!\d+[\])])[^\[\]()]*)[\])]")
_SUFFIX = re.compile(r"(?P<name>.+?)(?:\s+in\s+|[\s_,/]+)(?P<unit>[^\s_,]+)")


def plain(word: str) -> str:
    """Without its letter case and its separators."""
    return re.sub(r"[\s_.:/\[\]()]+|(?<=\w)-(?=\w)", " ", unicodedata.normalize("NFKC", word).casefold()).strip(" '#%")


def readings_of(cell: str) -> list[tuple[str, str]]:
    """The ways to read a header as a name and a unit, the whole of it first: "Power [kW]", "pv_kw", "time in ms"."""
    ways = [(cell, "")]
    bracketed = _BRACKETED.fullmatch(cell[:200])
    suffix = _SUFFIX.fullmatch(cell[:200])
    if split := bracketed or (suffix if suffix and units.is_known(suffix["unit"]) else None):
        ways.append((split["name"], split["unit"]))
    return ways


def column_named(names: Sequence[str], words: Sequence[str]) -> tuple[int, str] | None:
    """The column of the first of these words that the header has, and the unit in its name."""
    found: dict[str, tuple[int, str]] = {}
    for way in (0, -1):
        for column, cell in enumerate(names):
            name, unit = readings_of(cell)[way]
            found.setdefault(plain(name), (column, unit))
    return next((found[plain(word)] for word in words if plain(word) in found), None)
