"""The one place where a user's text file is opened and decoded."""

import codecs
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from mflqr.errors import ProblemError

SNIFF = 2**16  # bytes
LONGEST_LINE = 2**22  # characters; a wide log of 100,000 signals needs half of that
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "cp936",
    "cp949",
    "cp850",
    "mac_roman",
    "utf-8",  # with a stray byte
)


def open_text(path: Path, words: Collection[str] = ()) -> TextIO:
    """Text that is not Unicode is read in the code page that spells most of `words`, or else in Windows-1252.

    Numbers are the same in all of them.
    """
    with readable():
        with path.open("rb") as file:
            head = file.read(SNIFF)
        return path.open(encoding=_encoding(head, words), errors="replace")


def read_text(path: Path, most: int) -> str:
    """Of at most so many bytes. It may be a pipe."""
    with readable(), path.open("rb") as file:
        data = file.read(most + 1)
    if len(data) > most:
        raise ProblemError(f"is larger than {most / 2**20:.0f} MB, which is the most")
    text = data.decode(_encoding(data[:SNIFF], ()), "replace").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def lines_of(file: TextIO) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
        if len(line) >= LONGEST_LINE:
            raise ProblemError(f"line {number} is longer than {LONGEST_LINE:,} characters")
        yield line


@contextmanager
def readable() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ProblemError(f"cannot be read: {(error.strerror or str(error)).lower()}") from None


def _encoding(head: bytes, words: Collection[str]) -> str:
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ProblemError("is an archive or an old kind of workbook; unpack it, or save it as text or .xlsx")
    if 4 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return max(
            CODE_PAGES,
            key=lambda page: sum(word.casefold() in head.decode(page, "replace").casefold() for word in words),
        )
    return "utf-8"
