"""Whose turn it is to be seen by the learner and the watch, in a fleet that is too large to be seen whole."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mflqr.identify.transition import SAMPLED_AGENTS, Sample
from mflqr.theory.classes import Classes

TURN = 100  # ticks; the first few of a turn are lost, since their lags are not known
CENSUS_VALUES, CENSUS_TURN = 32_000, 200  # the most states and inputs of a tick that are tested for likeness; ticks
STRIDE = (5**0.5 - 1) / 2  # of the fleet

Rows = slice | NDArray[np.intp]


def turn_of(tick: int, agents: int, size: int, ticks: int) -> slice:
    """Turns move on by a large stride, so that a short run sees all of the fleet."""
    first = min(int(tick // ticks % 2**20 * STRIDE % 1 * -(-agents // size)) * size, max(agents - size, 0))
    return slice(first, first + size)


class Turn(NamedTuple):
    """Whom a transition is to hold."""

    rows: Rows
    first: int  # a number that changes when they do
    sample: Sample | None  # with their classes, if there are several
    census: slice | None  # for the test of likeness; None while the learner does not gather


class Sampler:
    """In a fleet with classes, each class gets an equal part of the sample."""

    def __init__(self, agents: int, census: int) -> None:
        self._agents = agents
        self._census = max(census, SAMPLED_AGENTS)
        self._for: tuple[int, Classes | None, bool] = 0, None, False

    def on(self, tick: int, classes: Classes, gathers: bool) -> Turn:
        turn = tick // TURN if self._agents > SAMPLED_AGENTS else 0
        if self._for[0] != turn or self._for[1] is not classes or self._for[2] != gathers:
            census = turn_of(tick, self._agents, self._census, CENSUS_TURN) if gathers else None
            self._for, self._turn = (turn, classes, gathers), Turn(*self._chosen(tick, classes), census)
        return self._turn

    def _chosen(self, tick: int, classes: Classes) -> tuple[Rows, int, Sample | None]:
        if classes.labels is None:
            rows = turn_of(tick, self._agents, SAMPLED_AGENTS, TURN)
            return rows, rows.start, None
        if self._agents <= SAMPLED_AGENTS:
            return slice(0, SAMPLED_AGENTS), 0, Sample(np.arange(self._agents), classes.labels, classes.version)
        quota = SAMPLED_AGENTS // classes.count
        agents = np.concatenate([each[turn_of(tick, len(each), quota, TURN)] for each in classes.members])
        return agents, int(agents.sum()), Sample(agents, classes.labels[agents], classes.version)


def copied(rows: Rows, *arrays: Any) -> list[Any]:
    """These agents' rows. They are copied out of a larger fleet, since a view would keep all of its arrays alive."""
    most = rows.stop if isinstance(rows, slice) and not rows.start else 0
    return [each if each is None or len(each) <= most else each[rows].copy() for each in arrays]
