"""What the report is drawn from: the journal, and the recording thinned to a bounded size."""

from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mflqr.advisers.ledger import learning_cost
from mflqr.errors import RunError
from mflqr.problem.problem import read_fleet
from mflqr.report import story
from mflqr.report.identified import Identified
from mflqr.settings.setup import Setup
from mflqr.store import mailbox, recording
from mflqr.store.folder import PROBLEM, RECORDING, StoredRun
from mflqr.supervision.lives import Lives
from mflqr.theory.model import Array

TOPICS = ("/fleet", "/agents", "/limits", "/mode", "/notice", "/journal", "/end", "/link", "/gap", "/replay/start")
MOST_POINTS = 3000
EDGE_TICKS = 200  # shown from the start of the run and from its end
MOST_EVENTS = 500
OUTAGE = 5  # periods, and at least a second, with no tick


class Thinned:
    """Every item at first, then every second, every fourth and so on."""

    def __init__(self) -> None:
        self.items: list[Any] = []
        self._seen = 0
        self._stride = 1

    @property
    def wants_next(self) -> bool:
        return self._seen % self._stride == 0

    def add(self, item: Any) -> None:
        if self.wants_next:
            self.items.append(item)
        self._seen += 1
        if len(self.items) > MOST_POINTS:
            self.items, self._stride = self.items[::2], 2 * self._stride


class Moment(NamedTuple):
    time: float | None  # not known for a line of an earlier release whose recording has gone
    tick: int | None
    event: story.Event


@dataclass
class Facts:
    """Places on the plots' axis count recorded ticks, since a plant's own numbers start again when it does."""

    name: str
    setup: Setup
    lines: list[dict[str, Any]]
    latch: str | None
    ticks: int = 0
    fleet: Thinned = field(default_factory=Thinned)  # (place, /fleet message)
    first: list[dict[str, Any]] = field(default_factory=list)
    last: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=EDGE_TICKS))
    modes: list[tuple[int, str]] = field(default_factory=list)
    events: deque[Moment] = field(default_factory=lambda: deque(maxlen=MOST_EVENTS))
    link: Thinned = field(default_factory=Thinned)  # (place, counts)
    counts: Counter[str] = field(default_factory=Counter)
    earlier_counts: Counter[str] = field(default_factory=Counter)  # of the starts before the last
    agents: Thinned = field(default_factory=Thinned)  # (place, [x − setpoint; u] of each recorded agent)
    limits: Thinned = field(default_factory=Thinned)  # (place, /limits message)
    times: list[float] = field(default_factory=list)  # of the first recorded tick and of the last
    line_times: dict[int, float] = field(default_factory=dict)
    breaks: list[int] = field(default_factory=list)  # places before which time is missing
    learning_cost: float | None = None
    past: Lives | None = None  # as the folder has them, if its journal's end is in doubt
    ending: str | None = None  # why the last start ended, if it said so
    is_running: bool = False
    model: Identified | None = None  # with the gain in use, if that has a certificate

    @cached_property
    def lives(self) -> Lives:
        return self.past or Lives(self.lines)

    @property
    def standing(self) -> dict[str, Any]:
        """The line of the gain in use, or of a shadow run's proposal."""
        return self.lives.standing(self.setup.shadow)

    def timeline(self) -> list[Moment]:
        """The journal and the recording's events together. Of refusals in a row, only the last is told."""
        moments: list[Moment] = []
        for line in self.lines:
            written = datetime.fromisoformat(line["written"]).timestamp() if "written" in line else None
            moment = Moment(self.line_times.get(line["policy"], written), line["tick"], story.of_a_line(line))
            repeats = bool(moments) and moments[-1].event.kind == moment.event.kind == "refusal"
            moments[len(moments) - repeats :] = [moment]
        return sorted([*moments, *self.events], key=lambda moment: moment.time or 0.0)[-MOST_EVENTS:]


