"""The one reader of what people save. Any source becomes a header and chunks of rows, in bounded memory."""

import shutil
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import numpy as np
import pandas
from numpy.typing import NDArray

from mflqr.errors import ProblemError
from mflqr.tables import containers, delimited, ulog, units
from mflqr.tables.cells import GAP, Numbers
from mflqr.tables.heading import LABVIEW_END, Heading, heading_of
from mflqr.tables.text import LONGEST_LINE, readable

HEAD_ROWS, HEAD_CELLS = 2000, 50_000  # in which the header and the decimal mark are looked for
CHUNK_CELLS = 2**20
SUMMARIES = (
    *("total", "totals", "grand total", "sum", "average", "avg", "mean", "min", "max", "minimum", "maximum"),
    *("median", "count", "summe", "gesamt", "mittelwert"),
)

Floats = NDArray[np.float64]
Chunks = Iterator[tuple[pandas.DataFrame, float]]  # rows, numbered by their lines; and the share that has been read
Source: TypeAlias = Path | pandas.DataFrame


@dataclass(frozen=True)
class Hints:
    is_header: Callable[[list[str]], bool] = lambda row: False
    words: Collection[str] = ()  # that the header may hold; they settle the code page
    decimal: str = ""
    sheet: str | None = None


@dataclass(frozen=True)
class Table:
    heading: Heading
    numbers: Numbers
    _chunks: Callable[[], Chunks]
    summaries: set[int] = field(default_factory=set)  # the lines of totals and of repeated headers that were met

    @cached_property
    def first_rows(self) -> pandas.DataFrame:
        """The first chunk, which has no rows if the table has none."""
        return next((chunk for chunk, _ in self.chunks()), pandas.DataFrame(columns=range(len(self.heading.names))))

    def chunks(self) -> Chunks:
        """Without blank rows, totals and repeats of the header. It can be called again."""
        names = self.heading.names
        key = next((column for column, name in enumerate(names) if name), 0)
        spellings = [
            case(word) + end for word in SUMMARIES for case in (str, str.title, str.upper) for end in ("", ":")
        ]
        for chunk, share in self._chunks():
            keep = chunk.notna().to_numpy().any(axis=1)
            for column in {0, key}:
                if not pandas.api.types.is_numeric_dtype(chunk[column]):
                    is_summary = chunk[column].isin([*spellings, names[key], LABVIEW_END]).to_numpy()
                    self.summaries.update(chunk.index[is_summary].tolist())
                    keep &= ~is_summary
            if keep.any():
                yield chunk if keep.all() else chunk[keep], share

    def values(self, cells: pandas.Series, name: str, scale: Callable[[str], float]) -> Floats:
        """A column's numbers. `scale` gives the factor for the unit in a cell, or for "" if it has none."""
        if pandas.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(dtype=float, na_value=np.nan)
            return np.where(np.isinf(values), GAP, values * self._factor(scale, "", name, self.heading.line))
        codes, texts = pandas.factorize(cells)
        lines = cells.index[np.unique(codes, return_index=True)[1][-len(texts) :]]
        found = []
        factors = {"": self._factor(scale, "", name, self.heading.line)}
        for text, line in zip(texts, lines, strict=False):
            try:
                value, unit = self.numbers.read(text, line) if isinstance(text, str) else (float(text), "")
            except ProblemError:
                raise
            except (ValueError, TypeError):
                raise ProblemError(f"line {line}: {str(text)[:60]!r} under {name} is not a number") from None
            if unit not in factors:
                factors[unit] = self._factor(scale, unit, f"{text!r} under {name}", line)
            found.append(value * factors[unit])
        return by_code(found, codes)

    @staticmethod
    def _factor(scale: Callable[[str], float], unit: str, subject: str, line: int) -> float:
        try:
            return scale(unit)
        except ProblemError as error:
            raise ProblemError(f"line {line}: {subject} {error}") from None


def by_code(values: Sequence[float] | Floats, codes: NDArray[np.intp]) -> Floats:
    """The way back from `pandas.factorize`, whose code for an empty cell is −1."""
    return np.asarray(np.append(values, np.nan)[codes])


class Unit:
    """The unit of one signal. If the problem gives none, it is the first that the table does."""

    def __init__(self, wanted: str = "") -> None:
        self.name = wanted

    def of_column(self, in_header: str) -> Callable[[str], float]:
        def scale(in_cell: str) -> float:
            if in_cell and not units.is_known(in_cell) and units.tidy(in_cell) != units.tidy(self.name):
                raise ProblemError("is not a number")
            self.name = self.name or units.tidy(in_cell or in_header)
            return units.factor(in_cell or in_header, self.name)

        return scale


