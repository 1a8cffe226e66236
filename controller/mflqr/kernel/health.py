"""Each device's health. One that is not sound is set aside: it leaves the mean and the estimate, and gets the start.

| Condition | It begins when | It ends when |
|---|---|---|
| odd | it answers the probes unlike the rest, or a learned gain costs far more on it | it answers them alike |
| stuck | its reported input stands still while the command moves | the report follows again |
| outside | a state passes its limit | it has been within its limits for a while |
| frozen | a reading stands still; the device is let go | the reading moves again |
| lost | it stays outside its limits and comes no nearer; the device is let go | as for outside |
| released | an operator lets it go | an operator takes it back |
| runaway | it alone has grown a thousandfold; the device is let go | it is back below a hundredfold |
"""

from collections import Counter
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mflqr.kernel.stillness import SHORTEST, Stillness
from mflqr.settings.safety import Limits
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask, Numbers

RECOVERED = 20  # ticks within the limits, so that a device on the edge does not come and go on every tick
NEARER = 0.9  # of its largest excess; a device that is back within this share is on its way in
FOLLOWS = 1e-3  # against the command's size; a report this close to the command is that command


class Condition(IntEnum):
    """Gateways send these numbers. A later one outranks an earlier one, and an operator's order outranks all."""

    SOUND = 0
    ODD = 1
    STUCK = 2
    OUTSIDE = 3
    FROZEN = 4
    LOST = 5
    RELEASED = 6
    RUNAWAY = 7


class Change(NamedTuple):
    agents: list[int]
    condition: Condition
    signal: int  # the state or input that shows it, for the first of the agents


