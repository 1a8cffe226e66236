"""A table's column of times as seconds, chunk by chunk. Only their differences matter."""

import re
from dataclasses import dataclass

import numpy as np
import pandas
from numpy.typing import NDArray

from mflqr.errors import ProblemError
from mflqr.tables import cells, units
from mflqr.tables.columns import CLOCKS_WITH_UNITS, ROLES, column_named, plain
from mflqr.tables.stamps import Stamps
from mflqr.tables.table import Floats, Table, by_code

HOUR = 3600.0
DAY = 86400.0
LATEST_CHANGE = 4 * HOUR  # clocks change before this time of day
# Where a count from 1970 lies between the years 2000 and 2100, and the seconds in one of its units.
EPOCHS = ((9.4e11, 4.2e12, 1e-3), (9.4e14, 4.2e15, 1e-6), (9.4e17, 4.2e18, 1e-9))
DAY_NUMBERS = ((36_526, 73_050), (730_486, 767_011))  # a spreadsheet's and MATLAB's, in the same years
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[+-]\d\d:?\d\d)?")


@dataclass(frozen=True)
class TimeColumns:
    time: int
    date: int | None  # a second column, with the date
    unit: str

    @classmethod
    def of(
        cls, table: Table, names: list[str], given: list[str] | None = None, unit: str | None = None
    ) -> "TimeColumns | None":
        """Among these of its names. `given` names the column, or those of the date and the time."""
        if unit is not None and units.seconds_in(unit) is None:
            raise ProblemError(f"log.time_unit is {unit!r}, and must be one of {', '.join(units.SECONDS)}")
        time = column_named(names, given[-1:] if given else (*ROLES["time"], *CLOCKS_WITH_UNITS))
        if time is not None and not given and _is_a_setting(table, time[0]):
            return cls.of(table, [name * (at != time[0]) for at, name in enumerate(names)], given, unit)
        date = column_named(names, given[:-1] if given else ROLES["date"])
        if given and (time is None or (len(given) > 1 and date is None)):
            raise ProblemError(
                f"line {table.heading.line}: there is no column {given[-(time is None)]}, as log.time says"
            )
        if time is None:
            time = date
            date = None
        if time is None:
            return None
        stated = time[1] or table.heading.units[time[0]] or CLOCKS_WITH_UNITS.get(plain(names[time[0]]), "")
        return cls(time[0], date and date[0], unit or stated)


def _is_a_setting(table: Table, column: int) -> bool:
    """Such as a sample time Ts that is written once, beside the first row."""
    rows = table.first_rows
    return len(rows) > 2 and bool(rows[column].notna().iloc[0] and rows[column].iloc[1:].isna().all())


