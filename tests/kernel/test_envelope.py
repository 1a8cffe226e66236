"""A runaway is let go at its envelope, which nothing moves. A plant inside it is left alone."""

from contextlib import nullcontext

import numpy as np
import pytest

import mflqr
from benchmarks import backstop
from kit import plants

ROOMS = {
    "fleet": {"agents": 8},
    "cost": {"Q": 1, "R": 1},
    "start": {"F": -0.2},
    "learning": {"episodes": 0},
}


def controller_for(**changes):
    return mflqr.Controller(mflqr.define(**plants.merged(ROOMS, **changes)))


def calm(controller, ticks=100, noise=0.1, agents=8, states=1):
    rng, x = np.random.default_rng(0), np.zeros((agents, states))
    for _ in range(ticks):
        x = 0.8 * x + controller.step(x) + noise * rng.standard_normal(x.shape)
    return x


def size_when_stopped(controller, x, next_state, ticks=3000):
    """The largest state on the tick on which the controller lets go, or None if it never does."""
    for _ in range(ticks):
        try:
            u = controller.step(x)
        except mflqr.MflqrError:
            return np.abs(x).max()
        x = next_state(x, u)
    return None


@pytest.mark.parametrize(
    ("rate", "swing", "way", "is_declared"),
    [
        (1.02, "slowly swinging", "no learner", False),
        pytest.param(1.1, "swinging", "restarts", True, marks=pytest.mark.slow),
        (1.1, "steady", "a learner", False),
        (1.5, "swinging", "gateways", False),
        pytest.param(1.02, "steady", "restarts", True, marks=pytest.mark.slow),
        pytest.param(1.001, "slowly swinging", "no learner", False, marks=pytest.mark.slow),
        pytest.param(1.005, "swinging", "gateways", True, marks=pytest.mark.slow),
    ],
)
def test_a_runaway_is_let_go_at_its_envelope(rate, swing, way, is_declared):
    """The run itself asserts how far out that is at most."""
    assert backstop.runaway(0, rate, swing, way, is_declared)[0] > 1


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_a_plant_that_the_start_holds_within_its_range_is_left_alone(seed):
    is_stopped, _, _, is_troubled_inside = backstop.held(seed)
    assert (is_stopped, is_troubled_inside) == (False, False)


def test_it_is_stated_once_and_outlives_a_restart_in_the_middle_of_a_runaway(tmp_path):
    controller = controller_for(fleet={"agents": 1, "states": "level", "state_units": "m"})
    x = calm(controller, agents=1)
    (envelope,) = controller.status()["envelope"]
    assert 10 <= envelope["max"] == -envelope["min"] < 300 * 0.125 * 2
    assert f"the envelope is now fixed: level {envelope['min']:.4g} to {envelope['max']:.4g} m" in controller.notes
    x[:] = 0.1
    while x[0, 0] < envelope["max"] / 2:
        controller.step(x := 1.05 * x)
    controller.save(tmp_path)
    again = mflqr.Controller.load(tmp_path)
    sizes = [size_when_stopped(each, x, lambda x, _: 1.05 * x) for each in (controller, again)]
    assert sizes[0] == sizes[1] < envelope["max"] * 1.05**12
    assert again.status()["envelope"] == [envelope]


def test_a_state_with_no_weight_has_one_too():
    controller = controller_for(cost={"Q": np.diag([1, 0])}, start={"F": [[-0.2, 0]]})
    x = calm(controller, states=2)
    rng = np.random.default_rng(1)
    size = size_when_stopped(controller, x, lambda x, u: x * [0.6, 1.05] + 0.1 * rng.standard_normal(x.shape))
    assert size < 20 * controller.status()["envelope"][1]["max"]
    assert controller.mode == "stopped"


@pytest.mark.parametrize("declared", [{"safety": {"state_max": 60}}, {"limits": {"state_min": -60, "state_max": 60}}])
def test_a_plant_at_rest_may_be_moved_smoothly_through_its_declared_range(declared):
    controller = controller_for(**declared)
    calm(controller, noise=1e-9)
    for tick in range(600):
        controller.step(np.linspace(0.9, 1, 8) * 59 * np.sin(tick / 80) ** 3)
    assert (controller.mode, len(controller.journal)) == ("holding", 1)


@pytest.mark.parametrize("agents", [1, 8])
def test_and_it_raises_no_alarm_under_a_gain_that_was_learned_at_rest(agents):
    declared = {"state_min": -10, "state_max": 10}
    controller = controller_for(fleet={"agents": agents}, cost={"R": 0.1}, safety=declared, learning={"episodes": 4})
    rng, x = np.random.default_rng(0), np.zeros((agents, 1))
    for tick in range(1300):
        load = 0.5 * np.sin(max(tick - 1000, 0) / 100) ** 3
        x = 0.9 * x + 0.5 * controller.step(x) + load + 1e-6 * rng.standard_normal(x.shape)
    assert "certified" in [line["verdict"] for line in controller.journal]
    assert controller.status()["counts"]["alarms"] == 0


