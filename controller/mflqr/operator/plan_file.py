"""A plan as people save it: a table with a column of clock times or of ticks, or with neither."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas

from mflqr.errors import PlanError
from mflqr.settings.setup import Setup
from mflqr.supervision.plans import MOST_ROWS, OPEN_ENDS
from mflqr.tables import cells
from mflqr.tables.columns import ROLES, column_named
from mflqr.tables.stamps import moments
from mflqr.tables.table import Hints, Table, opened
from mflqr_protocol.messages import PLAN_COLUMNS

NAMES = {
    "total_min": ("total_min", "floor"),
    "total_max": ("total_max", "cap"),
    "dispatch": ("dispatch",),
    "total_target": ("total_target", "target"),
    "price": ("price",),
}
GAP = 1.5  # times the usual step between rows
_INFINITY = re.compile(r"(?P<sign>[-−+]?) ?(inf|infinity|∞)", re.IGNORECASE)


def read_plan(path: Path, setup: Setup) -> dict[str, Any]:
    """As the API takes it, with the `lines` that the rows are on."""
    words = [*(word for names in NAMES.values() for word in names), *setup.disturbances.names]
    with opened(path, Hints(lambda row: column_named(row, words) is not None, words)) as table:
        rows = _all_rows(table)
        found = _columns(table, setup, {at for at in rows if any(map(cells.is_number, rows[at].dropna().astype(str)))})
        plan: dict[str, Any] = {"lines": rows.index.tolist()}
        for name in NAMES.keys() & found.keys():
            for key in ("total_min", "total_max") if name == "dispatch" else (name,):
                plan[key] = _numbers(table, rows[found[name]], name)
        if forecasts := [found[f"d {name}"] for name in setup.disturbances.names if f"d {name}" in found]:
            columns = (_numbers(table, rows[column], table.heading.names[column]) for column in forecasts)
            plan["d"] = list(zip(*columns, strict=True))
        if not plan.keys() & set(PLAN_COLUMNS):
            raise PlanError(f"line {table.heading.line}: there is no column {', '.join(words)}")
        if "tick" in found:
            return plan | {"ticks": _edges(_numbers(table, rows[found["tick"]], "tick"), plan["lines"], 1.0)}
        if "time" in found:
            return plan | {"times": _edges(_times(rows, found), plan["lines"], setup.timing.period)}
        return plan


def _all_rows(table: Table) -> pandas.DataFrame:
    chunks, count = [], 0
    for chunk, _ in table.chunks():
        chunks.append(chunk)
        if (count := count + len(chunk)) > MOST_ROWS:
            raise PlanError(f"it has more than {MOST_ROWS:,} rows")
    if not chunks:
        raise PlanError("it has no rows")
    return pandas.concat(chunks)


def _columns(table: Table, setup: Setup, with_numbers: set[int]) -> dict[str, int]:
    """Remarks are passed over. A column of numbers that is not understood is refused: it may be a cap."""
    names = table.heading.names
    wanted: dict[str, tuple[str, ...]] = {f"d {name}": (name,) for name in setup.disturbances.names}
    wanted |= NAMES | {"tick": ("tick",), "time": ROLES["time"], "date": ROLES["date"]}
    found: dict[str, int] = {}
    for key, words in wanted.items():
        if (column := column_named(names, words)) is not None and column[0] not in found.values():
            found[key] = column[0]
    at = f"line {table.heading.line}"
    if strange := [name for column, name in enumerate(names) if name and column in with_numbers - set(found.values())]:
        known = ", ".join(["time", "tick", *NAMES, *setup.disturbances.names])
        raise PlanError(f"{at}: a plan has no column {strange[0]!r}; it may have one each of {known}")
    if "dispatch" in found and found.keys() & OPEN_ENDS.keys():
        raise PlanError(f"{at}: a dispatch is both the floor and the cap, so give it or those")
    lacking = [name for name in setup.disturbances.names if f"d {name}" not in found]
    if lacking and len(lacking) < len(setup.disturbances.names):
        raise PlanError(f"{at}: a forecast needs a column for each disturbance, and there is none for {lacking[0]}")
    if "time" not in found and "date" in found:
        found["time"] = found.pop("date")
    return found


def _numbers(table: Table, column: pandas.Series, name: str) -> list[float]:
    """Values are in the problem's own units."""

    def no_unit(unit: str) -> float:
        if unit:
            raise PlanError("is not a plain number")
        return 1.0

    signs = np.array([_sign_of_infinity(cell) for cell in column])
    finite = table.values(column.where(signs == 0), name, no_unit)
    if (is_missing := (signs == 0) & ~np.isfinite(finite)).any():
        advice = "; write inf for no cap, or -inf for no floor" if name in OPEN_ENDS else ""
        raise PlanError(f"line {column.index[is_missing.argmax()]}: {name} is missing, or NaN{advice}")
    return list(np.where(signs == 0, finite, np.copysign(np.inf, signs)).tolist())


def _sign_of_infinity(cell: object) -> int:
    found = _INFINITY.fullmatch(str(cell).strip())
    return 0 if found is None else -1 if found["sign"] in ("-", "−") else 1


def _times(rows: pandas.DataFrame, found: dict[str, int]) -> list[float]:
    times = rows[found["time"]]
    if times.isna().any():
        raise PlanError(f"line {times.index[times.isna().argmax()]}: the time is missing")
    if cells.is_number(first := str(times.iloc[0])):
        raise PlanError(f"line {times.index[0]}: {first} is no clock time; for ticks, name the column tick")
    texts = times.astype(str)
    if "date" in found:
        texts = rows[found["date"]].ffill().astype(str).str.removesuffix(" 00:00:00") + " " + texts
    return moments(texts.tolist(), times.index.tolist())


def _edges(starts: list[float], lines: list[int], least: float) -> list[float]:
    """Each row holds until the next. The last holds as long as a row usually does."""
    steps = np.diff(starts)
    if not np.isfinite(starts).all():
        raise PlanError(f"line {lines[int(np.isfinite(starts).argmin())]}: its tick is not finite")
    if (steps <= 0).any():
        raise PlanError(f"line {lines[int((steps <= 0).argmax()) + 1]}: it does not come after the row before it")
    usual = float(np.quantile(steps, 0.5, method="lower")) if len(steps) else least
    if 2 * np.isclose(steps, usual).sum() > len(steps) and (is_gap := steps > GAP * usual).any():
        raise PlanError(f"line {lines[int(is_gap.argmax()) + 1]}: there is a gap before it, where rows are missing")
    return [*starts, starts[-1] + usual]
