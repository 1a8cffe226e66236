"""An islanded grid: a diesel generator, load, PV and batteries. docs/reference/microgrid.md has its equations.

An agent's states are the bus frequency (Hz), its power (kW, positive when it discharges) and its
charge (%). Its input is its power setpoint (kW). The governor is hidden, and so are the load
and the PV unless they are named as measured disturbances.
"""

from math import ceil, exp, sqrt

import numpy as np

from mflqr.errors import ProblemError, RunError
from mflqr.problem.drift import class_number
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array
from mflqr_sim.profile import Profile, read_profile
from mflqr_sim.settings import MakeTable, SimTable

STEP = 0.025  # seconds; the longest step of the integration
EMPTY, FULL, TAPER = 10.0, 90.0, 2.0  # % of charge; the power tapers to zero over the last of it
COLLAPSE = 0.1  # the relative error of frequency at which the grid counts as lost


class Microgrid:
    def __init__(self, problem: Problem, settings: SimTable) -> None:
        setup = problem.fleet_setup
        grid = settings.microgrid
        if (setup.known.n, setup.known.m) != (3, 1) or not setup.timing.period:
            raise ProblemError("the microgrid needs link.period, three states (Hz, kW, %) and one input (kW)")
        self.grid = grid
        self.period = setup.timing.period * grid.speed
        self._profile = read_profile(problem.reader.path(grid.profile)) if grid.profile else Profile({})
        self._rng = np.random.default_rng(settings.seed)
        agents = setup.agents
        factors = 1 + grid.unlike * self._rng.uniform(-1, 1, (3, agents))
        nominal = {key: np.full(agents, getattr(grid, key)) for key in MakeTable.model_fields}
        for name, make in grid.makes.items():
            members = setup.classes.of_agents(agents) == class_number(f"sim.microgrid.makes.{name}", name, setup)
            for key, value in make.model_dump(exclude_none=True).items():
                nominal[key][members] = value
        self.rating, self._capacity, self._lag = factors * list(nominal.values())
        self._measured = [name.casefold() for name in setup.disturbances.names]
        if not set(self._measured) <= {"load", "pv"}:
            raise ProblemError('the disturbances that the microgrid measures are "load" and "pv", both in kW')
        self.frequency, self.governor, self.time = grid.frequency, 0.0, 0.0  # the governor's power beyond its schedule
        self.power, self.charge = np.zeros(agents), 50 + grid.charge_spread * self._rng.uniform(-1, 1, agents)
        self.swings = {"load": 0.0, "pv": 0.0}  # about their usual values

    def states(self) -> Array:
        return np.column_stack([np.full(len(self.power), self.frequency), self.power, self.charge])

    def disturbances(self) -> Array:
        return np.tile([getattr(self.grid, name) + self.swings[name] for name in self._measured], (len(self.power), 1))

    def step(self, u: Array) -> Array:
        return self.run(u[:, 0], self.period)[:, None]

    def run(self, setpoints: Array, seconds: float) -> Array:
        """Returns the setpoints as the inverters took them, within their power and charge limits."""
        grid = self.grid
        room = np.clip(np.array([FULL - self.charge, self.charge - EMPTY]) / TAPER, 0, 1) * self.rating
        taken = np.clip(setpoints, -room[0], room[1])
        self.integrate(taken, seconds)
        white = self._rng.standard_normal(len(taken) + 2)
        self.power += grid.ripple * np.sqrt(1 - np.exp(-2 * seconds / self._lag)) * white[2:]
        for name, spread, time, draw in (
            ("load", grid.load_spread, grid.load_time, white[0]),
            ("pv", grid.pv_spread, grid.pv_time, white[1]),
        ):
            if (recorded := self._profile.at(name, self.time)) is not None:
                self.swings[name] = recorded - (self._profile.at(name, 0.0) or 0.0)
            else:
                kept = exp(-seconds / time)
                self.swings[name] = max(
                    kept * self.swings[name] + spread * sqrt(1 - kept**2) * draw, -getattr(grid, name)
                )
        if not abs(self.frequency / grid.frequency - 1) < COLLAPSE:
            raise RunError(f"the microgrid has collapsed after {self.time:.1f} s, at {self.frequency:.1f} Hz")
        return np.asarray(taken)

    def integrate(self, setpoints: Array, seconds: float) -> None:
        """The part with no chance in it. Each lag is solved exactly over a step."""
        grid = self.grid
        steps = max(ceil(seconds / STEP - 1e-9), 1)
        dt = seconds / steps
        scheduled = grid.load - grid.pv
        fade = np.exp(-dt / self._lag)
        governor_fade = exp(-dt / grid.governor_lag)
        for _ in range(steps):
            gap = self.power - setpoints
            speed = self.frequency / grid.frequency
            average = setpoints + gap * (1 - fade) * self._lag / dt
            self.power = setpoints + gap * fade
            drawn = np.where(average > 0, average / grid.efficiency, average * grid.efficiency)
            self.charge = self.charge - 100 * drawn * dt / 3600 / self._capacity
            surplus = self.governor + average.sum() + self.swings["pv"] - self.swings["load"]
            surplus -= grid.load_damping * (grid.load + self.swings["load"]) * (speed - 1)
            self.frequency += dt * grid.frequency * surplus / (2 * grid.inertia * grid.generator * speed)
            wanted = min(
                max(grid.generator * (1 - speed) / grid.governor_droop, -scheduled), grid.generator - scheduled
            )
            self.governor = wanted + (self.governor - wanted) * governor_fade
        self.time += seconds
