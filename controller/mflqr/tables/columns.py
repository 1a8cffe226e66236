"""What the name of a column says: its role, and its unit."""

import re
import unicodedata

TITLE_ROWS = 50  # the most that may stand above the header
ROLES = {
    "run": ("run", "run id", "experiment", "trial"),
    "tick": ("tick", "step", "sample", "k"),
    "time": ("time", "timestamp", "time stamp", "datetime", "date time", "t"),
    "date": ("date",),
    "agent": ("agent", "agent id", "device", "device id", "unit", "id"),
}
SECONDS = {
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "μs": 1e-6,
    "ns": 1e-9,
    "min": 60.0,
    "h": 3600.0,
}
_UNIT = re.compile(r"(?P<name>.+?)\s*[\[(](?P<unit>(?!\d+[\])])[^\[\]()]*)[\])]")


def plain(word: str) -> str:
    """Without its letter case and its separators."""
    return re.sub(r"[\s_.:/\[\]()]+|(?<=\w)-(?=\w)", " ", unicodedata.normalize("NFKC", word).casefold()).strip(" '#%")


def named(cell: str) -> tuple[str, str]:
    """A column's plain name, and its unit if it gives one: "Power [kW]", "time_ms"."""
    if split := _UNIT.fullmatch(cell):
        return plain(split["name"]), split["unit"]
    stem, _, suffix = plain(cell).rpartition(" ")
    return (stem, suffix) if stem in ROLES["time"] and suffix in SECONDS else (plain(cell), "")
