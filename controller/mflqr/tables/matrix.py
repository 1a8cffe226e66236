"""A matrix from a file."""

from itertools import dropwhile
from pathlib import Path
from typing import Any

from mflqr.errors import ProblemError
from mflqr.tables import cells, containers, delimited
from mflqr.tables.text import readable


def read_matrix(path: Path, asked: str | None, key: str, most_entries: int) -> Any:
    """`asked` names a variable or a sheet. Without it, a file of several variables must have one named `key`."""
    with readable():
        kind = containers.kind_of(path)
        if kind == "xlsx":
            return _of_rows(containers.sheet_rows(path, asked), cells.Numbers(), most_entries)
        if kind in ("text", "parquet"):
            delimiter = delimited.delimiter_of(path)
            return _of_rows(delimited.rows(path, delimiter), cells.Numbers(delimiter), most_entries)
        variables = containers.variables(path, kind)
    name = asked or (next(iter(variables)) if len(variables) == 1 else key)
    if name not in variables:
        raise ProblemError(f"has no variable {name}; it has {', '.join(variables) or 'none'}. Name one as FILE:NAME")
    return variables[name]


def _of_rows(rows: Any, numbers: cells.Numbers, most_entries: int) -> list[list[float]]:
    """Rows of words above the numbers are a title or a header, and words before them are the rows' labels."""
    body = list[delimited.Row]()
    entries = 0
    for line, row in dropwhile(lambda row: not any(map(cells.is_number, row[1])) or cells.is_comment(row[1]), rows):
        if (entries := entries + len(row)) > most_entries:
            raise ProblemError(f"has more than {most_entries:,} entries")
        body += [(line, row)] * (not cells.is_comment(row))
    if not body:
        raise ProblemError("holds no numbers")
    if len(body) > 1 and body[0][1] == ["", *map(str, range(len(body[0][1]) - 1))]:  # as pandas numbers its columns
        body = [(line, row[1:]) for line, row in body[1:]]
    while all(len(row) > 1 and _is_label(row[0]) for _, row in body):
        body = [(line, row[1:]) for line, row in body]
    numbers.survey(body)
    for line, row in body:
        if len(row) != len(body[0][1]):
            raise ProblemError(f"line {line}: it has {len(row)} numbers, and the first row has {len(body[0][1])}")
    return [[_entry(numbers, cell, line) for cell in row] for line, row in body]


def _is_label(cell: str) -> bool:
    return not cells.is_number(cell) and cell.lower() not in cells.GAP_WORDS


def _entry(numbers: cells.Numbers, cell: str, line: int) -> float:
    """A limit may be infinite. A unit is refused, since a matrix's entries have none that could be checked."""
    if cell.lower().lstrip("+-") == "inf" and len(cell) < 5:
        return float(cell)
    try:
        value, unit = numbers.read(cell, line) if cells.is_number(cell) else (0.0, "?")
    except ProblemError:
        raise
    except ValueError:
        unit = "?"
    if unit:
        raise ProblemError(f"line {line}: {cell[:60]!r} is not a number")
    return value
