"""What the advisers tell supervision. It checks each finding, since an adviser may be late or wrong."""

from typing import Any, NamedTuple

from mflqr.kernel.findings import KernelFinding
from mflqr.kernel.policy import ProbePlan
from mflqr.supervision.life import Measurement, Plan
from mflqr.supervision.modes import Trigger
from mflqr.supervision.verdicts import Ruling
from mflqr.theory.classes import Classes
from mflqr.theory.model import Array


class Ruled(NamedTuple):
    """The gate's ruling on a candidate."""

    ruling: Ruling
    figures: dict[str, Any]
    episode: int | None  # None between episodes
    basis: int  # the gain that it is to replace
    plan: Plan | None = None  # for its trial, if it has passed
    before: Array | None = None  # in shadow mode, the other controller's gain


class Unstable(NamedTuple):
    gain: int


class LacksMargins(NamedTuple):
    """A law that has them would lose a trial against this gain."""

    gain: int


class Alarm(NamedTuple):
    """The plant no longer behaves as its model says."""

    reason: str
    spares_the_start: bool = False  # the data had shown it to be unstable, so the alarm is no reason to go back to it
    is_sure: bool = False  # otherwise a disturbance that sets in smoothly could look the same


class Progress(NamedTuple):
    """A stage of learning is over."""

    trigger: Trigger
    reason: str


class Probes(NamedTuple):
    plan: ProbePlan | None


class Lateness(NamedTuple):
    """Whether most devices report an older command than the newest."""

    is_so: bool


class Turn(NamedTuple):
    """Which gain is to drive next, in the trial of `tried`."""

    tried: int
    gain: int


class Passed(NamedTuple):
    gain: int
    evidence: Measurement
    reason: str
    was_compared: bool  # closely enough for later refinements to rest on
    is_surely_better: bool


class Failed(NamedTuple):
    gain: int
    reason: str


class Regrouped(NamedTuple):
    """A change in which agents are set aside for how they behave, or in their classes."""

    odd: tuple[int, ...]
    classes: Classes
    verdict: str
    text: str


class Journalled(NamedTuple):
    """The oldest entry that was still to be written is on disk, or could not be put there."""

    written: bool = True


Advice = Ruled | Unstable | LacksMargins | Alarm | Progress | Probes | Lateness | Turn | Passed | Failed | Regrouped
Finding = KernelFinding | Advice | Journalled
