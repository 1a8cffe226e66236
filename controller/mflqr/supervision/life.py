"""A gain's life, and every step in it.

A gain has one number for life: that of the journal's line on which it first appears. So the start is gain 0. Only a
gain that is given, on trial or proven ever drives. A step that the table does not list for a stage cannot be taken.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from mflqr.theory.model import Array
from mflqr.theory.ratio import Ratio

KEPT_GAINS = 8  # the latest, beside the user's own and the accepted one. A rollback finds older ones in the journal
WIDER = 1.5  # evidence from so many times fewer agents says nothing of the third of the fleet that it never met


class Stage(StrEnum):
    GIVEN = "given"  # the user's own: the start, or `safety.fallback`
    DISTRUSTED = "distrusted"  # one of those, which has not held the plant
    CANDIDATE = "candidate"  # certified. Its line is not yet on the disk
    WAITING = "waiting"  # for an operator's approval
    ON_TRIAL = "on trial"
    PROVEN = "proven"
    FAILED = "failed"
    WITHDRAWN = "withdrawn"  # with no verdict on it


class Step(StrEnum):
    HOLD = "hold"  # an operator must approve it
    APPROVE = "approve"
    JOURNAL = "journal"  # its line is on the disk
    PASS = "pass"
    DOUBT = "doubt"  # its evidence may no longer hold
    FAIL = "fail"
    WITHDRAW = "withdraw"
    RECALL = "recall"


LIFE: dict[Stage, dict[Step, Stage]] = {
    Stage.GIVEN: {Step.FAIL: Stage.DISTRUSTED},
    Stage.DISTRUSTED: {Step.RECALL: Stage.GIVEN},
    Stage.CANDIDATE: {Step.HOLD: Stage.WAITING, Step.JOURNAL: Stage.ON_TRIAL, Step.WITHDRAW: Stage.WITHDRAWN},
    Stage.WAITING: {Step.APPROVE: Stage.CANDIDATE, Step.WITHDRAW: Stage.WITHDRAWN},
    Stage.ON_TRIAL: {Step.PASS: Stage.PROVEN, Step.FAIL: Stage.FAILED, Step.WITHDRAW: Stage.WITHDRAWN},
    Stage.PROVEN: {Step.DOUBT: Stage.ON_TRIAL, Step.FAIL: Stage.FAILED},
    Stage.FAILED: {Step.RECALL: Stage.ON_TRIAL},
    Stage.WITHDRAWN: {Step.RECALL: Stage.ON_TRIAL},
}
TRUSTED = (Stage.GIVEN, Stage.PROVEN)  # these may drive with no trial
PENDING = (Stage.CANDIDATE, Stage.WAITING, Stage.ON_TRIAL)  # at most one gain is in any of these


@dataclass(frozen=True)
class Plan:
    """How a gain is to be tried. The defaults are for a gain of which no model is at hand."""

    settling: int = 30  # ticks in which a disturbance dies away under the gain that it is compared with
    own_settling: int = 30  # and under this one
    refines: bool = False  # it is near a gain that was compared, and is predicted to save too little to measure
    rescue: bool = False  # the gain before lets the state grow, and so is nothing to compare with or go back to
    fade: int = 0  # ticks over which the input's step is spread, whenever this gain takes over in its trial


@dataclass(frozen=True)
class Measurement:
    """A gain's own evidence, and what that holds for."""

    ratio: Ratio | None  # its cost over the start's; None if that is not known
    agents: int  # how many it drove; 0 if that was not recorded
    moving: bool = False  # whether the setpoints were


@dataclass(frozen=True, eq=False)
class Gain:
    number: int
    K: Array
    stage: Stage
    line: int  # the journal's line that last put it in use
    reason: str = ""  # where it comes from
    figures: dict[str, Any] = field(default_factory=dict)  # of its certificate, as the journal has them
    plan: Plan = Plan()
    evidence: Measurement | None = None  # None until it has passed a trial
