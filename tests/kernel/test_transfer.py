"""A restart is no event, and taking over gives no bump. `test_invariants` tries restarts at any tick."""

from types import SimpleNamespace

import numpy as np
import pytest

import mflqr
from kit import plants
from kit.bench import REALTIME, Bench, inputs, state
from kit.cases import order
from kit.gateway_rig import GatewayRig
from kit.rig import Harness, Rig
from mflqr.kernel.policy import Law
from mflqr.kernel.state import KernelState
from mflqr.kernel.transfer import Transfer

HEATER = {
    "fleet": {"agents": 1, "states": "oven", "state_setpoints": 150, "input_setpoints": 40},
    "cost": {"Q": 1, "R": 0.01},
    "start": {"Kp": 1, "Ti": 20},
    "link": {"period": 1},
    "learning": {"episodes": 0},
    "safety": {"input_min": 0, "input_max": 100},
}
CAPPED = {
    "fleet": {"agents": 12, "inputs": ["power"], "input_setpoints": 1},
    "cost": {"Q": 1, "R": 0.1},
    "start": {"F": -0.1},
    "link": REALTIME,
    "learning": {"episodes": 0},
    "safety": {"input_min": 0, "input_max": 5},
    "limits": {"total": {"power": 1}, "total_max": 30},
    "drift": {"A1": 0.95, "B1": 0.01},
    "sim": {"noise": 0.01, "load": -2, "block": 1, "watchdog": 1000},
}


def problem(tables=HEATER, **changes):
    return mflqr.define(**plants.merged(tables, **changes))


def heated(controller, ticks, x=150.0, noise=0.001):
    """An oven that needs 70%. Returns its temperature, and the inputs."""
    rng, inputs = np.random.default_rng(0), []
    for _ in range(ticks):
        inputs.append(controller.step([x])[0])
        x += 0.1 * (inputs[-1] - 70) - 0.05 * (x - 150) + noise * rng.standard_normal()
    return x, np.array(inputs)


def test_a_pi_takes_over_from_the_reported_input_and_stays_there():
    controller = mflqr.Controller(problem())
    assert controller.step([150.0], u=[70.0]) == pytest.approx(70)
    assert heated(controller, 50)[1] == pytest.approx(70, abs=0.1)


def test_a_law_with_no_integral_action_is_ramped_from_it():
    controller = mflqr.Controller(problem(start={"Ti": None}))
    inputs = [controller.step([150.0], u=[70.0])[0]] + [controller.step([150.0])[0] for _ in range(11)]
    assert inputs == pytest.approx([*np.arange(67, 39, -3), 40, 40])


def test_going_back_in_the_middle_of_a_fade_does_not_swing_the_input_the_other_way():
    setup, nobody = problem(start={"Ti": None}).setup, SimpleNamespace(taken_over=None, found_again=None)
    (saved := KernelState()).fit(setup)
    transfer = Transfer(setup, saved.law)

    def given(asked, gain, fade):
        law = Law(setup.start, gain, gain, setup.start, None, fade=fade)
        return transfer.bumpless(np.array([[asked]]), None, law, None, nobody, False).item()

    inputs = [given(*each) for each in [(0.0, 0, 0)] + [(-51.0, 1, 50)] * 5 + [(0.0, 0, 0)] * setup.timing.patience]
    assert (min(inputs), max(inputs), inputs[-1]) == pytest.approx((-5, 0, 0))


def test_and_no_faster_than_its_rate_limit():
    controller = mflqr.Controller(problem(start={"Ti": None}, safety={"input_rate": 0.1}))
    assert controller.step([150.0], u=[70.0]) == pytest.approx(69.9)


