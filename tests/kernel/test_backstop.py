"""The backstop, and what else the kernel does with no model."""

from dataclasses import replace

import numpy as np
import pytest

import mflqr
from benchmarks import backstop, rigs
from kit import plants
from kit.cases import carts, modes, said
from kit.parts import Failure, Fleet, under_gains
from kit.rig import Rig
from mflqr.advisers.watch.monitor import Monitor


@pytest.mark.parametrize(
    ("rate", "moment", "way"),
    [
        (1.02, "under the start", "without u"),
        (1.1, "in a trial", "behind gateways"),
        (1.1, "under a proven gain", "without u"),
        (1.5, "once it holds", "with u"),
    ],
)
def test_a_runaway_is_let_go_by_a_thousandfold(rate, moment, way):
    # What is usual is measured over 100 ticks, here and in the kernel, and two such windows differ by a fifth or so.
    assert 300 < backstop.runaway(0, rate, moment, way) < 1.3 * 1000 * rate


@pytest.mark.parametrize("seed", range(len(backstop.KICKS)))
def test_no_kick_latches_a_plant_that_the_start_holds(seed):
    assert not backstop.kicked(seed, backstop.KICKS[seed])


def largest_growth(states):
    growth, rng = Growth(np.ones(1)), np.random.default_rng(0)
    sizes = []
    for x in [*np.zeros(400), *states]:
        growth.observe(np.mean((x + rng.standard_normal((8, 1))) ** 2, axis=0))
        sizes.append(growth.size)
    return np.sqrt(max(sizes))


TICKS = np.arange(1.0, 3000)


@pytest.mark.parametrize(
    ("states", "runs_away"),
    [
        (1.003**TICKS, True),
        (20.0 ** TICKS[:6], True),
        (20.0 ** TICKS[:9] * (TICKS[:9] % 2), True),
        (1e9 * 0.9**TICKS, False),
        (1e4 * np.minimum(TICKS, 40) ** 3, False),
        (2000 * (1 - np.exp(-TICKS / 1000)), False),
    ],
    ids=["slow", "violent", "violent swings", "a kick", "a kick behind three lags", "a load on a slow plant"],
)
def test_growth_is_told_from_a_disturbance(states, runs_away):
    assert (largest_growth(states) > 1000) == runs_away


def test_one_device_that_runs_away_is_let_go_alone():
    composed = carts(agents=8)
    rig = Rig(composed.tables, Fleet(composed.design)).run(500)
    for tick in range(80):
        rig.plant.x[3] = 0.01 * 1.2**tick
        rig.run(1)
    assert said(rig, "set aside")[-1] == "agent 3: the state has grown a thousandfold; let go until it is back"
    assert (modes(rig), rig.loop.state.in_use.number > 0) == (["learning"], True)


def worst_after(change, composed, ticks=700, **tables):
    """The worst 20 ticks after this change of the design, over the start's."""
    rig, _ = rigs.driven(composed, ticks, plants.merged(composed.tables, **tables))
    changed = replace(composed.design, **change)
    rig.plant.add_delay(changed.delay)
    rig.plant.design = changed
    start = under_gains(changed, composed.Q, composed.R, [[composed.start] * 2], ticks + 300)[0, ticks:, 0]
    return rig, rigs.worst(rigs.carried_on(rig, 300)) / rigs.worst(start)


CHEAP = replace(carts(agents=8), R=np.array([[0.002]]))


def test_an_optimum_with_no_margins_is_left_before_a_tick_of_delay_costs_much():
    assert worst_after({"delay": 1}, CHEAP)[1] < 3


def test_with_no_watch_the_ceiling_alone_gives_that_gain_up(monkeypatch):
    monkeypatch.setattr(Monitor, "work", lambda self: self.follow(None))
    rig, _ = worst_after({"delay": 1}, CHEAP, learning={"episodes": 1})
    (reason,) = said(rig.run(300), "reverted")
    assert reason.startswith("back to gain 0, since gain 1 failed its trial: the cost twice passed double")
    assert (rig.loop.state.gains[1].stage, modes(rig)) == ("failed", ["learning", "holding"])


def test_going_back_takes_one_tick_however_late_the_learner_is():
    def peak(late):
        rig, _ = rigs.driven(CHEAP, 300, plants.merged(CHEAP.tables, link={"clock": "realtime", "period": 0.1}))
        rig.late = late
        rig.plant.add_delay(1)
        return rigs.carried_on(rig, 30).max()

    assert peak(10) == peak(0)


def test_an_adviser_that_keeps_failing_does_not_end_control(monkeypatch):
    composed = carts(agents=8)
    rig = Rig(composed.tables, Fleet(composed.design)).run(300)
    rig.may_fail = True
    monkeypatch.setattr(Monitor, "add", lambda *_: 1 / 0)
    assert rig.run(40).devices.driven
    assert "ZeroDivisionError" in rig.notices[-1]


def test_a_sensor_that_sticks_under_a_learned_gain_costs_little():
    _, worst = worst_after({"failure": Failure("frozen", 2, 700, reading=0.1)}, carts(agents=8))
    assert worst < 3


@pytest.mark.parametrize(("signal", "ticks"), [("r", 1), ("r", 300), ("d", 2), ("d", 300)])
def test_one_wild_setpoint_or_disturbance_costs_one_device(signal, ticks):
    composed, rng = carts(agents=8), np.random.default_rng(0)
    tables = plants.merged(composed.tables, fleet={"disturbances": ["wind"]}, learning={"history": 1})
    controller, fleet = mflqr.Controller(mflqr.define(**tables)), Fleet(composed.design)
    others = []
    for tick in range(900):
        given = {"r": np.zeros((8, 2)), "d": 0.1 * rng.standard_normal((8, 1))}
        wind = given["d"].copy()
        if 500 <= tick < 500 + ticks:
            given[signal][5, 0] = 65535
        u = controller.step(fleet.reading, **given)
        fleet.step(u + wind)
        others.append(np.abs(np.delete(u, 5)).max())
    assert max(others[500:]) < 2 * max(others[:500])
    assert any("agent 5: the setpoint or the disturbance is implausibly large" in note for note in controller.notes)


def test_a_new_controller_ramps_from_the_input_that_is_reported():
    tables = {"fleet": {"agents": 1}, "cost": {"Q": 1, "R": 1}, "start": {"F": -1}, "safety": {"input_rate": 0.1}}
    assert mflqr.Controller(mflqr.define(**tables)).step([0.0], u=[5.0]) == pytest.approx(4.9)


@pytest.mark.parametrize("agents", [1, 4])
def test_heat_that_is_withheld_is_not_blamed_on_the_start(agents):
    tables = {"fleet": {"agents": agents, "state_setpoints": 21, "input_setpoints": 0.5}, "cost": {"Q": 1, "R": 1}}
    controller = mflqr.Controller(mflqr.define(**tables, start={"F": -0.3}, safety={"input_min": 0, "input_max": 1}))
    rng, x, u = np.random.default_rng(0), np.full((agents, 1), 21.0), None
    for tick in range(900):
        u = controller.step(x, u=u) * (not 100 <= tick < 700)
        x = x + (11 - x + 20 * u) / 500 + 0.01 * rng.standard_normal(x.shape)
    assert not any("unstable" in note for note in controller.notes)
    assert any("inputs are not acting" in line["reason"] for line in controller.journal)
