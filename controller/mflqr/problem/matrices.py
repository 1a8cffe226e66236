"""Turn what a user typed into a matrix of the shape that is needed, or say what is wrong with it."""

from dataclasses import dataclass
from math import prod
from numbers import Real
from os.path import expanduser, expandvars
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mflqr.errors import ProblemError
from mflqr.problem.limits import LARGEST_NUMBER, MOST_ENTRIES, MOST_SIGNALS
from mflqr.problem.sources import matrix_from
from mflqr.theory.model import Array, pair, symmetric

ASYMMETRY = 1e-8  # relative; less is taken for round-off


@dataclass(frozen=True)
class MatrixReader:
    """Every result is a new array, so the caller's own are never changed or kept."""

    folder: Path  # against which file names count

    def path(self, name: str) -> Path:
        return self.folder / expanduser(expandvars(name))

    def numbers(self, name: str, given: Any, infinite: bool = False) -> Array:
        """A number, a list or a list of rows; or a string that stands for one."""
        if isinstance(given, str):
            given = matrix_from(name, given, self.path)
        if prod(getattr(given, "shape", ())) > MOST_ENTRIES:
            raise ProblemError(f"{name} has more than {MOST_ENTRIES:,} entries")
        if hasattr(given, "toarray"):  # a sparse matrix
            given = given.toarray()
        items = (
            np.asarray(given) if isinstance(given, np.ndarray) and given.dtype.kind in "iuf" else _reals(name, given)
        )
        if items.size == 0 or items.ndim > 2:
            raise ProblemError(f"{name} has the wrong shape: it must be a number, a list or a list of rows")
        try:
            values = items.astype(float)
        except OverflowError:
            raise ProblemError(f"{name} holds a number that is too large") from None
        if np.isnan(values).any() or not (infinite or np.isfinite(values).all()):
            raise ProblemError(f"{name} holds NaN or an infinity, and must be finite")
        if not infinite and np.abs(values).max() > LARGEST_NUMBER:
            raise ProblemError(f"{name} holds a number that is too large; the most is {LARGEST_NUMBER:g}")
        return values

    def matrix(self, name: str, given: Any, rows: int, columns: int) -> Array:
        """Left out, or given as 0, it is zero. A flat list serves as a row or a column where one is needed."""
        if given is None:
            return np.zeros((rows, columns))
        values = self.numbers(name, given)
        if values.ndim == 0 and values == 0:
            return np.zeros((rows, columns))
        if values.ndim < 2 and values.size == rows * columns and 1 in (rows, columns):
            return values.reshape(rows, columns)
        if values.shape != (rows, columns):
            raise ProblemError(
                f"{name} has the wrong shape: it is {_shape(values)} and must be {rows}×{columns} "
                "(Q gives the number of states, and R that of inputs)"
            )
        return values

    def pair(self, table: str, given: Any, key: str, rows: int, columns: int) -> Array:
        """M and M + M_bar, from the keys `key` and `key_bar`."""
        own, bar = (self.matrix(f"{table}.{k}", getattr(given, k), rows, columns) for k in (key, f"{key}_bar"))
        return pair(own, bar)

    def side(self, name: str, given: Any) -> int:
        values = self.numbers(name, given)
        if values.size > 1 and values.shape != (len(values),) * 2:
            raise ProblemError(f"{name} has the wrong shape: it is {_shape(values)} and must be square")
        if values.size > MOST_SIGNALS**2:
            raise ProblemError(f"{name} has {len(values):,} rows, and the most is {MOST_SIGNALS}")
        return len(np.atleast_1d(values))

    def weights(self, given: Any, key: str, side: int) -> Array:
        both = self.pair("cost", given, key, side, side)
        for name, M in zip((key, f"{key}_bar"), both, strict=True):
            size = np.sqrt(np.abs(np.diagonal(both, axis1=1, axis2=2)).max(axis=0))
            skew = np.abs(M - M.T) > ASYMMETRY * (np.outer(size, size) + 1e-7 * np.abs(both).max())
            if skew.any():
                i, j = np.argwhere(skew)[0] + 1
                raise ProblemError(f"cost.{name} must be symmetric, but entries ({i}, {j}) and ({j}, {i}) differ")
        return symmetric(both)

    def each(self, name: str, given: Any, count: int, agents: int | None = None, infinite: bool = False) -> Array:
        """One number for all, one for each of `count` signals or, if `agents` is given, a row for each agent."""
        values = self.numbers(name, given, infinite)
        values = values.ravel() if len(np.atleast_1d(values)) == 1 else values  # a literal's or a file's single row
        if agents is not None and (values.shape == (agents, count) or (count, values.shape) == (1, (agents,))):
            return values.reshape(agents, count)
        if values.size != 1 and (values.size != count or count not in values.shape):
            rows = "" if agents is None else f", or {agents} rows of {count}"
            raise ProblemError(f"{name} has the wrong shape: give one number or {count}{rows}, not {_shape(values)}")
        return np.broadcast_to(values.ravel(), count).copy()


def _reals(name: str, given: Any) -> NDArray[Any]:
    try:
        items = np.array(given, dtype=object)
    except ValueError:
        items = np.array([[]], dtype=object)
    if any(isinstance(item, list | tuple | np.ndarray) for item in items.flat):
        raise ProblemError(f"{name} has the wrong shape: its rows differ in length")
    for item in items.flat:
        if isinstance(item, bool) or not isinstance(item, Real):
            raise ProblemError(f"{name} must hold real numbers only, not {repr(item)[:60]}")
    return items


def _shape(values: Array) -> str:
    if values.ndim == 2:
        return f"{values.shape[0]}×{values.shape[1]}"
    return f"a list of {values.size}" if values.ndim else "one number"
