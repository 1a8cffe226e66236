"""Orders reach a run as small files in its folder. So whoever may write there may give orders, on any system."""

import json
import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mflqr.errors import RunError

BOX = "orders"
PATIENCE = 10.0  # seconds that an order waits to be taken. An older one is never carried out
LOOK = 0.02  # seconds between the sender's looks for the answer
LONGEST = 2**24  # bytes


def send(folder: Path, words: Sequence[str]) -> dict[str, Any]:
    """Returns the answer, which has `ok` and `text`."""
    box = folder / BOX
    box.mkdir(exist_ok=True)
    order = box / f"{time.time_ns()}-{secrets.token_hex(4)}.order"
    _put(order, {"words": list(words)})
    answer = order.with_suffix(".answer")
    began = time.monotonic()
    try:
        while time.monotonic() - began < PATIENCE * (1 if order.exists() else 3):
            with suppress(FileNotFoundError):
                return dict(json.loads(answer.read_bytes()))
            time.sleep(LOOK)
        outcome = "so nothing was done" if order.exists() else "so look at its status before you try again"
        raise RunError(f"the run in {folder} does not answer, {outcome}")
    finally:
        order.unlink(missing_ok=True)
        answer.unlink(missing_ok=True)


def collect(folder: Path) -> list[tuple[Path, list[str]]]:
    """The orders that are waiting, oldest first, each with the place for its answer."""
    with suppress(OSError):
        return list(_taken(sorted((folder / BOX).iterdir())))
    return []


def reply(place: Path, answer: dict[str, Any]) -> None:
    with suppress(OSError):
        _put(place, answer)


def _taken(paths: list[Path]) -> Iterator[tuple[Path, list[str]]]:
    for path in paths:
        with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            age = time.time() - path.stat().st_mtime
            if path.suffix == ".order" and path.is_file():
                with path.open("rb") as file:
                    data = file.read(LONGEST)
                path.unlink()
                if age < PATIENCE:
                    yield path.with_suffix(".answer"), list(map(str, json.loads(data)["words"]))
            elif age > 6 * PATIENCE:  # its sender has gone
                path.unlink()


def _put(path: Path, fields: dict[str, Any]) -> None:
    draft = path.with_name(path.name + ".new")
    draft.write_text(json.dumps(fields), encoding="utf-8")
    draft.replace(path)
