"""What the report is drawn from: the journal, and the recording thinned to a bounded size."""

from collections import Counter, deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mflqr.problem.problem import read_fleet
from mflqr.setup import Setup
from mflqr.store import recording
from mflqr.store.folder import PROBLEM, RECORDING, StoredRun

MOST_POINTS = 3000
EDGE_TICKS = 200  # shown from the start of the run and from its end
MOST_EVENTS = 200


class Thinned:
    """Every item at first, then every second, every fourth and so on."""

    def __init__(self) -> None:
        self.items: list[Any] = []
        self._seen, self._stride = 0, 1

    def add(self, item: Any) -> None:
        if self._seen % self._stride == 0:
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
    events: deque[tuple[int, str]] = field(default_factory=lambda: deque(maxlen=MOST_EVENTS))
    link: Thinned = field(default_factory=Thinned)  # (place, counts)
    counts: Counter[str] = field(default_factory=Counter)


def facts_of(path: Path) -> Facts:
    run = StoredRun.at(path)
    facts = Facts(path.resolve().name, read_fleet(path / PROBLEM, run.shadow).setup, run.journal(), run.latch())
    for parts in recording.series(path / RECORDING):
        before, tick = facts.counts, 0
        for topic, _, fields in recording.messages(parts, ["/fleet", "/mode", "/notice", "/link"]):
            if topic == "/fleet":
                facts.fleet.add((facts.ticks, fields))
                facts.last.append(fields)
                facts.first += [fields] * (facts.ticks < EDGE_TICKS)
                facts.ticks, tick = facts.ticks + 1, fields["tick"]
            elif topic == "/mode":
                facts.modes.append((facts.ticks, fields["mode"]))
                facts.events.append((fields["tick"], f"{fields['mode']}: {fields['reason']}"))
            elif topic == "/notice":
                facts.events.append((tick, f"{fields['level']}: {fields['text']}"))
            else:
                facts.counts = before + Counter(fields)
                facts.link.add((facts.ticks, facts.counts))
    return facts
