"""A proven gain stays under watch by its measured cost, held against the worst that the start ever showed.

A trial sees only the disturbances of its own time. A larger one may later drive the gain into a limit cycle,
and one device may change. Neither needs a model to be seen.
"""

import numpy as np

from mflqr.advisers.trial import EXCESS, STEP_TICKS, standing_out
from mflqr.kernel.meter import Reading, Worst
from mflqr.theory.model import Array, Numbers

RUNNING_AWAY = 10.0  # times the cost on the tick that first passed the limit; a kick is at its worst on that tick
ASTRAY = 4.0  # times the worst level of any agent under the start


class Parole:
    def __init__(self, agents: int) -> None:
        self._own_worst: Array = np.zeros(agents)  # each agent's highest level while it alone was on the start
        self._ticks_over = 0
        self._first_cost = 0.0
        self._peak = 0.0

    def is_broken(self, reading: Reading, start: Worst) -> bool:
        """Whether the fleet's cost has passed double the start's worst, and stays there or keeps growing."""
        limit = EXCESS * start.fleet
        if max(reading.cost, reading.level) <= limit:
            self._ticks_over = 0
            return False
        if not self._ticks_over:
            self._first_cost = reading.cost
            self._peak = 0.0
        self._ticks_over += reading.cost > limit
        self._peak = max(self._peak, reading.level)
        stays = self._ticks_over >= STEP_TICKS and reading.cost > self._peak
        if not stays and reading.level < RUNNING_AWAY * max(self._first_cost, limit):
            return False
        self._ticks_over = 0
        return True

    def strays(self, reading: Reading, start: Worst) -> Numbers | None:
        """Agents that are far dearer than any was under the start, while the rest are calm."""
        if reading.counted is not None:
            aside = reading.numbers[~reading.counted]
            self._own_worst[aside] = np.maximum(self._own_worst[aside], reading.levels[~reading.counted])
        if reading.highest_level <= ASTRAY * start.agent:
            return None
        return standing_out(reading, np.maximum(ASTRAY * start.agent, self._own_worst[reading.numbers]))
