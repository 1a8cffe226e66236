"""A matrix that is given as a string: a MATLAB literal, or the name of a file."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mflqr.errors import ProblemError
from mflqr.problem.limits import MOST_ENTRIES, MOST_NESTING, MOST_SIGNALS
from mflqr.tables.matrix import read_matrix

_FILE = re.compile(r"(?P<file>.{1,4096}\.(?:mat|npz|npy|csv|tsv|txt|xlsx))(?::(?P<variable>[\w. ]+))?", re.IGNORECASE)
_CALL = re.compile(r"(?:(?P<factor>[^*(]{1,50})\*)?\s*(?P<function>eye|diag)\((?P<argument>.*)\)", re.DOTALL)


def matrix_from(name: str, text: str, locate: Callable[[str], Path]) -> Any:
    """`name` is the key, as in cost.Q. Its last part names the variable in a file that has several."""
    text = text.strip().removesuffix(";")
    if not (found := _FILE.fullmatch(text)):
        try:
            if text.count("(") > MOST_NESTING:
                raise ProblemError(f"is nested more than {MOST_NESTING} deep")
            return _literal(text)
        except ProblemError as error:
            raise ProblemError(f"{name} {error}") from None
        except ValueError:
            raise ProblemError(
                f'{name} must hold real numbers, a literal such as "[1 0; 0 1]", or the name of a .mat, .npz or '
                f".csv file, not {text[:60]!r}"
            ) from None
    path = locate(found["file"])
    try:
        return read_matrix(path, found["variable"], name.rpartition(".")[2], MOST_ENTRIES)
    except ProblemError as error:
        raise ProblemError(f"{name}: {path}: {error}") from None


def _literal(text: str) -> Any:
    text = re.sub(r"\.\.\..*\n?", " ", re.sub(r"%.*", "", text.replace("−", "-"))).strip()
    if call := _CALL.fullmatch(text):
        values = np.ravel(_literal(call["argument"]))
        is_eye = call["function"] == "eye"
        if is_eye and not (values.size == 1 and values[0] >= 1 and float(values[0]).is_integer()):
            raise ValueError(text)
        if (side := int(values[0]) if is_eye else values.size) > MOST_SIGNALS:
            raise ProblemError(f"has {side:,} rows, and the most is {MOST_SIGNALS}")
        with np.errstate(all="ignore"):
            return float(call["factor"] or 1) * (np.eye(side) if is_eye else np.diag(values))
    if text.startswith("[") and text.endswith("]'"):
        return np.transpose(np.array(_literal(text[:-1]), dtype=float))
    if not (text.startswith("[") and text.endswith("]")):
        return float(text)
    if re.search(r"\d,\d", text) and re.search(r"\d +[-+.\d]", text):  # "[0,5 1]" may have a decimal comma
        raise ValueError(text)
    rows = (row.replace(",", " ").split() for row in re.split(r"[;\n]", text[1:-1]))
    return [[float(item) for item in row] for row in rows if row]
