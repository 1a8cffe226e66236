"""Find a signal that has stopped changing, by how long the same signal usually repeats itself in this fleet."""

import numpy as np

from mflqr.kernel.state import StillnessState
from mflqr.theory.model import Array, Mask

SHORTEST = 20  # repeats; fewer may be a device that merely misses an update
LONGER = 8.0  # times the longest run of repeats that has ended; a coarse sensor rests for long on one value
AT_REST = 1e-6  # against the largest change; a signal whose last change was smaller has only settled


class Stillness:
    """Counts the repeats of each agent's each signal."""

    def __init__(self, state: StillnessState) -> None:
        self._state = state
        self.any = bool(state.repeats.any())

    def observe(self, rows: Array, heard: Mask | None, excused: Mask | None = None) -> bool:
        """A repeat that is `excused` is not counted, and ends its run. Returns whether what is stuck has changed."""
        state = self._state
        before, last = state.before, state.last
        state.before, state.last = last, rows if heard is None else np.where(heard[:, None], rows, last)
        same = state.last == last
        is_new = state.moves.min() <= SHORTEST
        if is_new:
            state.moves = state.moves + ~same
        if not (self.any or same.any()):
            if is_new:
                state.largest = np.fmax(state.largest, np.fmax.reduce(np.abs(state.last - last)))
            return False
        counts = np.ones((len(rows), 1), dtype=bool) if heard is None else heard[:, None]
        same &= True if excused is None else ~excused
        begins = same & (state.repeats == 0)
        state.settled = np.where(begins, np.abs(last - before) < AT_REST * state.largest, state.settled)
        # A signal that never repeated before teaches nothing by a run in which it was found to be stuck.
        ends = counts & ~same & (~state.stuck | (state.longest > 0))
        state.longest = np.maximum(state.longest, (state.repeats * ends).max(axis=0))
        state.repeats = np.where(counts, (state.repeats + 1) * same, state.repeats)
        self.any = bool(state.repeats.any())

        was_stuck = state.stuck
        state.stuck = was_stuck & (state.repeats > 0)
        if state.repeats.max() >= SHORTEST:
            state.stuck |= self._has_stood_too_long()
        return bool((state.stuck != was_stuck).any())

    def suspect(self) -> Mask:
        """Repeats of a signal that has never repeated. It is too early to name them, and too risky to trust them."""
        return np.asarray((self._state.repeats > 0) & self._always_moved() & ~self._state.settled)

    def _has_stood_too_long(self) -> Mask:
        """While most agents' signal moves, or although it never repeated before."""
        state = self._state
        limit = np.maximum(SHORTEST, LONGER * state.longest)
        others_move = np.quantile(state.repeats, 0.5, axis=0, method="lower") < limit / LONGER
        return np.asarray((state.repeats >= limit) & ~state.settled & (others_move | self._always_moved()))

    def _always_moved(self) -> Mask:
        state = self._state
        return np.asarray((state.longest == 0) & (state.moves > SHORTEST))
