"""All that the controller is told. The drift is not here, so nothing below can see it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from mflqr.settings.learning import Learning
from mflqr.settings.limits import FleetLimits
from mflqr.settings.safety import Limits, Safety
from mflqr.theory.classes import Classes
from mflqr.theory.model import Array, Known
from mflqr.theory.registers import Registers
from mflqr_protocol import Codec, State

Clock = Literal["lockstep", "realtime", "controller"]

DEFAULT_PATIENCE = 10  # ticks
LEAST_CONTRASTED = 4  # agents: two halves, each with a deviation of its own
FAST = 0.004  # seconds. The watch's test takes about 1.5 ms, which a shorter period cannot spare in one piece
LEAST_WATCHDOG, WATCHDOG_PERIODS = 1.0, 1.5  # the first is in seconds, and outlasts a controller's hiccup


@dataclass(frozen=True, eq=False)
class Signals:
    """The names, units and setpoints of an agent's states, its inputs, or its measured disturbances."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    setpoints: Array
    ratings: Array | None = None  # (agents, signals): the size of one unit of the law, for each agent
    turns: Array | None = None  # (signals,): a whole turn of each that is an angle, and 0 for the others

    @cached_property
    def _offset(self) -> bool:
        return bool(self.setpoints.any())

    def sizes(self, agents: int) -> Array:
        return np.ones((agents, len(self.names))) if self.ratings is None else self.ratings

    def from_plant(self, rows: Array, agents: slice = slice(None)) -> Array:
        """These agents' rows, measured from the setpoints and in shares of the ratings."""
        rows = rows - self.setpoints if self._offset else rows
        return rows if self.ratings is None else rows / self.ratings[agents]

    def wrapped(self, rows: Array) -> Array:
        """Differences, with each angle's brought within half a turn of zero."""
        return rows if self.turns is None else rows - self.whole_turns(rows)

    def whole_turns(self, rows: Array) -> Array:
        """What `wrapped` takes away."""
        assert self.turns is not None
        return np.asarray(self.turns * np.floor(rows / np.where(self.turns > 0, self.turns, 1.0) + 0.5))

    def near(self, rows: Array, r: Array | None) -> Array:
        """States, with each angle taken within half a turn of its setpoint."""
        return rows if self.turns is None else rows - self.whole_turns(rows if r is None else rows - r)

    def to_plant(self, rows: Array) -> Array:
        rows = rows if self.ratings is None else rows * self.ratings
        return rows + self.setpoints if self._offset else rows


@dataclass(frozen=True)
class Timing:
    clock: Clock = "lockstep"
    period: float = 0.0  # seconds; unused in lockstep
    deadline: float = 0.0  # seconds that a tick waits for missing agents
    patience: int = DEFAULT_PATIENCE  # ticks for which a missing agent is predicted
    quorum: int = 1  # the fewest agents with which the controller drives

    @cached_property
    def lockstep(self) -> bool:
        return self.clock == "lockstep"

    @cached_property
    def seconds(self) -> float:
        """That a tick takes by the wall clock. In lockstep there is no such time, and it is 0."""
        return 0.0 if self.lockstep else self.period

    @property
    def watchdog(self) -> float:
        """The default seconds without an input, after which a device falls back. At a slow period that is one miss."""
        return max(LEAST_WATCHDOG, WATCHDOG_PERIODS * self.period)

    @property
    def link_patience(self) -> float | None:
        """The seconds in which a frozen broker must be noticed. In lockstep the plant waits, so there is no hurry."""
        return None if self.lockstep else self.watchdog

    @property
    def is_fast(self) -> bool:
        return not self.lockstep and self.period < FAST


