"""Text with a delimiter between its cells: its rows one by one, or its body in large blocks."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from io import StringIO
from itertools import islice
from pathlib import Path
from statistics import median_low
from typing import TYPE_CHECKING, TextIO

from mflqr.errors import ProblemError
from mflqr.tables.cells import GAP_WORDS, TIDY
from mflqr.tables.text import LONGEST_LINE, lines_of, open_text

if TYPE_CHECKING:
    from pandas import DataFrame

DELIMITERS = "\t;|,"  # a comma comes last, since it may be a decimal mark
SNIFFED_LINES = 80
BLOCK = 2**22  # characters
_HUGE_POWER = re.compile(r"[eE][+-]?\d{9}")  # it overflows in the parser of pandas 2.3, which ends the process
_COMMENT = re.compile(rf"^(?!(?i:{'|'.join(map(re.escape, GAP_WORDS))}))[#%].*", re.MULTILINE)

Row = tuple[int, list[str]]  # a line's number, and its cells


def delimiter_of(path: Path) -> str:
    with open_text(path) as file:
        head = [line[:10_000] for line in islice(lines_of(file), SNIFFED_LINES)]
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)):
        return declared[1]
    filled = [re.sub(r'"[^"]*"', "q", line).strip("\r\n") for line in head if line.strip()]
    filled = [line for line in filled if not line.startswith(("#", "%"))] or filled or [""]
    later = filled[len(filled) // 2 :]  # titles come first
    found = (mark for mark in DELIMITERS if median_low(line.strip().count(mark) for line in later))
    return next(found, " " if " " in later[-1].strip() else ",")


def rows(path: Path, delimiter: str, words: Collection[str] = ()) -> Iterator[Row]:
    """Each row that is not blank. Cells are trimmed, and empty last ones dropped."""
    with open_text(path, words) as file:
        yield from _split(lines_of(file), delimiter, 0)


def _split(lines: Iterable[str], delimiter: str, above: int) -> Iterator[Row]:
    reader = csv.reader(map(_tidied, lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = trimmed(row)
            if cells and not cells[0].lower().startswith("sep="):
                yield above + reader.line_num, cells
    except csv.Error as error:
        raise ProblemError(f"line {above + reader.line_num}: {error}") from None


def trimmed(row: Iterable[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def blocks(
    path: Path, delimiter: str, mark: str, words: Collection[str], above: int, width: int
) -> Iterator[tuple["DataFrame", float]]:
    """The rows below line `above`, numbered by their lines, and the share of the file that has been read.

    pandas takes the columns that hold plain numbers. All others stay text.
    """
    size = max(path.stat().st_size, 1)
    with open_text(path, words) as file:
        for _ in islice(lines_of(file), above):
            pass
        while text := _whole_lines(file, above):
            yield _parsed(_tidied(text), delimiter, mark, above, width), file.buffer.tell() / size
            above += text.count("\n")


def _whole_lines(file: TextIO, above: int) -> str:
    text = file.read(BLOCK)
    rest = file.readline(LONGEST_LINE)
    while text.count('"') % 2 != rest.count('"') % 2 and len(rest) < 10_000 and (more := file.readline(LONGEST_LINE)):
        rest += more  # a quoted cell goes on in the next line
    if len(rest) >= LONGEST_LINE:
        raise ProblemError(f"line {above + text.count(chr(10)) + 1} is longer than {LONGEST_LINE:,} characters")
    return text + rest


def _parsed(text: str, delimiter: str, mark: str, above: int, width: int) -> "DataFrame":
    import pandas

    if text.startswith(("#", "%")) or "\n#" in text or "\n%" in text:
        text = _COMMENT.sub("", text)
    if _HUGE_POWER.search(text):
        return _cell_by_cell(text, delimiter, above, width)
    try:
        # The first line gives pandas the width, with one column to spare for a delimiter at the end of each row.
        frame = pandas.read_csv(
            StringIO(delimiter.join(map(str, range(width + 1))) + "\n" + delimiter.join("0" * width) + "\n" + text),
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=mark or ".",
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
        ).iloc[1:]
    except ValueError:
        frame = None
    if frame is not None and "\0" not in text and frame.pop(str(width)).isna().all():
        return frame.set_axis(range(width), axis=1).set_axis(above + frame.index, axis=0)
    return _cell_by_cell(text, delimiter, above, width)


def _cell_by_cell(text: str, delimiter: str, above: int, width: int) -> "DataFrame":
    return frame_of(_split(text.replace("\0", "").split("\n"), delimiter, above), width)


def frame_of(body: Iterable[Row], width: int) -> "DataFrame":
    import pandas

    lines = []
    cells = []
    for line, row in body:
        if len(row) > width:
            raise ProblemError(f"line {line}: it has {len(row)} cells, and the header has {width}")
        lines.append(line)
        cells.append([cell or None for cell in row] + [None] * (width - len(row)))
    return pandas.DataFrame(cells, index=lines, columns=range(width), dtype=object)


def _tidied(text: str) -> str:
    if text.isascii() and "\x1a" not in text:
        return text
    for odd, usual in TIDY.items():
        text = text.replace(chr(odd), usual or "")
    return text
