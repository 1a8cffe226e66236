"""What passes between the loop and the learner."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from math import inf

from mflqr.design.figures import LoopFigures
from mflqr.learning.estimate import Estimate
from mflqr.learning.grouping import Finding
from mflqr.learning.incumbent import Incumbent
from mflqr.learning.likeness import Responses
from mflqr.learning.motion import SetpointSums
from mflqr.learning.noise import NoiseSums
from mflqr.learning.paper import Moments
from mflqr.learning.pool import Pool
from mflqr.learning.probe_effect import ProbeEffect
from mflqr.learning.transition import Transition
from mflqr.safety.baseline import Certificate
from mflqr.safety.evidence import Accuracy
from mflqr.safety.noise_check import NoiseFinding
from mflqr.settings.setup import Setup
from mflqr.supervision.life import Plan
from mflqr.supervision.verdicts import Ruling
from mflqr.theory.classes import Classes
from mflqr.theory.figure import Figure
from mflqr.theory.model import Array


class Task(StrEnum):
    FOLD = auto()  # only add the samples to the sums
    CHECK = auto()  # judge the gain in use, and propose another if it does not hold
    EPISODE = auto()
    PROBES = auto()  # measure their effect on the cost


@dataclass(frozen=True, eq=False)
class Knowledge:
    pools: dict[int, Pool] = field(default_factory=dict)  # by class
    estimates: dict[int, Estimate] = field(default_factory=dict)
    moments: Moments | None = None  # this episode's S and W, for the paper's method
    noise: NoiseFinding | None = None
    incumbent: Incumbent | None = None  # in shadow mode
    noise_sums: NoiseSums | None = None  # with the samples that are still loose
    folded_noise: NoiseSums | None = None  # and without them
    late: int = 0  # ticks by which late inputs were late, most often
    late_share: float = 0.0
    responses: Responses | None = None  # of each agent to its probes
    setpoints: SetpointSums | None = None  # None while they are the problem file's
    dead_time: int = 0  # ticks by which the inputs were delayed before they went into the sums

    @property
    def has_memory(self) -> bool:
        """Whether the model needs past samples."""
        return any(estimate.regressors.has_memory for estimate in self.estimates.values())

    @property
    def has_a_load(self) -> bool:
        return any(estimate.coloured.any() for estimate in self.estimates.values())

    def without_the_sums(self) -> "Knowledge":
        """For a plant that is to be learned afresh, with other classes or agents."""
        return Knowledge(responses=self.responses, dead_time=self.dead_time)

    @property
    def delay(self) -> int:
        """The ticks by which most inputs act later than is declared, as the devices report it."""
        return self.late * (self.late_share > 0.5)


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
    earlier: list[Transition] = field(default_factory=list)  # that earlier jobs had, for the dead time
    seeks_dead_time: bool = False

    @property
    def agents(self) -> int:
        return sum(self.sizes)

    @property
    def largest_class(self) -> int:
        return self.sizes.index(max(self.sizes))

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
    time_constant: float | None = None  # of the plant's slowest mode in ticks, if it is stable
    dead_time: int | None = None  # ticks to an input's first effect, if that is later than was declared
    doubts: Array | None = None  # (2,): how much each half of the certificate lacks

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
    effect: ProbeEffect | None = None
    classes: Classes | None = None  # if there are more than the job had. Its gains are then for these
