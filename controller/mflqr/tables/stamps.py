"""Dates and times of day as seconds. Only their differences matter."""

import re
from contextlib import suppress
from datetime import UTC, datetime

from mflqr.errors import ProblemError

_LOCAL = re.compile(
    r"(?:(?P<a>\d{1,4})(?P<mark>[./-])(?P<b>\d\d?)(?P=mark)(?P<c>\d{1,4}),?[ T]+)?"
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?",
    re.IGNORECASE,
)


class Stamps:
    """The stamps of one file. 01/02/2026 can be read in two ways, which matters once a second date appears."""

    def __init__(self) -> None:
        self._first: list[float | None] | None = None  # the first date, read day first and month first

    def seconds(self, cell: str, line: int) -> float:
        with suppress(ValueError):
            moment = datetime.fromisoformat(cell.removesuffix(" UTC"))
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if not (found := _LOCAL.fullmatch(cell)):
            raise ProblemError(f"line {line}: {cell!r} is neither a number nor a time such as 2026-03-01 14:30:00.25")
        hour = int(found["hour"])
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"].lower() == "pm")
        clock = 3600 * hour + 60 * int(found["minute"]) + float((found["second"] or "0").replace(",", "."))
        return clock + (self._days(found, cell, line) if found["a"] else 0.0)

    def _days(self, found: re.Match[str], cell: str, line: int) -> float:
        a, b, c = (int(found[part]) for part in "abc")
        year = c + 2000 * (c < 100)
        if len(found["a"]) == 4:
            readings = [_midnight(a, b, c)] * 2
        else:
            readings = [_midnight(year, b, a), None if found["mark"] == "." else _midnight(year, a, b)]
        self._first = self._first or readings
        offsets = {now - then for now, then in zip(readings, self._first, strict=True) if now and then}
        if len(offsets) != 1:
            fault = "may have its day or its month first" if offsets else "is not a date like the first one"
            raise ProblemError(f"line {line}: {cell!r} {fault}; write dates as 2026-03-01")
        return offsets.pop()


def _midnight(year: int, month: int, day: int) -> float | None:
    try:
        return datetime(year, month, day, tzinfo=UTC).timestamp()
    except ValueError:
        return None
