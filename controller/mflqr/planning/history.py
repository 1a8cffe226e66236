"""The fleet's means on the last ticks, and the forecasts made from them. All are kept through a restart."""

from dataclasses import dataclass, field, replace

import numpy as np

from mflqr.planning.forecast import Forecast
from mflqr.theory.model import Array

CYCLES, LEAST_TICKS, MOST_TICKS = 14, 400, 20_000


@dataclass(eq=False)
class History:
    rows: Array = field(default_factory=lambda: np.zeros((0, 0)))  # a ring, by the run's clock
    newest: int = -1
    fitted_at: int | None = None  # the tick on which the forecasts were last fitted
    planned_at: int | None = None
    loads: Forecast | None = None  # of the measured disturbances, and of the total's load
    from_d: Array | None = None  # what those explain of the drive on the mean
    remainder: Forecast | None = None  # of the rest of that drive
    known: Array | None = None  # the mean's [x; past]
    drive: Array | None = None  # on the latest tick
    is_useless: bool = False  # the devices' own model does not predict the mean

    def copy(self) -> "History":
        return replace(self, rows=self.rows.copy())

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
