"""What the latest ticks show of the fleet: who is silent, where the states have been, and what is out of reach."""

import time
from collections import deque
from typing import Any

import numpy as np

from mflqr.loop.events import Ticked
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask

SILENT_TICKS = 3  # in a row. One lost frame is no silence
EVERY = 10  # ticks between looks at the states, so that a tick costs next to nothing
LOOKS = 10  # with an input at its limit each time, before a setpoint is called out of reach
NEARER = 0.9  # of its error at the first of those looks. A device within that is on its way
FAR = 3.0  # times the range that a state has been seen in, beyond that range


class Lately:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._ticks: deque[Ticked] = deque(maxlen=SILENT_TICKS)
        self._count = 0
        self._low, self._high = setup.states.setpoints.copy(), setup.states.setpoints.copy()
        self._pinned: deque[tuple[Mask, Array]] = deque(maxlen=LOOKS + 1)  # at a limit; and the error's size
        self.heard_at = time.monotonic()
        self.out_of_reach: list[int] = []

    @property
    def last(self) -> Ticked | None:
        return self._ticks[-1] if self._ticks else None

    def see(self, ticked: Ticked) -> None:
        self._ticks.append(ticked)
        self.heard_at = time.monotonic()
        if self._count % EVERY == 0:
            self._look(ticked)
        self._count += 1

    def silent(self) -> Mask:
        """Behind gateways only the first agents are seen on each tick, and the others once they have left."""
        if self.last is None:
            return np.ones(self._setup.agents, dtype=bool)
        silent = ~self.last.view.present
        is_fresh = np.logical_or.reduce([each.view.fresh for each in self._ticks])
        silent[: len(is_fresh)] |= ~is_fresh
        return silent

    def setpoints(self, moved: Array | None) -> list[dict[str, Any]]:
        """For each state: the least and the most in force, and the range beyond which a new one is asked about."""
        states = self._setup.states
        now = states.setpoints[None] if moved is None else states.to_plant(moved)
        low, high = np.minimum(self._low, now.min(axis=0)), np.maximum(self._high, now.max(axis=0))
        ranges = np.transpose([now.min(axis=0), now.max(axis=0), low, high, FAR * (high - low)]).tolist()
        return [
            {"name": name, "unit": unit, "now": [least, most], "seen": [low, high], "near": [low - far, high + far]}
            for name, unit, (least, most, low, high, far) in zip(states.names, states.units, ranges, strict=True)
        ]

    def _look(self, ticked: Ticked) -> None:
        view, setup = ticked.view, self._setup
        if len(x := ticked.gathered.x[view.fresh]):
            self._low, self._high = np.fmin(self._low, x.min(axis=0)), np.fmax(self._high, x.max(axis=0))
        limits = setup.safety.inputs
        if limits is None or ticked.u is None or setup.limits is not None or setup.shadow:  # a plan holds inputs there
            self.out_of_reach = []
            return
        low, high = (np.atleast_2d(setup.inputs.to_plant(each))[: len(ticked.u)] for each in (limits.low, limits.high))
        at_a_limit = (np.isclose(ticked.u, low) | np.isclose(ticked.u, high)).any(axis=1) & view.fresh
        self._pinned.append((at_a_limit, np.linalg.norm(view.error, axis=1)))
        is_stuck = np.logical_and.reduce([pinned for pinned, _ in self._pinned]) & (len(self._pinned) > LOOKS)
        self.out_of_reach = np.flatnonzero(is_stuck & (self._pinned[-1][1] > NEARER * self._pinned[0][1])).tolist()
