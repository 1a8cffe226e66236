"""The guard against a limit cycle on the rate limit.

A rate limit that binds acts as a lag, so a gain that is stable for small signals can settle into a steady swing.
Nothing grows and the residuals are as certified, so the watch does not see it.
"""

import numpy as np

from mflqr.theory.model import Array, Known, diagonal

MEMORY = 50  # ticks
BINDING = 0.35  # the share of inputs whose feedback alone asks for more than the rate
WORSE = 2.0  # the states' cost, against what it was before the first certificate


class SlewGuard:
    def __init__(self, known: Known, rate: Array) -> None:
        self._prices, self._rate = diagonal(known.weights).max(axis=0)[: known.n], rate
        self._last: Array | None = None
        self._binding = self._level = 0.0
        self._before = 0.0

    def observe(self, x: Array, feedback: Array, certified: bool) -> None:
        last, self._last = self._last, feedback.copy()
        if last is not None:
            share = float((np.abs(feedback - last) > self._rate).any(axis=1).mean())
            self._binding += (share - self._binding) / MEMORY
        self._level += (float((x * x).mean(axis=0) @ self._prices) - self._level) / MEMORY
        if not certified:
            self._before = self._level

    @property
    def cycling(self) -> bool:
        return self._binding > BINDING and self._level > WORSE * self._before
