"""Read logs: table ─▶ layout ─▶ records, sorted ─▶ grid ─▶ ticks ─▶ the spells that are learned from."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from mflqr.errors import ProblemError
from mflqr.logs.dropped import Dropped
from mflqr.logs.grid import Grid
from mflqr.logs.joining import joined
from mflqr.logs.layout import Layout, hints_for
from mflqr.logs.names import MissingSignalError, natural, signal_names
from mflqr.logs.records import Parser, Progress, sorted_records
from mflqr.logs.resampling import Resampler, Spell
from mflqr.logs.selection import Selection
from mflqr.logs.spikes import without_spikes
from mflqr.problem.problem import naming
from mflqr.problem.schema import LogTable
from mflqr.settings.setup import Setup
from mflqr.tables.table import Source, Table, opened

LEAST_PAIRED = 0.2  # the share of ticks on which a state must follow a reading of itself


@dataclass
class Log:
    """A spell's signals are those of `signal_names`, and then the `others`."""

    spells: list[Spell] = field(default_factory=list)
    ticks: int = 0  # in the whole log, of which the spells may be a part
    period: float | None = None  # in seconds, if the log has times
    others: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, list[int]] = field(default_factory=dict)  # lines, by the reason
    assumes_seconds: bool = False  # its times have no unit
    is_ours: bool = True  # so its inputs are in the right rows
    is_averaged: bool = False  # inputs changed between ticks


def read_logs(
    sources: Sequence[Source], setup: Setup, options: LogTable, progress: Progress = lambda share: None
) -> Log:
    """Files that each have all the signals are separate runs. Files that each have only some are joined by time."""
    log = Log()
    selection = Selection(setup)
    runs = 0

    def advance(files: int, share: float) -> None:
        progress((files + share) / len(groups))

    groups = [sources] if _are_parts(sources, setup, options) else [[source] for source in sources]
    for number, group in enumerate(groups):
        dropped = Dropped()
        with _as_one_table(group, setup, options) as table:
            first_run = runs
            for spell in _spells(table, setup, options, log, dropped, partial(advance, number)):
                runs = first_run + spell.run + 1
                width = len(signal_names(setup)) + len(log.others) * (len(groups) == 1)
                selection.add(Spell(runs, spell.first, spell.values[..., :width]))
        where = f"in {_name(group[0])}, " * (len(groups) > 1)
        log.notes += [where + note for note in dropped.notes()]
        log.dropped |= {where + reason: lines for reason, lines in dropped.lines.items()}
    log.spells, log.ticks, log.others = selection.spells, selection.ticks, log.others * (len(groups) == 1)
    if (kept := sum(len(spell.values) for spell in log.spells)) < log.ticks:
        log.notes.append(f"of its {log.ticks:,} ticks, {kept:,} are used: the liveliest, and others from all along it")
    return log


def _name(source: Source) -> str:
    return str(source) if isinstance(source, Path) else "the table"


def _are_parts(sources: Sequence[Source], setup: Setup, options: LogTable) -> bool:
    """Whether there are several, and none has every signal. A pipe can be read only once, so it counts as whole."""

    def is_part(source: Source) -> bool:
        if isinstance(source, Path) and not source.is_file():
            return False
        with naming(_name(source)), opened(source, hints_for(setup, options)) as table:
            try:
                Layout.of(table, setup, options)
            except MissingSignalError:
                return True
        return False

    return len(sources) > 1 and all(map(is_part, sources))


@contextmanager
def _as_one_table(sources: Sequence[Source], setup: Setup, options: LogTable) -> Iterator[Table]:
    with naming(" and ".join(map(_name, sources))), ExitStack() as stack:
        tables = [stack.enter_context(opened(source, hints_for(setup, options))) for source in sources]
        stems = [each.stem if isinstance(each, Path) else f"table {at}" for at, each in enumerate(sources, 1)]
        yield tables[0] if len(tables) == 1 else joined(tables, stems, options)


