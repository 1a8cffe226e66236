"""Which of a table's first rows is its header, and which holds its units."""

import re
from collections.abc import Callable
from typing import NamedTuple

from mflqr.errors import ProblemError
from mflqr.tables import cells, units
from mflqr.tables.columns import ROLES, column_named
from mflqr.tables.delimited import Row

LABVIEW_END = "***End_of_Header***"
_TIME = re.compile(r".*\d(:\d\d|[-./]\d\d?[-./]\d)")


class Heading(NamedTuple):
    names: list[str]
    units: list[str]
    line: int  # of the names
    end: int  # its last line
    step: float | None = None  # the seconds between rows, if it says so


def heading_of(head: list[Row], is_header: Callable[[list[str]], bool]) -> Heading:
    """The first row that `is_header` knows. If there is none, the first that looks like one."""
    ends = [index for index, (_, row) in enumerate(head) if row[0] == LABVIEW_END][:2]
    above, head = (head[: ends[-1]], head[ends[-1] + 1 :]) if ends else ([], head)
    known = (index for index, (_, row) in enumerate(head) if len(row) > 1 and not _is_data(row) and is_header(row))
    guessed = (index for index in range(len(head)) if _looks_like_a_header(head, index))
    if (index := next(known, next(guessed, None))) is None:
        return _numbered(head)

    line, names = head[index]
    names = _with_its_index_named(names, head[index + 1 : index + 2])
    is_marked = names[0] in ("#", "%") and all(len(row) < len(names) for _, row in head[index + 1 : index + 4])
    names = names[1:] if is_marked else [names[0].lstrip("#% "), *names[1:]]  # as numpy writes a header
    end = line
    found = list[str]()
    for below, row in head[index + 1 : index + 3]:
        if len(row) > len(names) or any(map(_is_value, row)) or cells.is_comment(row):
            break
        end = below
        found = found if found and not _are_units(row) else row
    labview = {row[0]: row[1:] for _, row in above}
    found = ["", *labview["Y_Unit_Label"]] if "Y_Unit_Label" in labview else found
    if len(found) > len(names) or (above and not _are_units(found)):
        found = []
    step = labview.get("Delta_X", [""])[0].replace(",", ".")
    seconds = float(step) if re.fullmatch(r"\d+\.?\d*([eE][+-]?\d\d?)?", step) else None
    return Heading(names, found + [""] * (len(names) - len(found)), line, end, seconds)


def _numbered(head: list[Row]) -> Heading:
    """A table of nothing but values has numbers for names."""
    rows = [(line, row) for line, row in head if not cells.is_comment(row)]
    if len(rows) < 2 or len(rows[0][1]) < 2 or not all(map(_is_value, rows[0][1])):
        raise ProblemError("has no header row with the names of its columns")
    line, first = rows[0]
    names = _with_its_index_named(["", *(f"column_{at}" for at in range(1, len(first)))], rows[:1])
    return Heading([names[0] or "column_0", *names[1:]], [""] * len(names), line, line - 1)


def _with_its_index_named(names: list[str], below: list[Row]) -> list[str]:
    """pandas writes an index of dates with no name."""
    has_dates = not names[0] and any(_TIME.match(row[0][:100]) for _, row in below)
    return ["time", *names[1:]] if has_dates and column_named(names, ROLES["time"]) is None else names


def _is_value(cell: str) -> bool:
    return cells.is_number(cell) or bool(_TIME.match(cell[:100]))


def _is_data(row: list[str]) -> bool:
    return 3 * sum(map(_is_value, row[:60])) >= len(row[:60])


def _are_units(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return 2 * sum(units.is_known(cell) or cell[0] in "[(-" for cell in filled) >= len(filled)


def _looks_like_a_header(head: list[Row], index: int) -> bool:
    """It has only words, and is as wide as the rows of values that follow it."""
    names = head[index][1]
    below = [row for _, row in head[index + 1 : index + 8] if not cells.is_comment(row)]
    if below and not any(map(_is_value, below[0])) and _are_units(below[0]):
        below = below[1:]
    fits = all(len(row) <= len(names) for row in below[:3]) and names[0].lower() not in (
        "#datatype",
        "#group",
        "#default",
    )
    return bool(below) and fits and len(names) > 1 and not any(map(_is_value, names)) and any(map(_is_value, below[0]))
