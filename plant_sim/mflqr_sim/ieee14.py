"""The ten batteries of ANDES's IEEE 14-bus storage case, with loads that wander.

An agent's states are the frequency at its bus (Hz), its power (MW) and its charge (%). Its input is
its power setpoint (MW). ANDES is under the GPL, and is loaded only in the simulator's process.
"""

import warnings
from math import exp, sqrt

import numpy as np

from mflqr.errors import ProblemError, RunError, require
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array
from mflqr_sim.settings import SimTable

STEP = 1 / 32  # seconds. ANDES fails on a period that is no binary fraction
BASE = 100.0  # MVA
CAPACITY = 0.01  # MWh; the case's own is too large for charge to move in a short run
LOAD_SPREAD, LOAD_TIME = 0.01, 10.0  # as a share of each load, and in seconds


class Ieee14:
    def __init__(self, problem: Problem, settings: SimTable) -> None:
        setup = problem.fleet_setup
        self._period = setup.timing.period
        if (setup.agents, setup.known.n, setup.known.m) != (10, 3, 1) or not self._period or self._period % STEP:
            raise ProblemError(
                "the ANDES case has 10 agents, 3 states and 1 input, and link.period must be a multiple of 1/32 s"
            )
        require("andes", "andes")
        import andes

        warnings.filterwarnings("ignore", module="andes")  # it casts complex numbers as it starts

        andes.config_logger(stream_level=40)
        self._grid = grid = andes.load(andes.get_case("ieee14/ieee14_esd1.xlsx"), no_output=True, default_config=True)
        self._batteries = batteries = grid.ESD1
        for name, value in (("En", CAPACITY), ("ddn", 0.0), ("pqflag", 1)):
            for battery in batteries.idx.v:
                batteries.set(name, battery, value, base="device")
        grid.PQ.config.p2p, grid.PQ.config.p2z = 1.0, 0.0  # loads of constant power
        grid.PFlow.run()
        grid.TDS.config.tstep = STEP
        grid.TDS.config.no_tqdm = 1
        grid.TDS.config.save_every = 0
        grid.TDS.init()
        # The case has the batteries discharging. That much load is taken off, so that they can rest.
        self._scheduled = self._power()
        self._loads = grid.PQ.Ppf.v * (1 - self._scheduled.sum() / BASE / grid.PQ.Ppf.v.sum())
        self._rng = np.random.default_rng(settings.seed)
        self._swing = 0.0
        self._ticks = 0

    def states(self) -> Array:
        batteries = self._batteries
        return np.column_stack([batteries.fHz.v, self._power(), 100 * batteries.SOC.v])

    def step(self, u: Array) -> Array:
        grid = self._grid
        kept = exp(-self._period / LOAD_TIME)
        for battery, extra in zip(self._batteries.idx.v, u[:, 0] - self._scheduled, strict=True):
            grid.DG.set_paux(grid, battery, extra / BASE)
        self._swing = kept * self._swing + LOAD_SPREAD * sqrt(1 - kept**2) * self._rng.standard_normal()
        grid.PQ.Ppf.v[:] = self._loads * (1 + self._swing)
        self._ticks += 1
        grid.TDS.config.tf = self._ticks * self._period
        if not grid.TDS.run(no_summary=True):
            raise RunError(f"ANDES could not go on after {grid.dae.t:.2f} s")
        return u

    def _power(self) -> Array:
        return np.asarray(BASE * self._batteries.Ipout_y.v * self._batteries.v.v)
