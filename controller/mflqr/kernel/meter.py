"""The measured cost of each tick, for the fleet and for each agent. It needs no model."""

from typing import NamedTuple

import numpy as np

from mflqr.kernel.state import BackstopState, Worst
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, Mask, Numbers, column_mean, energy

SMOOTHING = 10  # ticks; a level is the cost, averaged exponentially over about so many


class Reading(NamedTuple):
    """One tick. The fleet's figures are means over the agents that are `counted`.

    Behind gateways the arrays have the fleet's first agents, and after them the dearest few of each gateway.
    """

    cost: float
    highest: Worst  # of the levels
    costs: Array  # of each agent
    levels: Array
    counted: Mask | None  # None is every agent
    nominees: Numbers | None = None  # the numbers of those dearest few

    @property
    def level(self) -> float:
        return self.highest.fleet

    @property
    def costliest(self) -> Worst:
        """Of this tick alone."""
        return Worst(self.cost, float((self.costs if self.counted is None else self.costs[self.counted]).max()))

    @property
    def numbers(self) -> Numbers:
        """Of the agent in each row."""
        if self.nominees is None:
            return np.arange(len(self.costs))
        return np.concatenate([np.arange(len(self.costs) - len(self.nominees)), self.nominees])


class Measured(NamedTuple):
    """What a tick's inputs have come to."""

    reading: Reading
    stepped: bool  # the setpoints have
    input_squares: Array | None  # (m,): their means, on a tick without probes
    mean: Array | None = None  # at a gateway: that of [x − r; u], for the controller to price
    is_forced: bool = False  # by the fleet's total, whatever the gain
    has_the_law: bool = True  # otherwise every agent was set aside, and the tick says nothing of the gain


def levels_of(state: BackstopState) -> Reading | None:
    """The last tick's, as far as the state keeps it."""
    if not state.counted.any():
        return None
    levels = state.levels[state.counted]
    highest = Worst(float(levels.mean()), float(levels.max()))
    return Reading(highest.fleet, highest, state.levels, state.levels, state.counted)


class CostMeter:
    def __init__(self, known: Known, state: BackstopState) -> None:
        self._own = known.weights[DEVIATION]
        self._bar = known.weights[MEAN] - known.weights[DEVIATION]
        self._has_bar, self._ones = bool(self._bar.any()), np.ones(len(self._own))
        self._state = state

    def measure(self, v: Array, counted: Mask | None, shares_mean: bool) -> Reading:
        """An agent's cost is v'W v + v̄'W̄ v̄, with v = [x; u] and W = [Q N; N' R]. x is measured from its setpoint.

        A gateway does not know v̄, and leaves the second term to the controller.
        """
        state = self._state
        costs = (v.dot(self._own) * v).dot(self._ones)
        if self._has_bar and shares_mean:
            costs += self.of_mean(column_mean(v if counted is None else v[counted]))
        levels = state.levels + (costs - state.levels) / SMOOTHING
        if np.isnan(levels[-1]):  # a new agent has no level yet
            levels = np.where(np.isnan(levels), costs, levels)
        state.counted[:] = True if counted is None else counted
        if counted is None:
            state.levels = levels
            highest = Worst(float(column_mean(levels)), float(levels[levels.argmax()]))
            return Reading(float(column_mean(costs)), highest, costs, levels, None)
        highest = Worst(float(levels[counted].mean()), float(levels[counted].max()))
        state.levels = np.where(counted, levels, highest.fleet)  # an agent that comes back brings no past with it
        return Reading(float(costs[counted].mean()), highest, costs, levels, counted)

    def of_mean(self, mean: Array) -> float:
        return float(mean.dot(self._bar).dot(mean))

    def is_step(self, change: Array, counted: Mask | None) -> bool:
        """Whether this change of the setpoints alone costs some agent more than its recent ticks did."""
        n, levels = change.shape[1], self._state.levels
        change = change if counted is None else change * counted[:, None]
        costs = energy(change, self._own[:n, :n]) + energy(column_mean(change), self._bar[:n, :n])
        return not (costs <= np.maximum(levels, levels.mean())).all()
