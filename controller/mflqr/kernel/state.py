"""All that the kernel carries from one tick to the next, as one value.

The kernel's classes hold only what follows from the settings, and what they work out anew on each tick. So a kernel
that is given a copy of this value answers as the first one would have. Signals are in the law's units: measured from
the setpoints of the problem file, and in shares of each agent's rating.
"""

from copy import copy
from dataclasses import dataclass, field, fields
from math import inf, nan
from typing import Any, NamedTuple, Self

import numpy as np

from mflqr.kernel.plan import FleetPlan
from mflqr.kernel.steering import Position, Steering
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask, Numbers


def by_agent(columns: str | None, first: float) -> Any:
    """An array with a row for each agent, of these `columns`. A new agent's entries have the value `first`."""
    return field(default_factory=lambda: np.zeros(0, type(first)), metadata={"columns": columns, "first": first})


@dataclass(eq=False)
class Part:
    def copy(self) -> Self:
        """One that the run no longer changes. Only arrays by agent are ever changed in place."""
        twin = copy(self)
        for each in fields(self):
            if each.metadata or isinstance(getattr(self, each.name), Part):
                setattr(twin, each.name, getattr(self, each.name).copy())
        return twin

    def make_room(self, agents: int, widths: dict[str, int]) -> None:
        """Add rows for the agents that have none yet."""
        for each in fields(self):
            old = getattr(self, each.name)
            if isinstance(old, Part):
                old.make_room(agents, widths)
            elif each.metadata and len(old) < agents:
                columns = each.metadata["columns"]
                new = np.full((agents, widths[columns]) if columns else agents, each.metadata["first"])
                if len(old):
                    new[: len(old)] = old
                setattr(self, each.name, new)


@dataclass(eq=False)
class EnvelopeState(Part):
    samples: tuple[Array, ...] = ()  # of the fleet's median error on each of the first ticks
    typical_error: Array | None = None  # None until those ticks are over. It never changes afterwards
    drift: Array = by_agent("x", 0.0)  # of each setpoint from its own moving average
    moves: Array = by_agent("x", 0.0)  # the room for the largest recent move of each, which fades


@dataclass(eq=False)
class ReadingState(Part):
    x: Array = by_agent("x", 0.0)  # as the last tick took them, measured or predicted
    missed: Array = by_agent(None, inf)  # ticks since the agent's last believed reading
    believed: Array = by_agent("x", nan)  # that reading
    received: Array = by_agent("x", nan)  # and the last one, believed or not
    pace: Array = by_agent("x", 0.0)  # the largest recent change in one tick
    doubted: Numbers = by_agent(None, 0)  # readings in a row that have been held back
    distances: Array = by_agent("x", 0.0)  # the largest recent distance from the rest of the fleet
    outlying: Mask = by_agent(None, False)  # its last believed reading was far from all others'


@dataclass(eq=False)
class DisturbanceState(Part):
    d: Array = by_agent("d", 0.0)  # the last that was believed
    received: Array = by_agent("d", nan)
    doubted: Numbers = by_agent(None, 0)
    largest: Array = by_agent("d", 0.0)  # that was ever believed
    has_come: bool = False


@dataclass(eq=False)
class StillnessState(Part):
    """Of the readings, or of the reported inputs. The arrays have a column for each signal."""

    repeats: Array = by_agent("signal", 0.0)
    moves: Array = by_agent("signal", 0.0)  # ticks on which it has changed, until all have a few
    last: Array = by_agent("signal", nan)
    before: Array = by_agent("signal", nan)
    settled: Mask = by_agent("signal", False)
    stuck: Mask = by_agent("signal", False)
    longest: Array | float = 0.0  # run of repeats that has ended
    largest: Array | float = 0.0  # change


@dataclass(eq=False)
class HealthState(Part):
    readings: StillnessState = field(default_factory=StillnessState)
    reports: StillnessState = field(default_factory=StillnessState)
    far_ticks: Numbers = by_agent(None, 0)  # up while it is far from the rest of the fleet, and down while it is not
    far: Mask = by_agent(None, False)
    ticks_outside: Numbers = by_agent(None, 0)  # its envelope, in this excursion
    ticks_to_recover: Numbers = by_agent(None, 0)  # the excursion ends at 0
    first_excess: Array = by_agent(None, 0.0)  # with which the excursion began
    allowed_excess: Array = by_agent(None, 0.0)  # the mark at which it is lost
    lost: Mask = by_agent(None, False)
    signal: Numbers = by_agent(None, 0)  # the state that left its envelope

    def make_room(self, agents: int, widths: dict[str, int]) -> None:
        self.reports.make_room(agents, {"signal": widths["u"]})
        super().make_room(agents, widths | {"signal": widths["x"]})


