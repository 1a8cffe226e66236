"""Find a signal that has stopped changing, by how long the same signal usually repeats itself in this fleet."""

import numpy as np

from mflqr.theory.model import Array, Mask

SHORTEST = 20  # repeats; fewer may be a device that merely misses an update
LONGER = 8.0  # times the longest run of repeats that has ended; a coarse sensor rests for long on one value
AT_REST = 1e-6  # against the largest change; a signal whose last change was smaller has only settled


class Stillness:
    """Counts the repeats of each agent's each signal."""

    def __init__(self, agents: int, width: int) -> None:
        self.repeats: Array = np.zeros((agents, width))
        self._last: Array = np.full((agents, width), np.nan)
        self._before: Array = self._last
        self._settled = np.zeros((agents, width), dtype=bool)
        self._longest = np.zeros(width)
        self._largest = np.zeros(width)
        self._ticks = 0
        self.any = False

    def observe(self, rows: Array, heard: Mask | None, excused: Mask | None = None) -> None:
        """A repeat that is `excused` is not counted, and ends its run."""
        before = self._before
        last = self._last
        self._before, self._last = last, rows if heard is None else np.where(heard[:, None], rows, last)
        same = self._last == last
        self._ticks += 1
        if not (self.any or same.any()):
            if self._ticks <= SHORTEST:
                self._largest = np.fmax(self._largest, np.fmax.reduce(np.abs(self._last - last)))
            return
        counts = np.ones((len(rows), 1), dtype=bool) if heard is None else heard[:, None]
        same &= True if excused is None else ~excused
        begins = same & (self.repeats == 0)
        self._settled = np.where(begins, np.abs(last - before) < AT_REST * self._largest, self._settled)
        # A signal that never repeated before teaches nothing by one long run, which was a fault.
        ends = counts & ~same & ((self.repeats < SHORTEST) | (self._longest > 0))
        self._longest = np.maximum(self._longest, (self.repeats * ends).max(axis=0))
        self.repeats = np.where(counts, (self.repeats + 1) * same, self.repeats)
        self.any = bool(self.repeats.any())

    def stuck(self) -> Mask:
        """Still for far too long, while most agents' signal moves, or although it never repeated before."""
        limit = np.maximum(SHORTEST, LONGER * self._longest)
        others_move = np.quantile(self.repeats, 0.5, axis=0, method="lower") < limit / LONGER
        always_moved = (self._longest == 0) & (self._ticks - self.repeats > SHORTEST)
        return np.asarray((self.repeats >= limit) & ~self._settled & (others_move | always_moved))

    def suspect(self) -> Mask:
        """Repeats of a signal that has never repeated. It is too early to name them, and too risky to trust them."""
        always_moved = (self._longest == 0) & (self._ticks - self.repeats > SHORTEST)
        return np.asarray((self.repeats > 0) & always_moved & ~self._settled)
