"""What passes between the loop and the learner."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from math import inf

from mflqr.design.figures import Accuracy, LoopFigures
from mflqr.design.pricing import Prices
from mflqr.episode.baseline import Certificate
from mflqr.episode.noise_check import NoiseFinding
from mflqr.identify.fitted import Fitted
from mflqr.identify.grouping import Finding
from mflqr.identify.likeness import Responses
from mflqr.identify.paper import Moments
from mflqr.identify.record import Record
from mflqr.identify.transition import Transition
from mflqr.settings.setup import Setup
from mflqr.supervision.life import Plan
from mflqr.supervision.verdicts import Ruling
from mflqr.theory.classes import Classes
from mflqr.theory.figure import Figure
from mflqr.theory.model import Array

OFTEN_LATE, ALWAYS_LATE = 0.2, 0.95  # shares of inputs, between which a gain must hold both late and on time


class Task(StrEnum):
    FOLD = auto()  # only add the ticks to the record
    CHECK = auto()  # judge the gain in use, and propose another if it does not hold
    EPISODE = auto()
    PROBES = auto()  # price them


@dataclass(frozen=True, eq=False)
class Knowledge:
    record: Record | None = None
    model: Fitted | None = None  # from the latest look at it
    moments: Moments | None = None  # this episode's S and W, for the paper's method
    noise: NoiseFinding | None = None
    late: int = 0  # ticks by which late inputs were late, most often
    late_share: float = 0.0
    responses: Responses | None = None  # of each agent to its probes

    @property
    def delay(self) -> int:
        """The ticks by which most inputs act later than is declared, as the devices report it."""
        return self.late * (self.late_share > 0.5)

    def lateness(self, doubts_rows: bool) -> tuple[int, ...]:
        """Each timing of the inputs that a law must bear, the likeliest first. A log's inputs may be a row off."""
        if doubts_rows:
            return 0, 0, 1, 0, 0, -1
        return (self.delay, self.late - self.delay) if OFTEN_LATE < self.late_share < ALWAYS_LATE else (self.delay,)


@dataclass(frozen=True, eq=False)
class Job:
    number: int
    task: Task
    setup: Setup
    classes: Classes
    sizes: tuple[int, ...]  # how many agents of each class are in the means now
    knowledge: Knowledge
    transitions: list[Transition]
    K: Array  # the gain in use
    odd: tuple[int, ...] = ()  # agents that are known to be unlike the rest
    compared: Array | None = None  # the last gain that was compared with another; None is the start
    failed_trials: int = 0  # since a gain was last surely better
    growing: bool = False  # the plant has shown that the gain in use may not hold it
    wants_ruling: bool = True  # a log gets only one, at its end
    is_probing: bool = False  # more probes are to come
    start_holds: bool = True  # the start has not been seen to lose the plant

    @property
    def agents(self) -> int:
        return sum(self.sizes)

    @property
    def start(self) -> Array:
        return self.classes.spread(self.setup.start, self.setup.start)


@dataclass(frozen=True, eq=False)
class OtherController:
    """The one that a shadow run watches, in the plant's units."""

    K: Array
    errors: Array  # (2, m, n), at 95%
    dither: Array  # (m,): the RMS of what its gain does not explain


@dataclass(frozen=True)
class Driver:
    """What drove the plant in a shadow run."""

    kind: str
    text: str
    compared: str  # what the saving is against


@dataclass(frozen=True, eq=False)
class Evidence:
    """The figures for a candidate, and (`_before`) for the gain in use."""

    ticks: int
    agents: int
    radius_before: Figure
    cost_before: Figure
    misfit: str  # how the plant differs from the assumed model, if it does
    other: OtherController | None  # in shadow mode, its gain is the one in use
    driver: Driver | None = None
    radius: Figure | None = None
    cost: Figure | None = None
    saving: Figure | None = None
    saving_on_start: Figure | None = None
    saving_with_history: float | None = None  # what the full law would save on the best one that is allowed
    margins: dict[str, LoopFigures] | None = None  # by loop
    margins_of_start: dict[str, LoopFigures] | None = None
    accuracy: Accuracy | None = None
    uncertainty: float | None = None  # which probes of a given size follow
    prospect: float = inf  # the share of the cost that ample data would save on the gain that is to drive next
    time_constant: float | None = None  # of the plant, in ticks
    dead_time: int | None = None  # ticks to an input's first effect, if that is later than was declared

    @property
    def shows_instability(self) -> bool:
        return self.radius_before.value - self.radius_before.error > 1


@dataclass(frozen=True, eq=False)
class Outcome:
    job: int
    task: Task
    knowledge: Knowledge
    ruling: Ruling | None = None  # its gain is in the plant's units
    evidence: Evidence | None = None
    baseline: Certificate | None = None  # for the gain to use from now on, if that is certified
    notes: tuple[str, ...] = field(default=())
    abandoned: str | None = None  # why the job could not be done
    plan: Plan | None = None  # for the trial of a candidate that has passed
    lacks_margins: bool = False  # the gain in use does, and a law that has them would lose a trial against it
    likeness: Finding | None = None
    prices: Prices | None = None  # of probes under the gain in use
    next_prices: Prices | None = None  # and under the candidate that has passed
    classes: Classes | None = None  # if there are more than the job had. Its gains are then for these
