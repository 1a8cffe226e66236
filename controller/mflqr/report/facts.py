"""What the report is drawn from: the journal, and the recording thinned to a bounded size."""

from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mflqr.errors import RunError
from mflqr.problem.problem import read_fleet
from mflqr.report.identified import Identified
from mflqr.settings.setup import Setup
from mflqr.store import recording
from mflqr.store.folder import PROBLEM, RECORDING, StoredRun
from mflqr.supervision.lives import standing
from mflqr.theory.model import Array

TOPICS = ("/fleet", "/agents", "/limits", "/mode", "/notice", "/journal", "/end", "/link")
MOST_POINTS = 3000
EDGE_TICKS = 200  # shown from the start of the run and from its end
MOST_EVENTS = 200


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
    events: deque[tuple[float, int, str]] = field(default_factory=lambda: deque(maxlen=MOST_EVENTS))
    link: Thinned = field(default_factory=Thinned)  # (place, counts)
    counts: Counter[str] = field(default_factory=Counter)
    agents: Thinned = field(default_factory=Thinned)  # (place, [x − setpoint; u] of each recorded agent)
    limits: Thinned = field(default_factory=Thinned)  # (place, /limits message)
    times: list[float] = field(default_factory=list)  # of the first recorded tick and of the last
    line_times: dict[int, float] = field(default_factory=dict)
    ending: str | None = None  # why the last start ended, if it said so
    is_running: bool = False
    model: Identified | None = None  # with the gain in use, if that has a certificate

    @property
    def standing(self) -> dict[str, Any]:
        """The line of the gain in use, or of a shadow run's proposal."""
        return standing(self.lines, self.setup.shadow)


def facts_of(path: Path) -> Facts:
    run = StoredRun.at(path)
    facts = Facts(path.resolve().name, read_fleet(path / PROBLEM, run.shadow).setup, run.journal(), run.latch())
    facts.is_running = run.is_running
    if facts.lines and "radius" in facts.standing:
        with suppress(RunError):  # the rest of the report needs no checkpoint
            facts.model = Identified.of(facts.setup, run.memory(), facts.standing)
    for parts in recording.series(path / RECORDING):
        before = facts.counts
        tick = 0
        facts.ending = None
        for topic, time, fields in recording.messages(parts, TOPICS):
            if topic == "/fleet":
                facts.fleet.add((facts.ticks, fields | {"time": time}))
                facts.last.append(fields)
                facts.first += [fields] * (facts.ticks < EDGE_TICKS)
                facts.ticks, tick, facts.times = facts.ticks + 1, fields["tick"], [(facts.times or [time])[0], time]
            elif topic == "/agents":
                facts.agents.add(
                    (
                        facts.ticks - 1,
                        _signals(fields, facts.last[-1].get("setpoint", {}), facts.setup)
                        if facts.agents.wants_next
                        else None,
                    )
                )
            elif topic == "/limits":
                facts.limits.add((facts.ticks - 1, fields))
            elif topic == "/mode":
                facts.modes.append((facts.ticks, fields["mode"]))
                facts.events.append((time, fields["tick"], f"{fields['mode']}: {fields['reason']}"))
            elif topic == "/notice":
                facts.events.append((time, tick, f"{fields['level']}: {fields['text']}"))
            elif topic == "/journal":
                facts.line_times[fields["policy"]] = time
            elif topic == "/end":
                facts.ending = fields["reason"]
            else:
                facts.counts = before + Counter(fields)
                facts.link.add((facts.ticks, facts.counts))
    if facts.setup.timing.lockstep:  # a plant repeats its state while it waits, which is no fault
        del facts.counts["duplicate"]
    return facts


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
