"""The identified model of a run with its uncertainty, so that a reviewer can check a gain with their own tools."""

from pathlib import Path
from typing import Any

import numpy as np

from mflqr.design.figures import loop_figures
from mflqr.design.systems import System, law_system, plant_systems
from mflqr.episode.figures import margin_fields
from mflqr.errors import ProblemError, RunError
from mflqr.export.law import chosen_line
from mflqr.export.system import labels, python_control
from mflqr.problem.problem import read_fleet
from mflqr.report.identified import Identified
from mflqr.store.folder import PROBLEM, StoredRun

FORMAT = 1
DRAWS = 40


class WholeModel:
    """With the gain in use, a shadow run's proposal, or the gain on that line of the journal."""

    def __init__(self, path: Path, number: int | None = None) -> None:
        run = StoredRun.at(path)
        has_begun = bool(run.past.lives.gains)
        self._name = path.resolve().name
        self._setup = read_fleet(path / PROBLEM).setup
        self._line = chosen_line(run, number) if has_begun else {}
        if not has_begun or (model := Identified.of(self._setup, run.memory(), self._line)) is None:
            raise RunError(f"{path} has no model: it needs an episode in which every input is probed or dithered")
        self._model = model
        self._loops = model.loops

    def fields(self) -> dict[str, Any]:
        """As JSON has it. docs/reference/margins.md describes each."""
        model = self._model
        laws = {"law": model.gain, "start": model.plausible.start}
        fields = {
            "v": FORMAT,
            "run": self._name,
            "gain": self._line["gain"],
            "ticks": model.plausible.belief.record.ticks,
        }
        fields |= {"period": self._setup.timing.period or None, **self._names}
        with np.errstate(all="ignore"):
            for key, gain in zip(("margins", "margins_of_start"), laws.values(), strict=True):
                fields[key] = margin_fields(loop_figures(model.plausible, gain))
        for loop, half in self._loops.items():
            draws = System(*map(np.array, zip(*self._draws(half), strict=True)))
            systems = {"plant": model.plant(half), "draws": draws, "long_draws": draws}
            for name, gain in laws.items():
                A, B, C, D = law_system(model.layout, gain, half)
                systems[name] = System(A, B[:, : B.shape[1] // 2], C, D[:, : D.shape[1] // 2])
            fields[loop] = {
                name: {letter: M.tolist() for letter, M in system._asdict().items()} for name, system in systems.items()
            }
        return fields

    def plant(self, part: str) -> Any:
        return self._as_system(self._model.plant(self._half(part)))

    def plants(self, part: str) -> list[Any]:
        return list(map(self._as_system, self._draws(self._half(part))))

    def _draws(self, half: int) -> list[System]:
        """Spread over the sweeps."""
        every = plant_systems(self._model.layout, self._model.plausible.fresh_draws, half)
        return [every[at] for at in np.unique(np.linspace(0, len(every) - 1, DRAWS).astype(int))]

    @property
    def _names(self) -> dict[str, list[str]]:
        classes = [self._model.memory.state.classes.names[group] for group in sorted(self._model.layout.groups)]
        return {
            "inputs": labels(self._setup.inputs.names, classes),
            "outputs": labels(self._setup.states.names, classes),
        }

    def _half(self, part: str) -> int:
        if part not in self._loops:
            raise ProblemError(f"the part of this model is {' or '.join(map(repr, self._loops))}, and not {part!r}")
        return self._loops[part]

    def _as_system(self, system: System) -> Any:
        return python_control().ss(*system, self._setup.timing.period or True, **self._names)
