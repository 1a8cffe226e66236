"""What one device's reports can do to the others, and to its own input."""

import numpy as np
import pytest

import mflqr
from kit import plants
from kit.cases import carts
from kit.parts import Fleet

ROOMS = {
    "fleet": {"agents": 8},
    "cost": {"Q": 1, "R": 1},
    "start": {"F": -0.2, "F_bar": -0.4},
    "learning": {"episodes": 0},
}
HOMES = {
    "fleet": {"agents": 20, "inputs": ["power"], "disturbances": ["load"]},
    "cost": {"Q": 1, "R": 0.1},
    "start": {"F": -0.5},
    "safety": {"input_min": 0, "input_max": 3},
    "limits": {"total": {"power": 1, "load": 1}, "total_max": 45},
    "learning": {"episodes": 0},
}
VALVE = {
    "fleet": {"agents": 1, "state_setpoints": 150, "input_setpoints": 45},
    "cost": {"Q": 0.25, "R": 0.0025},
    "start": {"Kp": 4, "Ti": 40, "Td": 3.5, "Tf": 2.5},
    "link": {"period": 1},
    "learning": {"episodes": 0},
    "safety": {"input_min": 0, "input_max": 100},
}


def controller_for(tables, **changes):
    return mflqr.Controller(mflqr.define(**plants.merged(tables, **changes)))


@pytest.mark.parametrize("bias", [3, 20, 1e4])
def test_a_sensor_that_reads_too_high_costs_one_device_and_is_named(bias):
    def others_cost(bias):
        controller, rng, x, costs = controller_for(ROOMS), np.random.default_rng(0), np.zeros((8, 1)), []
        for tick in range(400):
            u = controller.step(x + bias * (tick >= 200) * (np.arange(8) == 3)[:, None])
            costs.append(np.delete(x * x + u * u, 3).mean())
            x = 0.8 * x + u * controller.driven[:, None] + 0.1 * rng.standard_normal(x.shape)
        return np.mean(costs[200:]), controller.status()

    (sound, _), (cost, status) = others_cost(0), others_cost(bias)
    assert cost < 1.1 * sound
    assert (status["tone"], list(status["devices"])) == ("attention", ["3"])


@pytest.mark.parametrize(("signal", "ticks"), [("r", 1), ("r", 100), ("d", 2), ("d", 100)])
def test_one_wild_setpoint_or_disturbance_costs_one_device(signal, ticks):
    composed, rng = carts(agents=8), np.random.default_rng(0)
    controller = controller_for(composed.tables, fleet={"disturbances": ["wind"]}, learning={"history": 1})
    fleet, others = Fleet(composed.design), []
    for tick in range(650):
        given = {"r": np.zeros((8, 2)), "d": 0.1 * rng.standard_normal((8, 1))}
        wind = given["d"].copy()
        if 500 <= tick < 500 + ticks:
            given[signal][5, 0] = 65535
        u = controller.step(fleet.reading, **given)
        fleet.step(u + wind)
        others.append(np.abs(np.delete(u, 5)).max())
    assert max(others[500:]) < 2 * max(others[:500])
    assert any(line["reason"].startswith("agent 5: its error, its setpoint or its") for line in controller.journal)


@pytest.mark.parametrize(
    ("signal", "value"), [("d", 65535), ("d", -32768), ("d", 40), ("d", -40), ("u", 40), ("u", 6), ("u", -3)]
)
def test_one_bad_meter_takes_little_of_the_others_power_and_does_not_break_the_cap(signal, value):
    controller, rng = controller_for(HOMES), np.random.default_rng(0)
    x, u, others, totals = np.full((20, 1), -3.0), np.zeros((20, 1)), [], []
    for tick in range(120):
        load = 1 + 0.02 * rng.standard_normal(x.shape)
        told = {"d": load.copy(), "u": u.copy()}
        if tick >= 80:
            told[signal][7] = value
        u = controller.step(x, **told)
        x = 0.9 * x + 0.3 * u - 0.8 + 0.03 * rng.standard_normal(x.shape)
        others.append(np.delete(u, 7).mean())
        totals.append(u.sum() + load.sum())
    assert min(others[80:]) > 1.25 - 4.4 / 19
    assert max(totals[80:]) < 45.1


