"""The user's plan: limits, targets, prices and forecasts that change with time, by the run's clock."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf

import numpy as np

from mflqr.errors import PlanError
from mflqr.settings.limits import Total
from mflqr.theory.model import Array, Numbers


@dataclass(frozen=True, eq=False)
class Steps:
    """One column. Row k holds from `ticks[k]` until `ticks[k + 1]`."""

    ticks: Numbers
    values: Array  # (rows, width)

    def row_of(self, tick: int) -> int:
        return min(int(self.ticks.searchsorted(tick, "right")), len(self.values)) - 1

    def at(self, ticks: Numbers) -> Array:
        """NaN before its first row and after its last."""
        rows = self.ticks.searchsorted(ticks, "right") - 1
        is_covered = (rows >= 0) & (rows < len(self.values))
        return np.where(is_covered[:, None], self.values[rows * is_covered], np.nan)


@dataclass(frozen=True, eq=False)
class FleetPlan:
    total_min: Steps | None = None
    total_max: Steps | None = None
    total_target: Steps | None = None
    price: Steps | None = None
    d: Steps | None = None

    def column(self, name: str, ticks: Numbers) -> Array:
        """Of one that has a number in each row. It is NaN where the plan says nothing."""
        steps: Steps | None = getattr(self, name)
        return np.full(len(ticks), np.nan) if steps is None else steps.at(ticks)[:, 0]

    def limits(self, ticks: Numbers, total: Total) -> Array:
        """The floor and the cap, as (ticks, 2). The plan's count only as far as the problem file's allow."""
        limits = np.empty((len(ticks), 2))
        limits[:] = total.floor, total.cap
        if self.total_min is not None:
            limits[:, 0] = np.minimum(np.fmax(self.column("total_min", ticks), total.floor), total.cap)
        if self.total_max is not None:
            limits[:, 1] = np.maximum(np.fmin(self.column("total_max", ticks), total.cap), total.floor)
        return limits

    def updated(
        self, columns: Mapping[str, Steps | None], total: Total, name_of: Callable[[int], str], now: int
    ) -> "FleetPlan":
        """With these columns in place of the old ones. No floor may lie above its cap from tick `now` on."""
        plan = FleetPlan(**(vars(self) | dict(columns)))
        edges = [each.ticks for each in (plan.total_min, plan.total_max) if each is not None]
        ticks = np.unique(np.maximum(np.concatenate([[now], *edges]), now))
        floors, caps = plan.limits(ticks, total).T
        if "total_min" in columns:  # new rows are refused if they cross the problem file's limits
            floors = np.fmax(floors, plan.column("total_min", ticks))
        if "total_max" in columns:
            caps = np.fmin(caps, plan.column("total_max", ticks))
        if (crossed := (floors > caps) | (floors == inf) | (caps == -inf)).any():
            at = int(crossed.argmax())
            given = [each for name in ("total_min", "total_max") if (each := columns.get(name)) is not None]
            row = name_of(max((each.row_of(ticks[at]) for each in given), default=0))
            raise PlanError(f"{row}: the floor of {floors[at]:g} lies above the cap of {caps[at]:g}")
        return plan
