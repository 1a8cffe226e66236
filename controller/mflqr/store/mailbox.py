"""Orders reach a run through a socket in its folder, so that they need no room on the disk.

Whoever may write to the socket `orders` may give orders, and it has the permissions of the run's other files. Anyone
who can reach the folder may ask the socket `status`. A request and its answer are each one line of JSON.
"""

import json
import os
import socket
import struct
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mflqr.errors import RunError
from mflqr.store import locks

ORDERS, STATUS = ".orders", ".status"
PATIENCE = 10.0  # seconds that an order waits for its answer. An older one is never carried out
LOOK = 0.02  # seconds between attempts to reach a run
LONGEST = 2**24  # bytes in a request
LONGEST_PATH = 100  # bytes in the address of a socket


def send(folder: Path, words: Sequence[str]) -> dict[str, Any]:
    """Returns the answer, which has `ok` and `text`."""
    name = STATUS if list(words) == ["status"] else ORDERS
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(PATIENCE)
        try:
            _connect(connection, folder, name)
        except PermissionError:
            raise RunError(
                f"a run is using {folder}, and you may not give it orders: that needs write access"
            ) from None
        except OSError:
            raise RunError(f"the run in {folder} does not answer, so nothing was done") from None
        with suppress(OSError, ValueError), connection.makefile("rb") as answers:
            connection.sendall(json.dumps({"words": list(words), "time": time.time()}).encode() + b"\n")
            return dict(json.loads(answers.readline()))
    raise RunError(f"the run in {folder} does not answer, so look at its status before you try again")


@contextmanager
def listening(folder: Path, name: str) -> Iterator[socket.socket]:
    """For the run that holds the folder. A disk that is full, or that can hold no socket, gets a nameless one."""
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            (folder / name).unlink(missing_ok=True)
            with _address(folder, name) as address:
                listener.bind(address)
            if name == STATUS:
                (folder / name).chmod(0o666)
        except OSError:
            listener.bind(_nameless(folder, name))
        try:
            yield listener
        finally:
            with suppress(OSError):
                (folder / name).unlink()


def is_fresh(request: dict[str, Any]) -> bool:
    """Whether its sender still waits. A run that has stalled must not obey an order that was given up."""
    return bool(time.time() < request["time"] + PATIENCE)


def may_order(connection: socket.socket) -> bool:
    """A nameless socket has no permissions, so it takes orders from the run's own user and from root."""
    if connection.getsockname()[:1] not in (b"\0", "\0"):
        return True
    _, user, _ = struct.unpack("3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return user in (0, os.getuid())


def _connect(connection: socket.socket, folder: Path, name: str) -> None:
    """A run that is only starting holds its folder, and does not listen yet."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            with _address(folder, name) as address:
                return connection.connect(address if (folder / name).exists() else _nameless(folder, name))
        except (ConnectionRefusedError, FileNotFoundError, BlockingIOError):
            if time.monotonic() > deadline or not locks.is_held(folder):
                raise
            time.sleep(LOOK)


@contextmanager
def _address(folder: Path, name: str) -> Iterator[str]:
    """Linux can reach a folder with a long path through its descriptor."""
    if len(os.fsencode(folder / name)) <= LONGEST_PATH or sys.platform != "linux":
        yield str(folder / name)
        return
    descriptor = os.open(folder, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}/{name}"
    finally:
        os.close(descriptor)


def _nameless(folder: Path, name: str) -> str:
    """An address in Linux's abstract namespace."""
    about = folder.stat()
    return f"\0mflqr-{about.st_dev}-{about.st_ino}{name}"
