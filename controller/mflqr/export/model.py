"""The identified model of a run with its uncertainty, so that a reviewer can check a gain with their own tools."""

from pathlib import Path
from typing import Any

import numpy as np

from mflqr.design.figures import DRAWS, loop_figures, loops_of
from mflqr.design.systems import System, law_system, plant_system
from mflqr.episode.figures import margin_fields
from mflqr.errors import ProblemError, RunError
from mflqr.export.law import chosen_line
from mflqr.export.system import labels, python_control
from mflqr.problem.problem import read_fleet
from mflqr.report.identified import Identified
from mflqr.store.folder import PROBLEM, StoredRun

FORMAT = 1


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
        self._loops = loops_of(model.posterior)

    def fields(self) -> dict[str, Any]:
        """As JSON has it. docs/reference/margins.md describes each."""
        model = self._model
        posterior = model.posterior
        systems = {
            "plant": plant_system(posterior, posterior.plant),
            "draws": self._draws(long=False),
            "long_draws": self._draws(long=True),
            "law": law_system(posterior, model.gain),
            "start": law_system(posterior, model.start),
        }
        fields = {"v": FORMAT, "run": self._name, "gain": self._line["gain"], "ticks": posterior.main.ticks}
        fields |= {"period": self._setup.timing.period or None, **self._names}
        with np.errstate(all="ignore"):
            for key, gain in (("margins", model.gain), ("margins_of_start", model.start)):
                fields[key] = margin_fields(loop_figures(posterior, gain, [model.long_model]))
        for loop, half in self._loops.items():
            fields[loop] = {
                name: {letter: M[..., half, :, :].tolist() for letter, M in system._asdict().items()}
                for name, system in systems.items()
            }
        return fields

    def plant(self, part: str) -> Any:
        posterior = self._model.posterior
        return self._as_system(plant_system(posterior, posterior.plant), part)

    def plants(self, part: str) -> list[Any]:
        return [self._as_system(System(*matrices), part) for matrices in zip(*self._draws(long=True), strict=True)]

    def _draws(self, long: bool) -> System:
        posterior = self._model.long_model if long else self._model.posterior
        return plant_system(posterior, posterior.plants(DRAWS))

    @property
    def _names(self) -> dict[str, list[str]]:
        classes = [
            self._model.memory.state.classes.names[group] for group in sorted(self._model.posterior.space.groups)
        ]
        return {
            "inputs": labels(self._setup.inputs.names, classes),
            "outputs": labels(self._setup.states.names, classes),
        }

    def _as_system(self, system: System, part: str) -> Any:
        if part not in self._loops:
            raise ProblemError(f"the part of this model is {' or '.join(map(repr, self._loops))}, and not {part!r}")
        matrices = (M[self._loops[part]] for M in system)
        return python_control().ss(*matrices, self._setup.timing.period or True, **self._names)
