"""Tell a device's wild value from a real one, so that it reaches neither the mean nor the estimate."""

import numpy as np

from mflqr.settings.safety import Limits
from mflqr.theory.model import Array, Mask

WILD = 30.0  # times the largest recent value of that signal anywhere in the fleet
FAR = 100.0  # the same for a setpoint, since a step is often much larger than the states' own motion
FROM_REST = 1e4  # far, for a state that has been zero throughout. A 16-bit register's "no value" is past it
NEWCOMER = 1e4  # divided by the number of values seen, this replaces WILD while it is larger
FADE = 0.999  # of the largest recent value, on each tick
QUIET_TICKS = 50  # for which the envelope may fade unseen
LARGEST = 1e100  # squares of larger values would overflow in the learner
UNSCALED = 1e6  # wild, for a signal that has been zero throughout


class Screen:
    """A value is wild if it is far beyond both the fleet's recent values and what most agents report now."""

    def __init__(self, agents: int, width: int, limits: Limits | None, plausible: Array | float = 0.0) -> None:
        """Sizes up to `plausible` are never wild."""
        # Rows within `_usual` need no more looking at: they would not even move the envelope.
        self._usual = np.zeros((agents, width))
        self._quiet = 0
        self._envelope = np.zeros(width)
        self._seen = 0
        self._plausible = plausible if limits is None else np.maximum(plausible, finite_reach(limits))

    def excess(self, rows: Array) -> float:
        """By what factor these values pass the recent ones; at least 1."""
        seen = self._envelope > 0
        return float((np.abs(rows).max(axis=0)[seen] / self._envelope[seen]).max(initial=1.0))

    def beyond_reach(self, rows: Array) -> Mask:
        """Which of these setpoints, or states, lie far beyond both the recent states and most agents' values."""
        sizes = np.abs(rows)
        scale = np.maximum(self._envelope, np.quantile(sizes, 0.5, axis=0, method="lower"))
        return np.asarray(sizes > np.maximum(np.where(scale > 0, FAR * scale, FROM_REST), self._plausible))

    def widen(self, factor: float) -> None:
        """Values so many times as large are to be expected from now on."""
        self._envelope = self._envelope * factor

    def usable(self, rows: Array, given: Mask | None) -> Mask | None:
        """Which of the given rows can be used. None stands for all rows, in and out."""
        sizes = np.abs(rows if given is None else rows[given])
        if self._quiet < QUIET_TICKS and np.count_nonzero(sizes <= self._usual[: len(sizes)]) == sizes.size:
            self._quiet, self._seen = self._quiet + 1, self._seen + len(sizes)
            return given
        self._envelope = self._envelope * FADE**self._quiet
        self._quiet = 0
        factor = max(WILD, NEWCOMER / (self._seen + 1))
        peak = np.ascontiguousarray(sizes.T).max(axis=1, initial=0.0)
        if not (peak <= np.minimum(factor * self._envelope, LARGEST)).all():
            good = (sizes <= LARGEST).all(axis=1)
            if good.any():
                scale = np.maximum(self._envelope, np.quantile(sizes[good], 0.5, axis=0, method="lower"))
                good &= (sizes <= np.maximum(np.where(scale > 0, factor * scale, UNSCALED), self._plausible)).all(
                    axis=1
                )
            if not good.all():
                peak = sizes[good].max(axis=0, initial=0.0)
                given = np.ones(len(rows), dtype=bool) if given is None else given.copy()
                given[given] = good
        self._envelope = np.maximum(FADE * self._envelope, peak)
        self._seen += len(sizes)
        self._usual[:] = self._envelope * FADE**QUIET_TICKS
        return given


def finite_reach(limits: Limits) -> Array:
    """A value within its limits is never wild."""
    reach = np.abs(np.vstack([limits.low, limits.high]))
    return np.asarray(np.where(np.isfinite(reach), reach, 0.0).max(axis=0))
