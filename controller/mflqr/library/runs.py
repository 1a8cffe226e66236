"""`mflqr.open_run`: a run's folder, in Python."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from mflqr.export.law import WholeLaw
from mflqr.export.model import WholeModel
from mflqr.export.system import as_system
from mflqr.store.folder import StoredRun


class Run:
    """As it stood when it was opened. Make one with `mflqr.open_run`."""

    def __init__(self, path: Path, gain: int | None) -> None:
        self._path = path
        self._law = WholeLaw.of(path, gain)
        self.journal: list[dict[str, Any]] = StoredRun.at(path).journal()
        self.law: dict[str, Any] = self._law.fields()

    def system(self, part: str = "mean") -> Any:
        """The law as a python-control system, from [x; r; d] to u, each measured from the problem file's setpoints.

        The part "mean" acts on the fleet's mean, or on a lone agent. The part "deviation" acts on an agent's distance
        from that mean. Their outputs add up.
        """
        return as_system(self._law, part)

    def plant(self, part: str = "mean") -> Any:
        """The identified model as a python-control system, from u to x. It is read from the folder on first use."""
        return self._model.plant(part)

    def plants(self, part: str = "mean") -> list[Any]:
        """Its uncertainty, as 40 other plants that fit the data."""
        return self._model.plants(part)

    @cached_property
    def _model(self) -> WholeModel:
        return WholeModel(self._path)


def open_run(path: str | PathLike[str], gain: int | None = None) -> Run:
    """With the gain in use, or the one that has this number in the journal."""
    return Run(Path(path), gain)
