"""The one place where a user's text file is opened."""

from pathlib import Path

from mflqr.errors import ProblemError


def read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise ProblemError(f"cannot be read: {(error.strerror or str(error)).lower()}") from None
    except UnicodeDecodeError:
        raise ProblemError("is not UTF-8 text") from None
