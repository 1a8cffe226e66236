"""Writes that outlive a kill or a power cut."""

import os
from pathlib import Path


def replace_file(path: Path, data: bytes, spare: Path | None = None) -> None:
    """It leaves the old file or the new one, and never a mixture. The old one then becomes the `spare`."""
    draft = path.with_name(f".{path.name}.new")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        draft.unlink(missing_ok=True)  # or it would take the last room on a full disk
        raise
    if spare is not None and path.exists():
        path.replace(spare)
    draft.replace(path)
    sync_names(path.parent)


def overwrite_file(path: Path, data: bytes, is_durable: bool) -> None:
    """In place, which needs no new room on a full disk, and seldom wears a flash card. A cut can leave a mixture."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "wb") as file:
        file.seek(len(data) - 1)
        file.write(data[-1:])  # the end first, so that a file which has no room to grow is left as it was
        file.seek(0)
        file.write(data)
        file.truncate()
        if is_durable:
            os.fsync(file.fileno())


def sync_names(folder: Path) -> None:
    """So that a new file is still in the folder after a power cut. Windows has no such call, and needs none."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
