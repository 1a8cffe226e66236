"""The table [limits], with `cost.total` and the keys of [fleet] for devices that switch."""

from math import inf

import numpy as np

from mflqr.errors import ProblemError
from mflqr.problem.matrices import MatrixReader
from mflqr.problem.schema import LimitsTable, ProblemTables, SafetyTable
from mflqr.settings.limits import HORIZON, FleetLimits, Total
from mflqr.settings.safety import Limits
from mflqr.settings.setup import Signals
from mflqr.theory.model import Array

MOST_LEVELS = 32
DEFAULT_HORIZONS = 48, 288  # the shortest and the longest: two days in hours, and one in steps of five minutes


def read_bounds(
    read: MatrixReader, name: str, table: SafetyTable | LimitsTable, kind: str, signals: Signals, agents: int | None
) -> Limits | None:
    """From the keys `state_min` and `state_max`, or those of another `kind` of signal."""
    given = {end: getattr(table, f"{kind}_{end}") for end in ("min", "max")}
    if all(value is None for value in given.values()):
        return None
    low, high = (
        read.each(f"{name}.{kind}_{end}", open_end if value is None else value, len(signals.names), agents, True)
        for (end, value), open_end in zip(given.items(), (-inf, inf), strict=True)
    )
    low, high = np.broadcast_arrays(np.atleast_2d(low), high)
    if (low >= high).any():
        raise ProblemError(f"{name}.{kind}_min must lie below {name}.{kind}_max")
    if signals.turns is not None and (limited := (signals.turns > 0) & np.isfinite([low, high]).any(axis=(0, 1))).any():
        angle = signals.names[int(limited.argmax())]
        raise ProblemError(f"{angle} is in fleet.angles, so it goes all the way round, and can have no limits")
    return Limits(signals.from_plant(low), signals.from_plant(high))


def read_limits(read: MatrixReader, tables: ProblemTables, signals: tuple[Signals, ...]) -> FleetLimits | None:
    fleet, table = tables.fleet, tables.limits
    band = read_bounds(read, "limits", table, "state", signals[0], fleet.agents)
    band = band if band is not None and np.isfinite([band.low, band.high]).any() else None
    total = _total(read, tables, signals)
    levels = _levels(read, tables)
    if band is None and total is None and levels is None:
        return None
    if tables.learning.method == "paper":
        raise ProblemError('[limits] and fleet.levels need learning.method = "pooled"')
    horizon = table.horizon or int(np.clip(fleet.cycle or HORIZON, *DEFAULT_HORIZONS))
    return FleetLimits(band, table.risk, total, horizon, fleet.cycle or 0, levels, fleet.dwell or 1)


def range_of_the_levels(limits: FleetLimits | None, given: Limits | None, inputs: Signals) -> Limits | None:
    """The inputs' limits. Those of devices that switch are their lowest and highest levels."""
    if limits is None or limits.levels is None:
        return given
    low, high = (inputs.from_plant(limits.levels[:, [end]] * np.ones(len(inputs.names))) for end in (0, -1))
    if given is not None and (given.outside(low).any() or given.outside(high).any()):
        raise ProblemError("fleet.levels must lie within safety.input_min and safety.input_max")
    return Limits(low, high)


def _total(read: MatrixReader, tables: ProblemTables, signals: tuple[Signals, ...]) -> Total | None:
    table = tables.limits
    if not table.total:
        keys = {"limits.total_min": table.total_min, "limits.total_max": table.total_max}
        for key, value in (keys | {"cost.total": tables.cost.total or None}).items():
            if value is not None:
                example = f"total = {{ {signals[1].names[0]} = 1 }}"
                raise ProblemError(f"{key} needs limits.total, which says what counts, as in {example}")
        return None
    names = [name for each in signals for name in each.names]
    folded = [name.casefold() for name in names]
    weights = np.zeros(len(names))
    for name, weight in table.total.items():
        if name.casefold() not in folded:
            raise ProblemError(f"limits.total names {name!r}, and the signals are {', '.join(names)}")
        weights[folded.index(name.casefold())] = weight
    if not weights[len(signals[0].names) :][: len(signals[1].names)].any():
        raise ProblemError(f"limits.total needs a weight on an input, such as {signals[1].names[0]}, to keep it by")
    floor, cap = (
        open_end if value is None else float(read.each(f"limits.{key}", value, 1, infinite=True)[0])
        for key, value, open_end in (("total_min", table.total_min, -inf), ("total_max", table.total_max, inf))
    )
    if floor > cap or floor == inf or cap == -inf:
        raise ProblemError("limits.total_min must not lie above limits.total_max")
    return Total(weights, floor, cap, tables.cost.total)


def _levels(read: MatrixReader, tables: ProblemTables) -> Array | None:
    fleet = tables.fleet
    if fleet.levels is None:
        if fleet.dwell is not None:
            raise ProblemError("fleet.dwell is the time between switches of fleet.levels, which is missing")
        return None
    levels = np.sort(np.atleast_2d(read.numbers("fleet.levels", fleet.levels)))
    if levels.ndim > 2 or len(levels) not in (1, fleet.agents) or not 2 <= levels.shape[1] <= MOST_LEVELS:
        raise ProblemError(f"fleet.levels must be a list of 2 to {MOST_LEVELS} values, or a row of them for each agent")
    if not np.diff(levels).all():
        raise ProblemError("fleet.levels holds a value twice")
    if tables.safety.input_rate is not None:
        raise ProblemError("devices with fleet.levels jump from one to the next; give fleet.dwell, not an input_rate")
    return levels
