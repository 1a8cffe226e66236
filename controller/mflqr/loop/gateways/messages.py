"""What a gateway and its controller say to each other on each tick. docs/reference/protocol.md is the reference.

    gateway ── Sums ──▶ controller ── Command ──▶ gateway

A command holds the whole law, so every gateway changes gain on the same tick, and a lost message leaves nothing
behind. Agents are numbered from the gateway's first. Signals are in the law's units unless it says otherwise.
"""

from typing import NamedTuple

import numpy as np

from mflqr.kernel.feedback import Means
from mflqr.kernel.policy import ProbePlan
from mflqr.kernel.state import KernelState
from mflqr.kernel.steering import Position, Steering
from mflqr.theory.model import Array, Mask, Numbers

SHOWN_AGENTS = 1000  # the fleet's first, which the page, the recording and the backstop see one by one
CENSUS_AGENTS = 1024  # that are tested for likeness at a time
NOMINEES = 8  # the dearest of a gateway's other agents, which the backstop sees too


class SampleRows(NamedTuple):
    """The gateway's part of a `Transition`."""

    x: Array
    u: Array
    u_asked: Array
    x_next: Array
    valid: Mask
    probe: Array | None
    d: Array | None
    r: Array | None


class CensusRows(NamedTuple):
    """Its part of a `Census`."""

    x: Array
    u: Array
    x_next: Array
    probe: Array
    usable: Mask
    counted: Mask
    d: Array | None
    r: Array | None


class Step(NamedTuple):
    """From the tick before to this one, for the learner and the watch."""

    sizes: Numbers  # how many agents of each class were counted
    means: Array  # (classes, [x u d])
    blur: Array
    late: float
    age: int
    sample: SampleRows | None  # None if it has none of those agents, or missed the command that named them
    census: CensusRows | None


class Cost(NamedTuple):
    """Of the tick before, without the term for the fleet's mean."""

    tick: int
    agents: int  # that were counted
    cost: float
    level: float
    mean: Array  # of [x − r; u]
    stepped: bool
    input_squares: Array | None
    nominees: Numbers
    costs: Array  # of the shown agents, and then of the nominees
    levels: Array
    counted: Mask
    answer: Array  # the inputs that the shown agents were sent, in the plant's terms


class Shown(NamedTuple):
    """In the plant's terms, as it was sent."""

    x: Array
    fresh: Mask
    u: Array | None
    has_u: Mask
    r: Array | None
    d: Array | None


class Setpoints(NamedTuple):
    in_force: Array
    on_the_wire: Array  # the last that each device has sent; NaN where it has sent none

    def news_to(self, other: "Setpoints", shared: tuple[int, ...]) -> Mask:
        """Where the devices have sent something that the other has not heard of."""
        is_new = ~np.isnan(self.on_the_wire) & (self.on_the_wire != other.on_the_wire)
        is_new[:, shared] = is_new[:, shared].any(axis=0)
        return np.asarray(is_new)

    @classmethod
    def of(cls, state: KernelState, shape: tuple[int, int], rows: slice = slice(None)) -> "Setpoints":
        in_force = np.broadcast_to(0.0, shape) if state.setpoints is None else state.setpoints
        on_the_wire = np.broadcast_to(np.nan, shape) if state.wire_setpoints is None else state.wire_setpoints
        return cls(in_force[rows], on_the_wire[rows])


class Sums(NamedTuple):
    run: str  # that of its devices, so that only their restart counts as one
    tick: int
    first: int
    agents: int
    briefed: int  # the checksum of the brief that it has
    version: int  # of the classes
    restarted: bool  # no state follows from the last
    is_sound: bool  # False if all of its agents are set aside
    sizes: Numbers  # how many agents of each class are counted
    means: Means
    x_mean: Array
    absent: Numbers
    faults: Numbers  # as `Health.faults` gives them
    still_driven: Numbers  # agents that are to be let go, and whose sender cannot do that
    setpoints: Setpoints | None  # if its devices have sent some that the controller has not heard of
    counts: dict[str, int]  # of bad frames and the like, since its last sums
    step: Step | None
    cost: Cost | None
    shown: Shown | None
    squares: Array  # the mean square of each state's error, for the backstop
    median_error: Array | None  # while the envelope is being set
    position: Position | None  # if the fleet has limits


class Brief(NamedTuple):
    """What the controller has decided about single agents. It is sent until the gateway has it."""

    version: int
    parents: Numbers  # of each class, and so as many as there are classes
    sizes: Numbers
    labels: Numbers | None
    odd: Numbers
    released: Numbers
    setpoints: Setpoints | None


class Command(NamedTuple):
    tick: int
    policy: int
    K: Array
    aside: Array
    late: bool
    fade: int
    means: Means
    probes: ProbePlan | None
    sample: Numbers  # the agents whose next step is wanted
    census: Numbers | None  # and the range of those for the census
    briefed: int
    brief: Brief | None
    typical_error: Array | None  # from which the envelope follows, once that is set
    steering: Steering | None = None  # if the fleet has limits
