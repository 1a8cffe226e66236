"""Whose turn it is, on a line that carries one request at a time. A silent unit never takes a sound one's time.

- A request that is overdue is given up as soon as a sound unit waits behind it. Its unit then counts as silent.
- A silent unit is asked only while no sound one waits, and after each failure it rests for longer.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from math import inf
from typing import NamedTuple, TypeVar

from mflqr.bridges.driver import FAIR_SHARE, Silent, Site

RESTS = (0.0, 1.0, 3.0, 9.0, 30.0)  # seconds, after each failure in a row
SLOWER = 3  # times as long as the slowest recent answer, after which a request is overdue
RECENT_ANSWERS = 50
LOOK = 0.005  # seconds between looks at the queue, while a request is overdue

T = TypeVar("T")


class Silence(NamedTuple):
    failures: int
    rests_until: float


class Turns:
    def __init__(self, site: Site, longest_frame: float = 0.0) -> None:
        """On a serial line no request is given up within `longest_frame` seconds, since its answer may be under way."""
        self._site = site
        self._longest_frame = longest_frame
        self._now = asyncio.get_running_loop().time
        self._line = asyncio.Lock()
        self._waiting: Counter[int] = Counter()  # requests, by unit
        self._silent: dict[int, Silence] = {}
        self._sound: set[int] = set()
        self._answers: deque[float] = deque(maxlen=RECENT_ANSWERS)  # seconds

    async def take(self, unit: int, request: Callable[[], Awaitable[T]]) -> T:
        """Make the request in the unit's turn. It raises `Silent` if its own time runs out."""
        if self._now() < self._silent.get(unit, Silence(0, -inf)).rests_until and not self._site.ending.is_set():
            raise Silent("it does not answer")
        self._waiting[unit] += 1
        try:
            await self._line.acquire()
        finally:
            self._waiting[unit] -= 1
        try:
            if unit in self._silent and self._is_in_the_way(unit):
                raise Silent("it does not answer")
            return await self._answered(unit, request)
        finally:
            self._line.release()

    async def _answered(self, unit: int, request: Callable[[], Awaitable[T]]) -> T:
        began = self._now()
        asking = asyncio.ensure_future(request())
        try:
            await asyncio.wait([asking], timeout=self._overdue_after(unit))
            while not (asking.done() or self._is_in_the_way(unit)):
                await asyncio.wait([asking], timeout=LOOK)
            if not asking.done():
                raise Silent("it does not answer")
            answer = asking.result()
        except Silent:
            self._note_silence(unit)
            raise
        finally:
            if asking.cancel():
                await asyncio.gather(asking, return_exceptions=True)
        self._answers.append(self._now() - began)
        if not self._sound:  # the line itself was down, so the other units have done nothing wrong
            self._silent = dict.fromkeys(self._silent, Silence(0, -inf))
        self._silent.pop(unit, None)
        self._sound.add(unit)
        return answer

    def _overdue_after(self, unit: int) -> float:
        usual = max(SLOWER * max(self._answers, default=0.0), self._longest_frame)
        return usual if unit in self._silent else usual + FAIR_SHARE * self._site.watchdog

    def _is_in_the_way(self, unit: int) -> bool:
        return any(count and other != unit and other not in self._silent for other, count in self._waiting.items())

    def _note_silence(self, unit: int) -> None:
        """While no unit answers, asking again takes no one's time."""
        self._sound.discard(unit)
        failures = self._silent.get(unit, Silence(0, -inf)).failures
        rest = RESTS[min(failures, len(RESTS) - 1 if self._sound else 1)]
        self._silent[unit] = Silence(failures + 1, self._now() + rest)
