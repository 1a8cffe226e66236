"""A gain as a user gives it: as matrices, or as a PI controller."""

import numpy as np

from mflqr.errors import ProblemError
from mflqr.problem.matrices import MatrixReader
from mflqr.problem.schema import GainTable
from mflqr.theory.model import Array
from mflqr.theory.registers import Registers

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
        if table.Ti is not None:
            raise ProblemError(f"{name}.Ti is the integral time of {name}.Kp, which is missing")
        return K
    if table.F is not None or (table.G is not None and table.Ti is not None):
        raise ProblemError(f"{name} has Kp, which stands for F, and with Ti for G; give one or the other")

    # u = Kp (e + ∫e dt / Ti), with e = r − x. An integrator holds Σ (x − r) / hold_ticks.
    Kp = read.matrix(f"{name}.Kp", table.Kp, registers.m, registers.n)
    K[..., registers.columns["F"]] -= Kp
    if table.Ti is not None:
        Ti = read.each(f"{name}.Ti", table.Ti, registers.m, infinite=True)
        if (Ti <= 0).any():
            raise ProblemError(f"{name}.Ti must be positive")
        if period is None:
            raise ProblemError(f"link.period is missing, and {name}.Ti, which is in seconds, needs it")
        if not Kp[:, registers.held].any():
            raise ProblemError(f"{name}.Ti integrates the states in fleet.hold, and {name}.Kp acts on none of those")
        K[..., registers.integrators] -= Kp[:, registers.held] * (period / Ti[:, None]) * registers.hold_ticks
    return K


def integrated_by(read: MatrixReader, start: GainTable | None, n: int, m: int) -> list[int]:
    """The states on which a PI start acts."""
    if start is None or start.Kp is None or start.Ti is None:
        return []
    return np.flatnonzero(read.matrix("start.Kp", start.Kp, m, n).any(axis=0)).tolist()
