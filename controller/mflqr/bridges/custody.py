"""The settings of each device that the bridge has taken, kept on the disk so that they outlive its crash."""

import asyncio
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from mflqr.bridges.driver import DeviceError, Settings
from mflqr.errors import RunError
from mflqr.store.durable import replace_file

FORMAT = 1


class Custody:
    """With no path, it keeps them in memory alone."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._saving = asyncio.Lock()
        self._is_saved = True
        self.found: dict[str, Settings] = _read(path) if path is not None and path.exists() else {}

    async def keep(self, device: str, settings: Settings) -> None:
        """Returns once they are on the disk. Only then may the device be written."""
        self.found[device] = settings
        try:
            await self._save()
        except DeviceError:
            del self.found[device]
            raise

    async def forget(self, device: str) -> None:
        self.found.pop(device, None)
        await self._save()

    async def _save(self) -> None:
        """Devices that wait at the same time share one write."""
        self._is_saved = False
        async with self._saving:
            if self._is_saved or self._path is None:
                return
            self._is_saved = True
            try:
                text = json.dumps({"v": FORMAT, "found": self.found})
                await asyncio.to_thread(replace_file, self._path, text.encode())
            except OSError as error:
                self._is_saved = False
                raise DeviceError(f"its settings cannot be kept in {self._path}: {error.strerror}") from None


@contextmanager
def custody_for(problem_file: Path, given: Path | None) -> Iterator[Custody]:
    """By default the file is beside the problem's, or in the folder that systemd gives a service."""
    folder = Path(os.environ.get("STATE_DIRECTORY") or problem_file.parent)
    path = given or folder / f"{problem_file.stem}.bridge.json"
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise RunError(f"another bridge is using {path}") from None
    except OSError as error:
        raise RunError(
            f"{path} cannot be written ({error.strerror}), so a crash would lose the devices' own settings; "
            "give another place in bridge.state_file"
        ) from None
    try:
        yield Custody(path)
    finally:
        lock.release()


def _read(path: Path) -> dict[str, Settings]:
    try:
        kept = json.loads(path.read_bytes())
        if kept["v"] > FORMAT:
            raise RunError(f"{path} has format version {kept['v']}, and this release reads up to {FORMAT}")
        return {name: dict(settings) for name, settings in kept["found"].items()}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise RunError(f"{path} is damaged: check the devices' settings by hand, and then remove it") from None
