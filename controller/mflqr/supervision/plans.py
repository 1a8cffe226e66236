"""Check a plan that has come from outside. Whatever is wrong with it, the message names the row."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mflqr.errors import PlanError
from mflqr.kernel.plan import Steps
from mflqr.kernel.screen import LARGEST
from mflqr.kernel.state import KernelState
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array
from mflqr_protocol.messages import PLAN_COLUMNS

OPEN_ENDS = {"total_min": -np.inf, "total_max": np.inf}
MOST_ROWS = 100_000
FOR_EVER = 2**53  # ticks


def take(
    memory: KernelState,
    setup: Setup,
    columns: Mapping[str, Any],
    edges: Sequence[int] | None = None,
    by_tick: bool = False,
    lines: Sequence[int] = (),
) -> str:
    """Put these columns in place of the plan's own. A column of one number holds for good, and an empty one is gone.

    Row k holds from `edges[k]` to the next edge. With one edge, or none, each row holds for a tick. Edges count from
    the next tick or, `by_tick`, are the plant's own numbers. The rows of a file are named by their `lines`.
    """
    if setup.limits is None or setup.limits.total is None:
        raise PlanError("a plan is about the fleet's total, and the problem has no limits.total")
    if not columns:
        raise PlanError(f"a plan needs one of {', '.join(PLAN_COLUMNS)}")

    def name_of(row: int) -> str:
        return f"line {lines[row]}" if 0 <= row < len(lines) else f"row {max(row, 0)}"

    now = memory.clock + 1
    next_tick = memory.tick + 1 if edges is not None and by_tick and memory.tick is not None else 0
    ahead = np.clip(np.array(edges or [0], dtype=float) - next_tick, -FOR_EVER, FOR_EVER).astype(np.intp)
    steps: dict[str, Steps | None] = {}
    for name, given in columns.items():
        _check_the_use(name, setup)
        values = _numbers(name, given, setup.registers.disturbances if name == "d" else 1, name_of)
        ticks = ahead if len(ahead) > 1 else ahead + np.arange(len(values) + 1)
        if not isinstance(given, list | tuple) and np.ndim(given) == 0:
            ticks = np.array([ahead[0], FOR_EVER])
        if len(ticks) != len(values) + 1:
            raise PlanError(f"{name} has {len(values)} rows, and there are {len(ticks) - 1} times")
        if len(values) and ticks[-1] <= 0:
            raise PlanError(f"all rows of {name} are in the past" + f"; the next tick is {next_tick}" * by_tick)
        steps[name] = Steps(now + ticks, values) if len(values) else None
    memory.plan = memory.plan.updated(steps, setup.limits.total, name_of, now)
    taken = ", ".join(f"{name} ({_summary(each)})" for name, each in steps.items())
    return f"the plan has a new {taken}" + f"; its first row is in {ahead[0]:,} ticks" * int(ahead[0] > 0)


def _summary(steps: Steps | None) -> str:
    if steps is None:
        return "removed"
    low, high, ticks = steps.values.min(), steps.values.max(), steps.ticks[-1] - steps.ticks[0]
    values = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    return f"{values}, for good" if ticks > FOR_EVER / 2 else f"{values}, for {ticks:,} tick{'s' * int(ticks != 1)}"


def _check_the_use(name: str, setup: Setup) -> None:
    assert setup.limits is not None
    assert setup.limits.total is not None
    if name not in PLAN_COLUMNS:
        raise PlanError(f"a plan has no {str(name)[:40]!r}; it may have {', '.join(PLAN_COLUMNS)}")
    if name == "d" and not setup.registers.disturbances:
        raise PlanError("the plan forecasts d, and the problem has no fleet.disturbances")
    if name == "total_target" and not setup.limits.total.cost:
        raise PlanError("total_target needs a weight in cost.total. For a dispatch, give equal total_min and total_max")


def _numbers(name: str, given: Any, width: int, name_of: Callable[[int], str]) -> Array:
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (ValueError, TypeError, OverflowError):
        is_a_list = isinstance(given, list | tuple | np.ndarray)
        row = next((at for at, row in enumerate(given) if not _is_a_row(row, width)), 0) if is_a_list else 0
        demand = "a number" if width == 1 else f"{width} numbers"
        raise PlanError(f"{name_of(row)}: {name} must be {demand}") from None
    if values.size and values.shape[1:] != (width,) and (values.ndim, width) != (1, 1):
        raise PlanError(f"{name} has the shape {values.shape}, and needs a row of {width} for each tick")
    if len(values := values.reshape(-1, width)) > MOST_ROWS:
        raise PlanError(f"{name} has {len(values):,} rows, and the most is {MOST_ROWS:,}")
    if not (is_sound := ((np.abs(values) <= LARGEST) | (values == OPEN_ENDS.get(name, 0.0))).all(axis=1)).all():
        row = int(is_sound.argmin())
        worst = values[row, np.abs(values[row]).argmax()]
        fault = "is missing, or NaN" if np.isnan(worst) else f"cannot be {worst:g}"
        advice = f"; write {OPEN_ENDS[name]} for no limit" if name in OPEN_ENDS else ""
        raise PlanError(f"{name_of(row)}: {name} {fault}{advice}")
    return values


def _is_a_row(row: Any, width: int) -> bool:
    try:
        return np.array(row, dtype=float).size == width
    except (ValueError, TypeError, OverflowError):
        return False
