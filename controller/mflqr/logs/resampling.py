"""Sorted records as evenly spaced ticks, with a count of all that was held or dropped on the way.

A state is read at its tick. An input acts between two ticks, so one that changes in between is averaged over that time.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mflqr.errors import ProblemError
from mflqr.logs.dropped import Dropped
from mflqr.logs.grid import Grid
from mflqr.logs.records import Records
from mflqr.tables.cells import GAP
from mflqr.tables.table import Floats
from mflqr.tables.times import DAY, LATEST_CHANGE

OFTEN_MISSING = 0.1  # the share of ticks with no reading, from which a signal may have been logged on change
LEAST_WAITS = 10  # from which their steps can show that
SILENCE = 3  # times the longest usual wait for any reading; a longer one is an outage, and nothing is held across it
WINDOW_VALUES, WINDOW_TICKS = 2**20, 500  # that are laid out at once


class Spell(NamedTuple):
    """Ticks that follow each other. The inputs in a row are those that led to its states. NaN is a gap."""

    run: int
    first: int
    values: Floats  # (ticks, agents, signals)

    @property
    def end(self) -> int:
        return self.first + len(self.values)


class Resampler:
    def __init__(
        self, grid: Grid, first: Records, shape: tuple[int, int, int], is_local: bool, dropped: Dropped
    ) -> None:
        """`shape` has the numbers of agents, states and inputs."""
        self._agents, self._n, self._m = shape
        self._grid = grid
        self._is_local = is_local
        self._width = first["values"].shape[1]
        self._window = int(np.clip(WINDOW_VALUES // (self._agents * self._width), 1, WINDOW_TICKS))
        self._holds = np.array([self._may_hold(first, signal) for signal in range(self._width)])
        waits = np.diff(np.unique(first["time"][first["run"] == first["run"][0]])) / grid.period
        self._silence = SILENCE * max(float(np.quantile(waits, 0.99, method="lower")) if len(waits) else 1.0, 1.0)
        self._end: tuple[int, int] | None = None  # the run and the tick that come next
        self.held = np.zeros(self._width)
        self._dropped = dropped
        self.averaged = 0

    def spells(self, blocks: Iterable[Records]) -> Iterator[Spell]:
        """The last ticks of a block wait for the next, which may add to them."""
        waiting: tuple[np.ndarray, ...] | None = None
        for block in blocks:
            for records in np.split(block, np.flatnonzero(np.diff(block["run"])) + 1):
                placed: tuple[np.ndarray, ...] = (records, *self._grid.positions(records))
                if waiting is not None and waiting[0]["run"][0] == records["run"][0]:
                    placed = tuple(map(np.concatenate, zip(waiting, placed, strict=True)))
                elif waiting is not None:
                    yield from self._windows(*waiting)
                ticks = np.ceil(placed[1])
                if (np.diff(ticks) < 0).any():
                    order = np.argsort(ticks, kind="stable")
                    placed = tuple(part[order] for part in placed)
                    ticks = ticks[order]
                ready = np.searchsorted(ticks, ticks[-1] - 2)
                yield from self._windows(*(part[:ready] for part in placed))
                waiting = tuple(part[ready:] for part in placed)
        if waiting is not None:
            yield from self._windows(*waiting)

    def _may_hold(self, records: Records, signal: int) -> bool:
        """Whether a signal keeps its value until its next reading. Holding one that moves on would bias the model."""
        if signal >= self._n + self._m or (signal >= self._n and not self._grid.rows_are_ticks):
            return True
        given = np.isfinite(records["values"][:, signal]) & (records["run"] == records["run"][0])
        if not given.any():
            return False
        own = records[given & (records["agent"] == np.bincount(records["agent"][given]).argmax())]
        waits = np.diff(own["time"]) / self._grid.period
        steps = np.abs(np.diff(own["values"][:, signal]))
        is_long = waits > 1.5
        missing = (waits[is_long] - 1).sum() / max(waits.sum(), 1)
        if signal >= self._n and (len(own) == 1 or (missing > 0.5 and is_long.mean() > 0.5)):
            return True
        if missing < OFTEN_MISSING or is_long.sum() < LEAST_WAITS or (steps == 0).mean() > OFTEN_MISSING:
            return False
        # Logged on change, it moves by about one step of its sensor, however long the wait was.
        return bool(np.median(steps[is_long]) <= 2.01 * np.quantile(steps[steps > 0], 0.1))

    def _windows(self, records: Records, places: Floats, moves: Floats) -> Iterator[Spell]:
        ticks = np.ceil(places).astype(np.int64)
        at = 0
        outages = np.append(np.flatnonzero(np.diff(ticks) > self._silence) + 1, len(ticks))
        while at < len(ticks):
            run = int(records["run"][at])
            first = int(ticks[at])
            if self._end is not None and self._end[0] == run and first - self._end[1] < self._silence:
                first = self._end[1]
            else:
                self._last: Floats = np.full((self._agents, self._width), np.nan)
            outage = int(outages[np.searchsorted(outages, at, "right")])
            end = min(first + self._window, int(ticks[outage - 1]) + 1)
            rows = slice(at, max(min(int(np.searchsorted(ticks, end)), outage), at + (end <= first)))
            if end > first:
                in_time = ticks[rows] >= first
                found = (part[rows] if in_time.all() else part[rows][in_time] for part in (records, places, moves))
                yield Spell(run, first, self._laid_out(first, end - first, *found))
                self._end = run, end
            at = rows.stop

    def _laid_out(self, first: int, count: int, records: Records, places: Floats, moves: Floats) -> Floats:
        rows = np.ceil(places).astype(np.intp) - first
        values = records["values"]
        cells = rows * self._agents + records["agent"]
        read = np.full((count * self._agents, self._width), np.nan)
        if np.bincount(cells).max(initial=0) <= 1:
            read[cells] = values
        else:
            order = np.lexsort((records["time"], -moves.round(6), cells))  # the best reading of each cell comes last
            is_spare = np.zeros(len(records), dtype=bool)
            for signal in range(self._width):
                own = order[~np.isnan(values[order, signal])]
                is_best = np.append(np.diff(cells[own]) != 0, True)[: len(own)]
                read[cells[own[is_best]], signal] = values[own[is_best], signal]
                read[cells[own[self._clashes(records[own], signal)]], signal] = GAP
                is_spare[own[~is_best]] |= signal < self._n
            self._dropped.add("another reading is nearer to the same tick", records["line"][is_spare])

        table = np.concatenate([self._last[None], read.reshape(count, self._agents, self._width)])
        for signal in np.flatnonzero(self._holds).tolist():
            if (blank := np.isnan(table[..., signal])).any() and not blank.all():
                sources = np.maximum.accumulate(np.where(blank, 0, np.arange(count + 1)[:, None]))
                table[..., signal] = np.take_along_axis(table[..., signal], sources, axis=0)
                self.held[signal] += (blank & np.isfinite(table[..., signal]))[1:].sum()
        table[np.isinf(table)] = np.nan
        self._last, inputs = table[-1].copy(), slice(self._n, self._n + self._m)
        table[1:, :, inputs] = table[:-1, :, inputs] + self._changes_between_ticks(records, places, cells, table)
        return table[1:]

    def _changes_between_ticks(self, records: Records, places: Floats, cells: np.ndarray, table: Floats) -> Floats:
        """What each adds to the mean input over its tick: its size, times the share of the tick that is left."""
        added = np.zeros(((len(table) - 1) * self._agents, self._m))
        left = np.ceil(places) - places
        for j in range(self._m * bool(left.any())):
            own = np.flatnonzero(~np.isnan(records["values"][:, self._n + j]))
            own = own[np.argsort(cells[own], kind="stable")]
            now = np.where(np.isinf(values := records["values"][own, self._n + j]), np.nan, values)
            is_first = np.append(True, np.diff(cells[own]) != 0)[: len(own)]
            jumps = now - np.where(is_first, table[..., self._n + j].ravel()[cells[own]], np.roll(now, 1))
            np.add.at(added[:, j], cells[own], np.where(left[own] > 0, jumps * left[own], 0.0))
            self.averaged += int(((left[own] > 0) & (jumps != 0)).sum())
        return added.reshape(-1, self._agents, self._m)

    def _clashes(self, records: Records, signal: int) -> np.ndarray:
        """Readings that differ from the one before, of the same agent and time. Only a clock change excuses that."""
        values = records["values"][:, signal]
        same = (records["agent"][1:] == records["agent"][:-1]) & (records["time"][1:] == records["time"][:-1])
        clashes = np.flatnonzero(same & (values[1:] != values[:-1])) + 1
        if len(clashes) and not (self._is_local and (records["time"][clashes] % DAY < LATEST_CHANGE).all()):
            earlier, line = sorted(records["line"][clashes[0] - 1 : clashes[0] + 1])
            raise ProblemError(
                f"line {line}: it is for the same agent and tick as line {earlier}, with other values; "
                "if they are from two runs, add a column named run"
            )
        if signal == 0:
            self._dropped.add("a time comes twice, as when a clock changes", records["line"][clashes])
        return clashes
