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

    def change(self, view: View, always: bool) -> Attendance | None:
        health = self._health
        counts = view.agents, view.size
        if not always and counts == self._counts and health.conditions is self._conditions:
            return None
        self._counts = counts
        conditions = self._conditions = health.conditions
        faulty = np.flatnonzero((conditions > Condition.ODD) & (conditions != Condition.RELEASED))
        lost = health.lost[view.present[health.lost]]
        return Attendance(*counts, tuple(faulty.tolist()), tuple(lost.tolist()), tuple(health.take_changes()))
