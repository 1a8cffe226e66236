"""Solar inverters that steady the voltage of Baran and Wu's 33-bus feeder, as pandapower models it.

An agent's state is the voltage at its bus (% of nominal), its input its reactive power (kvar, positive when it raises
the voltage), and its measured disturbance its solar power (kW). The loads wander, and are hidden.
"""

import warnings
from functools import cache
from math import exp, sqrt
from typing import Any

import numpy as np

from mflqr.errors import ProblemError, RunError, require
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array
from mflqr_sim.settings import SimTable

# Five inverters at the main line's end, five on a long branch, and five on two short ones near the substation.
BUSES = (13, 14, 15, 16, 17, 28, 29, 30, 31, 32, 19, 20, 21, 23, 24)
RATING, INVERTER_LAG = 250.0, 0.7  # kVA, and seconds
SUN, CLOUDS, OWN_CLOUDS, CLOUD_TIME = 110.0, 40.0, 12.0, 30.0  # kW: the mean, the spreads of all and of each; seconds
LOAD, LOAD_SPREAD, LOAD_TIME = 0.45, 0.03, 60.0  # shares of the case's peak load; seconds
METER = 0.01  # %, the standard deviation of a voltage reading
TOLERANCE = 1e-10
MOST_SWEEPS = 100


@cache
def network() -> Any:
    """With a generator for each inverter."""
    require("pandapower", "feeder")
    with warnings.catch_warnings(action="ignore"):
        import pandapower
        from pandapower.networks import case33bw

        net = case33bw()
        pandapower.create_sgens(net, list(BUSES), p_mw=0.0)
        pandapower.runpp(net, numba=False)
    return net


class Feeder:
    """pandapower's solver takes milliseconds, so each tick iterates on its admittance matrix (the Z-bus method)."""

    def __init__(self, problem: Problem, settings: SimTable) -> None:
        setup = problem.fleet_setup
        net = network()
        shape = setup.agents, setup.known.n, setup.known.m
        if shape != (len(BUSES), 1, 1) or setup.registers.disturbances > 1 or not setup.timing.period:
            raise ProblemError(
                f"the feeder needs link.period, {len(BUSES)} agents, one state (%), one input (kvar) and at most one "
                "disturbance (kW)"
            )
        admittance = net._ppc["internal"]["Ybus"].toarray()  # bus 0 is the substation, at nominal voltage
        self._impedance = np.linalg.inv(admittance[1:, 1:])
        self._unloaded = -self._impedance @ admittance[1:, 0]
        self._base = 1e3 * net.sn_mva
        self._peak = np.zeros(len(admittance), dtype=complex)
        self._peak[net.load.bus] = 1e3 * (net.load.p_mw + 1j * net.load.q_mvar)
        self._period = setup.timing.period
        self._rng = np.random.default_rng(settings.seed)
        self._clouds, self._swing, self._voltages = np.zeros(1 + len(BUSES)), 0.0, self._unloaded
        self.reactive = np.zeros(len(BUSES))
        self._solve()

    @property
    def sun(self) -> Array:
        return np.asarray(np.clip(SUN + CLOUDS * self._clouds[0] + OWN_CLOUDS * self._clouds[1:], 0.0, 0.9 * RATING))

    @property
    def load(self) -> float:
        """As a share of the case's."""
        return LOAD + LOAD_SPREAD * self._swing

    @property
    def voltages(self) -> Array:
        return np.asarray(100 * np.abs(self._voltages[np.array(BUSES) - 1]))

    def states(self) -> Array:
        return self._readings[:, None]

    def disturbances(self) -> Array:
        return self.sun[:, None]

    def step(self, u: Array) -> Array:
        room = np.sqrt(RATING**2 - self.sun**2)
        taken = np.clip(u[:, 0], -room, room)
        self.reactive = taken + (self.reactive - taken) * exp(-self._period / INVERTER_LAG)
        white = self._rng.standard_normal(len(self._clouds) + 1)
        kept = exp(-self._period / CLOUD_TIME)
        self._clouds = kept * self._clouds + sqrt(1 - kept**2) * white[1:]
        kept = exp(-self._period / LOAD_TIME)
        self._swing = kept * self._swing + sqrt(1 - kept**2) * white[0]
        self._solve()
        return np.asarray(taken[:, None])

    def _solve(self) -> None:
        power = -self.load * self._peak
        power[list(BUSES)] += self.sun + 1j * self.reactive
        for _ in range(MOST_SWEEPS):
            before = self._voltages
            self._voltages = self._unloaded + self._impedance @ np.conj(power[1:] / self._base / self._voltages)
            if np.abs(self._voltages - before).max() < TOLERANCE:
                self._readings: Array = self.voltages + METER * self._rng.standard_normal(len(BUSES))
                return
        raise RunError("the feeder's voltage has collapsed")
