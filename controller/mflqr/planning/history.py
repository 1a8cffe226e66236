"""The fleet's means on the last ticks, from which forecasts are made. It is kept through a restart."""

from dataclasses import dataclass, field

import numpy as np

from mflqr.theory.model import Array

CYCLES, LEAST_TICKS, MOST_TICKS = 14, 400, 20_000


@dataclass(eq=False)
class History:
    rows: Array = field(default_factory=lambda: np.zeros((0, 0)))  # a ring, by the run's clock
    newest: int = -1

    def copy(self) -> "History":
        return History(self.rows.copy(), self.newest)

    def add(self, tick: int, row: Array, cycle: int) -> None:
        length = min(max(CYCLES * cycle, LEAST_TICKS), MOST_TICKS)
        if self.rows.shape != (length, len(row)) or not 0 < tick - self.newest < length:
            self.rows = np.full((length, len(row)), np.nan)
        elif tick > self.newest + 1:
            self.rows[np.arange(self.newest + 1, tick) % length] = np.nan
        self.rows[tick % length] = row
        self.newest = tick

    def in_order(self) -> Array:
        """From the oldest that is known. Ticks that were missed are NaN."""
        rows = np.roll(self.rows, -1 - self.newest, axis=0)
        return rows[np.isfinite(rows[:, 0]).argmax() :]
