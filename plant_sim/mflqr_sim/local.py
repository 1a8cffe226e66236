"""The plant's own control: the watchdog's fallback, or an incumbent controller for shadow mode to watch."""

import numpy as np

from mflqr.errors import ProblemError
from mflqr.kernel.probes import white_probes
from mflqr.problem.gains import read_gain
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array
from mflqr_sim.settings import SimTable


def linear_law(K: Array, x: Array) -> Array:
    mean = x.mean(axis=0)
    return np.asarray((x - mean) @ K[0].T + K[1] @ mean)


class LocalControl:
    """It acts on x − r, r and d, and on a PID's derivative. It has no integrator and no history."""

    def __init__(self, problem: Problem, settings: SimTable) -> None:
        self._setup = setup = problem.fleet_setup
        registers = setup.registers
        own = settings.incumbent
        K = setup.start * (settings.fallback == "start")
        self._dither = None
        self._rng = np.random.default_rng([settings.seed, 2])
        if own is not None:
            given = read_gain(problem.reader, "sim.incumbent", own, registers, setup.timing.period or None)
            has_feedback = own.model_fields_set & {"F", "F_bar", "Kp"}
            K = given if has_feedback else setup.start + given
            self._dither = setup.learning.probe
            if own.dither is not None:
                self._dither = problem.reader.each("sim.incumbent.dither", own.dither, registers.m)
                if (self._dither < 0).any():
                    raise ProblemError("sim.incumbent.dither is a standard deviation, and cannot be negative")
        self._F, self._F_r, self._F_d = (K[..., registers.columns[name]] for name in ("F", "F_r", "F_d"))
        self._on_filters = K[..., registers.filters]
        self._filters: Array | None = None

    def rest(self) -> None:
        """It has not driven on this tick, so its derivative begins anew."""
        self._filters = None

    def input(self, states: Array, r: Array | None = None, d: Array | None = None) -> Array:
        setup = self._setup
        limits = self._setup.safety.inputs
        u = linear_law(self._F, setup.states.from_plant(states))
        if r is not None:
            u += linear_law(self._F_r - self._F, setup.states.from_plant(r))
        if filtered := list(setup.registers.filtered):
            x = setup.states.from_plant(states)[:, filtered]
            f = x if self._filters is None else self._filters
            u += linear_law(self._on_filters, f - (0.0 if r is None else setup.states.from_plant(r)[:, filtered]))
            self._filters = f + (1 - setup.registers.filter_pole) * (x - f)
        if d is not None:
            u += linear_law(self._F_d, setup.disturbances.from_plant(d))
        if self._dither is not None:
            u += white_probes(self._rng, self._dither, len(u))
        return setup.inputs.to_plant(u if limits is None else limits.clip(u))
