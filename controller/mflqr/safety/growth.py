"""The guard for a gain that has no certificate yet, and so no watch: it looks at the state's size alone."""

import numpy as np

from mflqr.theory.model import Array, Known, diagonal

FIRST_TICKS = 8  # that set the usual size; a plant that starts from rest needs a few to reach it
SUSPICIOUS = 3.0**2  # a rise in cost that calls for an early look at the data
PLAIN = 10.0**2  # a rise that a wandering load is unlikely to explain
RUNAWAY = 1000.0**2  # a thousandfold state; the bursts of a stable loop under multiplicative noise stay below it


class GrowthGuard:
    def __init__(self, known: Known) -> None:
        self._prices = diagonal(known.weights).max(axis=0)
        self.restart()

    def restart(self) -> None:
        """Take the next ticks' size as the usual one."""
        self._usual = self._looked_at = self._level = 0.0
        self._ticks = 0

    def observe(self, x: Array, u: Array) -> None:
        self._level = float(np.concatenate([x * x, u * u], axis=1).mean(axis=0) @ self._prices)
        self._ticks += self._level > 0
        if self._ticks <= FIRST_TICKS:
            self._usual = self._looked_at = max(self._usual, self._level)

    def looked(self) -> None:
        self._looked_at = max(self._looked_at, self._level)

    def reprieve(self) -> None:
        """Another gain has taken over, and may let the state grow tenfold before it turns."""
        self._usual = self._level * PLAIN / RUNAWAY

    def excuse(self) -> None:
        """The growth so far has an innocent cause."""
        self._usual = max(self._usual, self._level)

    @property
    def suspicious(self) -> bool:
        return self._level > SUSPICIOUS * self._looked_at

    @property
    def plain(self) -> bool:
        return self._level > PLAIN * self._usual

    @property
    def runaway(self) -> bool:
        return self._level > RUNAWAY * self._usual
