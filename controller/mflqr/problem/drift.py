"""The table [drift] as each class's Θ, on the regressors [deviation | each class's mean | 1] of [x; u; d]."""

from dataclasses import dataclass

import numpy as np

from mflqr.errors import ProblemError
from mflqr.problem.matrices import MatrixReader
from mflqr.problem.schema import ClassDriftTable, DriftTable
from mflqr.settings.setup import Setup
from mflqr.theory.arx import Regressors
from mflqr.theory.model import Array


@dataclass(frozen=True, eq=False)
class Drift:
    regressors: Regressors
    theta: Array  # (classes, n, regressors)
    d_memory: Array  # each measured disturbance's correlation from tick to tick

    @property
    def pair(self) -> Array:
        """[A1 B1] and [Â1 B̂1] of the first class."""
        width = self.regressors.n + self.regressors.m
        present: Array = self.theta[0][:, self.regressors.present(0)[:-1]]
        return present.reshape(-1, 2, width).swapaxes(0, 1)


def read_drift(read: MatrixReader, table: DriftTable, setup: Setup, period: float | None) -> Drift:
    registers = setup.registers
    classes = setup.classes
    regressors = Regressors(registers.n, registers.m, registers.disturbances, classes.count)
    for name in table.classes:
        class_number(f"drift.classes.{name}", name, setup)
    shares = np.array(classes.sizes) / sum(classes.sizes)
    own = np.zeros((classes.count, registers.n, regressors.signals))
    on_means = []
    for group, name in enumerate(classes.names):
        mine = table.classes.get(name, ClassDriftTable())
        own[group], bar = (_matrices(read, table, mine, name, end, regressors) for end in ("", "_bar"))
        on_means.append(shares[:, None, None] * bar + _couplings(read, mine, name, setup, regressors))
        on_means[-1][group] += own[group]

    # A shared state has no deviation.
    moves = np.ones(own.shape[1:])
    moves[list(setup.shared)] = moves[:, list(setup.shared)] = 0.0
    own = own * moves
    means = np.swapaxes(on_means, 1, 2)
    if table.continuous:
        own = np.array([_sampled(each[None, :, None], period)[0, :, 0] for each in own]) * moves
        means = _sampled(means, period)
    theta = np.concatenate([own, means.reshape(*own.shape[:2], -1), np.zeros((*own.shape[:2], 1))], axis=-1)
    memory = read.each("drift.d_memory", table.d_memory, registers.disturbances or 1)[: registers.disturbances]
    if (np.abs(memory) >= 1).any():
        raise ProblemError("drift.d_memory is a correlation, and must lie between -1 and 1")
    return Drift(regressors, theta, memory)


def class_number(key: str, name: str, setup: Setup) -> int:
    if not setup.declares_classes or name not in setup.classes.names:
        have = (
            f"the classes are {', '.join(setup.classes.names)}"
            if setup.declares_classes
            else "fleet.classes is missing"
        )
        raise ProblemError(f"{key} names the class {name!r}, and {have}")
    return setup.classes.names.index(name)


def _matrices(
    read: MatrixReader, table: DriftTable, mine: ClassDriftTable, name: str, end: str, regressors: Regressors
) -> Array:
    """[A1 B1 E1], or the same with bars. A class's own table rules over the fleet's."""
    parts = []
    for letter, columns in (("A", regressors.n), ("B", regressors.m), ("E", regressors.disturbances)):
        key = f"{letter}1{end}"
        where = f"drift.classes.{name}.{key}"
        given = getattr(mine, key)
        if given is None:
            where = f"drift.{key}"
            given = getattr(table, key)
        if given is None and key in ("A1", "B1"):
            raise ProblemError(f"{where} is missing" + f", and the class {name} has none" * bool(table.classes))
        if given is not None and not columns:
            raise ProblemError(f"{where} acts on measured disturbances, and fleet.disturbances is missing")
        parts.append(read.matrix(where, given, regressors.n, columns))
    return np.hstack(parts)


def _couplings(read: MatrixReader, mine: ClassDriftTable, name: str, setup: Setup, regressors: Regressors) -> Array:
    """What each class's mean adds to this class's next state, as (classes, n, signals)."""
    n = regressors.n
    couplings = np.zeros((regressors.classes, regressors.n, regressors.signals))
    for key, first, columns in (("A1_means", 0, n), ("B1_means", n, regressors.m)):
        for other, given in getattr(mine, key).items():
            where = f"drift.classes.{name}.{key}.{other}"
            couplings[class_number(where, other, setup), :, first : first + columns] = read.matrix(
                where, given, n, columns
            )
    return couplings


def _sampled(rates: Array, period: float | None) -> Array:
    """From dx/dt to the step over one tick with u and d held, both as (classes, n, classes, signals)."""
    if period is None:
        raise ProblemError("link.period is missing, and a drift in continuous time needs it")
    from scipy.linalg import expm

    classes, n, _, signals = rates.shape
    square = np.zeros((classes, signals, classes, signals))
    square[:, :n] = rates * period
    with np.errstate(all="ignore"):
        step = expm(square.reshape(classes * signals, -1)).reshape(square.shape)[:, :n]
    if not np.isfinite(step).all():
        raise ProblemError("the drift overflows within one link.period")
    return np.asarray(step)
