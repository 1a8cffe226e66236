"""A log as ticks for the loop. Rows are sorted in a temporary database, so memory stays bounded in any order."""

import re
import sqlite3
from array import array
from collections.abc import Iterator
from contextlib import closing
from itertools import groupby
from math import isfinite, nan
from operator import itemgetter
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from mflqr.errors import ProblemError
from mflqr.logs.header import Header, find_header, signal_names
from mflqr.loop.assembly import Gathered
from mflqr.problem.problem import naming
from mflqr.setup import Setup
from mflqr.tables import cells
from mflqr.tables.columns import plain
from mflqr.tables.stamps import Stamps
from mflqr.theory.model import Array

OFF_THE_GRID = 0.35  # of a period
RATE_TOLERANCE = 0.15
SAMPLED_STAMPS = 2000


class _Row(NamedTuple):
    run: str
    moment: float  # a tick, or a time
    agent: str
    line: int
    values: bytes  # the states, the inputs, the disturbances and the setpoints


def ticks_of(path: Path, setup: Setup) -> Iterator[Gathered]:
    """A row's input is the one applied from its state on, so it reaches the loop with the next tick."""
    with naming(path), closing(sqlite3.connect("")) as store:
        rows = cells.rows(path, signal_names(setup))
        header = find_header(rows, setup)
        try:
            store.execute("CREATE TABLE log (run TEXT, moment REAL, agent TEXT, line INTEGER, data BLOB)")
            store.executemany("INSERT INTO log VALUES (?, ?, ?, ?, ?)", _parsed(rows, header, setup))
            agents = _numbered(store, setup)
            period = None if "tick" in header.roles else _period(store, header, setup)
            # Runs come in the order of their names, as a person would sort them.
            for run in sorted((run for (run,) in store.execute("SELECT DISTINCT run FROM log")), key=_natural):
                ordered = store.execute("SELECT * FROM log WHERE run = ? ORDER BY moment, line", (run,))
                yield from _gathered(_on_ticks(map(_Row._make, ordered), period), agents, setup)
        except sqlite3.OperationalError as error:
            raise ProblemError(f"cannot be sorted in the temporary folder: {error}") from None


def _parsed(rows: Iterator[tuple[int, list[str]]], header: Header, setup: Setup) -> Iterator[_Row]:
    numbers, stamps, roles = cells.Numbers(), Stamps(), header.roles
    columns = {label: list(map(at.get, range(len(signal_names(setup))))) for label, at in header.signals.items()}
    clock, first = roles.get("tick", roles.get("time", 0)), True

    def number(row: list[str], column: int | None, line: int) -> float:
        return nan if column is None else numbers.under(header.cells[column], row[column], line)

    for line, row in rows:
        if row == header.cells or cells.is_comment(row):
            continue
        row = cells.fitted(row, header.cells, line)
        if first and not any(map(cells.is_number, row)):
            for column, unit in enumerate(row):
                header.take_unit(column, unit, setup, line)
            continue
        first = False
        if "tick" in roles or cells.is_number(row[clock]):
            moment = number(row, clock, line) * (1.0 if "tick" in roles else header.seconds or 1.0)
        else:
            moment = stamps.seconds(f"{row[roles['date']]} {row[clock]}" if "date" in roles else row[clock], line)
        if not isfinite(moment) or ("tick" in roles and not moment.is_integer()):
            raise ProblemError(
                f"line {line}: {header.cells[clock]} must be a {'whole ' * ('tick' in roles)}number, not {row[clock]!r}"
            )
        run, agent = (_label(row[roles[role]]) if role in roles else "" for role in ("run", "agent"))
        if "agent" in roles and not agent:
            raise ProblemError(f"line {line}: the agent is missing")
        for label, at in columns.items():
            yield _Row(run, moment, label or agent, line, array("d", [number(row, c, line) for c in at]).tobytes())


def _label(cell: str) -> str:
    """3, 03 and 3.0 are one agent."""
    whole = re.fullmatch(r"'?0*(\d+)([.,]0*)?", cell)
    return whole[1] if whole else plain(cell)