def facts_of(path: Path) -> Facts:
    run = StoredRun.at(path)
    facts = Facts(path.resolve().name, read_fleet(path / PROBLEM, run.shadow).setup, run.journal(), run.latch())
    facts.is_running = run.is_running
    facts.past = run.past.lives if run.past.recovery else None
    with suppress(RunError):  # the rest of the report needs no checkpoint
        memory = run.memory()
        facts.learning_cost = None if memory is None else learning_cost(memory.account)
        if facts.lives.gains and "radius" in facts.standing:
            facts.model = Identified.of(facts.setup, memory, facts.standing)
        if facts.is_running:
            facts.learning_cost = mailbox.send(path, ["status"])["status"]["learning_cost"]
    for parts in recording.series(path / RECORDING):
        _read_a_series(facts, parts)
    if facts.setup.timing.lockstep:  # a plant repeats its state while it waits, which is no fault
        del facts.counts["duplicate"]
    return facts


def _read_a_series(facts: Facts, parts: list[Path]) -> None:
    tick = None
    for topic, time, fields in recording.messages(parts, TOPICS):
        event = None
        if topic == "/fleet":
            tick = fields["tick"]
            _add_a_tick(facts, time, fields)
        elif topic == "/agents" and facts.last:
            moved = facts.last[-1].get("setpoint", {})
            facts.agents.add(
                (facts.ticks - 1, _signals(fields, moved, facts.setup) if facts.agents.wants_next else None)
            )
        elif topic == "/limits":
            facts.limits.add((facts.ticks - 1, fields))
        elif topic == "/link":
            facts.counts = facts.earlier_counts + Counter(fields)
            facts.link.add((facts.ticks, facts.counts))
        elif topic == "/journal":
            facts.line_times[fields["policy"]] = time
        elif topic == "/mode":
            facts.modes.append((facts.ticks, fields["mode"]))
            event = story.of_a_mode(fields["before"], fields["mode"], fields["reason"])
        elif topic == "/notice":
            event = story.of_a_notice(fields["level"], fields["text"])
        elif topic == "/gap" and "damaged" in fields:
            event = story.of_a_notice("warning", f"the recording is damaged here, in {fields['damaged']}")
        elif topic == "/end":
            facts.ending, event = fields["reason"], story.Event("end", f"ended: {fields['reason']}")
        elif topic == "/replay/start" and not fields.get("carries_on"):
            if facts.events or facts.times:
                after = "an orderly end" if facts.ending else "an end with no word, as by a kill or a power cut"
                event = story.Event("restart", f"restarted, after {after}")
            facts.ending, facts.earlier_counts = None, facts.counts
        if event is not None and not (facts.events and facts.events[-1].event == event):
            facts.events.append(Moment(time, fields.get("tick", tick), event))


def _add_a_tick(facts: Facts, time: float, fields: dict[str, Any]) -> None:
    timing = facts.setup.timing
    if facts.times and not timing.lockstep and (seconds := time - facts.times[1]) > max(OUTAGE * timing.period, 1.0):
        facts.breaks.append(facts.ticks)
        facts.events.append(
            Moment(facts.times[1], facts.last[-1]["tick"], story.Event("outage", f"no tick for {seconds:,.0f} s"))
        )
    facts.fleet.add((facts.ticks, fields | {"time": time}))
    facts.last.append(fields)
    facts.first += [fields] * (facts.ticks < EDGE_TICKS)
    facts.ticks, facts.times = facts.ticks + 1, [(facts.times or [time])[0], time]


def _signals(fields: dict[str, Any], moved: dict[str, float], setup: Setup) -> Array:
    x, u = np.array(fields["x"], dtype=float), fields["applied" if setup.shadow else "u"]
    r = np.array(fields.get("r", np.nan), dtype=float)
    errors = x - np.where(
        np.isnan(r),
        [moved.get(name, usual) for name, usual in zip(setup.states.names, setup.states.setpoints, strict=True)],
        r,
    )
    return np.hstack(
        [
            setup.states.wrapped(errors),
            np.full((len(x), setup.known.m), np.nan) if u is None else np.array(u, dtype=float),
        ]
    ).astype(np.float32)
