"""What passes between the loop and the learner."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from math import inf

from mflqr.learning import pooled
from mflqr.learning.audit import History
from mflqr.learning.batch import Transition
from mflqr.learning.estimate import Estimate
from mflqr.learning.incumbent import Incumbent
from mflqr.learning.lagged import Lagged
from mflqr.learning.likeness import Finding, Responses
from mflqr.learning.noise import NoiseSums
from mflqr.learning.paper import Moments
from mflqr.learning.probe_effect import ProbeEffect
from mflqr.safety.baseline import Baseline
from mflqr.safety.evidence import Accuracy, Figure
from mflqr.safety.gate import Ruling
from mflqr.safety.noise_check import NoiseFinding
from mflqr.safety.probation import Plan
from mflqr.setup import Setup
from mflqr.theory.model import Array


class Task(StrEnum):
    FOLD = auto()  # only add the samples to the sums
    CHECK = auto()  # judge the gain in use, and propose another if it does not hold
    EPISODE = auto()
    FALLBACK = auto()
    PROBES = auto()  # measure their effect on the cost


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
    responses: Responses | None = None  # of each agent to its probes


@dataclass(frozen=True, eq=False)
class Job:
    number: int
    task: Task
    setup: Setup
    agents: int  # in the mean now
    knowledge: Knowledge
    transitions: list[Transition]
    K: Array  # the gain in use
    refuges: tuple[Ruling, ...] = ()  # gains to fall back on, the most trusted first
    odd: tuple[int, ...] = ()  # agents that are known to be unlike the rest
    compared: Array | None = None  # the last gain that was compared with another; None is the start
    reach: float = inf  # how far a candidate may be from the gain in use
    growing: bool = False  # the plant has shown that the gain in use may not hold it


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
    uncertainty: float | None = None  # which probes of a given size follow
    prospect: float = inf  # the most that the best gain may yet save, as a share of the cost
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
    baseline: Baseline | None = None  # for the gain to use from now on, if that is certified
    notes: tuple[str, ...] = field(default=())
    abandoned: str | None = None  # why the job could not be done
    plan: Plan | None = None  # for the trial of a candidate that has passed
    refuge: Ruling | None = None  # from a gain in use that is unstable
    likeness: Finding | None = None
    effect: ProbeEffect | None = None
