"""Dates and times of day, in any usual spelling, as seconds."""

import re
from datetime import UTC, datetime
from functools import lru_cache

from mflqr.errors import ProblemError

MONTHS = (  # how each begins in English, German, French, Spanish and Dutch
    "jan|jän|ene",
    "feb|fév|fev",
    "mar|mär|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mei",
    "jun|juin",
    "jul|juil",
    "aug|aoû|aou|ago",
    "sep",
    "oct|okt",
    "nov",
    "dec|dez|déc|dic",
)
ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2}
ZONES |= {"eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
ZONES |= {"aest": 10, "aedt": 11, "jst": 9, "ist": 0}  # only a change of zone matters, and IST has none
_STAMP = re.compile(
    r"(?P<date>.*?)(?:(?:^|[ T_,@-]+|(?<=\d{4}):)(?P<hour>\d{1,4}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,:]\d+)?))?"
    rf" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>{'|'.join(ZONES)})? ?"
    r"(?P<offset>[+-]\d\d?(?::?\d\d)?)?(?P<year> \d{4})?)?",
    re.IGNORECASE,
)
_ELAPSED = re.compile(r"(\d{1,6}) ?(?:days?|d)")

Readings = tuple[float | None, float | None]  # a date's midnight with its day first, and with its month first


class Stamps:
    """The stamps of one file. 01/02/2026 can be read in two ways, which matters once a second date appears."""

    def __init__(self, day_first: bool | None) -> None:
        self._ways = {0, 1} if day_first is None else {0 if day_first else 1}
        self._first: Readings | None = None
        self.has_dates = self.has_zones = False

    def seconds(self, cells: list[str], lines: list[int]) -> list[float]:
        """All cells are looked at first, since a later date may settle the order of day and month."""
        parts = [self.split(cell, line) for cell, line in zip(cells, lines, strict=True)]
        midnights = {}
        for (date, _), cell, line in zip(parts, cells, lines, strict=True):
            if date is not None and date not in midnights:
                midnights[date] = self._days(date, cell, line)
        return [clock + (0.0 if date is None else midnights[date]) for date, clock in parts]

    def split(self, cell: str, line: int) -> tuple[Readings | None, float]:
        found = _STAMP.fullmatch(" ".join(cell[:100].split()).strip("'"))
        assert found is not None
        text = (found["date"] + (found["year"] or "")).strip(" ,")
        elapsed = _ELAPSED.fullmatch(text)
        date = _readings(text) if text and not elapsed else None
        if date == (None, None) or not (text or found["hour"]) or int(found["minute"] or 0) > 59:
            raise ProblemError(f"line {line}: {cell[:60]!r} is neither a number nor a time such as 2026-03-01 14:30:00")
        if date is not None:
            self.has_dates, self._ways = True, {way for way in self._ways if date[way] is not None}
            if not self._ways:
                raise ProblemError(f"line {line}: {cell!r} has its day and month in another order than the rest")
        return date, self._clock(found) + 86400 * int(elapsed[1] if elapsed else 0)

    def _clock(self, found: re.Match[str]) -> float:
        hour = float(found["hour"] or 0)
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"].lower() == "p")
        if offset := found["offset"]:
            digits = offset[1:].replace(":", "")
            hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
            hour -= int(offset[0] + "1") * (int(hours) + int(minutes) / 60)
        elif found["zone"]:
            hour -= ZONES[found["zone"].casefold().replace("ı", "i").replace("i̇", "i")]
        self.has_zones |= bool(offset or found["zone"])
        return 3600 * hour + 60 * int(found["minute"] or 0) + float(re.sub("[,:]", ".", found["second"] or "0"))

    def _days(self, date: Readings, cell: str, line: int) -> float:
        """Only differences matter, so they are counted from the first date, however that turns out to be read."""
        first = self._first = self._first or date
        offsets = {
            now - then for way in self._ways if (now := date[way]) is not None and (then := first[way]) is not None
        }
        if len(offsets) != 1:
            raise ProblemError(
                f"line {line}: {cell!r} may have its day or its month first; "
                "write dates as 2026-03-01 or, for a log, give --day-first or --month-first"
            )
        return offsets.pop() + next(each for each in first if each is not None)


def moments(cells: list[str], lines: list[int]) -> list[float]:
    """Seconds since 1970, of times that must each mean one moment.

    Without a zone they are this machine's local time. Times of day begin today, and may pass midnight.
    """
    found: list[float] = []
    ways, parts = {0, 1}, []
    for cell, line in zip(cells, lines, strict=True):
        stamps = Stamps(None)
        date, clock = stamps.split(cell, line)
        parts.append((date, clock, stamps.has_zones))
        ways = {way for way in ways if date is None or date[way] is not None}
    today = datetime.now().replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=UTC).timestamp()
    for (date, clock, _), cell, line in zip(parts, cells, lines, strict=True):
        if date is None and found and today + clock < found[-1] - 43200:
            today += 86400
        midnights = {today} if date is None else {day for way in ways if (day := date[way]) is not None}
        if len(midnights) != 1:
            raise ProblemError(f"line {line}: {cell!r} may have its day or its month first; write dates as 2026-03-01")
        found.append(midnights.pop() + clock)
    return [
        written if has_zone else _from_local_time(written, cell, line)
        for written, (*_, has_zone), cell, line in zip(found, parts, cells, lines, strict=True)
    ]


def _from_local_time(written: float, cell: str, line: int) -> float:
    local = datetime.fromtimestamp(written, UTC).replace(tzinfo=None)
    first, second = (local.replace(fold=fold).timestamp() for fold in (0, 1))
    if first != second:
        happens = "comes twice" if first < second else "does not exist"
        raise ProblemError(f"line {line}: {cell!r} {happens}, since the clocks change; add its offset, as in +01:00")
    return first


@lru_cache(maxsize=1024)
def _readings(text: str) -> Readings:
    numbers = re.findall(r"\d+", text)
    words = list(re.findall(r"[^\W\d_]{3,}", text.casefold()))
    months = [number for word in words for number, names in enumerate(MONTHS, 1) if re.match(names, word)]
    if months and len(numbers) in (1, 2):  # a weekday comes before the month; syslog gives no year
        day, year = (*numbers, "2000")[:2] if len(numbers[0]) < 4 else ("1", *numbers[::-1])[-2:]
        return (_midnight(year, months[-1], day),) * 2
    if len(numbers) == 1 and len(numbers[0]) == 8 and not words:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(numbers) != 3:
        return None, None
    a, b, c = numbers
    if len(a) == 4:
        return (_midnight(a, b, c),) * 2
    return _midnight(c, b, a), None if re.search(r"\d\.", text) else _midnight(c, a, b)


def _midnight(year: str, month: int | str, day: str) -> float | None:
    try:
        return datetime(int(year) + 2000 * (len(year) < 3), int(month), int(day), tzinfo=UTC).timestamp()
    except (ValueError, OverflowError):
        return None
