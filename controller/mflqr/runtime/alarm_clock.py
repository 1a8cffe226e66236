"""One timer for a loop that asks anew, after each event, when it is to be woken."""

import asyncio
from collections.abc import Callable
from math import inf


class AlarmClock:
    """It is only ever set earlier. A needless wake-up costs less than a new timer on every tick."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._clock = asyncio.get_running_loop()
        self._at = inf
        self._timer: asyncio.TimerHandle | None = None

    def set(self, at: float) -> None:
        if at < self._at:
            if self._timer is not None:
                self._timer.cancel()
            self._at, self._timer = at, self._clock.call_at(at, self._ring)

    def _ring(self) -> None:
        self._at = inf
        self._timer = None
        self._wake()
