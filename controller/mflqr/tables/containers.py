"""Files that are not text: MATLAB's, numpy's, workbooks and Parquet. Each is read by its own library."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import date, time
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from mflqr.errors import ProblemError
from mflqr.tables.delimited import Row, trimmed

SIGNATURES = {b"MATLAB": "mat", b"\x89HDF": "mat", b"PAR1": "parquet", b"\x93NUMPY": "npy", b"ULog\x01": "ulg"}
LARGEST_UNPACKED = 2**31  # bytes, of a file whose variables are read whole


def kind_of(path: Path) -> str:
    """By its first bytes, since a pipe has no name."""
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"PK\3\4"):
        with read_as("zip"), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        return "xlsx" if "xl/workbook.xml" in names else "npz" if all(n.endswith(".npy") for n in names) else "text"
    found = (kind for signature, kind in SIGNATURES.items() if head.startswith(signature))
    return next(found, path.suffix[1:].lower() if path.suffix.lower() in (".mat", ".npy", ".npz") else "text")


def variables(path: Path, kind: str) -> dict[str, Any]:
    """The arrays of a .mat, .npz or .npy file. A structure's fields are named as in `log.time`."""
    with read_as(kind):
        if kind == "npy":
            return {path.stem: np.load(path, mmap_mode="r", allow_pickle=False)}
        if kind == "npz":
            with zipfile.ZipFile(path) as archive:
                check_size(sum(each.file_size for each in archive.infolist()))
            with np.load(path, allow_pickle=False) as loaded:
                return dict(loaded)
        with path.open("rb") as file:
            if file.read(10).startswith((b"MATLAB 7.3", b"\x89HDF")):
                return _hdf5(path)
        from scipy.io import loadmat, whosmat

        check_size(sum(8 * int(np.prod(shape, dtype=float)) for _, shape, kind in whosmat(path) if kind != "sparse"))
        return dict(_fields("", {key: value for key, value in loadmat(path).items() if not key.startswith("__")}))


def _fields(prefix: str, given: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in given.items():
        if getattr(value.dtype, "names", None) and value.size == 1:
            yield from _fields(f"{prefix}{name}.", {field: value[field].item() for field in value.dtype.names})
        else:
            yield prefix + name, value


def _hdf5(path: Path) -> dict[str, Any]:
    """MATLAB stores each array transposed."""
    h5py = library("h5py", "a .mat file of version 7.3")
    found = dict[str, Any]()

    def take(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and item.attrs.get("MATLAB_class") != b"char":
            found[name.replace("/", ".")] = item

    with h5py.File(path) as file:
        file.visititems(take)
        check_size(sum(item.nbytes for item in found.values()))
        return {name: np.transpose(item[()]) for name, item in found.items()}


def sheet_rows(path: Path, sheet: str | None) -> Iterator[Row]:
    """Of the sheet with this name, or else of the one with the most rows. Cells come as text."""
    openpyxl = library("openpyxl", "a workbook")
    with read_as("xlsx"), path.open("rb") as file, closing(openpyxl.load_workbook(file, True, data_only=True)) as book:
        if sheet is not None and sheet not in book.sheetnames:
            raise ProblemError(f"has no sheet {sheet}; it has {', '.join(book.sheetnames)}")
        chosen = book[sheet] if sheet else max(book.worksheets, key=lambda each: each.max_row or 0)
        for line, row in enumerate(chosen.iter_rows(values_only=True), 1):
            if cells := trimmed(map(_text, row)):
                yield line, cells


def _text(cell: Any) -> str:
    return "" if cell is None else cell.isoformat() if isinstance(cell, date | time) else str(cell)


def parquet_frames(path: Path, rows: int) -> Iterator[tuple[Any, float]]:
    """With the share of the rows that has been read."""
    parquet = library("pyarrow.parquet", "a Parquet file")
    with read_as("parquet"), parquet.ParquetFile(path) as file:
        done = 0
        for batch in file.iter_batches(rows):
            done += len(batch)
            yield batch.to_pandas(), done / file.metadata.num_rows


def library(name: str, what: str, extra: str = "files") -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ProblemError(f"is {what}, which needs the extra `{extra}`: pip install 'mflqr[{extra}]'") from None


def check_size(size: int) -> None:
    if size > LARGEST_UNPACKED:
        raise ProblemError(f"unpacks to {size / 1e9:.1f} GB, and the most is 2 GB; save it as Parquet or CSV")


@contextmanager
def read_as(kind: str) -> Iterator[None]:
    try:
        yield
    except (ProblemError, MemoryError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception:  # each library has errors of its own for a damaged file
        raise ProblemError(f"is not a .{kind} file of numbers, or is damaged") from None
