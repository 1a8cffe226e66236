"""The total, the dwell and the order of the limits. None of it needs a model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import mflqr
from kit import plants
from mflqr.kernel.total import shifted

HEATERS = {
    "fleet": {"agents": 12, "inputs": ["power"], "disturbances": ["load"], "input_setpoints": 1},
    "cost": {"Q": 1, "R": 0.1},
    "start": {"F": -0.5},
    "learning": {"episodes": 0},
    "safety": {"input_min": 0, "input_max": 3},
    "limits": {"total": {"power": 1, "load": 1}},
}
COLD, LOADS = -np.linspace(1, 3, 12)[:, None], np.full((12, 1), 0.5)


def heaters(**changes):
    return mflqr.Controller(mflqr.define(**plants.merged(HEATERS, **changes)))


def driven(controller, ticks, noise=0.05):
    """Rooms that need a power of 1.5. Returns the inputs."""
    x, rng, inputs = np.zeros((12, 1)), np.random.default_rng(0), []
    for _ in range(ticks):
        inputs.append(controller.step(x, d=LOADS))
        x = 0.95 * x + 0.1 * (inputs[-1] - 1.5) + noise * rng.normal(size=x.shape)
    return np.array(inputs)[..., 0]


@given(st.integers(0, 10**6), st.floats(-40, 40))
def test_the_shift_is_the_one_that_bisection_finds(seed, target):
    rng = np.random.default_rng(seed)
    wishes, weights = rng.normal(0, 3, (2, 7, 2)) * (rng.random((2, 7, 2)) < 0.8)
    steps, low = np.sign(weights) * rng.uniform(0.5, 1, (7, 2)), np.where(rng.random((7, 2)) < 0.1, -np.inf, -1.0)
    high = rng.choice([-1.0, 0.5, 2.0], (7, 2))

    def inputs(shift):
        return np.clip(wishes + shift * steps, low, high)

    reachable = np.clip(target, *(np.vdot(weights, inputs(shift)) for shift in (-1e9, 1e9)))
    shift = brentq(lambda shift: np.vdot(weights, inputs(shift)) - reachable, -1e9, 1e9, xtol=1e-13, maxiter=500)
    np.testing.assert_allclose(shifted(target, wishes, weights, steps, (low, high)), inputs(shift), atol=1e-6)


def test_a_cap_holds_on_the_first_tick_by_one_shift_of_all():
    u = heaters(limits={"total_max": 20}).step(COLD, d=LOADS)
    assert u.sum() + 6 == pytest.approx(20)
    assert np.ptp(u - (1 - 0.5 * COLD)) == pytest.approx(0, abs=1e-12)


def test_the_total_is_in_physical_values_under_ratings_and_a_weight_below_zero():
    ratings = np.arange(1.0, 13)
    fleet, limits = {"ratings": ratings, "rated": ["power", "load"]}, {"total": {"power": -2, "load": 1}}
    controller = heaters(fleet=fleet, safety=None, limits=limits | {"total_min": 7, "total_max": 7})
    assert 6 - 2 * controller.step(COLD, d=LOADS).sum() == pytest.approx(7)


@pytest.mark.slow
def test_a_dispatch_is_met_on_every_tick_under_probes_and_trials():
    controller, dispatch = heaters(learning={"episodes": None}), 24 + 4 * np.sin(np.arange(800) / 9)
    controller.plan(total_min=dispatch, total_max=dispatch)
    np.testing.assert_allclose(driven(controller, 800).sum(axis=1) + 6, dispatch)
    assert "proven" in [line["verdict"] for line in controller.journal]


def test_a_silent_device_is_counted_at_what_it_last_drew_and_then_at_what_it_may_draw_alone():
    controller, x = heaters(limits={"total_max": 20}), COLD.copy()
    held = controller.step(x, d=LOADS)[11, 0]
    x[11] = np.nan
    others = [controller.step(x, d=LOADS)[:11].sum() for _ in range(15)]
    assert others[0] + held + 6 == pytest.approx(20)
    assert others[-1] + (1 - 0.5 * COLD[:11].mean()) + 6 == pytest.approx(20)


def test_the_others_make_up_for_a_device_that_does_not_obey():
    controller, u = heaters(limits={"total_min": 24, "total_max": 24}), None
    for _ in range(30):
        u = controller.step(COLD, u=u, d=LOADS) * (np.arange(12) > 0)[:, None]
    assert u.sum() + 6 == pytest.approx(24, abs=1e-3)


def test_a_cap_that_cannot_be_met_is_reported_with_its_shortfall_and_never_latches():
    controller = heaters(learning={"episodes": None})
    controller.plan(total_max=[np.inf] * 150 + [4.0] * 200)
    inputs = driven(controller, 400, noise=1e-4)
    assert not inputs[150:350].any()
    assert [note for note in controller.notes if "shortfall" in note or "fallback" in note] == [
        "tick 150: the total cannot be met, and is as near as the inputs allow, with a shortfall of 2",
        "the total is met again. It was missed on 200 ticks, with a shortfall of up to 2",
    ]


def test_inputs_with_a_rate_set_out_in_time_for_a_cap():
    controller = heaters(safety={"input_rate": 0.05})
    controller.plan(total_max=[np.inf] * 100 + [12.0] * 20)
    inputs = driven(controller, 120)
    assert inputs[100:].sum(axis=1).max() + 6 <= 12 + 1e-9
    assert np.abs(np.diff(inputs, axis=0)).max() <= 0.05 + 1e-12


def test_a_cap_is_for_the_tick_in_which_the_input_acts():
    controller = heaters(fleet={"delay": 2})
    controller.plan(total_max=[np.inf] * 5 + [8.0])
    assert np.flatnonzero(driven(controller, 8).sum(axis=1) + 6 < 8.001).tolist() == [3]


def test_a_wrong_forecast_does_not_break_a_cap():
    controller, x = heaters(limits={"total_max": 20}), COLD
    loads = 0.5 + 0.3 * np.sin(np.arange(300) / 3)
    controller.plan(d=np.where(np.arange(300) < 200, loads, -5.0))
    totals = np.array([controller.step(x, d=[load]).sum() for load in loads]) + 12 * loads
    assert totals.max() <= 20 + 1e-9
    assert (totals[100:198] + 12 * np.diff(loads)[100:198]).max() <= 20 + 1e-6  # while it is right, it is used


@pytest.mark.parametrize("levels", [[0, 2.2], [0, 1.1, 3]])
def test_devices_that_switch_keep_their_levels_their_dwell_and_a_cap_that_comes_suddenly(levels):
    controller, caps = heaters(fleet={"levels": levels, "dwell": 4}), np.tile([np.inf] * 17 + [11.0] * 8, 8)
    controller.plan(total_max=caps)
    inputs = driven(controller, 200)
    assert set(inputs.ravel()) == set(levels)
    assert min(np.diff(np.flatnonzero(np.diff(each))).min() for each in inputs.T) >= 4
    assert (inputs.sum(axis=1) + 6 <= caps).all()


def test_devices_that_switch_follow_a_dispatch_and_share_the_duty_under_no_gain_at_all():
    controller = heaters(fleet={"levels": [0, 2], "dwell": 3}, start={"F": 0})
    controller.plan(total_min=14.3, total_max=14.3)
    inputs = driven(controller, 300)
    assert np.abs(inputs.sum(axis=1) + 6 - 14.3).max() <= 1
    assert np.ptp(inputs.mean(axis=0)) < 0.05


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"limits": {"total": {"watts": 1}}}, "limits.total names 'watts', and the signals are x1, power, load"),
        ({"limits": {"total": {"load": 1}}}, "needs a weight on an input"),
        ({"limits": {"total": None, "total_max": 1}}, "limits.total_max needs limits.total"),
        ({"limits": {"total_min": 2, "total_max": 1}}, "must not lie above"),
        ({"limits": {"state_min": 2, "state_max": 1}}, "limits.state_min must lie below limits.state_max"),
        ({"fleet": {"dwell": 3}}, "fleet.levels, which is missing"),
        ({"fleet": {"levels": [1]}}, "a list of 2 to 32"),
        ({"fleet": {"levels": [0, 4]}}, "must lie within safety.input_min"),
    ],
)
def test_limits_that_cannot_be_read_are_refused(changes, words):
    with pytest.raises(mflqr.ProblemError, match=words):
        heaters(**changes)
