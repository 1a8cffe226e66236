"""One run at a time in a folder. The system drops the lock when its process ends, however that is."""

from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from mflqr.errors import RunError

LOCK = ".lock"
GLANCE = 0.3  # seconds to wait for one who only looks whether the folder is in use


def held(folder: Path) -> BaseFileLock:
    if FileLock is SoftFileLock and not is_held(folder):
        remove(folder)
    lock = FileLock(folder / LOCK, thread_local=False)
    try:
        lock.acquire(GLANCE)
    except Timeout:
        raise RunError(f"{folder} is in use by another run") from None
    return lock


def is_held(folder: Path) -> bool:
    if not (path := folder / LOCK).exists():
        return False
    if FileLock is SoftFileLock and not path.stat().st_size:  # it was left by a system that has real locks
        return False
    try:
        with FileLock(path, timeout=0):
            return False
    except Timeout:
        return True
    except OSError:
        return _is_held_as_a_reader_sees_it(path)


def _is_held_as_a_reader_sees_it(path: Path) -> bool:
    """filelock opens its file for writing. The lock that it takes can be tested without that."""
    with suppress(ImportError, OSError), path.open("rb") as file:
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def remove(folder: Path) -> None:
    (folder / LOCK).unlink(missing_ok=True)
