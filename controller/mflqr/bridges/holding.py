"""What a device is known to hold. It decides whether a write is needed, and notices a second writer."""

from collections import deque
from math import inf, isclose

from mflqr.bridges.driver import Values

RECENT = 64  # writes, of which a slow device may still show any
FOREIGN_READINGS = 5  # that show what this bridge never wrote. A restart, or a timer that has run out, explains a few


class Holding:
    def __init__(self) -> None:
        self.written: Values | None = None  # None if it is not known
        self._written_at = -inf
        self._was_shown = False
        self._recent: deque[Values] = deque(maxlen=RECENT)
        self._foreign = 0

    @property
    def is_contested(self) -> bool:
        return self._foreign >= FOREIGN_READINGS

    def needs(self, inputs: Values, now: float, refresh: float) -> bool:
        """Whether these inputs must be written, to a device that wants them again after `refresh` seconds."""
        return inputs != self.written or now >= self._written_at + refresh

    def wrote(self, inputs: Values, now: float) -> None:
        self._was_shown = self._was_shown and inputs == self.written
        self.written, self._written_at = inputs, now
        self._recent.append(inputs)

    def forget(self) -> None:
        self.written = None

    def sees(self, in_force: Values | None) -> None:
        """A device that no longer shows what it once showed has restarted, or has been written by someone else."""
        if in_force is None or self.written is None:
            return
        if are_alike(in_force, self.written):
            self._was_shown = True
            return
        if any(in_force.values()) and not any(are_alike(in_force, ours) for ours in self._recent):
            self._foreign += 1
        if self._was_shown:
            self.forget()


def are_alike(one: Values, other: Values) -> bool:
    return one.keys() == other.keys() and all(isclose(one[name], other[name], abs_tol=1e-12) for name in one)
