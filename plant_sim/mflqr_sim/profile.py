"""A user's record of load and PV power."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mflqr.errors import ProblemError
from mflqr.problem.problem import naming
from mflqr.tables import cells
from mflqr.tables.columns import ROLES, SECONDS, TITLE_ROWS, named, plain
from mflqr.tables.stamps import Stamps
from mflqr.theory.model import Array

KILOWATTS = {"": 1.0, "kw": 1.0, "w": 1e-3, "mw": 1e3}
SOURCES = ("load", "pv")


@dataclass(frozen=True, eq=False)
class Profile:
    """Each source's times, from 0, and its powers in kW."""

    series: dict[str, tuple[Array, Array]]

    def at(self, source: str, time: float) -> float | None:
        """It is interpolated. At its end it runs backwards, so that it never jumps."""
        if source not in self.series:
            return None
        times, powers = self.series[source]
        return float(np.interp(times[-1] - abs(time % (2 * times[-1]) - times[-1]), times, powers))


def read_profile(path: Path) -> Profile:
    with naming(path):
        rows, numbers, stamps = cells.rows(path), cells.Numbers(), Stamps()
        for _, (_, header) in zip(range(TITLE_ROWS), rows, strict=False):
            names, units = map(list, zip(*map(named, header), strict=True))
            clock = next((names.index(word) for word in ROLES["time"] if word in names), None)
            if clock is not None and (columns := {name: names.index(name) for name in SOURCES if name in names}):
                break
        else:
            raise ProblemError("has no header row with the columns time, and load or pv")

        points: dict[str, dict[float, float]] = {name: {} for name in columns}
        for line, row in rows:
            if row == header or cells.is_comment(row):
                continue
            row = cells.fitted(row, header, line)
            if not any(points.values()) and not any(map(cells.is_number, row)):
                units = row
                continue
            time = (
                numbers.read(row[clock], line) * SECONDS.get(plain(units[clock]), 1.0)
                if cells.is_number(row[clock])
                else stamps.seconds(row[clock], line)
            )
            for name, column in columns.items():
                if plain(units[column]) not in KILOWATTS:
                    raise ProblemError(f"{header[column]} is in {units[column]}, and must be in W, kW or MW")
                power = numbers.under(header[column], row[column], line) * KILOWATTS[plain(units[column])]
                if np.isfinite(time + power) and points[name].setdefault(time, power) != power:
                    raise ProblemError(f"line {line}: an earlier line has the same time and another {name}")
        if min(map(len, points.values())) < 2:
            raise ProblemError("needs two rows or more for each of its columns")
        start = min(map(min, points.values()))
        ordered = {name: np.array(sorted(found.items())) for name, found in points.items()}
        return Profile({name: (pairs[:, 0] - start, pairs[:, 1]) for name, pairs in ordered.items()})
