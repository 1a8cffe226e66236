"""Plants that are not the paper's model: loads, shared states, delays, limits, misfit and unknown noise."""

import re
import sys
from pathlib import Path

import control
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import mflqr
from benchmarks import mismatch
from kit import oracle, plants
from kit.processes import journal
from kit.rig import Rig
from kit.shortfalls import known_to_miss
from mflqr.store import recording

BASE = plants.merged(mismatch.BASE, learning={"episodes": 3})
EXAMPLES = Path(__file__).parents[2] / "examples"


def states(rig, ticks):
    return np.array([rig.run(1).devices.x for _ in range(ticks)])


@pytest.mark.parametrize("load", [[0.5, -0.3], np.linspace(-1, 1, 16).reshape(8, 2)], ids=["common", "own"])
def test_a_constant_load_does_not_bias_the_estimate(load):
    rig = Rig(plants.merged(BASE, noise=None, sim={"load": load})).learn()
    line = rig.judged[-1]
    assert line["radius"] == pytest.approx(
        oracle.radius(rig.plant.model, oracle.gain_of(line)), abs=line["radius_error"]
    )
    assert rig.loop.state.in_use.stage == "proven"
    assert not rig.run(300).alarms
    known_to_miss(line["radius_error"] < 0.1, "some draws have a slow filter of no weight, whose pole is their radius")


@pytest.mark.slow
def test_a_held_state_has_no_steady_offset():
    tables = plants.merged(
        BASE, noise=None, fleet={"state_setpoints": [20, 0]}, sim={"load": np.linspace(0, 0.6, 16).reshape(8, 2)}
    )
    held, free = (Rig(plants.merged(tables, fleet={"hold": hold})).learn().run(400) for hold in (["x1"], []))
    assert np.abs(states(held, 600)[..., 0].mean(axis=0) - 20).max() < 0.05
    assert np.abs(states(free, 600)[..., 0].mean(axis=0) - 20).max() > 0.3
    assert not held.alarms


def test_an_integrator_does_not_wind_up_against_a_limit():
    """So after a setpoint that was out of reach, the way back takes as long whether that lasted briefly or long."""

    def overshoot(ticks):
        steps = [{"tick": 5, "setpoints": 100}, {"tick": 5 + ticks, "setpoints": 0}]
        tables = {
            "fleet": {"agents": 2},
            "cost": {"Q": 1, "R": 1},
            "drift": {"A1": 0.5, "B1": 1},
            "link": {"period": 1},
        }
        tables |= {"start": {"Kp": 0.2, "Ti": 2}, "safety": {"input_max": 3}, "learning": {"episodes": 0}}
        return np.abs(states(Rig(tables | {"sim": {"step": steps}}).run(ticks + 30), 20)).max()

    assert max(overshoot(20), overshoot(200)) < 0.1


@pytest.mark.parametrize("declared", [True, False])
def test_a_shared_state_blocks_neither_learning_nor_the_certificate(declared):
    truth = plants.merged(BASE, fleet={"shared": "x1"})
    rig = Rig(truth if declared else BASE, Rig(truth).plant).learn()
    assert rig.judged[0]["verdict"] == "certified"
    assert all(
        line["verdict"] == "certified" or re.search("too slight|are alike", line["reason"]) for line in rig.judged
    )
    assert rig.gain_error() < 0.25


@pytest.mark.parametrize("reports", ["applied", "commanded"])
@pytest.mark.parametrize("delay", [1, 3])
@pytest.mark.slow
def test_a_declared_delay_is_made_up_for(delay, reports):
    tables = plants.merged(BASE, noise=None, fleet={"delay": delay}, sim={"reports": reports})
    rig = Rig(tables).learn()
    A, B = np.array(BASE["drift"]["A1"]), np.array(BASE["drift"]["B1"])[:, None]
    P = solve_discrete_are(A, B, BASE["cost"]["Q"], BASE["cost"]["R"])
    F = -np.linalg.solve(BASE["cost"]["R"] + B.T @ P @ B, B.T @ P @ A)
    predictor = np.hstack(
        [np.linalg.matrix_power(A, delay), *(np.linalg.matrix_power(A, age) @ B for age in range(delay))]
    )
    best = mflqr.solve(mflqr.define(**tables))
    np.testing.assert_allclose(np.hstack([best.F, best.G]), F @ predictor, atol=1e-9)
    np.testing.assert_allclose(np.hstack([rig.judged[-1]["F"], rig.judged[-1]["G"]]), F @ predictor, atol=0.06)
    assert rig.warnings == rig.run(300).alarms == []


