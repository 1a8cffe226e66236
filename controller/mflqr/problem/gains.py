"""A gain as a user gives it: as matrices, or as a PID controller."""

from dataclasses import replace

import numpy as np

from mflqr.errors import ProblemError
from mflqr.problem.matrices import MatrixReader
from mflqr.problem.schema import GainTable, ProblemTables, StartTable
from mflqr.theory.model import Array
from mflqr.theory.pid import Pid
from mflqr.theory.registers import Registers

FILTER_RATIO = 10.0  # Td / Tf, as most PLCs have it
USUAL_RATIO = 4.0  # Ti / Td, as in Ziegler and Nichols's rules. It sizes the filter for a start that has no Td
NEEDS = {
    "G": "acts on registers, and there are none without fleet.hold or fleet.delay",
    "F_d": "acts on measured disturbances, and fleet.disturbances is missing",
}


def read_gain(
    read: MatrixReader, name: str, table: GainTable, registers: Registers, period: float | None = None
) -> Array:
    """The pair, with a column for each of the registers."""
    K = np.zeros((2, registers.m, registers.width))
    for key in ("F", "G", "F_r", "F_d"):
        if width := len(registers.parts[key]):
            K[..., registers.columns[key]] = read.pair(name, table, key, registers.m, width)
        elif getattr(table, key) is not None or getattr(table, f"{key}_bar") is not None:
            raise ProblemError(f"{name}.{key} {NEEDS[key]}")
    if table.Kp is None:
        for key, what in (("Ti", "integral"), ("Td", "derivative")):
            if getattr(table, key) is not None:
                raise ProblemError(f"{name}.{key} is the {what} time of {name}.Kp, which is missing")
        return K
    if table.F is not None or (table.G is not None and (table.Ti is not None or table.Td is not None)):
        raise ProblemError(f"{name} has Kp, which stands for F, and with Ti or Td for G; give one or the other")

    Kp = read.matrix(f"{name}.Kp", table.Kp, registers.m, registers.n)
    Ti, Td = _times(read, name, table, registers.m, period)
    if table.Ti is not None and not Kp[:, registers.held].any():
        raise ProblemError(f"{name}.Ti integrates the states in fleet.hold, and {name}.Kp acts on none of those")
    if Td.any() and not Kp[:, registers.filtered].any():
        raise ProblemError(f"{name}.Td needs a filter for its derivative, and only a start with Td sets one up")
    return K + Pid(Kp, Kp / Ti[:, None], Kp * Td[:, None]).gain(registers, period or 1.0)


def integrated_by(read: MatrixReader, start: GainTable | None, n: int, m: int) -> list[int]:
    """The states on which a PI start acts."""
    return [] if start is None or start.Kp is None or start.Ti is None else _acted_on(read, start, n, m)


def with_filters(read: MatrixReader, tables: ProblemTables, registers: Registers) -> Registers:
    """A start with Td, and a PID that is to be learned, take the derivative of the held states, or of all they read."""
    start = tables.start or StartTable()
    period = tables.link.period
    Ti, Td = _times(read, "start", start, registers.m, period)
    if not (Td.any() or tables.learning.structure == "pid"):
        if start.Tf is not None and start.Td is None:
            raise ProblemError("start.Tf is the time constant of the filter for start.Td, which is missing")
        return registers
    if period is None:
        raise ProblemError('link.period is missing, and learning.structure = "pid" needs it to give times in seconds')
    filtered = registers.held or tuple(_acted_on(read, start, registers.n, registers.m) or range(registers.n))
    usual = max(Ti[np.isfinite(Ti)].max(initial=0.0) / USUAL_RATIO / FILTER_RATIO, period)
    Tf = start.Tf if start.Tf is not None else Td.max() / FILTER_RATIO or usual
    return replace(registers, filtered=filtered, filter_ticks=float(Tf / period))


def _acted_on(read: MatrixReader, start: GainTable, n: int, m: int) -> list[int]:
    key = "F" if start.Kp is None else "Kp"
    return np.flatnonzero(read.matrix(f"start.{key}", getattr(start, key), m, n).any(axis=0)).tolist()


def _times(read: MatrixReader, name: str, table: GainTable, m: int, period: float | None) -> tuple[Array, Array]:
    """Ti and Td, for each input."""
    Ti = read.each(f"{name}.Ti", np.inf if table.Ti is None else table.Ti, m, infinite=True)
    Td = read.each(f"{name}.Td", 0 if table.Td is None else table.Td, m)
    if (Ti <= 0).any():
        raise ProblemError(f"{name}.Ti must be positive")
    if (Td < 0).any():
        raise ProblemError(f"{name}.Td cannot be negative")
    for key in ("Ti", "Td"):
        if period is None and getattr(table, key) is not None:
            raise ProblemError(f"link.period is missing, and {name}.{key}, which is in seconds, needs it")
    return Ti, Td
