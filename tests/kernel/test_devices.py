"""One bad device costs one device: what each of them is sent."""

from dataclasses import replace

import numpy as np
import pytest

import mflqr
from kit import plants
from kit.bench import REALTIME, Bench, inputs, singles, state
from kit.cases import ROOM, modes, one_of, rooms, said
from kit.parts import Failure, Fleet
from kit.rig import Rig

HEATERS = {"fleet": {"input_setpoints": 2.5}, "safety": {"input_rate": 0.1}, "start": {"F": -0.01, "F_bar": 0}}


def readings(tick):
    return np.sin(tick + np.arange(4.0))


def settled(**changes):
    bench = Bench(**changes)
    for tick in range(40):
        bench.period(singles(tick, readings(tick)))
    return bench


def heating(**changes):
    """Four heaters that have followed their commands for a while."""
    bench, u = Bench(**HEATERS, **changes), np.full(4, 2.5)
    for tick in range(20):
        answers = inputs(bench.period([state(tick, readings(tick)[i], i, u=u[i]) for i in range(4)]))
        u = np.array([answers[i] for i in range(4)])
    return bench, u


@pytest.mark.parametrize("away", [1, 2, 30])
@pytest.mark.parametrize("returning", [[3], [0, 1, 2, 3]], ids=["one", "all"])
def test_a_device_that_returns_is_ramped_from_the_input_that_it_reports(away, returning):
    bench, u = heating(link=REALTIME)
    for tick in range(20, 20 + away):
        bench.period([state(tick, readings(tick)[i], i, u=u[i]) for i in range(4) if i not in returning])
    u[returning], tick = 0.0, 20 + away
    answers = inputs(bench.period([state(tick, readings(tick)[i], i, u=u[i]) for i in range(4)]))
    assert [answers[i] for i in returning] == pytest.approx([0.1] * len(returning))


def test_so_is_one_that_restarts_in_lockstep():
    bench, _ = heating()
    assert inputs(bench.send(state(0, readings(0), run="new", u=np.zeros(4)))) == pytest.approx(
        dict.fromkeys(range(4), 0.1)
    )


def test_one_that_returns_without_a_report_gets_its_input_a_tick_later():
    bench, u = heating(link=REALTIME)
    others = [[state(tick, readings(tick)[i], i, u=u[i]) for i in range(3)] for tick in (20, 21)]
    assert set(inputs(bench.period([*others[0], state(20, 0.5, 3, run="new")]))) == {0, 1, 2}
    assert inputs(bench.period([*others[1], state(21, 0.4, 3, run="new", u=0.0)]))[3] == pytest.approx(0.1)


def test_a_report_that_is_always_a_little_low_does_not_hold_the_command_down():
    bench, u = Bench(**HEATERS), np.zeros(4)
    for tick in range(60):
        u = np.array(list(inputs(bench.send(state(tick, readings(tick), u=0.9 * u))).values()))
    assert u == pytest.approx(2.5, abs=0.05)


def test_a_frozen_device_alone_is_sent_stop_leaves_the_mean_and_is_taken_back():
    bench = settled(link=REALTIME)
    for tick in range(40, 70):
        x = np.append(readings(tick)[:3], 0.7)
        replies = bench.period(singles(tick, x))
    assert [reply["type"] for reply in replies] == ["input"] * 3 + ["stop"]
    assert inputs(replies)[0] == pytest.approx(-0.5 * x[0] - 0.25 * x[:3].mean())
    assert set(inputs(bench.period(singles(70, readings(70))))) == {0, 1, 2, 3}
    assert [line["verdict"] for line in bench.journal[1:]] == ["set aside", "taken back"]


