"""Learn from a log: align it, fit most of it, try that model on the rest, and then judge all of it once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mflqr.episode.jobs import Job, Outcome
from mflqr.episode.learner import work
from mflqr.errors import RunError
from mflqr.identify.belief import believed
from mflqr.identify.record import Record
from mflqr.kernel.view import Gathered
from mflqr.logs import doubts, rivals
from mflqr.logs.aligning import aligned, shift_note
from mflqr.logs.reading import Log
from mflqr.logs.resampling import Spell
from mflqr.logs.validation import Validation, validation
from mflqr.loop.driver import drive
from mflqr.loop.events import Conclude, Event, Timer
from mflqr.loop.machine import Loop
from mflqr.loop.memory import Memory
from mflqr.problem.schema import LogTable
from mflqr.settings.setup import Setup
from mflqr.supervision import journal
from mflqr.supervision.life import Stage
from mflqr.supervision.messages import Entry, Notice
from mflqr.supervision.state import State
from mflqr.supervision.verdicts import Verdict

FITTED = 0.7  # the share of the log that the model is fitted to before it is tried on the rest
MOST_EPISODES = 12  # a longer log gets longer ones, since each ends with a test of the agents' likeness
MOST_SHOWN = 600  # ticks in the report's plot

Line = dict[str, Any]


@dataclass
class Learned:
    lines: list[Line]  # for the journal: the start, and the verdict on all the data
    memory: Memory
    notes: list[str]
    log: Log
    asks: bool = False  # which way the log is to be read; more data of the same kind would not help


@dataclass
class _Pass:
    """The loop of a shadow run, fed with a log."""

    loop: Loop
    lines: list[Line] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def feed(self, event: Event, is_last: bool = False) -> None:
        def do(job: Job) -> Outcome:
            return work(replace(job, wants_ruling=is_last))

        for output in drive(self.loop, event, do):
            if isinstance(output, Entry):
                self.lines.append(output.line)
            elif isinstance(output, Notice):
                self.notes.append(output.text)

    @property
    def memory(self) -> Memory:
        return self.loop.memory


def learn_from(
    log: Log, setup: Setup, options: LogTable, progress: Callable[[float], None] = lambda _: None
) -> Learned:
    log, shift, knows_rows, others = aligned(log, setup, options)
    ticks = sum(len(spell.values) for spell in log.spells)
    learning = setup.learning
    windows = max(learning.windows_per_episode, -(-ticks // (MOST_EPISODES * learning.window)))
    learning = replace(learning, episodes=None, doubts_rows=not knows_rows, windows_per_episode=windows, grows=False)
    setup = replace(setup, learning=learning, timing=replace(setup.timing, clock="lockstep"), shadow=True)

    whole, tried = _passed(log, setup, None, progress)
    if whole.memory.state.classes.version != setup.classes.version:
        # Classes were found, and the data from before that are not to be lost.
        notes = whole.notes
        again = _with_classes_of(whole.memory.state, setup)
        whole, tried = _passed(log, replace(setup, declares_classes=True), again, progress)
        whole.notes[:0] = notes
    if len(whole.lines) == 1:
        raise RunError("nothing can be learned: no tick with a quorum of agents follows another")

    line = whole.lines[-1] | {"policy": 1} | ({"unseen": _unseen_fields(tried, whole)} if tried else {})
    if whole.memory.state.classes.labels is not None:
        line |= journal.grouping_fields(whole.memory.state.classes)
    line |= doubts.about(line, log, setup, whole.memory, tried)
    rival = _unheld_rival(line, others, setup, whole.memory) if line["verdict"] == Verdict.CERTIFIED else None
    if rival is not None:
        line |= doubts.refused(line, Verdict.UNCERTAIN, rivals.question(shift, rival))
    elif shift and options.input_shift is None:
        whole.notes.insert(0, shift_note(shift))
    is_certified = line["verdict"] == Verdict.CERTIFIED
    line |= {"gain": 1 if is_certified else None, "stages": {"1": Stage.CANDIDATE.value} if is_certified else {}}
    notes = list(dict.fromkeys([*log.notes, *whole.notes]))
    return Learned(
        [whole.lines[0], line | {"notes": notes, "dropped": log.dropped}], whole.memory, notes, log, rival is not None
    )


def _unheld_rival(line: Line, others: dict[int, Log], setup: Setup, memory: Memory) -> int | None:
    """The shift of a rival reading that the gain on this line does not hold, if there is one."""
    K = setup.registers.refitted(journal.gain(line))
    for shift, log in others.items():
        rival = _Pass(Loop(replace(setup, declares_classes=True), _with_classes_of(memory.state, setup)))
        rival.feed(Timer())
        for tick in _ticks(log.spells, setup):
            rival.feed(tick)
        rival.feed(Conclude(again=True))
        if not rivals.holds(K, shift, rival.memory, setup, line["driven_by"]["kind"] == "open loop"):
            return shift
    return None


def _with_classes_of(found: State, setup: Setup) -> Memory:
    return Memory(replace(State.beginning(setup), classes=found.classes, odd=found.odd))


def _passed(
    log: Log, setup: Setup, memory: Memory | None, progress: Callable[[float], None]
) -> tuple[_Pass, Validation | None]:
    whole = _Pass(Loop(setup, memory))
    ticks = sum(len(spell.values) for spell in log.spells)
    whole.feed(Timer())
    for number, tick in enumerate(_ticks(log.spells, setup)):
        whole.feed(tick)
        if number % 100 == 0:
            progress(number / ticks)
    whole.feed(Conclude(again=True), is_last=True)
    return whole, _tried(whole.memory, setup)


def _first_unseen(record: Record, inputs: int) -> int:
    """Half by time and half by the inputs' movement, so that both parts get some of a short test."""
    moves = (
        np.diff(record.signals[..., record.n :][..., :inputs], axis=0) ** 2
        * (record.valid[1:] & record.valid[:-1])[..., None]
    ).sum(axis=1)
    lively = np.sqrt((moves / (moves.mean(axis=0) + 1e-300)).sum(axis=1)) + 1e-300
    shares = (np.arange(len(lively)) / len(lively) + lively.cumsum() / lively.sum()) / 2
    return int(np.clip(np.searchsorted(shares, FITTED), 0.5 * len(lively), 0.95 * len(lively)))


