"""A log's rows as records of one agent at one time. They are sorted on disk, so memory stays bounded in any order."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
import pandas
from numpy.typing import NDArray

from mflqr.errors import ProblemError
from mflqr.logs.dropped import Dropped
from mflqr.logs.layout import Layout
from mflqr.logs.names import EVERY_AGENT, Place, label_of, natural
from mflqr.logs.restarts import Restarts
from mflqr.problem.schema import LogTable
from mflqr.settings.setup import Setup
from mflqr.tables.table import Floats, Table, Unit
from mflqr.tables.times import Clock

BLOCK_BYTES = 2**24  # of records that are in memory at once
MOST_BUCKETS = 200  # files that a sort has open

Records = NDArray[Any]  # with the fields run, time, agent, line and values
Progress = Callable[[float], None]


class Parser:
    """Runs and agents are numbered as they come, and get their final numbers once all are known."""

    def __init__(self, table: Table, layout: Layout, setup: Setup, options: LogTable) -> None:
        self._table = table
        self._layout = layout
        self._setup = setup
        keys = layout.keys
        declared = [unit for signals in (*setup.signals, setup.states) for unit in signals.units]
        self._units = [Unit(unit) for unit in declared]
        self._units[setup.registers.signals :] = self._units[: setup.known.n]
        self.clock = None
        if keys.time is not None and keys.tick is None:
            self.clock = Clock(table, keys.time, options.day_first, setup.timing.period or None)
        self.restarts = Restarts()
        self.runs = dict[str, int]()
        self.agents = dict[str, int]()
        self._is_long = layout.labels == [EVERY_AGENT]
        self.rows = Counter[int]()
        self.first_lines = dict[int, int]()
        self._counted = Counter[int]()
        fields = [("run", "i4"), ("agent", "i4"), ("time", "f8"), ("line", "i8")]
        self.dtype = np.dtype([*fields, ("values", "f8", (len(layout.places),))])

    def records(self, chunk: pandas.DataFrame) -> Records:
        keys = self._layout.keys
        runs = self._numbered(chunk, keys.run, self.runs)
        if keys.name:
            rows, agents, values, labels = self._single(chunk)
        else:
            values = self._in_columns(chunk)
            rows, agents = np.divmod(np.arange(len(values)), len(self._layout.labels))
            labels = None
            if self._is_long:
                agents = labels = self._numbered(chunk, keys.agent, self.agents)
        times = self._times(chunk, runs, labels)
        records = np.empty(len(rows), self.dtype)
        records["run"] = self._split_at_restarts(chunk, runs, labels, times)[rows]
        records["agent"] = agents
        records["values"] = values
        records["time"], records["line"] = times[rows], chunk.index.to_numpy()[rows]
        counts = np.bincount(agents)
        for agent in np.flatnonzero(counts).tolist():
            self.rows[agent] += counts[agent]
        if len(self.first_lines) < len(self.rows):
            present, firsts = np.unique(agents, return_index=True)
            self.first_lines = dict(zip(present.tolist(), records["line"][firsts], strict=True)) | self.first_lines
        return records

    @property
    def labels(self) -> list[str]:
        """Of the agents, by the numbers that the records have."""
        return list(self.agents) if self._is_long and not self._layout.keys.name else self._layout.labels

    def _split_at_restarts(
        self, chunk: pandas.DataFrame, runs: NDArray[np.intp], labels: NDArray[np.intp] | None, times: Floats
    ) -> NDArray[np.intp]:
        """A clock with dates does not start again, though it may change for the winter."""
        if self.clock is not None and self.clock.has_dates:
            return runs
        clocks = (runs * 2**8 + chunk.attrs.get("part", 0)) * 2**32 + (0 if labels is None else labels)
        counts = self.restarts.counts(clocks, times, chunk)
        if not counts.any():
            return runs
        names = list(self.runs)
        codes, pairs = pandas.factorize(runs * 2**32 + counts)
        stretches = [names[pair >> 32] + f" {pair % 2**32}" * bool(pair % 2**32) for pair in pairs.tolist()]
        return np.asarray(np.array([self.runs.setdefault(name, len(self.runs)) for name in stretches])[codes])

    def _times(self, chunk: pandas.DataFrame, runs: NDArray[np.intp], labels: NDArray[np.intp] | None) -> Floats:
        keys = self._layout.keys
        names = self._table.heading.names
        if keys.tick is not None:
            ticks = self._table.values(chunk[keys.tick], names[keys.tick], Unit().of_column(""))
            if not (whole := (np.abs(ticks) < 2**53) & (ticks == ticks.round())).all():
                line = chunk.index[whole.argmin()]
                raise ProblemError(
                    f"line {line}: {names[keys.tick]} must be a whole number, not {chunk[keys.tick][line]}"
                )
            return ticks
        if keys.time is not None and self._table.heading.step and chunk[keys.time.time].isna().all():
            self.clock = None  # LabVIEW may leave that column empty
        if self.clock is not None:
            return self.clock.seconds(chunk, labels)
        groups = runs * 2**32 + (0 if labels is None else labels)  # each one's rows are its ticks
        codes, present = pandas.factorize(groups)
        before = np.array([self._counted[group] for group in present.tolist()])
        self._counted.update(dict(zip(present.tolist(), np.bincount(codes).tolist(), strict=True)))
        return np.asarray(before[codes] + pandas.Series(codes).groupby(codes).cumcount(), dtype=float)

    def _numbered(self, chunk: pandas.DataFrame, column: int | None, numbers: dict[str, int]) -> NDArray[np.intp]:
        if column is None:
            return np.full(len(chunk), numbers.setdefault("", len(numbers)))
        codes, cells = pandas.factorize(chunk[column])
        if numbers is self.agents and codes.min() < 0:
            raise ProblemError(f"line {chunk.index[codes.argmin()]}: the agent is missing")
        labels = [label_of(str(cell)) for cell in cells] + [""] * int(codes.min() < 0)
        found = np.array([numbers.setdefault(label, len(numbers)) for label in labels])[codes]
        if len(self.agents) > 2 * self._setup.agents + 100:
            raise ProblemError(f"has over {len(self.agents) - 1} agents, and fleet.agents is {self._setup.agents}")
        return np.asarray(found)

    def _in_columns(self, chunk: pandas.DataFrame) -> Floats:
        layout = self._layout
        heading = self._table.heading
        values = np.full((len(chunk), len(layout.labels), len(layout.places)), np.nan)
        for signal, places in enumerate(layout.places):
            for agents, place in self._targets(places):
                cells = chunk[place.at]
                if signal < len(self._units):
                    scale = self._units[signal].of_column(place.unit or heading.units[place.at])
                    values[:, agents, signal] = self._table.values(cells, heading.names[place.at], scale)[:, None]
                elif pandas.api.types.is_numeric_dtype(cells):
                    values[:, agents, signal] = cells.to_numpy(dtype=float, na_value=np.nan)[:, None]
        return values.reshape(-1, len(layout.places))

    def _targets(self, places: dict[str, Place]) -> Iterator[tuple[slice, Place]]:
        """A name with no label is for all agents, unless one has its own."""
        if EVERY_AGENT in places:
            yield slice(None), places[EVERY_AGENT]
        for agent, label in enumerate(self._layout.labels):
            if label and label in places:
                yield slice(agent, agent + 1), places[label]

    def _single(self, chunk: pandas.DataFrame) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats, NDArray[np.intp]]:
        """The row, the agent and the values of each record; and the series of each row."""
        layout = self._layout
        keys = self._layout.keys
        codes, series = keys.series_of(chunk)
        indices = np.array([layout.series[each] for each in series])[codes]
        members = pandas.Series(indices).groupby(indices).indices
        everyone = np.arange(len(layout.labels))
        parts = [(everyone[:0], everyone[:0], np.zeros((0, len(layout.places))))]
        for signal, places in enumerate(layout.places):
            for agents, place in self._targets(places):
                if (rows := members.get(place.at)) is None:
                    continue
                found = self._readings(chunk.iloc[rows], place, self._units[signal])
                values = np.full((len(rows) * len(everyone[agents]), len(layout.places)), np.nan)
                values[:, signal] = np.repeat(found, len(everyone[agents]))
                parts.append((np.repeat(rows, len(everyone[agents])), np.tile(everyone[agents], len(rows)), values))
        rows, owners, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        return rows[order], owners[order], values[order], indices

    def _readings(self, rows: pandas.DataFrame, place: Place, unit: Unit) -> Floats:
        keys = self._layout.keys
        found = np.empty(len(rows))
        stated = [place.unit] * len(rows) if keys.units is None else rows[keys.units].fillna(place.unit).astype(str)
        codes, texts = pandas.factorize(np.asarray(stated, dtype=object))
        for code, text in enumerate(texts):
            cells = rows[keys.value][codes == code]
            found[codes == code] = self._table.values(cells, self._layout.names[place.at], unit.of_column(text))
        return found


def sorted_records(
    table: Table, parser: Parser, setup: Setup, progress: Progress, dropped: Dropped
) -> Iterator[Records]:
    """Blocks of records by run and time, with runs and agents numbered in the order of their names."""
    with TemporaryFile() as spool:
        for chunk, share in table.chunks():
            records = parser.records(chunk)
            is_unusable = np.isinf(records["values"][:, : setup.registers.signals]).any(axis=1)
            dropped.add("a cell says that it has no value", records["line"][is_unusable])
            spool.write(records.data)
            progress(share)
        dropped.add("it is a total, or the header again", sorted(table.summaries))
        agents = _ranks(_checked_labels(parser, setup))
        runs = _ranks(list(parser.runs))

        def blocks() -> Iterator[Records]:
            for block in _blocks(spool, parser.dtype):
                block["run"], block["agent"] = runs[block["run"]], agents[block["agent"]]
                yield block

        samples = []
        is_sorted = True
        last = np.zeros(0, complex)
        for block in blocks():
            keys = np.append(last, _keys(block))
            is_sorted = is_sorted and bool((keys[1:] >= keys[:-1]).all())
            last = keys[-1:]
            samples.append(keys[:: len(keys) // 64 + 1].copy())
        yield from (
            blocks() if is_sorted else _sorted(blocks(), np.sort(np.concatenate(samples)), len(samples), parser.dtype)
        )


def _checked_labels(parser: Parser, setup: Setup) -> list[str]:
    labels = parser.labels
    if not parser.rows:
        raise ProblemError("has no rows below its header")
    if len(labels) != setup.agents:
        rarest = min(parser.rows, key=parser.rows.__getitem__)
        which = f"; the rarest is {labels[rarest]!r}, on line {parser.first_lines[rarest]}" * (
            len(labels) > setup.agents
        )
        raise ProblemError(f"has {len(labels)} agents, and fleet.agents is {setup.agents}{which}")
    return labels


def _ranks(labels: list[str]) -> NDArray[np.intp]:
    return np.argsort(sorted(range(len(labels)), key=lambda number: natural(labels[number])))


def _keys(records: Records) -> NDArray[np.complex128]:
    """numpy orders complex numbers by their real part first."""
    return np.asarray(records["run"] + 1j * records["time"])


def _blocks(file: IO[bytes], dtype: np.dtype[Any]) -> Iterator[Records]:
    file.seek(0)
    while data := file.read((BLOCK_BYTES // dtype.itemsize + 1) * dtype.itemsize):
        yield np.frombuffer(bytearray(data), dtype)


def _sorted(
    blocks: Iterator[Records], samples: NDArray[np.complex128], count: int, dtype: np.dtype[Any]
) -> Iterator[Records]:
    """A distribution sort: records go to a file for each range of keys, which is then sorted in memory."""
    count = min(count, MOST_BUCKETS)
    bounds = samples[len(samples) * np.arange(1, count) // count]
    with ExitStack() as stack:
        buckets = [stack.enter_context(TemporaryFile(buffering=0)) for _ in range(count)]
        for block in blocks:
            homes = np.searchsorted(bounds, _keys(block)).astype(np.uint8)
            parts = np.split(block[np.argsort(homes, kind="stable")], np.bincount(homes, minlength=count).cumsum()[:-1])
            for bucket, part in zip(buckets, parts, strict=True):
                bucket.write(part.data)
        for bucket in buckets:
            bucket.seek(0)
            if len(block := np.frombuffer(bucket.read(), dtype)):
                yield block[np.lexsort((block["time"], block["run"]))]
