"""The shape of a log: which columns hold the time and the agent, and where each signal is.

long      a row for each agent and time, with a column that names the agent
wide      a row for each time, with columns for each agent
single    a row for each reading, with columns for its name and its value
"""

from dataclasses import dataclass

import numpy as np
import pandas
from numpy.typing import NDArray

from mflqr.errors import ProblemError
from mflqr.logs.names import (
    EVERY_AGENT,
    MissingSignalError,
    Place,
    Places,
    natural,
    places_of,
    signal_names,
    with_and_without_agent,
)
from mflqr.problem.schema import LogTable
from mflqr.settings.setup import Setup
from mflqr.tables.cells import GAP_WORDS
from mflqr.tables.columns import READING, ROLES, column_named, plain, readings_of
from mflqr.tables.table import Hints, Table
from mflqr.tables.times import TimeColumns

MOST_SERIES = 100_000  # names of single readings
MOST_OTHERS = 4  # columns that are no signal of the problem, and are looked at as hidden causes
NOT_TAGS = ("", "result", "table", "start", "stop", "friendly name", "domain", "source", "quality", "status", "id")
THERMOSTAT_MODES = ("off", "heat", "cool", "heat_cool", "auto", "dry", "fan_only")
OURS = "mflqr's "


@dataclass(frozen=True)
class Keys:
    """The columns that say what a row is about."""

    time: TimeColumns | None
    tick: int | None
    agent: int | None
    run: int | None
    name: tuple[int, ...] = ()  # of a single reading: its name, and any tags
    value: int | None = None
    units: int | None = None

    @classmethod
    def of(cls, table: Table, options: LogTable, signals: set[int]) -> "Keys":
        """A column that holds one of the `signals` has no other role."""
        ignored = set(map(plain, options.ignore))
        names = ["" if at in signals or plain(name) in ignored else name for at, name in enumerate(table.heading.names)]

        def column(words: tuple[str, ...], key: str = "", given: str | None = None) -> int | None:
            found = column_named(names, [given] if given else words)
            if given and found is None:
                raise ProblemError(f"line {table.heading.line}: there is no column {given}, as log.{key} says")
            return None if found is None else found[0]

        time = TimeColumns.of(table, names, options.time, options.time_unit)
        tick = None if options.time else column(ROLES["tick"])
        agent = column(ROLES["agent"], "agent", options.agent)
        run = column(ROLES["run"], "run", options.run)
        name = column(READING["name"])
        value = column(READING["value"])
        if name is None or value is None:
            return cls(time, tick, agent, run)
        first = table.first_rows
        if signals or _has_attributes(first, value):
            return cls(time, tick, name if agent is None and plain(names[name]) == "entity id" else agent, run)
        units = column(READING["units"])
        used = {name, value, units, tick, run, *([time.time, time.date] if time else [])}
        tags = [
            at
            for at, each in enumerate(names)
            if at not in used and plain(each) not in (*NOT_TAGS, *ROLES["time"])
            if at == agent or not pandas.api.types.is_float_dtype(first[at]) or (first[at].dropna() % 1 == 0).all()
        ]
        return cls(time, tick, None, run, (name, *tags), value, units)

    @property
    def columns(self) -> set[int | None]:
        return {self.tick, self.agent, self.run, *([self.time.time, self.time.date] if self.time else [])}

    def series_of(self, chunk: pandas.DataFrame) -> tuple[NDArray[np.intp], list[tuple[str, ...]]]:
        """For single readings: each row's series, and the name and the tags of each series."""
        codes = np.zeros(len(chunk), dtype=np.intp)
        for column in self.name:
            own, texts = pandas.factorize(chunk[column])
            codes = pandas.factorize(codes * (len(texts) + 1) + own)[0]
        firsts = chunk.iloc[np.unique(codes, return_index=True)[1]][list(self.name)]
        return codes, [tuple(map(_text, row)) for row in firsts.itertuples(index=False)]

    def series_names(self, table: Table) -> dict[tuple[str, ...], str]:
        """A name for each series in the whole table. Tags are part of it only where they tell two series apart."""
        series: dict[tuple[str, ...], None] = {}
        for chunk, _ in table.chunks():
            series |= dict.fromkeys(self.series_of(chunk)[1])
            if len(series) > MOST_SERIES:
                raise ProblemError(f"has more than {MOST_SERIES:,} series; put columns that name none in log.ignore")
        tags: dict[str, list[set[str]]] = {}
        for name, *own in series:
            for seen, tag in zip(tags.setdefault(name, [set() for _ in own]), own, strict=True):
                seen.add(tag)
        return {
            (name, *own): " ".join([name, *(tag for tag, seen in zip(own, tags[name], strict=True) if len(seen) > 1)])
            for name, *own in series
        }