def _spells(
    table: Table, setup: Setup, options: LogTable, log: Log, dropped: Dropped, progress: Progress
) -> Iterator[Spell]:
    n = setup.known.n
    m = setup.known.m
    signals = setup.registers.signals
    layout = Layout.of(table, setup, options)
    log.others, log.is_ours = layout.others, log.is_ours and layout.is_ours
    parser = Parser(table, layout, setup, options)
    blocks = (
        without_spikes(block, setup, dropped) for block in sorted_records(table, parser, setup, progress, dropped)
    )
    first = next(blocks)
    clock = parser.clock
    grid = Grid(first, n, m, setup.agents, setup.timing.period or None, clock is not None)
    resampler = Resampler(grid, first, (setup.agents, n, m), clock is not None and clock.is_local, dropped)

    ticks = 0
    present = np.zeros(signals)
    paired = np.zeros(n)
    whole = np.zeros((setup.agents, signals), dtype=bool)
    for spell in resampler.spells(chain([first], blocks)):
        given = np.isfinite(spell.values[..., :signals])
        ticks = ticks + len(given)
        present = present + given.sum(axis=(0, 1))
        whole = whole | given.any(axis=0)
        paired += (given[1:, :, :n] & given[:-1, :, :n]).sum(axis=(0, 1))
        yield spell

    names = signal_names(setup)
    if not whole.all() and ticks > 1:
        agent, signal = np.argwhere(~whole)[0]
        label = sorted(parser.labels, key=natural)[agent]
        line = parser.first_lines.get(parser.labels.index(label), table.heading.line)
        raise ProblemError(
            f"line {line}: agent {label or 0} has no row, here or later, with a value of {names[signal]}"
        )
    if ticks > 20 and paired.min() < LEAST_PAIRED * present[: n + m].max():
        raise ProblemError(_too_seldom(names[paired.argmin()], grid, int(paired.argmin()), clock is not None))
    log.period, log.is_averaged = (
        grid.period if clock else table.heading.step,
        log.is_averaged or resampler.averaged > 0,
    )
    log.notes += _notes(names, resampler, ticks * setup.agents, present[:n].min(), clock.changes if clock else 0)
    log.assumes_seconds = clock is not None and clock.is_assumed
    if restarts := parser.restarts.lines:
        log.notes.append(
            f"the clock starts again at line {restarts[0]}, so the log is taken as {len(parser.runs)} runs"
        )
    if clock is not None and not grid.rows_are_ticks:
        log.notes.insert(0, f"its readings were resampled to {ticks:,} ticks of {grid.period:.6g} s")


def _too_seldom(name: str, grid: Grid, signal: int, is_timed: bool) -> str:
    if (spacing := grid.spacings[signal]) is None:
        return f"{name} has too few readings to learn from"
    every = f"{spacing.usual:.3g} {'s' if is_timed else 'ticks'}"
    remedy = f"log it on every tick, or set link.period = {spacing.usual:.3g} to learn a gain for that rate"
    return f"{name} has a reading only about every {every}, and holding it would mislead the model; " + (
        remedy if is_timed else "log it on every tick"
    )


def _notes(names: Sequence[str], resampler: Resampler, cells: int, present: float, changes: int) -> list[str]:
    held = [f"{name} on {count / cells:.1%}" for name, count in zip(names, resampler.held, strict=False) if count]
    notes = [
        (changes, "the clock goes back by an hour, which is taken as the end of summer time"),
        (held, f"readings are held until the next: {', '.join(held)} of the ticks"),
        (
            resampler.averaged,
            f"{resampler.averaged:,} changes of an input fell between ticks, and are averaged over them",
        ),
        (
            present < cells,
            f"{cells - present:,.0f} of {cells:,} samples lack a state, and nothing is learned across those",
        ),
    ]
    return [text for applies, text in notes if applies]
