"""What is due on a tick on which the learner is free. The first rule of `RULES` that holds decides."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from mflqr.learning.settings import Learning
from mflqr.supervision.modes import Mode

# Relearning may take as long as three episodes. Short episodes get the 200 ticks of a default one.
RECOVERY_EPISODES = 3
LEAST_RECOVERY_TICKS = 200
FLEET_CHANGE = 0.02  # of N, on which the radius depends: one agent in fifty


class Duty(Enum):
    LEAVE_THE_FALLBACK = auto()
    END_RELEARNING = auto()
    JUDGE_THE_EPISODE = auto()
    CHECK_THE_GAIN = auto()
    CHECK_THE_GROWTH = auto()
    CHECK_THE_NEW_DATA = auto()
    FOLD_THE_SAMPLES = auto()
    MEASURE_THE_PROBES = auto()


class Situation(NamedTuple):
    learning: Learning
    mode: Mode
    ticks_in_mode: int
    ticks_gathered: int  # for this episode, or since the last check while it relearns
    episode_is_over: bool
    is_watched: bool  # the gain in use has a certificate
    alarm_is_near: bool
    state_has_grown: bool
    is_inherited: bool  # the gain in use has yet to be checked on the data
    fleet_change: float  # the relative change of N since the gain was last judged
    samples_are_full: bool
    probes_are_unmeasured: bool


def recovery_ticks(learning: Learning) -> int:
    return max(RECOVERY_EPISODES * learning.episode_ticks, LEAST_RECOVERY_TICKS)


def the_fallback_has_had_its_window(now: Situation) -> bool:
    return now.mode is Mode.FALLBACK and now.ticks_in_mode >= now.learning.window


def the_fallback_is_still_settling(now: Situation) -> bool:
    return now.mode is Mode.FALLBACK


def relearning_is_out_of_time(now: Situation) -> bool:
    return now.mode is Mode.RELEARNING and now.ticks_in_mode >= recovery_ticks(now.learning)


def the_episode_is_over_and_calm(now: Situation) -> bool:
    """Data from just before an alarm would be stale, so it waits for calm, but for one window at most."""
    has_waited = now.ticks_gathered - now.learning.episode_ticks >= now.learning.window
    return now.episode_is_over and (has_waited or not now.alarm_is_near)


def the_gain_is_inherited(now: Situation) -> bool:
    return now.is_inherited


def the_fleet_has_changed_size(now: Situation) -> bool:
    return now.is_watched and now.fleet_change > FLEET_CHANGE


def an_uncertified_gain_lets_the_state_grow(now: Situation) -> bool:
    return now.mode.learns and not now.is_watched and now.state_has_grown


def relearning_has_a_quarter_more_data(now: Situation) -> bool:
    return now.mode is Mode.RELEARNING and now.ticks_gathered >= max(now.learning.window, now.ticks_in_mode // 4)


def the_samples_fill_a_job(now: Situation) -> bool:
    return now.samples_are_full


def the_probes_effect_is_unmeasured(now: Situation) -> bool:
    return now.probes_are_unmeasured


RULES: tuple[tuple[Callable[[Situation], bool], Duty | None], ...] = (
    (the_fallback_has_had_its_window, Duty.LEAVE_THE_FALLBACK),
    (the_fallback_is_still_settling, None),
    (relearning_is_out_of_time, Duty.END_RELEARNING),
    (the_episode_is_over_and_calm, Duty.JUDGE_THE_EPISODE),
    (the_gain_is_inherited, Duty.CHECK_THE_GAIN),
    (the_fleet_has_changed_size, Duty.CHECK_THE_GAIN),
    (an_uncertified_gain_lets_the_state_grow, Duty.CHECK_THE_GROWTH),
    (relearning_has_a_quarter_more_data, Duty.CHECK_THE_NEW_DATA),
    (the_samples_fill_a_job, Duty.FOLD_THE_SAMPLES),
    (the_probes_effect_is_unmeasured, Duty.MEASURE_THE_PROBES),
)


def due(now: Situation) -> Duty | None:
    for holds, duty in RULES:
        if holds(now):
            return duty
    return None
