"""The plant's own control: the watchdog's fallback, or an incumbent controller for shadow mode to watch."""

import numpy as np

from mflqr.errors import ProblemError
from mflqr.learning.probing import probes
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array
from mflqr_sim.settings import SimTable


def linear_law(K: Array, x: Array) -> Array:
    mean = x.mean(axis=0)
    return np.asarray((x - mean) @ K[0].T + K[1] @ mean)


class LocalControl:
    def __init__(self, problem: Problem, settings: SimTable) -> None:
        self._setup = setup = problem.fleet_setup
        n, m, own = setup.known.n, setup.known.m, settings.incumbent
        self._K, self._dither = setup.start[..., :n] * (settings.fallback == "start"), None
        self._rng = np.random.default_rng([settings.seed, 2])
        if own is not None:
            given = own.F is not None or own.F_bar is not None
            self._K = problem.reader.pair("sim.incumbent", own, "F", m, n) if given else setup.start[..., :n]
            self._dither = setup.learning.probe
            if own.dither is not None:
                self._dither = problem.reader.each("sim.incumbent.dither", own.dither, m)
                if (self._dither < 0).any():
                    raise ProblemError("sim.incumbent.dither is a standard deviation, and cannot be negative")

    def input(self, states: Array) -> Array:
        x, limits = self._setup.states.from_plant(states), self._setup.safety.inputs
        u = linear_law(self._K, x)
        if self._dither is not None:
            u += probes(self._rng, self._dither, len(u), 1)[0]
        return self._setup.inputs.to_plant(u if limits is None else limits.clip(u))