class Clock:
    def __init__(self, table: Table, columns: TimeColumns, day_first: bool | None, period: float | None) -> None:
        self._table = table
        self._columns = columns
        self._period = period
        self._stamps = Stamps(day_first)
        self._name = table.heading.names[columns.time]
        self._unit = units.seconds_in(columns.unit)
        self._last, self._added = np.nan, 0.0  # the last time as it was written, and what was added to it
        self.is_local = False  # dates with no time zone, whose clock may change
        self.has_dates = False
        self.is_assumed = False  # the times are plain numbers with no unit, and are taken as seconds
        self.changes = 0

    def seconds(self, chunk: pandas.DataFrame, labels: NDArray[np.intp] | None = None) -> Floats:
        """`labels` tell the rows' devices apart, so that one that starts again is not taken for a clock change."""
        times = chunk[self._columns.time]
        dates = None if self._columns.date is None else chunk[self._columns.date]
        if pandas.api.types.is_datetime64_any_dtype(times) or pandas.api.types.is_timedelta64_dtype(times):
            self.is_local = times.dtype.kind == "M" and getattr(times.dtype, "tz", None) is None
            seconds = _since_1970(times)
        elif pandas.api.types.is_numeric_dtype(times) or cells.is_number(_first(times)):
            seconds = self._numbers(times, dates)
        else:
            seconds = self._texts(times, dates)
        if not np.isfinite(seconds).all():
            raise ProblemError(f"line {chunk.index[np.isfinite(seconds).argmin()]}: {self._name} is missing")
        self.has_dates = self.is_local or bool(seconds[0] > EPOCHS[0][0] / 1000)
        return self._unfolded(seconds, labels)

    def _numbers(self, times: pandas.Series, dates: pandas.Series | None) -> Floats:
        def scale(unit: str) -> float:
            if unit and (seconds := units.seconds_in(unit)) is not None:
                self._unit = self._unit or 1.0
                return seconds / self._unit
            if unit:
                raise ProblemError("is not a time")
            return 1.0

        values = self._table.values(times, self._name, scale)
        if (
            dates is not None
            and pandas.api.types.is_numeric_dtype(dates)
            and _are_days(dates.max())
            and values.max() < 1
        ):
            values = values + dates.to_numpy(dtype=float)
        if self._unit is None:
            self._unit = self._unit_by_size(values[np.isfinite(values)])
        self.is_local = self._unit == DAY and _are_days(values[0])
        seconds = values * self._unit
        return seconds.round(3) if self.is_local else seconds

    def _unit_by_size(self, values: Floats) -> float:
        """Seconds, unless the numbers can only be an epoch's smaller units, or days."""
        steps = np.diff(np.unique(values))
        if not len(steps):
            return 1.0
        if (unit := next((unit for low, high, unit in EPOCHS if low < values[0] < high), None)) is not None:
            return unit
        step = float(np.median(steps))
        if not _are_days(values[0]):
            self.is_assumed = not EPOCHS[0][0] < 1000 * values[0] < EPOCHS[0][1]
            if self.is_assumed and not self._period and _counts_from_power_up(values, step):
                raise ProblemError(
                    f"{self._name} has no unit, and goes up by {step:g} from row to row; "
                    "say whether that is in s, ms or us, with --time-unit or log.time_unit"
                )
            return 1.0
        if self._period:
            return min((1.0, DAY), key=lambda unit: abs(np.log(step * unit / (self._period or 1.0))))
        if not np.allclose(values, values.round(4), rtol=0, atol=1e-9) and step < 1:
            return DAY
        if step in (0.0625, 0.125, 0.25, 0.5) and values[0] % step == 0:
            raise ProblemError(
                f'{self._name} may be in seconds or in days; name its unit, as in "time [s]" or "time [d]"'
            )
        return 1.0

    def _texts(self, times: pandas.Series, dates: pandas.Series | None) -> Floats:
        if dates is not None and len(_first(times)) < 19:  # or the time has a date of its own
            days = dates.ffill().astype(str).str.replace(r"[ T]00:00:00$|\.0$", "", regex=True)
            times = days + " " + times.where(times.isna(), times.astype(str))
        codes, texts = pandas.factorize(times)
        if iso := _ISO.fullmatch(_first(times)):
            seconds = _since_1970(pandas.Series(pandas.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")))
            if np.isfinite(seconds).all():
                self.is_local = not iso["zone"]
                return by_code(seconds, codes)
        lines = times.index[np.unique(codes, return_index=True)[1][-len(texts) :]]
        found = self._stamps.seconds(list(map(str, texts)), lines.tolist()[: len(texts)])
        self.is_local = self._stamps.has_dates and not self._stamps.has_zones
        return by_code(found, codes)

    def _unfolded(self, seconds: Floats, labels: NDArray[np.intp] | None) -> Floats:
        """In the order of the file, a time of day may pass midnight, and a local clock may go back by an hour."""
        is_time_of_day = not self._stamps.has_dates and self._unit is None and 0 <= seconds.min() <= seconds.max() < DAY
        if not (self.is_local or is_time_of_day):
            return seconds
        before = np.append(self._last, seconds[:-1])
        added = np.full(len(seconds), self._added)
        backs = np.flatnonzero(seconds < before - HOUR / 4)
        for row in backs.tolist() if 20 * len(backs) <= len(seconds) + 20 else ():
            goes_on = labels is None or row == 0 or labels[row] in labels[max(row - 100_000, 0) : row]
            back = before[row] - seconds[row]
            hour = seconds[row] // HOUR
            if is_time_of_day and goes_on and back > DAY / 2:
                added[row:] += DAY
            elif self.is_local and goes_on and hour == before[row] // HOUR and seconds[row] % DAY < LATEST_CHANGE:
                added[row:] += HOUR
                self.changes += 1
            else:
                added[row:] = 0.0
        self._last, self._added = seconds[-1], added[-1]
        return np.asarray(seconds + added)


def _first(column: pandas.Series) -> str:
    line = column.first_valid_index()
    return "" if line is None else str(column[line]).strip()


def _counts_from_power_up(values: Floats, step: float) -> bool:
    """As a board's millis() and micros() do: whole numbers that begin anywhere, or that go up by thousands."""
    is_whole = bool((values == values.round()).all())
    return is_whole and step > 1 and step % 60 != 0 and (values.min() > 100 * step or step >= 1000)


def _are_days(value: float) -> bool:
    return any(low <= value < high for low, high in DAY_NUMBERS)


def _since_1970(moments: pandas.Series) -> Floats:
    if moments.dtype.kind == "M":
        moments = pandas.to_datetime(moments, utc=True) - pandas.Timestamp(0, tz="UTC")
    return np.asarray(moments.dt.total_seconds(), dtype=float)
