"""Each named rule of the supervisor, by its name: a case in which it decides, and a near one in which it does not."""

import pytest

from mflqr.learning.settings import Learning
from mflqr.loop.supervision import consequences, duties
from mflqr.loop.supervision.consequences import Facts
from mflqr.loop.supervision.duties import Duty, Situation
from mflqr.supervision.modes import Mode

QUIET = Situation(Learning(), Mode.LEARNING, 50, 0, False, True, False, False, False, 0.0, False, False)
FALLBACK, RELEARNING = {"mode": Mode.FALLBACK}, {"mode": Mode.RELEARNING}
DUTIES = {
    "the_fallback_has_had_its_window": (
        FALLBACK | {"ticks_in_mode": 10},
        {"ticks_in_mode": 9},
        Duty.LEAVE_THE_FALLBACK,
    ),
    "the_fallback_is_still_settling": (
        FALLBACK | {"ticks_in_mode": 9, "is_inherited": True},
        {"mode": Mode.HOLDING},
        None,
    ),
    "relearning_is_out_of_time": (RELEARNING | {"ticks_in_mode": 600}, {"ticks_in_mode": 599}, Duty.END_RELEARNING),
    "the_episode_is_over_and_calm": (
        {"episode_is_over": True, "alarm_is_near": True, "ticks_gathered": 210},
        {"ticks_gathered": 209},
        Duty.JUDGE_THE_EPISODE,
    ),
    "the_gain_is_inherited": ({"is_inherited": True}, {"is_inherited": False}, Duty.CHECK_THE_GAIN),
    "the_fleet_has_changed_size": ({"fleet_change": 1 / 30}, {"is_watched": False}, Duty.CHECK_THE_GAIN),
    "an_uncertified_gain_lets_the_state_grow": (
        {"is_watched": False, "state_has_grown": True},
        {"mode": Mode.HOLDING},
        Duty.CHECK_THE_GROWTH,
    ),
    "relearning_has_a_quarter_more_data": (
        RELEARNING | {"ticks_gathered": 12},
        {"ticks_gathered": 11},
        Duty.CHECK_THE_NEW_DATA,
    ),
    "the_samples_fill_a_job": ({"samples_are_full": True}, {"episode_is_over": True}, Duty.FOLD_THE_SAMPLES),
    "the_probes_effect_is_unmeasured": (
        {"probes_are_unmeasured": True},
        {"samples_are_full": True},
        Duty.MEASURE_THE_PROBES,
    ),
}
# The facts that hold, one whose opposite changes the answer, and the answer.
CONSEQUENCES = {
    "failed_trials_postpone_all_but_a_rescue": ("trial_must_wait", "is_rescue", "POSTPONED"),
    "a_candidate_during_a_trial_ends_it": ("trial_is_running needs_approval", "trial_must_wait", "ENDS_THE_TRIAL"),
    "an_operator_must_approve": ("needs_approval is_rescue", "trial_is_running", "WAITS_FOR_APPROVAL"),
    "a_gain_without_its_margins_is_left": ("lacks_margins has_new_certificate", "needs_approval", "LEFT_FOR_THE_START"),
    "the_data_certify_the_gain_in_use": ("has_new_certificate has_old_certificate", "has_new_certificate", "CERTIFIED"),
    "more_noise_than_declared_voids_a_certificate": (
        "has_old_certificate noise_is_contradicted",
        "has_old_certificate",
        "ALARM_FOR_THE_NOISE",
    ),
    "an_unstable_estimate_voids_a_certificate": (
        "has_old_certificate is_believed_unstable",
        "has_old_certificate",
        "ALARM_FOR_THE_RADIUS",
    ),
    "an_unstable_gain_with_no_certificate_is_left": (
        "is_believed_unstable",
        "is_believed_unstable",
        "LEFT_FOR_A_FALLBACK",
    ),
}


@pytest.mark.parametrize("name", [rule.__name__ for rule, _ in duties.RULES])
def test_a_duty(name):
    case, change, duty = DUTIES[name]
    assert duties.due(QUIET._replace(**case)) is duty
    assert duties.due(QUIET._replace(**case | change)) is not duty


@pytest.mark.parametrize(
    ("decide", "name"),
    [(consequences.for_the_candidate, rule.__name__) for rule, _ in consequences.FOR_A_CANDIDATE]
    + [(consequences.for_the_gain_in_use, rule.__name__) for rule, _ in consequences.FOR_THE_GAIN_IN_USE],
)
def test_a_consequence(decide, name):
    holding, turned, expected = CONSEQUENCES[name]
    facts = dict.fromkeys(holding.split(), True)
    assert decide(Facts(**facts)).name == expected
    assert decide(Facts(**facts | {turned: turned not in facts})).name != expected