@pytest.mark.parametrize(
    ("sim", "word"),
    [
        ({"delay": 2}, "inputs act with a delay of 2 ticks, and fleet.delay is 0"),
        ({"delay": 2, "reports": "commanded"}, "seem to act with a delay of 2 ticks"),
        ({"sensor_noise": 0.3}, "noisy sensor"),
        ({"noise_memory": 0.99, "common_noise": 0.05}, "slow load"),
    ],
)
@pytest.mark.slow
def test_a_misfit_is_named_and_corrected_for(sim, word):
    run = mismatch.run(0, sim)
    assert word in run["word"]
    assert run["radius"] < 1
    assert run["cost"] < min(1, run["blind"])


@pytest.mark.slow
def test_a_plant_that_fits_is_found_to_fit():
    assert mismatch.run(0, {})["word"] == ""


@pytest.mark.slow
def test_a_large_plant_with_noisy_sensors_is_not_taken_for_one_of_first_order():
    tables = plants.random_plant(np.random.default_rng(2), 12, 2, 20, channels=0, drift=0.6)
    rig = Rig(
        {**tables, "learning": {"episodes": 1, "probe": 1, "history": 0}, "sim": {"noise": 0.1, "sensor_noise": 1}}
    ).learn()
    assert "noisy sensor" in rig.judged[-1]["misfit"]
    assert max(rig.applied_radii, default=0) < 1


def test_each_agent_keeps_its_own_limits_on_the_input_and_its_rate():
    most, rate = np.linspace(0.5, 1.2, 8)[:, None], np.linspace(0.4, 0.9, 8)[:, None]
    rig = Rig(plants.merged(BASE, safety={"input_min": -most, "input_max": most, "input_rate": rate}))
    u = np.array([rig.run(1).last_tick.u for _ in range(401)])
    np.testing.assert_allclose(np.abs(u).max(axis=0), most)
    np.testing.assert_allclose(np.abs(np.diff(u, axis=0, prepend=0)).max(axis=0), rate)
    assert rig.judged[-1]["applied"]


@pytest.mark.slow
def test_unknown_noise_matrices_are_learned():
    error, radius, alarms = mismatch.unknown_noise(0)
    assert (error < 0.05, radius < 1, alarms) == (True, True, 0)


def test_a_state_space_system_in_either_kind_of_time():
    system, cost = control.ss([[0, 1], [-2, -0.3]], [[0], [1]], np.eye(2), 0), {"Q": np.eye(2), "R": 1}
    sampled = control.c2d(system, 0.1)
    continuous = {"A1": system.A, "B1": system.B, "continuous": True}
    for tables in ({"drift": sampled}, *({"drift": drift, "link": {"period": 0.1}} for drift in (system, continuous))):
        np.testing.assert_allclose(
            mflqr.solve(mflqr.define(cost=cost, **tables)).F, -control.dlqr(sampled, *cost.values())[0]
        )
    for drift, period, message in ((system, None, "link.period is missing"), (sampled, 0.2, "sampled every 0.1 s")):
        with pytest.raises(mflqr.ProblemError, match=message):
            mflqr.define(cost=cost, drift=drift, link={"period": period} if period else {})


@pytest.mark.slow
def test_the_example_of_ones_own_plant(processes, tmp_path):
    url = f"ipc://{tmp_path}/link"
    controller = processes.controller("run", EXAMPLES / "heaters.toml", "--link", url, "--out", "run", "--ticks", 1000)
    assert processes.start(sys.executable, EXAMPLES / "heaters.py", url).finish() == controller.finish() == 0
    assert "proven" in [line["verdict"] for line in journal(tmp_path / "run")]
    x = [tick.fields["x"] for tick in recording.messages(*recording.series(tmp_path / "run/recording"), ["/agents"])]
    np.testing.assert_allclose(np.mean(x[-300:], axis=0), 21, atol=0.05)