def test_a_large_step_of_the_setpoint_is_followed_and_its_allowance_fades():
    controller = controller_for(fleet={"agents": 1}, start={"F": -0.05})
    x = calm(controller, noise=1e-3, agents=1)
    controller.order("setpoint", "x1", 1000)
    rng = np.random.default_rng(1)
    for _ in range(2000):
        x = x + controller.step(x) + 1e-3 * rng.standard_normal()
    assert x == pytest.approx(1000, abs=0.1)
    assert 1010 < size_when_stopped(controller, x + 0.1, lambda x, _: 1000 + 1.02 * (x - 1000)) < 1020


def test_a_fleet_that_the_start_does_not_hold_is_given_the_users_fallback_in_time():
    controller = controller_for(safety={"fallback": {"F": -0.8}})
    rng = np.random.default_rng(1)
    x = calm(controller)
    assert size_when_stopped(controller, x, lambda x, u: 1.3 * x + u + 0.1 * rng.standard_normal(x.shape), 300) is None
    assert controller.law["F"] == [[-0.8]]


def test_so_is_one_that_leaves_its_declared_range():
    controller = controller_for(fleet={"agents": 1}, safety={"fallback": {"F": -0.8}, "state_min": -2, "state_max": 2})
    rng = np.random.default_rng(1)
    x = calm(controller, agents=1)
    assert size_when_stopped(controller, x, lambda x, u: 1.3 * x + u + 0.1 * rng.standard_normal(x.shape), 300) is None
    assert controller.law["F"] == [[-0.8]]


OVEN = {
    "fleet": {"agents": 1, "state_setpoints": 100, "input_setpoints": 40},
    "cost": {"Q": 1, "R": 0.05},
    "start": {"Kp": 2, "Ti": 200},
    "link": {"period": 1},
    "safety": {"input_min": 0, "input_max": 100},
}


def oven(**changes):
    return mflqr.Controller(mflqr.define(**plants.merged(OVEN, learning={"episodes": 0}, **changes)))


@pytest.mark.parametrize("lowest", [0, 90])
def test_four_times_as_far_counts_from_the_limit_that_was_passed(lowest):
    controller = oven(safety={"state_min": lowest, "state_max": 110})
    size = size_when_stopped(controller, np.array([100.01]), lambda x, _: 100 + 1.3 * (x - 100))
    assert 140 < size < 100 + 4 * 1.3**2 * 10


def test_a_setpoint_that_jitters_widens_it_by_little():
    controller, rng = controller_for(), np.random.default_rng(1)
    calm(controller, noise=0.01)
    for tick in range(1000):
        x = 1.02 ** max(tick - 600, 0) * (0.1 + 0.001 * rng.standard_normal((8, 1)))
        try:
            controller.step(x, r=0.2 * rng.standard_normal())
        except mflqr.MflqrError:
            break
    assert 10 < x.max() < 16


def test_a_device_that_keeps_coming_nearer_is_driven_however_slow_it_is():
    controller = oven(safety={"state_min": 95, "state_max": 105})
    assert size_when_stopped(controller, np.array([90.0]), lambda x, _: x + 1e-4, ticks=1500) is None


def test_so_is_one_that_follows_its_setpoint_more_slowly_than_the_allowance_fades():
    controller = oven()
    for tick in range(50):
        controller.step([100 + 0.01 * np.sin(tick)])
    for tick in range(1500):
        controller.step([min(100 + tick, 130) + 0.01 * np.sin(tick)], r=130)
    for tick in range(1500):
        controller.step([100 + 30 * np.exp(-tick / 3000)], r=100)
    assert controller.driven.all()


def test_clear_restarts_an_oven_that_has_cooled_past_its_limit():
    controller = oven(safety={"state_min": 80, "state_max": 120})
    temperature, heat = np.array([100.0]), np.array([40.0])
    for tick in range(900):
        if tick in (100, 170):
            controller.order("stop" if tick == 100 else "clear")
            lowest = temperature[0]
        with pytest.raises(mflqr.MflqrError) if 100 <= tick < 170 else nullcontext():
            reported, heat = heat, np.zeros(1)
            heat = controller.step(temperature + 0.01 * np.sin(tick), u=reported)
        temperature = temperature + (20 - temperature + 2 * heat) / 200
    assert (lowest < 80, temperature[0]) == (True, pytest.approx(100, abs=1))


def test_a_cold_start_is_not_called_outside():
    controller = oven()
    controller.step([20.0])
    assert [line["verdict"] for line in controller.journal] == ["start"]


def test_a_dispatch_does_not_drain_a_battery_that_is_below_its_limit():
    controller = controller_for(
        fleet={"inputs": ["power"], "stores": ["x1"], "state_setpoints": 50},
        cost={"Q": 0.01, "R": 0.05},
        start={"F": -0.02},
        safety={"input_min": -5, "input_max": 5, "state_min": 10, "state_max": 95},
        limits={"total": {"power": 1}},
    )
    controller.plan(total_min=-20, total_max=-20)
    power = controller.step([9.5, *[50] * 7])
    assert (power[0, 0], power.sum()) == pytest.approx((0.02 * 40.5, -20))