def _ticks(spells: list[Spell], setup: Setup) -> Iterator[Gathered]:
    n = setup.known.n
    m = setup.known.m
    signals = setup.registers.signals
    last = None
    for spell in spells:
        x, u, d, r = np.split(spell.values[..., : signals + n], [n, n + m, signals], axis=-1)
        heard = np.asarray(np.isfinite(x).all(axis=-1))
        has_u = heard & np.isfinite(u).all(axis=-1)
        x, u = np.where(heard[..., None], x, 0.0), np.where(has_u[..., None], u, 0.0)
        has_r, has_d = (np.asarray(np.isfinite(part).any(axis=(1, 2))) for part in (r, d))
        for row in np.flatnonzero(heard.any(axis=1)).tolist():
            tick = spell.first + row
            follows = last == (spell.run, tick - 1)
            last = (spell.run, tick)
            masks = (None if mask.all() else mask for mask in (heard[row], has_u[row] & follows))
            given = r[row] if has_r[row] else None, d[row] if has_d[row] else None
            applied = u[row] if follows and has_u[row].any() else None
            yield Gathered(tick, {}, x[row], applied, next(masks), next(masks), follows, 0.0, *given)


def _tried(memory: Memory, setup: Setup) -> Validation | None:
    """The first class whose model fails, or else the largest."""
    record, model = memory.study.knowledge.record, memory.study.knowledge.model
    if record is None or model is None:
        return None
    with np.errstate(all="ignore"):
        if (belief := believed(record.at(slice(_first_unseen(record, setup.known.m))), setup, model.sizes)) is None:
            return None
        found = list(filter(None, (validation(belief, record, group) for group in belief.layout.space.groups)))
    return next((each for each in found if each.failure), next(iter(found), None))


def _unseen_fields(tried: Validation, whole: _Pass) -> Line:
    def shown(rows: np.ndarray) -> list[list[float | None]]:
        columns = (rows[-MOST_SHOWN:] + whole.loop.setup.states.setpoints).T
        return [[float(f"{value:.7g}") if np.isfinite(value) else None for value in column] for column in columns]

    fits = np.nan_to_num(tried.fits, nan=-1e6).clip(-1e6).tolist()
    figures = {"ticks": tried.ticks, "horizon": tried.horizon, "fit": fits[1], "one_tick_fit": fits[0]}
    figures |= {"one_tick_unchanged_fit": fits[2], "unchanged_fit": fits[3]}
    return figures | {"failure": tried.failure, "measured": shown(tried.measured), "predicted": shown(tried.predicted)}