@pytest.mark.parametrize("event", ["restart", "other input_setpoints", "other start", "stop", "stop, with reports"])
def test_a_pi_that_holds_70_percent_goes_on_from_there(tmp_path, event):
    controller = mflqr.Controller(problem())
    x, _ = heated(controller, 300)
    if event.startswith("stop"):
        controller.order("stop")
        for _ in range(3):
            with pytest.raises(mflqr.MflqrError):
                controller.step([x])
        controller.order("clear")
    else:
        controller.save(tmp_path)
        changes = {"other input_setpoints": {"fleet": {"input_setpoints": 10}}, "other start": {"start": {"Ti": 5}}}
        controller = mflqr.Controller.load(tmp_path, problem(**changes.get(event, {})))
        controller.order("rollback", "start")
    if event == "stop, with reports":
        assert controller.step([x], u=[55.0]) == pytest.approx(55)
    else:
        assert heated(controller, 30, x)[1] == pytest.approx(70, abs=0.1)


def test_no_change_of_gain_bumps_it():
    controller = mflqr.Controller(
        problem(cost={"R": 1e-8}, learning={"episodes": None, "structure": "pid", "probe": 0.1})
    )
    controller.step([150.0], u=[70.0])
    _, inputs = heated(controller, 700, noise=0.005)
    assert "certified" in [line["verdict"] for line in controller.journal]
    assert np.abs(inputs - 70).max() < 2


@pytest.mark.parametrize("changes", [{}, {"fleet": {"input_setpoints": 10}}], ids=["same file", "edited file"])
def test_an_ordered_setpoint_outlives_restarts_although_the_device_repeats_its_own(tmp_path, changes):
    controller = mflqr.Controller(problem())
    controller.step([150.0], r=150)
    controller.order("setpoint", "oven", 140)
    for _ in range(2):
        controller.save(tmp_path)
        controller = mflqr.Controller.load(tmp_path, problem(**changes))
        controller.step([150.0], r=150)
        assert controller.status()["setpoints"][0]["now"] == [140, 140]
    controller.step([150.0], r=151)
    assert controller.status()["setpoints"][0]["now"] == [151, 151]


def test_and_the_restart_of_a_gateway():
    steps = [{"tick": 0, "setpoints": 0.5}]
    rig = GatewayRig(plants.merged(CAPPED, limits=None, sim={"step": steps}), 2).run(30)
    order(rig, "setpoint x1 2")
    rig.run(5).restart(1)
    rig.run(50)
    assert rig.loop.memory.kernel.setpoints == pytest.approx(2)
    assert rig.gateways[1]._memory.setpoints == pytest.approx(2)


@pytest.mark.parametrize("restarts", ["controller", "controller behind gateways", "gateway"])
def test_silent_devices_that_hold_their_inputs_still_count_after_a_restart(restarts):
    tables = plants.merged(CAPPED, link={"quorum": 4})
    rig = (Rig(tables) if restarts == "controller" else GatewayRig(tables, 2)).run(100)
    before = rig.last_tick.u.sum()
    step, frames, totals = rig.plant.step, rig.devices.frames, []
    rig.plant.step = lambda u: totals.append(u.sum()) or step(u)
    rig.devices.frames = lambda: frames()[: 9 if restarts == "gateway" else 6]
    rig.devices.receive = lambda frame, receive=rig.devices.receive: b"stop" in frame.payload or receive(frame)
    rig.run(20)
    rig.restart(1) if restarts == "gateway" else rig.restart_the_controller()
    rig.run(40)
    assert rig.loop.mode == "holding"
    assert before == pytest.approx(30)
    assert max(totals) <= 30 + 1e-6


def test_the_dwell_holds_for_a_switch_that_the_saved_state_knows_nothing_of():
    """As after a kill. The rooms cool down on the tick after the state was saved, and are warm again after that."""
    bench = Bench(fleet={"levels": [0, 3], "dwell": 8}, start={"F": -3, "F_bar": 0}, learning={"episodes": 0})
    power, history = np.zeros(4), []
    for tick in range(40):
        if tick == 20:
            saved = bench.loop.memory.copy()
        if tick == 21:
            Harness.__init__(bench, bench.loop.setup, saved)
        x = np.full(4, -2.0 if tick == 20 else 2.0) + 0.01 * np.sin(tick)
        history.append(power := np.array(list(inputs(bench.send(state(tick, x, u=power))).values())))
    assert np.flatnonzero(np.array(history)[:, 0]).tolist() == list(range(20, 28))
