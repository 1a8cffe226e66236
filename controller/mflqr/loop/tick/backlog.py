"""While newer frames are waiting behind those in hand, ticks stay open, but not for ever."""

from math import inf

from mflqr.settings.setup import Timing


class Backlog:
    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self.until = -inf

    def note(self, more: bool, now: float) -> None:
        if not more:
            self.until = -inf
        elif now >= self.until + self._timing.period:
            self.until = now + self._timing.period * max(self._timing.patience / 2, 1)
