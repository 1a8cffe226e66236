"""The measured cost of each tick, for the fleet and for each agent. It needs no model."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mflqr.theory.model import DEVIATION, MEAN, Array, Known, Mask, Numbers, column_mean, energy

SMOOTHING = 10  # ticks; a level is the cost, averaged exponentially over about so many
REMEMBERED = 60  # spans of SMOOTHING ticks over which the worst level is kept: three episodes of the default length


class Reading(NamedTuple):
    """One tick. The fleet's figures are means over the agents that are `counted`.

    Behind gateways the arrays have the fleet's first agents, and after them the dearest few of each gateway.
    """

    cost: float
    level: float
    costs: Array  # of each agent
    levels: Array
    counted: Mask | None  # None is every agent
    nominees: Numbers | None = None  # the numbers of those dearest few

    @property
    def steady(self) -> slice:
        """The rows that are the same agents on every tick."""
        return slice(len(self.costs) - (0 if self.nominees is None else len(self.nominees)))

    @property
    def numbers(self) -> Numbers:
        """Of the agent in each row."""
        first = np.arange(self.steady.stop)
        return first if self.nominees is None else np.concatenate([first, self.nominees])

    @property
    def highest_level(self) -> float:
        return float((self.levels if self.counted is None else self.levels[self.counted]).max())


class Measured(NamedTuple):
    """What a tick's inputs have come to."""

    reading: Reading
    stepped: bool  # the setpoints have
    probed: bool
    input_squares: Array | None  # (m,): their means, while the probes have no size yet
    mean: Array | None = None  # at a gateway: that of [x − r; u], for the controller to price


@dataclass(frozen=True)
class Worst:
    """The highest level of the fleet, and that of any one agent."""

    fleet: float
    agent: float


class CostMeter:
    def __init__(self, known: Known) -> None:
        self._own = known.weights[DEVIATION]
        self._bar = known.weights[MEAN] - known.weights[DEVIATION]
        self._has_bar, self._ones = bool(self._bar.any()), np.ones(len(self._own))
        self._levels: Array | None = None

    def measure(self, x: Array, u: Array, counted: Mask | None, shares_mean: bool = True) -> Reading:
        """An agent's cost is v'W v + v̄'W̄ v̄, with v = [x; u] and W = [Q N; N' R]. x is measured from its setpoint.

        A gateway does not know v̄, and leaves the second term to the controller.
        """
        v = np.concatenate([x, u], axis=1)
        costs = (v.dot(self._own) * v).dot(self._ones)
        if self._has_bar and shares_mean:
            costs += self.of_mean(column_mean(v if counted is None else v[counted]))
        levels = self._levels = costs if self._levels is None else self._levels + (costs - self._levels) / SMOOTHING
        if counted is None:
            return Reading(float(column_mean(costs)), float(column_mean(levels)), costs, levels, None)
        return Reading(float(costs[counted].mean()), float(levels[counted].mean()), costs, levels, counted)

    def of_mean(self, mean: Array) -> float:
        return float(mean.dot(self._bar).dot(mean))

    def is_step(self, change: Array) -> bool:
        """Whether this change of the setpoints alone costs some agent more than its recent ticks did."""
        n = change.shape[1]
        costs = energy(change, self._own[:n, :n]) + energy(column_mean(change), self._bar[:n, :n])
        return self._levels is None or bool((costs > np.maximum(self._levels, self._levels.mean())).any())


class Envelope:
    """The worst levels that were seen lately under a gain that is trusted.

    A cost that is still falling from a cold start, or from what another gain left, says nothing of this gain.
    So it counts only until the next span replaces it.
    """

    def __init__(self, known: Worst | None = None) -> None:
        self._spans: deque[Worst] = deque([known] if known else [], maxlen=REMEMBERED)
        self._worst = known
        self.wait_for_calm()

    def wait_for_calm(self) -> None:
        self.calm = False
        self._falling: Worst | None = None
        self._ticks = 0
        self._fleet = 0.0
        self._agent = 0.0

    @property
    def worst(self) -> Worst | None:
        return self._worst or self._falling

    def allow(self, reading: Reading) -> None:
        """Any gain would have met this tick's cost, since the setpoints have stepped."""
        costs = reading.costs if reading.counted is None else reading.costs[reading.counted]
        worst = self._worst
        self._spans.append(step := Worst(reading.cost, float(costs.max())))
        self._worst = step if worst is None else Worst(max(worst.fleet, step.fleet), max(worst.agent, step.agent))

    def add(self, reading: Reading) -> None:
        self._ticks += 1
        self._fleet, self._agent = max(self._fleet, reading.level), max(self._agent, reading.highest_level)
        if self._ticks < SMOOTHING:
            return
        span = Worst(self._fleet, self._agent)
        self._ticks = 0
        self._fleet = 0.0
        self._agent = 0.0
        self.calm = self.calm or (self._falling is not None and span.fleet >= self._falling.fleet)
        if not self.calm:
            self._falling = span
            return
        self._spans.append(span)
        self._worst = Worst(max(each.fleet for each in self._spans), max(each.agent for each in self._spans))