@dataclass(frozen=True, eq=False)
class Setup:
    known: Known
    states: Signals
    inputs: Signals
    disturbances: Signals
    registers: Registers
    start: Array  # a gain pair for one class, with a column for each of the registers
    timing: Timing = field(default_factory=Timing)
    learning: Learning = field(default_factory=Learning)
    safety: Safety = field(default_factory=Safety)
    classes: Classes = field(default_factory=Classes)  # as they are declared
    declares_classes: bool = False
    shared: tuple[int, ...] = ()  # states that are the same for all agents
    stores: tuple[int, ...] = ()  # states that only accumulate: their column of the drift is that of I
    shadow: bool = False  # another controller drives
    approve: bool = False  # each candidate waits for an operator
    first: int = 0  # at a gateway: the number that its first agent has in the fleet,
    fleet: int | None = None  # and how many agents the whole fleet has
    limits: FleetLimits | None = None
    link_gives_plans: bool = False  # a `plan` message is taken from the devices' link

    @cached_property
    def agents(self) -> int:
        if self.known.agents is None:
            raise ValueError("a running fleet has a finite number of agents")
        return self.known.agents

    @cached_property
    def plans_the_mean(self) -> bool:
        """A plan rests on each device's own model, which says nothing of a state that all share."""
        return self.limits is not None and self.limits.total is not None and not self.shared

    @cached_property
    def learns_deviations(self) -> bool:
        """The gain then only spreads the plan among the devices, and is learned and judged on that alone."""
        return self.plans_the_mean and (self.fleet or self.agents) >= LEAST_CONTRASTED and not self.shadow

    @cached_property
    def has_a_declared_range(self) -> bool:
        """Whether each state has both a lower and an upper limit, in [safety] or as a band."""
        declared = [each for each in (self.safety.states, None if self.limits is None else self.limits.band) if each]
        has_low, has_high = (
            np.any([np.isfinite(getattr(each, end)).all(axis=0) for each in declared], axis=0)
            for end in ("low", "high")
        )
        return bool(np.all(has_low & has_high))

    @property
    def signals(self) -> tuple[Signals, Signals, Signals]:
        return self.states, self.inputs, self.disturbances

    @property
    def nominal(self) -> Array:
        """The setpoints of [x; u]."""
        return np.concatenate([self.states.setpoints, self.inputs.setpoints])

    @cached_property
    def codec(self) -> Codec:
        has_a_total = self.limits is not None and self.limits.total is not None
        return Codec(self.known.n, self.known.m, self.fleet or self.agents, self.registers.disturbances, has_a_total)

    def rows_of(self, state: State) -> slice:
        """Where a block's agents are in the arrays."""
        start = state.first - self.first
        return slice(start, start + len(state.x))

    def part(self, first: int, agents: int) -> "Setup":
        """As the gateway of these agents sees it. Its arrays have a row for each of them, from row 0."""
        rows = slice(first, first + agents)
        safety = self.safety

        def own(array: Array) -> Array:
            return array[rows] if array.ndim == 2 and len(array) > 1 else array

        def own_limits(limits: Limits | None) -> Limits | None:
            return None if limits is None else Limits(own(limits.low), own(limits.high))

        def own_signals(signals: Signals) -> Signals:
            return signals if signals.ratings is None else replace(signals, ratings=own(signals.ratings))

        rate = None if safety.rate is None else own(safety.rate)
        labels = self.classes.labels
        limits = self.limits
        if limits is not None:
            levels = None if limits.levels is None else own(limits.levels)
            limits = replace(limits, band=own_limits(limits.band), levels=levels)
        return replace(
            self,
            known=replace(self.known, agents=agents),
            states=own_signals(self.states),
            inputs=own_signals(self.inputs),
            disturbances=own_signals(self.disturbances),
            timing=replace(self.timing, quorum=-(-self.timing.quorum * agents // self.agents)),
            safety=replace(safety, inputs=own_limits(safety.inputs), states=own_limits(safety.states), rate=rate),
            classes=self.classes if labels is None else replace(self.classes, labels=labels[rows]),
            first=first,
            fleet=self.agents,
            limits=limits,
        )