class Health:
    """Masks are None when they hold no agent, which keeps a healthy fleet's tick short."""

    def __init__(self, setup: Setup) -> None:
        agents, n, m = setup.agents, setup.known.n, setup.known.m
        self._limits = None if setup.shadow else setup.safety.states
        self._patience = setup.timing.patience
        self._watched = ~np.isin(np.arange(n), setup.stores)  # a store may rest for any time
        self._readings = Stillness(agents, n)
        self._reports = Stillness(agents, m)
        self._frozen = np.zeros((agents, n), dtype=bool)
        self._stuck = np.zeros((agents, m), dtype=bool)
        self.conditions = np.zeros(agents, dtype=int)
        self._ticks_outside, self._ticks_to_recover, self._peak = np.zeros((3, agents))
        self._lost = np.zeros(agents, dtype=bool)
        self.running_away = np.zeros(agents, dtype=bool)
        self._broken_limit = np.zeros(agents, dtype=int)
        self._orders: tuple[tuple[int, ...], tuple[int, ...]] = (), ()  # the odd agents, and the released
        self._changes: list[Change] = []
        self._episodes: Counter[int] = Counter()  # of trouble, for each agent
        self._reported = np.zeros((2, agents), dtype=np.int16)  # conditions that gateways have found, and signals
        self.lost: Numbers = np.zeros(0, dtype=np.intp)
        self.aside: Mask | None = None
        self.let_go: Mask | None = None
        self.suspect: Mask | None = None  # a reading has just begun to stand still, as it never did before

    @property
    def frozen_readings(self) -> Mask:
        return self._frozen

    def observe(self, x: Array, fresh: Mask | None) -> None:
        self._readings.observe(x, fresh)
        self.suspect = None
        changed = False
        if self._readings.any:
            suspect = np.asarray((self._readings.suspect() & self._watched).any(axis=1))
            self.suspect = suspect if suspect.any() else None
        if self.aside is not None or (self._readings.any and self._readings.repeats.max() >= SHORTEST):
            still = self._frozen & (self._readings.repeats > 0)
            self._frozen = (self._readings.stuck() | still) & self._watched
            changed = True
        if self._limits is not None and (self.aside is not None or self._limits.outside(x).any()):
            self._check_limits(x, fresh, self._limits)
            changed = True
        if changed:
            self._update()

    def observe_reports(self, reported: Array, commanded: Array, believed: Mask | None) -> None:
        if not self._reports.any and reported.tobytes() == commanded.tobytes():
            return
        self._reports.observe(reported, believed, np.abs(reported - commanded) <= FOLLOWS * np.abs(commanded))
        if self._stuck.any() or self._reports.repeats.max() >= SHORTEST:
            self._stuck = self._reports.stuck() | (self._stuck & (self._reports.repeats > 0))
            self._update()

    def follow(self, odd: tuple[int, ...], released: tuple[int, ...]) -> None:
        """The agents that supervision has set aside, and those that an operator has let go."""
        if (odd, released) != self._orders:
            self._orders = odd, released
            self._update()

    def set_running_away(self, agents: Mask) -> None:
        if (agents != self.running_away).any():
            self.running_away = agents
            self._update()

    def faults(self) -> Numbers:
        """For a gateway to report: three rows, with each faulty agent, its condition and the signal that shows it."""
        if self.aside is None:
            return np.zeros((3, 0), dtype=np.intp)
        agents = np.flatnonzero((self.conditions > Condition.ODD) & (self.conditions != Condition.RELEASED))
        return np.array([agents, self.conditions[agents], self._signals(agents)])

    def set_faults(self, rows: slice, faults: Numbers) -> None:
        """As the gateway of these agents has reported them."""
        if not (faults.size or self._reported[0, rows].any()):
            return
        self._reported[:, rows] = 0
        self._reported[:, rows.start + faults[0]] = faults[1:]
        self._update()

    def forgive(self) -> None:
        """An operator has cleared a stop, so each device gets its patience again."""
        self._lost[:] = False
        self._ticks_outside[:] = 0
        self.running_away[:] = False
        self._reported[0, self._reported[0] == Condition.RUNAWAY] = Condition.SOUND
        self._reported[0, self._reported[0] == Condition.LOST] = Condition.OUTSIDE
        self._update()

    def take_changes(self) -> list[Change]:
        changes = self._changes
        self._changes = []
        return changes

    def _check_limits(self, x: Array, fresh: Mask | None, limits: Limits) -> None:
        excesses = np.maximum(limits.low - x, x - limits.high)
        heard = np.ones(len(x), dtype=bool) if fresh is None else fresh
        outside = heard & (excesses > 0).any(axis=1)
        inside = heard & (excesses <= 0).all(axis=1)
        self._broken_limit = np.where(outside & (self._ticks_outside == 0), excesses.argmax(axis=1), self._broken_limit)
        excess = np.maximum(excesses, 0).sum(axis=1)
        self._ticks_outside = np.where(inside, 0, self._ticks_outside + outside)
        self._peak = np.where(inside, 0, np.maximum(self._peak, excess * outside))
        self._ticks_to_recover = np.where(outside, RECOVERED, np.maximum(self._ticks_to_recover - inside, 0))
        self._lost |= outside & (self._ticks_outside > self._patience) & (excess >= NEARER * self._peak)
        self._lost &= self._ticks_to_recover > 0

    def _update(self) -> None:
        odd, released = map(list, self._orders)
        conditions = np.zeros(len(self.conditions), dtype=int)
        conditions[odd] = Condition.ODD
        conditions[self._stuck.any(axis=1)] = Condition.STUCK
        conditions[self._ticks_to_recover > 0] = Condition.OUTSIDE
        conditions[self._frozen.any(axis=1)] = Condition.FROZEN
        conditions[self._lost] = Condition.LOST
        conditions = np.maximum(conditions, self._reported[0])
        conditions[self.running_away] = Condition.RUNAWAY
        conditions[released] = Condition.RELEASED
        if np.array_equal(conditions, self.conditions):
            return
        higher = np.maximum(conditions, self.conditions)
        changed = (conditions != self.conditions) & (higher > Condition.ODD) & (higher != Condition.RELEASED)
        self.conditions = conditions
        self.lost = np.flatnonzero((conditions == Condition.LOST) | (conditions == Condition.RUNAWAY))
        self.aside = conditions > Condition.SOUND if conditions.any() else None
        self.let_go = conditions >= Condition.FROZEN if conditions.max() >= Condition.FROZEN else None
        for condition in map(Condition, np.unique(conditions[changed])):
            if agents := self._newsworthy(np.flatnonzero(changed & (conditions == condition)).tolist(), condition):
                self._changes.append(Change(agents, condition, int(self._signals(np.array(agents[:1]))[0])))

    def _newsworthy(self, agents: list[int], condition: Condition) -> list[int]:
        """A device that keeps coming and going is told of on its 1st, 2nd, 4th, 8th … time."""
        if condition in (Condition.STUCK, Condition.OUTSIDE, Condition.FROZEN, Condition.RUNAWAY):
            self._episodes.update(agents)
        return [agent for agent in agents if condition is Condition.LOST or self._episodes[agent].bit_count() == 1]

    def _signals(self, agents: Numbers) -> Numbers:
        conditions = self.conditions[agents]
        cases = conditions == self._reported[0, agents], conditions == Condition.FROZEN, conditions == Condition.STUCK
        signals = self._reported[1, agents], self._frozen[agents].argmax(axis=1), self._stuck[agents].argmax(axis=1)
        return np.asarray(np.select(cases, signals, self._broken_limit[agents]))
