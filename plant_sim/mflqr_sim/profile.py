"""A user's record of load and PV power."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mflqr.errors import ProblemError
from mflqr.problem.problem import naming
from mflqr.tables.columns import column_named, plain, readings_of
from mflqr.theory.model import Array

SOURCES = {"load": ("load", "load power", "demand", "consumption"), "pv": ("pv", "pv power", "solar", "solar power")}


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
    from mflqr.tables.table import Hints, Unit, opened
    from mflqr.tables.times import Clock, TimeColumns

    with naming(path), opened(path, Hints(lambda row: bool(_columns(row)))) as table:
        heading = table.heading
        times = TimeColumns.of(table, table.heading.names)
        if times is None or not (columns := _columns(heading.names)):
            raise ProblemError("has no header row with the columns time, and load or pv")
        clock = Clock(table, times, None, None)
        parts = {name: [np.zeros((0, 3))] for name in columns}
        for chunk, _ in table.chunks():
            seconds = clock.seconds(chunk)
            for name, (column, unit) in columns.items():
                scale = Unit("kW").of_column(unit or heading.units[column])
                powers = table.values(chunk[column], heading.names[column], scale)
                parts[name].append(np.column_stack([seconds, powers, chunk.index])[np.isfinite(powers)])
        points = {name: _in_order(name, np.vstack(found)) for name, found in parts.items()}
        start = min(found[0, 0] for found in points.values())
        return Profile({name: (found[:, 0] - start, found[:, 1]) for name, found in points.items()})


def _columns(names: list[str]) -> dict[str, tuple[int, str]]:
    """A source that has no column of its own name takes the one column whose name holds that word."""
    found = {}
    for source, words in SOURCES.items():
        near = [name for name in names if source in plain(name).split()]
        if (column := column_named(names, words)) is None and near:
            if len(near) > 1:
                raise ProblemError(f"{' and '.join(near)} may each be the {source}; name one of them {source}")
            column = names.index(near[0]), readings_of(near[0])[-1][1]
        if column is not None:
            found[source] = column
    return found


def _in_order(name: str, points: Array) -> Array:
    """Each point is a time, a power and a line."""
    points = points[np.argsort(points[:, 0], kind="stable")]
    repeats = np.append(False, np.diff(points[:, 0]) == 0)
    if (differs := repeats & np.append(False, np.diff(points[:, 1]) != 0)).any():
        raise ProblemError(f"line {points[differs][0, 2]:.0f}: an earlier line has the same time and another {name}")
    if (~repeats).sum() < 2:
        raise ProblemError("needs two rows or more for each of its columns")
    return np.asarray(points[~repeats])
