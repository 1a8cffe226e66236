"""What a gateway and its controller say to each other on each tick. docs/reference/protocol.md is the reference.

    gateway ── Sums ──▶ controller ── Command ──▶ gateway

A command holds the whole law, so every gateway changes gain on the same tick, and a lost message leaves nothing
behind. Agents are numbered from the gateway's first. Signals are in the law's units unless it says otherwise.
"""

from typing import NamedTuple

from mflqr.kernel.feedback import Means
from mflqr.kernel.policy import ProbePlan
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
    setpoints: Array | None  # those that came on the wire; NaN for the rest
    counts: dict[str, int]  # of bad frames and the like, since its last sums
    step: Step | None
    cost: Cost | None
    shown: Shown | None
    squares: Array | None = None  # the mean square of each state's error, for the backstop. The release sent none
    position: Position | None = None  # if the fleet has limits


class Brief(NamedTuple):
    """What the controller has decided about single agents. It is sent until the gateway has it."""

    version: int
    parents: Numbers  # of each class, and so as many as there are classes
    sizes: Numbers
    labels: Numbers | None
    odd: Numbers
    released: Numbers
    setpoints: Array | None


class Command(NamedTuple):
    tick: int
    policy: int
    K: Array
    aside: Array
    late: bool
    means: Means
    probes: ProbePlan | None
    sample: Numbers  # the agents whose next step is wanted
    census: Numbers | None  # and the range of those for the census
    briefed: int
    brief: Brief | None
    steering: Steering | None = None  # if the fleet has limits
