"""What the user chooses about safety."""

from dataclasses import dataclass, field

import numpy as np

from mflqr.settings.margins import Margins
from mflqr.theory.model import Array, Mask

DEFAULT_RISK = 1e-4


@dataclass(frozen=True, eq=False)
class Limits:
    """Bounds, measured from the setpoints: one row for the whole fleet, or one for each agent."""

    low: Array
    high: Array

    def clip(self, rows: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(rows, self.low), self.high))

    def room(self, rows: Array) -> Array:
        """For each agent: 1 up to half way from the setpoint to its nearest limit, and falling to 0 at that limit."""
        with np.errstate(divide="ignore", invalid="ignore"):
            used = np.where(rows > 0, rows / self.high, rows / self.low)
        used = np.where(self.outside(rows), 1.0, np.nan_to_num(used))
        return np.asarray(np.clip(2 * (1 - used.max(axis=1, keepdims=True)), 0.0, 1.0))

    def outside(self, rows: Array, first: int = 0) -> Mask:
        """For the rows of the agents from `first` on."""
        agents = slice(first, first + len(rows)) if len(self.low) > 1 else slice(None)
        return (rows < self.low[agents]) | (rows > self.high[agents])


@dataclass(frozen=True, eq=False)
class Safety:
    risk: float = DEFAULT_RISK  # the accepted chance, for each candidate, that it passes and is unstable
    inputs: Limits | None = None
    states: Limits | None = None
    rate: Array | None = None  # the largest change of an input in a tick, for the fleet or for each agent
    fallback: Array | None = None  # a gain pair that the user trusts
    margins: Margins | None = field(default_factory=Margins)  # None asks for the bare optimum