def _has_attributes(rows: pandas.DataFrame, value: int) -> bool:
    """As Home Assistant exports a thermostat: its state is the mode, and its readings have columns of their own."""
    states = set(map(_text, rows[value].unique()))
    return states <= {*THERMOSTAT_MODES, *GAP_WORDS, ""} and bool(states & set(THERMOSTAT_MODES[1:]))


def _text(cell: object) -> str:
    return "" if pandas.isna(cell) else str(cell).strip().removesuffix(".0")


@dataclass(frozen=True)
class Layout:
    keys: Keys
    names: list[str]  # of the columns, or of the series of single readings
    series: dict[tuple[str, ...], int]  # for single readings, each one's place among the names
    labels: list[str]  # of the agents, in their order; in long form only EVERY_AGENT
    places: list[Places]  # for each signal, and then for each of the others
    others: list[str]

    @classmethod
    def of(cls, table: Table, setup: Setup, options: LogTable) -> "Layout":
        names = table.heading.names
        line = table.heading.line
        named = places_of(names, setup, options.columns, loosely=False)
        keys = Keys.of(table, options, {place.at for places in named for place in places.values()})
        series = keys.series_names(table) if keys.name else {}
        names = list(series.values()) if keys.name else names
        ignored = set(map(plain, options.ignore))
        usable = [
            "" if plain(name) in ignored or (not keys.name and at in keys.columns) else name
            for at, name in enumerate(names)
        ]
        places = places_of(usable, setup, options.columns)

        kind = "reading named" if keys.name else "column"
        for signal, found in zip(signal_names(setup), places[: setup.registers.signals], strict=False):
            if not found:
                have = ", ".join(name[:40] for name in names[:12] if name) + ", …" * (len(names) > 12)
                raise MissingSignalError(
                    f"line {line}: there is no {kind} {signal}, among {have}; name it in [log.columns]"
                )
        labels = sorted(
            {label for found in places[: setup.registers.signals] for label in found} - {EVERY_AGENT}, key=natural
        )
        for signal, found in zip(signal_names(setup), places[: setup.registers.signals], strict=False):
            if EVERY_AGENT not in found and (absent := [label for label in labels if label not in found]):
                raise ProblemError(f"line {line}: there is no {kind} {signal} for agent {absent[0]}")
        if not labels and keys.agent is None and setup.agents > 1:
            raise ProblemError(f"line {line}: there is no column named agent, and none like {setup.states.names[0]}_0")
        if keys.time is None and keys.tick is None and not (setup.timing.period or table.heading.step):
            raise ProblemError(
                f"line {line}: there is no column named tick or time; name it in log.time or, if the rows are evenly "
                "spaced, give link.period"
            )
        others = {} if keys.name else _others(usable, places, labels)
        numbers = {each: number for number, each in enumerate(series)}
        return cls(keys, names, numbers, labels or [EVERY_AGENT], [*places, *others.values()], list(others))

    @property
    def is_ours(self) -> bool:
        """Whether `mflqr export` wrote it."""
        return any(name.startswith(OURS) for name in self.names)


def _others(names: list[str], places: list[Places], labels: list[str]) -> dict[str, Places]:
    taken = {place.at for found in places for place in found.values()}
    others = dict[str, Places]()
    for index, cell in enumerate(names):
        if cell and index not in taken and not cell.startswith(OURS) and plain(cell) not in ("comment", *ROLES["time"]):
            ways = with_and_without_agent(plain(readings_of(cell)[-1][0]))
            name, label = next((way for way in ways if way[1] in labels), (cell, EVERY_AGENT))
            others.setdefault(name, {})[label] = Place(index, "")
    return dict(list(others.items())[:MOST_OTHERS])


def hints_for(setup: Setup, options: LogTable) -> Hints:
    def is_header(row: list[str]) -> bool:
        is_of_readings = all(column_named(row, READING[role]) for role in ("name", "value"))
        return is_of_readings or any(places_of(row, setup, options.columns, loosely=False))

    words = (*signal_names(setup), *(name for columns in options.columns.values() for name in columns[:8]))
    return Hints(is_header, (*words, "°C"), options.decimal or "", options.sheet)