def test_a_large_load_that_other_devices_have_had_too_counts_in_full():
    controller, cold = controller_for(HOMES), np.full((20, 1), -5.0)
    for tick in range(60):
        load = np.full((20, 1), 0.5)
        load[{10: 2, 20: 3, 50: 7}.get(tick, [])] = 11.0
        total = controller.step(cold, d=load).sum() + load.sum()
        assert total <= 45 + 1e-9 or tick in (10, 20)


@pytest.mark.parametrize(("value", "ticks"), [(32767, 1), (32767, 8), (0, 8), (160, 2), (-1e300, 3)])
def test_a_wild_reading_on_a_lone_rig_does_not_reach_its_valve(value, ticks):
    controller, rng = controller_for(VALVE), np.random.default_rng(0)
    readings = 150 + 0.05 * rng.standard_normal(130)
    readings[90 : 90 + ticks] = value
    assert np.abs([controller.step([each])[0] - 45 for each in readings]).max() < 3


def test_a_fast_answer_to_a_step_of_the_setpoint_is_no_wild_reading():
    controller, rng = (
        controller_for(ROOMS, fleet={"agents": 1}, start={"F": -1.0, "F_bar": 0}),
        np.random.default_rng(0),
    )
    x, course = np.zeros(1), []
    for tick in range(70):
        x = x + controller.step(x + 1e-3 * rng.standard_normal(), r=5.0 * (tick >= 60))
        course.append(x[0])
    assert max(course) == pytest.approx(5, abs=0.1)


def test_one_that_lasts_ends_in_the_valves_own_fallback_until_the_sensor_is_back():
    controller, rng = controller_for(VALVE), np.random.default_rng(0)
    for _ in range(50):
        controller.step([150 + 0.05 * rng.standard_normal()])
    assert np.abs([controller.step([32767])[0] - 45 for _ in range(10)]).max() < 3
    for _ in range(5):
        with pytest.raises(mflqr.MflqrError, match="has let go"):
            controller.step([32767])
    assert controller.step([150.0])[0] == pytest.approx(45, abs=3)


@pytest.mark.parametrize(("agents", "pole", "push"), [(8, 1.0, 5), (8, 1.01, 5), (8, 1.01, 5000), (1, 1.01, 5000)])
def test_a_sound_device_that_is_really_pushed_far_is_controlled_again(agents, pole, push):
    controller = controller_for(ROOMS, fleet={"agents": agents}, start={"F": -0.5, "F_bar": 0})
    rng, x = np.random.default_rng(0), np.zeros((agents, 1))
    for tick in range(160):
        x[-1] += push * (tick == 100)
        x = pole * x + controller.step(x) + 0.02 * rng.standard_normal(x.shape)
        assert controller.driven.all()
    assert np.abs(x).max() < 0.1
    assert controller.status()["devices"] == {}


def test_one_device_cannot_move_the_setpoint_of_a_state_that_all_share():
    controller = controller_for(ROOMS, fleet={"shared": ["x1"]}, cost={"Q_bar": 1})
    r = np.zeros((8, 1))
    controller.step(np.zeros(8), r=r)
    r[2] = 3.0
    assert not controller.step(np.zeros(8), r=r).any()
    assert controller.step(np.zeros(8), r=[1.0]) == pytest.approx(0.6)


def test_the_bound_holds_for_two_devices():
    def others_inputs(offset):
        controller, rng = controller_for(ROOMS, fleet={"agents": 2}), np.random.default_rng(0)
        readings = rng.uniform(-0.1, 0.1, (150, 2))
        readings[50:, 0] += offset
        return np.array([controller.step(x)[1, 0] for x in readings])

    assert np.abs(others_inputs(-8) - others_inputs(0)).max() <= 0.4 * (12 * 0.1 + 1 / 3)


def test_a_load_that_is_not_believed_in_full_is_still_stated_against_the_cap():
    controller, rng = controller_for(HOMES), np.random.default_rng(0)
    for tick in range(60):
        load = 0.5 + 0.01 * rng.standard_normal((20, 1))
        load[7] += 11 * (tick >= 40)
        total = controller.step(-5 + 0.01 * rng.standard_normal((20, 1)), d=load).sum() + load.sum()
    stated = controller.status()["limits"]
    assert total > 45
    assert (stated["total"], stated["shortfall"]) == pytest.approx((total, total - 45))
    assert any("if the device that reports a load far from all others' is right" in note for note in controller.notes)
