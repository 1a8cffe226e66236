"""What passes between the loop and the learner."""

from dataclasses import dataclass, field
from enum import StrEnum, auto

from mflqr.learning import pooled
from mflqr.learning.audit import History
from mflqr.learning.batch import Transition
from mflqr.learning.estimate import Estimate
from mflqr.learning.incumbent import Incumbent
from mflqr.learning.lagged import Lagged
from mflqr.learning.noise import NoiseSums
from mflqr.learning.paper import Moments
from mflqr.safety.baseline import Baseline
from mflqr.safety.evidence import Accuracy, Figure
from mflqr.safety.gate import Ruling
from mflqr.safety.noise_check import NoiseFinding
from mflqr.setup import Setup
from mflqr.theory.model import Array


class Task(StrEnum):
    FOLD = auto()  # only add the samples to the sums
    CHECK = auto()  # judge the gain in use, and propose another if it does not hold
    EPISODE = auto()
    FALLBACK = auto()


@dataclass(frozen=True, eq=False)
class Knowledge:
    pool: pooled.Pool | None = None
    estimate: Estimate | None = None
    moments: Moments | None = None  # this episode's S and W, for the paper's method
    noise: NoiseFinding | None = None
    incumbent: Incumbent | None = None  # in shadow mode
    history: History | None = None
    lagged: Lagged | None = None  # the model of a plant that failed the audit
    uncorrected: bool = False  # it failed, and has no such model
    noise_sums: NoiseSums | None = None  # with the samples that are still loose
    folded_noise: NoiseSums | None = None  # and without them
    late: int = 0  # ticks by which late inputs were late, most often
    late_share: float = 0.0


@dataclass(frozen=True, eq=False)
class Job:
    number: int
    task: Task
    setup: Setup
    agents: int  # present now
    knowledge: Knowledge
    transitions: list[Transition]
    K: Array  # the gain in use
    earlier: tuple[Array, ...] = ()  # gains to fall back on


@dataclass(frozen=True, eq=False)
class OtherController:
    """The one that a shadow run watches, in the plant's units."""

    K: Array
    errors: Array  # (2, m, n), at 95%
    dither: Array  # (m,): the RMS of what its gain does not explain


@dataclass(frozen=True, eq=False)
class Evidence:
    """The figures for a candidate, and (`_before`) for the gain in use."""

    ticks: int
    agents: int
    radius_before: Figure
    cost_before: Figure
    misfit: str  # how the plant differs from the assumed model, if it does
    other: OtherController | None  # in shadow mode, its gain is the one in use
    radius: Figure | None = None
    cost: Figure | None = None
    saving: Figure | None = None
    saving_on_start: Figure | None = None
    accuracy: Accuracy | None = None
    uncertainty: float | None = None  # which probes follow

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
    baseline: Baseline | None = None  # for the gain to use from now on, if that is certified
    notes: tuple[str, ...] = field(default=())
    abandoned: str | None = None  # why the job could not be done
