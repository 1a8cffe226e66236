"""What follows from the learner's ruling. In each table, the first rule that holds decides.

`gains` then makes the change, and lists every way in which a gain comes and goes.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, TypeVar

from mflqr.episode.jobs import Evidence

TELLING_TICKS = 100  # with fewer, a slow load cannot be told from an unstable plant
SURE = 3.0  # error bars by which the radius must then be past 1


class Facts(NamedTuple):
    is_rescue: bool = False  # the candidate replaces a gain that is believed unstable
    trial_must_wait: bool = False  # after trials that have failed
    trial_is_running: bool = False
    needs_approval: bool = False
    has_new_certificate: bool = False  # for the gain in use
    has_old_certificate: bool = False
    noise_is_contradicted: bool = False
    is_believed_unstable: bool = False  # the gain in use
    lacks_margins: bool = False  # it does, and a law that has them costs more


class Candidate(Enum):
    """What becomes of one that has passed the gate."""

    POSTPONED = auto()
    ENDS_THE_TRIAL = auto()
    WAITS_FOR_APPROVAL = auto()
    GOES_ON_TRIAL = auto()


class InUse(Enum):
    """What becomes of the gain in use, if no candidate takes its place."""

    CERTIFIED = auto()
    ALARM_FOR_THE_NOISE = auto()
    ALARM_FOR_THE_RADIUS = auto()
    LEFT_FOR_A_FALLBACK = auto()
    LEFT_FOR_THE_START = auto()
    STAYS = auto()


def failed_trials_postpone_all_but_a_rescue(facts: Facts) -> bool:
    return facts.trial_must_wait and not facts.is_rescue


def a_candidate_during_a_trial_ends_it(facts: Facts) -> bool:
    """During a trial, the learner proposes a gain only if the one on trial no longer holds."""
    return facts.trial_is_running


def an_operator_must_approve(facts: Facts) -> bool:
    return facts.needs_approval


def a_gain_without_its_margins_is_left(facts: Facts) -> bool:
    """A law that has them is then tried against the start. An operator who approves each gain must order that."""
    return facts.lacks_margins and not (facts.needs_approval or facts.is_believed_unstable)


def the_data_certify_the_gain_in_use(facts: Facts) -> bool:
    return facts.has_new_certificate


def more_noise_than_declared_voids_a_certificate(facts: Facts) -> bool:
    return facts.has_old_certificate and facts.noise_is_contradicted


def an_unstable_estimate_voids_a_certificate(facts: Facts) -> bool:
    return facts.has_old_certificate and facts.is_believed_unstable


def an_unstable_gain_with_no_certificate_is_left(facts: Facts) -> bool:
    return facts.is_believed_unstable


T = TypeVar("T")
Table = tuple[tuple[Callable[[Facts], bool], T], ...]

FOR_A_CANDIDATE: Table[Candidate] = (
    (failed_trials_postpone_all_but_a_rescue, Candidate.POSTPONED),
    (a_candidate_during_a_trial_ends_it, Candidate.ENDS_THE_TRIAL),
    (an_operator_must_approve, Candidate.WAITS_FOR_APPROVAL),
)
FOR_THE_GAIN_IN_USE: Table[InUse] = (
    (a_gain_without_its_margins_is_left, InUse.LEFT_FOR_THE_START),
    (the_data_certify_the_gain_in_use, InUse.CERTIFIED),
    (more_noise_than_declared_voids_a_certificate, InUse.ALARM_FOR_THE_NOISE),
    (an_unstable_estimate_voids_a_certificate, InUse.ALARM_FOR_THE_RADIUS),
    (an_unstable_gain_with_no_certificate_is_left, InUse.LEFT_FOR_A_FALLBACK),
)


def for_the_candidate(facts: Facts) -> Candidate:
    return next((then for holds, then in FOR_A_CANDIDATE if holds(facts)), Candidate.GOES_ON_TRIAL)


def for_the_gain_in_use(facts: Facts) -> InUse:
    return next((then for holds, then in FOR_THE_GAIN_IN_USE if holds(facts)), InUse.STAYS)


def the_estimate_shows_instability(evidence: Evidence, is_an_early_look: bool, is_growing: bool) -> bool:
    """An early look, on few ticks, needs the plant's own growth or a radius that is surely past 1."""
    radius = evidence.radius_before
    if is_an_early_look and evidence.ticks < TELLING_TICKS:
        return radius.value >= 1 and (is_growing or radius.value - SURE * radius.error > 1)
    return radius.value >= 1