@pytest.mark.slow
def test_a_coarse_sensor_or_a_plant_at_rest_is_not_frozen():
    coarse = Rig(rooms().tables, Fleet(replace(ROOM, quantum=0.3))).run(1000)
    calm = {"fleet": {"agents": 4, "state_setpoints": 21}, "cost": {"Q": 1, "R": 1}, "drift": {"A1": 0.5, "B1": 1}}
    resting = Rig(calm | {"learning": {"episodes": 0}, "sim": {"noise": 0}}).run(200)
    assert said(coarse, "set aside") == said(resting, "set aside") == []


def test_a_device_past_its_limits_is_let_go_alone_and_taken_back():
    bench = settled(link=REALTIME, safety={"state_max": 5}, fleet={"states": ["charge"]})
    for tick in range(40, 46):
        replies = bench.period(singles(tick, readings(tick) + np.array([0, 0, tick - 33, 0])))
    assert [reply["type"] for reply in replies] == ["input", "input", "stop", "input"]
    assert "charge of agent 2 is outside its envelope" in bench.journal[1]["reason"]
    for tick in range(46, 70):
        replies = bench.period(singles(tick, readings(tick)))
    assert (set(inputs(replies)), modes(bench)) == ({0, 1, 2, 3}, ["learning"])


def test_a_fleet_that_starts_outside_its_limits_and_is_on_its_way_in_is_driven():
    bench = Bench(safety={"state_max": 5})
    for tick in range(60):
        assert len(inputs(bench.send(state(tick, 20 * 0.95**tick + 0.01 * readings(tick))))) == 4


@pytest.mark.parametrize(("kind", "words"), [("dead, and says so", "does not follow"), ("dead", "hardly answers")])
@pytest.mark.slow
def test_a_dead_actuator_is_named_and_taken_back_when_it_recovers(kind, words):
    fleet = Fleet(replace(ROOM, agents=8, failure=Failure(kind, 6, 0, 500)))
    rig = Rig(plants.merged(rooms(agents=8).tables, learning={"probe": 0.3}), fleet).run(1800)
    (named,), (back,) = said(rig, "set aside"), said(rig, "taken back")
    assert "agent 6" in named
    assert words in named
    assert "agent 6" in back


@pytest.mark.parametrize("agents", [8, 12])
def test_shadow_mode_names_an_odd_device_and_learns_from_the_rest(agents):
    fleet = Fleet(replace(ROOM, **one_of(agents, 2, -1)))
    rig = Rig(plants.merged(rooms(agents=agents).tables, sim={"incumbent": {"dither": 0.3}}), fleet, shadow=True).run(
        401
    )
    assert rig.warnings[0].startswith("agent 2 ")
    assert rig.warnings[0].endswith(("its input the wrong way round", "check its sign"))
    np.testing.assert_allclose(rig.gain[0], [[-1.597, -0.419]], rtol=0.1)


def test_a_coarse_sensor_that_has_rested_from_the_first_tick_is_not_frozen_after_its_first_step():
    bench = Bench(fleet={"agents": 1})
    for tick in range(400):
        bench.send(state(tick, [0.5 * (tick >= 300)]))
    assert said(bench, "set aside") == []


def test_a_coarse_sensor_at_rest_is_not_called_frozen_when_some_of_its_frames_are_lost():
    controller = mflqr.Controller(mflqr.define(fleet={"agents": 1}, cost={"Q": 1, "R": 1}, start={"F": -0.1}))
    for tick in range(200):
        controller.step([np.nan if tick % 3 == 2 else 0.5])
    assert not [line for line in controller.journal if line["verdict"] == "set aside"]


def test_a_command_that_rounds_to_the_inputs_setpoint_is_followed():
    tables = {"fleet": {"agents": 1, "input_setpoints": 45}, "cost": {"Q": 1, "R": 1}, "learning": {"episodes": 0}}
    controller = mflqr.Controller(mflqr.define(**tables, start={"F": -0.1}))
    for x in [*np.random.default_rng(0).normal(size=30), *1e-14 * (2 + np.sin(np.arange(60)))]:
        controller.step([x])
    assert not [line for line in controller.journal if line["verdict"] == "set aside"]