class Answered(NamedTuple):
    """The inputs of one tick."""

    asked: Array
    sent: Array  # after the limits
    taken: Mask | None  # the agents that got theirs; None is all


class Report(NamedTuple):
    """The inputs that the devices reported on one tick."""

    u: Array
    believed: Mask | None  # None is all


@dataclass(eq=False)
class InputState(Part):
    sent: Array = by_agent("u", 0.0)  # the last input that the device is known to have. A rate limit counts from it
    applied: Array = by_agent("u", 0.0)  # the one that last acted. A silent device is counted at it
    is_known: Mask = by_agent(None, False)  # the device has ever been heard
    is_released: Mask = by_agent(None, True)  # someone else has driven it since our last input
    was_believed: Mask = by_agent(None, False)  # its report on the last tick
    has_reported: Mask = by_agent(None, False)
    answer: Answered | None = None  # of the last tick. It joins the earlier ones when the next is read
    answers: tuple[Answered, ...] = ()  # the newest first
    reports: tuple[Report, ...] = ()
    votes: Array | float = 0.0  # for the age of the answer that the reports are nearest to

    def make_room(self, agents: int, widths: dict[str, int]) -> None:
        more = agents - len(self.sent)

        def longer(rows: Array) -> Array:
            return np.pad(rows, [(0, more), (0, 0)])

        def without_the_new(mask: Mask | None) -> Mask:
            return np.pad(np.ones(agents - more, dtype=bool) if mask is None else mask, (0, more))

        def for_all(answer: Answered) -> Answered:
            return Answered(longer(answer.asked), longer(answer.sent), without_the_new(answer.taken))

        if more:
            self.answer = self.answer and for_all(self.answer)
            self.answers = tuple(map(for_all, self.answers))
            self.reports = tuple(Report(longer(u), without_the_new(believed)) for u, believed in self.reports)
        super().make_room(agents, widths)


@dataclass(eq=False)
class LawState(Part):
    rows: Array = by_agent("registers", 0.0)  # with the integrators, the filters and the history
    slow: Array = by_agent("slow registers", nan)  # their operating point
    last: Array = by_agent("xud", 0.0)  # the signals of the last tick
    has_a_past: Mask = by_agent(None, False)
    bias: Array = by_agent("u", 0.0)  # under integral action: what makes up for takeovers and changes of gain
    ramp_step: Array = by_agent("u", 0.0)  # without it: the way from the reported input to the law's
    ramp_ticks: Numbers = by_agent(None, 0)
    asked: Array = by_agent("u", nan)  # on the last tick,
    asked_by: int | None = None  # by the gain of this number
    gain: Array | None = None  # for which the bias holds,
    aside: Array | None = None  # with this gain for the agents
    like: Mask = by_agent(None, True)  # that are not these
    trusts_reports: bool = True


class Worst(NamedTuple):
    """A cost of the fleet, and the highest of any one agent."""

    fleet: float = 0.0
    agent: float = 0.0

    def or_above(self, other: "Worst") -> "Worst":
        return Worst(max(self.fleet, other.fleet), max(self.agent, other.agent))

    def times(self, factor: float) -> "Worst":
        return Worst(factor * self.fleet, factor * self.agent)


@dataclass(eq=False)
class CeilingState(Part):
    record: Worst | None = None  # the worst smoothed cost under the start
    spans: tuple[Worst, ...] = ()  # the worst of each of its latest spans of ticks
    span: Worst = field(default_factory=Worst)  # and of the one that is open
    last_span: Worst | None = None
    ticks: int = 0  # for which the start has driven, less those in which it cleared up after another gain
    is_settled: bool = False
    is_cold: bool = True  # no other gain has driven yet
    allowance: Worst = field(default_factory=Worst)  # for a kick or a step of the setpoints
    peak: float = 0.0  # of the recent cost
    since_a_jump: int = 0


