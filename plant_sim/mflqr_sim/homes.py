"""Houses with heat pumps, on ticks of a quarter of an hour from midnight. They differ by up to 30% either way."""

import numpy as np

from mflqr.errors import ProblemError
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array
from mflqr_sim.settings import SimTable

DAY = 96
LOSS, WARMING = 0.015, 0.2  # in a tick: of the difference to outdoors, and kelvin for each kW
LAG = 0.4  # of the radiators, which the controller does not see


class Homes:
    def __init__(self, problem: Problem, settings: SimTable) -> None:
        setup = problem.fleet_setup
        if (setup.known.n, setup.known.m, setup.registers.disturbances) != (1, 1, 2):
            raise ProblemError('sim.plant = "homes" has one state, one input, and the disturbances outdoor and load')
        self._rng = np.random.default_rng(settings.seed)
        self._loss, self._warming = np.array([[LOSS], [WARMING]]) * self._rng.uniform(0.7, 1.3, (2, setup.agents))
        self._rooms = np.full(setup.agents, setup.states.setpoints[0])
        self._heat = np.full(setup.agents, setup.inputs.setpoints[0])
        self._habits = np.zeros(setup.agents)
        self._weather = 0.0
        self._tick = 0

    def states(self) -> Array:
        return self._rooms[:, None]

    def disturbances(self) -> Array:
        hour = self._tick % DAY / 4
        outdoor = 5 - 4 * np.cos((hour - 3) * np.pi / 12) + self._weather
        usual = 0.3 + 0.3 * np.exp(-(((hour - 7.5) / 1.5) ** 2)) + 0.6 * np.exp(-(((hour - 19) / 2.5) ** 2))
        return np.column_stack([np.full(len(self._rooms), outdoor), usual * np.exp(self._habits)])

    def step(self, u: Array) -> Array:
        draughts, habits = self._rng.standard_normal((2, len(u)))
        self._heat = LAG * self._heat + (1 - LAG) * u[:, 0]
        cooling = self._loss * (self._rooms - self.disturbances()[:, 0])
        self._rooms = self._rooms - cooling + self._warming * self._heat + 0.03 * draughts
        self._habits = 0.9 * self._habits + 0.1 * habits
        self._weather = 0.995 * self._weather + 0.15 * self._rng.standard_normal()
        self._tick += 1
        return u
