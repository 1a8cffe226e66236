"""A matrix that is given as a string: a MATLAB literal, or the name of a file."""

import re
from collections.abc import Callable
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np

from mflqr.errors import ProblemError
from mflqr.tables import cells

_FILE = re.compile(r"(?P<file>.+\.(?P<kind>mat|npz|npy|csv|tsv|txt))(?::(?P<variable>\w+))?", re.IGNORECASE)
_CALL = re.compile(r"(?:(?P<factor>[^*]+)\*)?\s*(?P<function>eye|diag)\((?P<argument>.*)\)", re.DOTALL)


def matrix_from(name: str, text: str, locate: Callable[[str], Path]) -> Any:
    """`name` is the key, as in cost.Q. Its last part names the variable in a file that has several."""
    text = text.strip().removesuffix(";")
    if not (found := _FILE.fullmatch(text)):
        try:
            return _literal(text)
        except ValueError:
            raise ProblemError(
                f'{name} must hold real numbers, a literal such as "[1 0; 0 1]", or the name of a .mat, .npz or '
                f".csv file, not {text[:60]!r}"
            ) from None
    path, kind = locate(found["file"]), found["kind"].lower()
    try:
        if kind in ("csv", "tsv", "txt"):
            return _table(path)
        return _variable(_variables(path, kind), found["variable"], name.rpartition(".")[2])
    except ProblemError as error:
        raise ProblemError(f"{name}: {path}: {error}") from None


def _literal(text: str) -> Any:
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text.replace("−", "-"))).strip()
    if call := _CALL.fullmatch(text):
        values = np.ravel(_literal(call["argument"]))
        if call["function"] == "eye" and not (values.size == 1 and values[0] in range(1, 10_000)):
            raise ValueError(text)
        return float(call["factor"] or 1) * (np.eye(int(values[0])) if call["function"] == "eye" else np.diag(values))
    if text.startswith("[") and text.endswith("]'"):
        return np.transpose(np.array(_literal(text[:-1]), dtype=float))
    if not (text.startswith("[") and text.endswith("]")):
        return float(text)
    if re.search(r"\d,\d", text) and re.search(r"\d +[-+.\d]", text):  # "[0,5 1]" may have a decimal comma
        raise ValueError(text)
    rows = (row.replace(",", " ").split() for row in re.split(r"[;\n]", text[1:-1]))
    return [[float(item) for item in row] for row in rows if row]


def _table(path: Path) -> list[list[float]]:
    """Rows of words above the numbers are a title or a header."""
    numbers, rows = cells.Numbers(), list[list[float]]()
    body = (row for row in cells.rows(path) if not cells.is_comment(row[1]))
    for line, row in dropwhile(lambda row: not any(map(cells.is_number, row[1])), body):
        for cell in row:
            if not cells.is_number(cell):
                raise ProblemError(f"line {line}: {cell!r} is not a number")
        if rows and len(row) != len(rows[0]):
            raise ProblemError(f"line {line}: it has {len(row)} numbers, and the first row has {len(rows[0])}")
        rows.append([numbers.read(cell, line) for cell in row])
    if not rows:
        raise ProblemError("holds no numbers")
    return rows


def _variables(path: Path, kind: str) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            if kind == "mat":
                from scipy.io import loadmat

                return {key: value for key, value in loadmat(file).items() if not key.startswith("__")}
            loaded = np.load(file, allow_pickle=False)
            return {path.stem: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except NotImplementedError:
        raise ProblemError("is a version 7.3 file; in MATLAB, save it with the option -v7") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise ProblemError(f"cannot be read: {(error.strerror or '').lower()}") from None
    except Exception:  # each reader has errors of its own for a damaged file
        raise ProblemError(f"is not a .{kind} file of numbers") from None


def _variable(variables: dict[str, Any], asked: str | None, key: str) -> Any:
    name = asked or (next(iter(variables)) if len(variables) == 1 else key)
    if name not in variables:
        raise ProblemError(f"has no variable {name}; it has {', '.join(variables) or 'none'}. Name one as FILE:NAME")
    return variables[name]