@contextmanager
def opened(source: Source, hints: Hints) -> Iterator[Table]:
    if isinstance(source, pandas.DataFrame):
        yield _of_frames(lambda: _sliced(source), hints)
        return
    with on_disk(source) as path, readable():
        kind = containers.kind_of(path)
        if kind == "text":
            yield _of_text(path, hints)
        elif kind == "xlsx":
            yield _of_workbook(path, hints)
        elif kind == "parquet":
            yield _of_frames(lambda: containers.parquet_frames(path, CHUNK_CELLS // 8), hints)
        else:
            is_ulog = kind == "ulg"
            frame = ulog.frame_of(path, hints.words) if is_ulog else _frame_of_vectors(containers.variables(path, kind))
            yield _of_frames(lambda: _sliced(frame), hints)


@contextmanager
def on_disk(path: Path) -> Iterator[Path]:
    """A pipe is copied to a file first, since a table is read more than once. "-" is the standard input."""
    if str(path) != "-" and not path.is_fifo():
        yield path
        return
    with TemporaryDirectory() as folder:
        with open(sys.stdin.fileno() if str(path) == "-" else path, "rb", closefd=str(path) != "-") as pipe:
            head = pipe.read(LONGEST_LINE)
            with Path(folder, "pipe").open("wb") as copy:
                copy.write(head)
                if b"\n" in head or b"\r" in head:  # or else it is one endless line, which is refused below
                    shutil.copyfileobj(pipe, copy)
        yield Path(folder, "pipe")


def _head(rows: Iterator[delimited.Row]) -> list[delimited.Row]:
    head = list[delimited.Row]()
    cells = 0
    for row in islice(rows, HEAD_ROWS):
        head.append(row)
        if (cells := cells + len(row[1])) > HEAD_CELLS and len(head) > 10:
            break
    return head


def _of_text(path: Path, hints: Hints) -> Table:
    delimiter = delimited.delimiter_of(path)
    head = _head(delimited.rows(path, delimiter, hints.words))
    numbers = Numbers(delimiter, hints.decimal)
    heading = heading_of(head, hints.is_header)
    numbers.survey(row for row in head if row[0] > heading.end)
    return Table(
        heading,
        numbers,
        lambda: delimited.blocks(path, delimiter, numbers.mark, hints.words, heading.end, len(heading.names)),
    )


def _of_workbook(path: Path, hints: Hints) -> Table:
    head = _head(containers.sheet_rows(path, hints.sheet))
    numbers = Numbers(mark=hints.decimal)
    heading = heading_of(head, hints.is_header)
    numbers.survey(row for row in head if row[0] > heading.end)

    def chunks() -> Chunks:
        width = len(heading.names)
        body = ((line, row[:width]) for line, row in containers.sheet_rows(path, hints.sheet) if line > heading.end)
        while rows := list(islice(body, CHUNK_CELLS // 8 // width + 1)):
            yield delimited.frame_of(rows, width), 0.0

    return Table(heading, numbers, chunks)


def _sliced(frame: pandas.DataFrame) -> Chunks:
    rows = CHUNK_CELLS // (len(frame.columns) + 1) + 1
    for first in range(0, len(frame), rows):
        yield frame.iloc[first : first + rows], min((first + rows) / len(frame), 1.0)


def _of_frames(frames: Callable[[], Chunks], hints: Hints) -> Table:
    """An index that has a name, or that holds times, becomes a column. Rows are numbered as if below a header."""

    def flat(frame: pandas.DataFrame) -> pandas.DataFrame:
        if isinstance(frame.index, pandas.DatetimeIndex | pandas.TimedeltaIndex) and frame.index.name is None:
            frame = frame.rename_axis("time")
        is_new = any(name is not None and name not in frame.columns for name in frame.index.names)
        return frame.reset_index(allow_duplicates=True) if is_new else frame

    def chunks() -> Chunks:
        line = 2
        for frame, share in frames():
            frame = flat(frame)
            yield frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(line, line + len(frame))), share
            line += len(frame)

    if (first := next(frames(), None)) is None:
        raise ProblemError("has no rows")
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in flat(first[0]).columns]
    return Table(Heading(names, [""] * len(names), 1, 1), Numbers(mark=hints.decimal), chunks)


def _frame_of_vectors(variables: dict[str, Any]) -> pandas.DataFrame:
    """Each vector is a column. A matrix gives one for each agent, as `room_0`, `room_1` and so on."""
    arrays = {name: np.squeeze(each) for name, each in variables.items() if isinstance(each, np.ndarray)}
    arrays = {name: each for name, each in arrays.items() if each.dtype.kind in "biuf" and each.ndim in (1, 2)}
    if not arrays:
        raise ProblemError("holds no vector of numbers; in MATLAB, save a table with table2struct(T, ToScalar=true)")
    lengths = Counter(max(each.shape) for each in arrays.values())
    rows = max(lengths, key=lambda length: length * lengths[length])
    columns = {}
    for name, each in arrays.items():
        short = name.rpartition(".")[2]
        name = short if sum(other.rpartition(".")[2] == short for other in arrays) == 1 else name
        if each.shape == (rows,):
            columns[name] = each
        elif rows in each.shape:
            columns |= {f"{name}_{i}": column for i, column in enumerate(each.T if len(each) == rows else each)}
    return pandas.DataFrame(columns)
