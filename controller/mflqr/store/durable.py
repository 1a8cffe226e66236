"""Writes that outlive a kill or a power cut."""

import os
from pathlib import Path


def replace_file(path: Path, data: bytes) -> None:
    """It leaves the old file or the new one, and never a mixture."""
    draft = path.with_name(f".{path.name}.new")
    with draft.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_names(path.parent)


def sync_names(folder: Path) -> None:
    """So that a new file is still in the folder after a power cut. Windows has no such call, and needs none."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
