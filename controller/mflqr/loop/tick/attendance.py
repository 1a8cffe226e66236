"""Notice a change in who is in the fleet, so that supervision need not be asked on every tick."""

import numpy as np

from mflqr.kernel.findings import Attendance
from mflqr.kernel.health import Condition, Health
from mflqr.kernel.view import View


class Register:
    def __init__(self, health: Health) -> None:
        self._health = health
        self._conditions = health.conditions
        self._counts = (0, 0)
        self._still_driven: tuple[int, ...] = ()

    def change(self, view: View, always: bool) -> Attendance | None:
        health = self._health
        counts = view.agents, view.size * view.has_the_law
        still_driven = () if health.still_driven is None else tuple(np.flatnonzero(health.still_driven).tolist())
        is_the_same = (counts, still_driven) == (self._counts, self._still_driven)
        if not always and is_the_same and health.conditions is self._conditions:
            return None
        self._counts, self._still_driven = counts, still_driven
        conditions = self._conditions = health.conditions
        faulty = np.flatnonzero((conditions > Condition.ODD) & (conditions != Condition.RELEASED))
        lost = health.lost[view.present[health.lost]]
        return Attendance(
            *counts, tuple(faulty.tolist()), tuple(lost.tolist()), tuple(health.take_changes()), still_driven
        )