@dataclass(eq=False)
class BackstopState(Part):
    ceiling: CeilingState = field(default_factory=CeilingState)
    levels: Array = by_agent(None, nan)  # each agent's smoothed cost
    counted: Mask = by_agent(None, False)  # in the fleet's, on the last tick
    growing_for: int = 0  # ticks for which the state still counts as grown
    has_neared: bool = False  # the fleet's error has neared the envelope, and is not well back yet
    nearest: float = 0.0  # as a share of the width: the largest excursion that the start alone has met and brought back
    nearing: float | None = 0.0  # the one that is under way. None if another gain has had a part in it
    have_left: bool = False  # most devices are outside it


@dataclass(eq=False)
class BandState(Part):
    margin: float | None = None  # by which the band is narrowed, in standard deviations
    variances: Array | float = 0.0  # of one tick's surprise
    scatter: Array | None = None
    known: Array | None = None  # [x; past] of each agent
    drive: Array | None = None
    ticks: int = 0  # under this model


@dataclass(eq=False)
class SwitchState(Part):
    level: Array = by_agent("u", nan)  # that each was last sent
    reported: Array = by_agent("u", nan)
    locked_for: Numbers = by_agent("u", 0)  # ticks of the dwell, with this one
    debt: Array = by_agent("u", 0.0)
    clock: int = 0


class Served(NamedTuple):
    """The devices behind one gateway, as it last told of them."""

    agents: int
    position: Position


@dataclass(eq=False)
class LimitState(Part):
    steering: Steering = field(default_factory=Steering)
    band: BandState = field(default_factory=BandState)
    switches: SwitchState = field(default_factory=SwitchState)
    was_driven: Mask = by_agent(None, False)
    own: Array = by_agent("u", 0.0)  # what each device would take under the starting gain
    shortfall: float = 0.0  # of the reported inputs' part of the total, on those that were sent
    load: float = 0.0
    load_step: float = 0.0
    is_bound: bool = False  # a limit on the total has changed the last answer
    gateways: dict[int, Served] = field(default_factory=dict)  # by their first agents


@dataclass(eq=False)
class KernelState(Part):
    clock: int = -1  # the run's own count of ticks, which goes on when the plant's begins again
    tick: int | None = None  # the plant's, at that moment
    idle: float = 0.0  # seconds since then, for a run that carries on
    is_unbroken: bool = False  # the plant's next tick follows from that one
    revision: int = 0  # rises with each tick and each order, so that the newer of two saved states can be told

    # What has been asked for
    setpoints: Array | None = None  # each agent's, if any has moved
    wire_setpoints: Array | None = None  # the last that each device sent; NaN where it has sent none
    last_setpoints: Array | None = None  # those of the last tick
    plan: FleetPlan = field(default_factory=FleetPlan)

    envelope: EnvelopeState = field(default_factory=EnvelopeState)
    readings: ReadingState = field(default_factory=ReadingState)
    disturbances: DisturbanceState = field(default_factory=DisturbanceState)
    health: HealthState = field(default_factory=HealthState)
    inputs: InputState = field(default_factory=InputState)
    law: LawState = field(default_factory=LawState)
    backstop: BackstopState = field(default_factory=BackstopState)
    limits: LimitState = field(default_factory=LimitState)

    def fit(self, setup: Setup) -> None:
        """Give every agent its rows. Behind gateways the controller has none, since each gateway has its own."""
        registers = setup.registers
        widths = {"x": registers.n, "u": registers.m, "d": registers.disturbances, "xud": registers.signals}
        widths |= {"registers": registers.width, "slow registers": registers.width * bool(registers.held)}
        self.make_room(setup.agents, widths)

    def advance(self, tick: int, seconds: float, period: float) -> None:
        """To this tick, `seconds` after the last. Where the plant's count says nothing, the time does.

        `period` is 0 in lockstep.
        """
        if self.tick is not None and tick > self.tick:
            self.clock += tick - self.tick
        else:
            self.clock += max(round((self.idle + seconds) / period), 1) if period and self.tick is not None else 1
        self.tick, self.idle, self.is_unbroken = tick, 0.0, True
        self.revision += 1