def _natural(label: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", label)]


def _numbered(store: sqlite3.Connection, setup: Setup) -> dict[str, int]:
    store.create_function("whole", 1, lambda data: all(map(isfinite, array("d", data)[: setup.registers.signals])))
    labels = store.execute(
        "SELECT agent, MIN(line), MAX(whole(data)) FROM log GROUP BY agent ORDER BY COUNT(*)"
    ).fetchall()
    if not labels:
        raise ProblemError("has no rows below its header")
    if len(labels) != setup.agents:
        rarest = "; the rarest is {!r}, on line {}".format(*labels[0]) * (len(labels) > setup.agents)
        raise ProblemError(f"has {len(labels)} agents, and fleet.agents is {setup.agents}{rarest}")
    for label, line, whole in labels:
        if not whole:
            raise ProblemError(f"line {line}: agent {label or 0} has no row, here or later, with all of its values")
    return {label: index for index, label in enumerate(sorted((label for label, *_ in labels), key=_natural))}


def _period(store: sqlite3.Connection, header: Header, setup: Setup) -> float:
    """The usual time between one agent's rows, which must be the problem's period if it has one."""
    one_agent = "SELECT DISTINCT run, moment FROM log WHERE agent = (SELECT MIN(agent) FROM log) ORDER BY 1, 2 LIMIT ?"
    stamps = store.execute(one_agent, (SAMPLED_STAMPS,)).fetchall()
    gaps = [gap for _, run in groupby(stamps, itemgetter(0)) for gap in np.diff([moment for _, moment in run])]
    usual, declared = float(median(gaps or [1.0])), setup.timing.period
    if gaps and declared and abs(usual / declared - 1) > RATE_TOLERANCE:
        raise ProblemError(
            f"its rows are {usual:.6g} s apart, and link.period is {declared:g} s; "
            f'if {header.cells[header.roles["time"]]} is not in seconds, name its unit, as in "time [ms]"'
        )
    return declared or usual


def _on_ticks(rows: Iterator[_Row], period: float | None) -> Iterator[tuple[int, _Row]]:
    """Each tick is counted from the one before, so a logger's clock may wander."""
    tick, began = 0, None
    for row in rows:
        if period is None:
            yield int(row.moment), row
            continue
        periods = 0.0 if began is None else (row.moment - began) / period
        if began is None or periods > 0.5:
            if round(periods) == 1 and abs(periods - 1) > OFF_THE_GRID:
                raise ProblemError(f"line {row.line}: its time falls between two ticks that are {period:.6g} s apart")
            tick, began = tick + round(periods), row.moment
        yield tick, row


def _gathered(rows: Iterator[tuple[int, _Row]], agents: dict[str, int], setup: Setup) -> Iterator[Gathered]:
    n, m, width = setup.known.n, setup.known.m, len(signal_names(setup))
    last: tuple[int, Array] | None = None
    for tick, group in groupby(rows, itemgetter(0)):
        seen: dict[str, _Row] = {}
        for _, row in group:
            if (earlier := seen.setdefault(row.agent, row)).values != row.values:
                raise ProblemError(
                    f"line {row.line}: it is for the same agent and tick as line {earlier.line}, with other values; "
                    "if they are from two runs, add a column named run"
                )
        values = np.full((setup.agents, width), np.nan)
        values[[agents[label] for label in seen]] = np.frombuffer(
            b"".join(row.values for row in seen.values())
        ).reshape(-1, width)
        heard, follows = ~np.isnan(values[:, :n]).any(axis=1), last is not None and last[0] == tick - 1
        applied = last[1] if last and follows else np.full((setup.agents, m), np.nan)
        has_u = heard & ~np.isnan(applied).any(axis=1)
        last = tick, values[:, n : n + m]
        x, u = np.where(heard[:, None], values[:, :n], 0.0), np.where(has_u[:, None], applied, 0.0)
        masks = (None if mask.all() else mask for mask in (heard, has_u))
        r, d = (None if np.isnan(part).all() else part for part in (values[:, -n:], values[:, n + m : -n]))
        yield Gathered(tick, {}, x, u if has_u.any() else None, next(masks), next(masks), follows, r=r, d=d)
