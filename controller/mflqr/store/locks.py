"""One run at a time in a folder. The system drops the lock when its process ends, however that is."""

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
    except OSError:  # it may not write there, so it can give no order either
        return False


def remove(folder: Path) -> None:
    (folder / LOCK).unlink(missing_ok=True)
