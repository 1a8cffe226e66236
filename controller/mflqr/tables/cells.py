"""Rows and numbers of a CSV file as people save it. Errors name the line; the caller adds the file."""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import chain, islice
from math import nan
from pathlib import Path
from statistics import median_low

from mflqr.errors import ProblemError
from mflqr.tables.text import open_text

DELIMITERS = "\t;|,"  # a comma comes last, since it may be a decimal mark
SNIFFED_LINES = 60
MISSING = frozenset({"", "-", "na", "n/a", "null", "none", "#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!"})
_TIDY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": None, "\x1a": None, "\u200b": None}
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’.,])\d{3}(\1\d{3})*(?!\1)(?P<fraction>[.,]\d*)?")


def rows(path: Path, words: Collection[str] = ()) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line. Cells are trimmed, and empty last ones dropped."""
    with open_text(path, words) as file:
        head = list(islice(file, SNIFFED_LINES))
        lines = (line if line.isascii() and "\x1a" not in line else line.translate(_TIDY) for line in chain(head, file))
        reader = csv.reader(lines, delimiter=_delimiter(head), skipinitialspace=True)
        try:
            for row in reader:
                cells = [cell.strip() for cell in row]
                while cells and not cells[-1]:
                    cells.pop()
                if cells and not cells[0].lower().startswith("sep="):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise ProblemError(f"line {reader.line_num}: {error}") from None


def _delimiter(head: list[str]) -> str:
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)):
        return declared[1]
    filled = [re.sub(r'"[^"]*"', "q", line).strip("\r\n") for line in head if line.strip()] or [""]
    later = filled[len(filled) // 2 :]  # titles come first
    found = (mark for mark in DELIMITERS if median_low(line.strip().count(mark) for line in later))
    return next(found, " " if " " in later[-1].strip() else ",")


class Numbers:
    """Reads the numbers of one file. It must keep to one decimal mark, which tells 1.234 from 1,234."""

    def __init__(self) -> None:
        self._mark, self._example = "", ""

    def read(self, cell: str, line: int) -> float:
        """NaN for a missing value. ValueError if it is no number at all."""
        if cell.lower() in MISSING:
            return nan
        text = cell.removeprefix("'").removeprefix('="').removesuffix('"')
        grouped = _GROUPED.fullmatch(text)
        if grouped and (grouped[1] not in ".," or grouped[2] or grouped["fraction"]):
            text = text.replace(grouped[1], "")
        value = float(text.replace(",", ".").replace("_", "?"))
        mark = "," if "," in text else "." if "." in text else self._mark
        if not self._mark:
            self._mark, self._example = mark, f"{cell!r} on line {line}"
        elif mark != self._mark:
            raise ProblemError(
                f"line {line}: {cell!r} and {self._example} cannot both have a decimal mark; "
                "save the file with one kind, and without thousands separators"
            )
        return value

    def under(self, column: str, cell: str, line: int) -> float:
        try:
            return self.read(cell, line)
        except ProblemError:
            raise
        except ValueError:
            raise ProblemError(f"line {line}: {cell!r} under {column} is not a number") from None


def fitted(row: list[str], header: list[str], line: int) -> list[str]:
    if len(row) > len(header):
        raise ProblemError(f"line {line}: it has {len(row)} cells, and the header has {len(header)}")
    return row + [""] * (len(header) - len(row))


def is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "%")) and row[0].lower() not in MISSING


def is_number(cell: str) -> bool:
    try:
        Numbers().read(cell, 0)
    except ValueError:
        return False
    return cell.lower() not in MISSING
