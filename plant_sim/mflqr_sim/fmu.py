"""A co-simulation FMU of FMI 2 or 3, as Simulink and Modelica tools export them, run through FMPy."""

import shutil
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mflqr.errors import ProblemError, RunError, require
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array
from mflqr_sim.fmu_signals import Element, Signals, elements_of
from mflqr_sim.plant import PlantEnded
from mflqr_sim.settings import SimTable

AGENT = "{agent}"
DISCARDED, TERMINATED = 2, 3  # fmi2Discard, and fmi2Terminated


class FmuFleet:
    """Each agent is an instance of the FMU, or one instance is the whole fleet."""

    def __init__(self, problem: Problem, settings: SimTable) -> None:
        setup = problem.fleet_setup
        table = settings.fmu
        if table is None or not setup.timing.period:
            raise ProblemError('sim.plant = "fmu" needs sim.fmu.file and link.period')
        self._table = table
        self._agents = setup.agents
        self._step = setup.timing.period / table.steps
        self._steps = 0
        self._rng = np.random.default_rng(settings.seed)
        self._description, folder = _unpacked(problem.reader.path(table.file))
        weakref.finalize(self, shutil.rmtree, folder, True)
        self._is_one = any(AGENT in name for name in table.outputs or ())
        count = 1 if self._is_one else setup.agents
        if count > 1 and self._description.coSimulation.canBeInstantiatedOnlyOncePerProcess:
            raise ProblemError(f"{table.file} allows one instance only, so it must hold the whole fleet: use {AGENT}")

        self._elements = elements_of(self._description)

        def signals(key: str, given: list[str] | None, names: tuple[str, ...], settable: bool = False) -> Signals:
            if settable and self._is_one and not all(AGENT in name for name in given or names):
                raise ProblemError(f"each of sim.fmu.{key} needs {AGENT}, since one instance is the whole fleet")
            found = self._signals(key, given or names, settable)
            if len(found) != len(names) * setup.agents // count:
                raise ProblemError(f"sim.fmu.{key} needs a variable for each of: {', '.join(names)}")
            return found

        self._outputs = signals("outputs", table.outputs, setup.states.names)
        self._inputs = signals("inputs", table.inputs, setup.inputs.names, settable=True)
        self._disturbances = signals("disturbances", table.disturbances, setup.disturbances.names)
        self._noisy = self._signals("noise", list(table.noise), settable=True)
        parameters = self._signals("parameters", list(table.parameters))
        if len(self._noisy) + len(parameters) != (len(table.noise) + len(table.parameters)) * setup.agents // count:
            raise ProblemError("sim.fmu.noise and sim.fmu.parameters name each element of an array, as in lag[1]")
        self._has_ended = False
        self._instances = [_instance(folder, self._description, table.file) for _ in range(count)]
        self._set(parameters, self._parameter_values())
        for instance in self._instances:
            _initialise(instance)

    def states(self) -> Array:
        return self._get(self._outputs)

    def disturbances(self) -> Array:
        return self._get(self._disturbances)

    def step(self, u: Array) -> Array:
        if self._has_ended:  # its last state has been sent by now
            raise PlantEnded(f"the FMU has asked to end the simulation, at {self._steps * self._step:g} s")
        sizes = list(self._table.noise.values())
        self._set(self._inputs, u)
        self._set(self._noisy, sizes * self._rng.standard_normal((self._agents, len(sizes))))
        for _ in range(self._table.steps):
            for instance in self._instances:
                self._has_ended |= _asks_to_end(instance, self._steps * self._step, self._step)
            self._steps += 1
            if self._has_ended:
                break
        return u

    def _signals(self, key: str, names: Sequence[str], settable: bool = False) -> Signals:
        """Those of one instance: agent after agent, if it is the whole fleet."""
        usable = {name: each for name, each in self._elements.items() if each[0].is_an_input or not settable}
        agents = range(self._table.first, self._table.first + self._agents) if self._is_one else [self._table.first]
        found: list[Element] = []
        for name in (name.replace(AGENT, str(agent)) for agent in agents for name in names):
            if name not in usable:
                known = ", ".join(list(usable)[:20]) + ", …" * (len(usable) > 20)
                raise ProblemError(
                    f"sim.fmu.{key}: the FMU has no real {'input' if settable else 'variable'} {name!r}; it has {known}"
                )
            found += usable[name]
        return Signals(found)

    def _parameter_values(self) -> Array:
        values = np.zeros((self._agents, len(self._table.parameters)))
        for column, (name, given) in enumerate(self._table.parameters.items()):
            if isinstance(given, list) and len(given) != self._agents:
                raise ProblemError(f"sim.fmu.parameters.{name} needs one number, or {self._agents}")
            values[:, column] = given
        return values

    def _get(self, signals: Signals) -> Array:
        return np.reshape([signals.get(instance) for instance in self._instances], (self._agents, -1))

    def _set(self, signals: Signals, rows: Array) -> None:
        if len(signals):
            for instance, values in zip(self._instances, rows.reshape(len(self._instances), -1).tolist(), strict=True):
                signals.set(instance, values)


def _asks_to_end(instance: Any, time: float, step: float) -> bool:
    """Takes one step. FMI 3 returns the request. FMI 2 discards the step, and gives the request as a status."""
    try:
        result = instance.doStep(time, step)
    except Exception as error:  # FMPy has no common base for its own
        if (
            getattr(error, "status", None) == DISCARDED
            and hasattr(instance, "getBooleanStatus")
            and instance.getBooleanStatus(TERMINATED)
        ):
            return True
        raise RunError(f"the FMU failed at {time:g} s: {error}") from None
    return isinstance(result, tuple) and bool(result[1])


def _unpacked(file: Path) -> tuple[Any, str]:
    """The model's description, and the new folder that holds its files."""
    require("fmpy", "fmu")
    import fmpy

    file.stat()
    try:
        description = fmpy.read_model_description(str(file), validate=False)
        platforms = fmpy.supported_platforms(str(file))
    except Exception as error:
        raise ProblemError(f"{file.name} is no FMU: {error}") from None
    if description.coSimulation is None or description.fmiVersion.startswith("1"):
        raise ProblemError(f"{file.name} must be exported for co-simulation, in FMI 2 or 3")
    if fmpy.platform not in platforms:
        raise ProblemError(f"{file.name} is for {', '.join(platforms) or 'no platform'}, and this is {fmpy.platform}")
    return description, str(fmpy.extract(str(file)))


def _instance(folder: str, description: Any, name: str) -> Any:
    import fmpy

    try:
        return fmpy.instantiate_fmu(folder, description, "CoSimulation")
    except Exception as error:
        raise RunError(f"{name} cannot be loaded: {error}") from None


def _initialise(instance: Any) -> None:
    try:
        if hasattr(instance, "setupExperiment"):  # FMI 2
            instance.setupExperiment(startTime=0.0)
        instance.enterInitializationMode()
        instance.exitInitializationMode()
    except Exception as error:
        raise RunError(f"the FMU cannot be initialised: {error}") from None
