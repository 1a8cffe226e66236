"""Whether the bridge keeps up with its period, and which period it would."""

from collections import deque
from collections.abc import Hashable
from math import ceil, floor, inf, log10
from statistics import median
from typing import NamedTuple

from mflqr.settings.setup import Timing
from mflqr_protocol.link import Tell

RECENT = 21  # ticks on each channel, whose median stands for it
MARGIN = 1.3  # on that median, for the ticks that take longer
MISSES_TO_WARN = 5  # among the recent ones; the first few ticks of a channel also discover and arm its devices
WARNING_INTERVAL = 60.0  # seconds


class Work(NamedTuple):
    """The seconds that one tick took on one channel."""

    reading: float
    waiting: float | None  # for the controller; None, as is the next, if no input came
    writing: float | None
    missed: bool


class Pace:
    def __init__(self, timing: Timing, writes: bool, tell: Tell) -> None:
        self._timing = timing
        self._writes = writes
        self._tell = tell
        self._recent: dict[Hashable, deque[Work]] = {}
        self._warned_at = -inf
        self._ticks = 0
        self._missed = 0

    def add(self, channel: Hashable, work: Work, now: float) -> None:
        recent = self._recent.setdefault(channel, deque(maxlen=RECENT))
        recent.append(work)
        self._ticks += 1
        self._missed += work.missed
        if sum(each.missed for each in recent) >= MISSES_TO_WARN and now >= self._warned_at + WARNING_INTERVAL:
            self._warned_at = now
            self._tell(f"warning: {self.summary()}")

    def summary(self) -> str:
        counted = (
            f"{self._missed} of {self._ticks} ticks missed their deadline at a period of {self._timing.period:g} s"
        )
        return f"{counted}; the shortest period that would do is {self.shortest_period:g} s" if self._ticks else counted

    @property
    def shortest_period(self) -> float:
        """All must be read, answered and written in one period, and the states must arrive within the deadline."""
        channels = self._recent.values()
        reading = [median(work.reading for work in recent) for recent in channels]
        waiting = min(_median([work.waiting for work in recent], 0.0) for recent in channels)
        writing = max(_median([work.writing for work in recent], max(reading) * self._writes) for recent in channels)
        spread = (max(reading) - min(reading)) * self._timing.period / self._timing.deadline
        return _rounded_up(MARGIN * max(max(reading) + waiting + writing, spread, 1e-4))


def _median(seconds: list[float | None], otherwise: float) -> float:
    return median([each for each in seconds if each is not None] or [otherwise])


def _rounded_up(seconds: float) -> float:
    """To two digits."""
    decimals = 1 - floor(log10(seconds))
    return round(ceil(seconds * 10.0**decimals) / 10.0**decimals, decimals)
