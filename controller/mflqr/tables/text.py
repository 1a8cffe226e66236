"""The one place where a user's text file is opened and decoded."""

import codecs
from collections.abc import Collection
from pathlib import Path
from typing import TextIO

from mflqr.errors import ProblemError

SNIFF = 2**16  # bytes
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
    try:
        with path.open("rb") as file:
            head = file.read(SNIFF)
        return path.open(encoding=_encoding(head, words), errors="replace")
    except OSError as error:
        raise ProblemError(f"cannot be read: {(error.strerror or str(error)).lower()}") from None


def read_text(path: Path) -> str:
    with open_text(path) as file:
        return file.read().removesuffix("\x1a")


def _encoding(head: bytes, words: Collection[str]) -> str:
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ProblemError("is a workbook or an archive, not text; save or unpack it as plain text")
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
