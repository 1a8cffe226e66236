"""The backstop, and what else the kernel does with no model."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import mflqr
from kit import metered, plants
from kit.cases import carts, modes, order, said
from kit.parts import Failure, Fleet, under_gains
from kit.rig import Rig
from mflqr.advisers.watch.monitor import Monitor
from mflqr.kernel.backstop import Backstop
from mflqr.kernel.policy import Policy
from mflqr.kernel.state import BackstopState


@pytest.mark.slow
def test_one_device_that_runs_away_is_let_go_alone():
    composed = carts(agents=8)
    rig = Rig(composed.tables, Fleet(composed.design)).run(500)
    for tick in range(80):
        rig.plant.x[3] = 0.01 * 1.2**tick
        rig.run(1)
    assert rig.devices.falls_back.tolist() == [agent == 3 for agent in range(8)]
    assert said(rig, "set aside")[-1].endswith("of agent 3 stays outside its envelope; let go until it is back")
    assert (rig.loop.mode, rig.alarms, rig.loop.state.in_use.number > 0) == ("learning", [], True)


def worst_after(change, composed, ticks=700, paused=False, **tables):
    """The worst 20 ticks after this change of the design, over the start's."""
    rig, _ = metered.driven(composed, ticks, plants.merged(composed.tables, **tables))
    changed = replace(composed.design, **change)
    if paused:
        order(rig, "pause")
    rig.plant.add_delay(changed.delay)
    rig.plant.design = changed
    start = under_gains(changed, composed.Q, composed.R, [[composed.start] * 2], ticks + 300)[0, ticks:, 0]
    return rig, metered.worst(metered.carried_on(rig, 300)) / metered.worst(start)


CHEAP = replace(carts(agents=8), R=np.array([[0.002]]))


@pytest.mark.slow
def test_an_optimum_with_no_margins_is_left_before_a_tick_of_delay_costs_much():
    """The probes are paused, so that only the gain counts, and not what relearning costs."""
    assert worst_after({"delay": 1}, CHEAP, paused=True)[1] < 3


def test_with_no_watch_the_ceiling_alone_gives_that_gain_up(monkeypatch):
    monkeypatch.setattr(Monitor, "work", lambda self: self.follow(None))
    rig, _ = worst_after({"delay": 1}, CHEAP, learning={"episodes": 1})
    (reason,) = said(rig.run(300), "reverted")
    assert reason.startswith("back to gain 0, since gain 1 failed its trial: the cost twice passed double")
    assert (rig.loop.state.gains[1].stage, modes(rig)) == ("failed", ["learning", "holding"])


@pytest.mark.slow
def test_going_back_takes_one_tick_however_late_the_learner_is():
    def peak(late):
        rig, _ = metered.driven(CHEAP, 300, plants.merged(CHEAP.tables, link={"clock": "realtime", "period": 0.1}))
        rig.late = late
        rig.plant.add_delay(1)
        return metered.carried_on(rig, 30).max()

    assert peak(10) == peak(0)


@pytest.mark.slow
def test_an_adviser_that_keeps_failing_does_not_end_control(monkeypatch):
    composed = carts(agents=8)
    rig = Rig(composed.tables, Fleet(composed.design)).run(300)
    rig.may_fail = True
    monkeypatch.setattr(Monitor, "add", lambda *_: 1 / 0)
    assert rig.run(40).devices.driven
    assert "ZeroDivisionError" in rig.warnings[-1]


@pytest.mark.slow
def test_a_sensor_that_sticks_under_a_learned_gain_costs_little():
    _, worst = worst_after({"failure": Failure("frozen", 2, 700, reading=0.1)}, carts(agents=8))
    assert worst < 3


@pytest.mark.parametrize("upset", ["a step of the setpoint", "a kick"])
def test_what_an_upset_adds_to_the_ceiling_fades(upset):
    """Long after it, the actuator slowly grows so strong that the learned gain rings."""
    tables = {"fleet": {"agents": 8}, "cost": {"Q": 1, "R": 0.1}, "start": {"F": -0.1}}
    limits = {"input_min": -0.5, "input_max": 0.5, "margins": False}
    controller = mflqr.Controller(mflqr.define(**tables, safety=limits, learning={"episodes": 1, "history": 0}))
    rng, x = np.random.default_rng(0), np.zeros((8, 1))
    age, level, worst, ticks_over = -1, 0.0, 0.0, 0
    while age < 1800:
        age += age >= 0 or controller.mode == "holding"
        if age in (10, 60) and upset == "a step of the setpoint":
            controller.order("setpoint", "x1", 2 * (age == 10))
        x += 3 * (age == 10 and upset == "a kick")
        u = controller.step(x)
        level += ((x * x + 0.1 * u * u).mean() - level) / 10
        if np.allclose(u, np.clip(-0.1 * x, -0.5, 0.5)) or controller.law["gain"] == 0:
            worst = max(worst, level)
        ticks_over += age > 900 and level > 2.2 * worst
        x = 0.95 * x + (1 + 2.4 * np.clip((age - 900) / 600, 0, 1)) * u + 0.1 * rng.standard_normal(x.shape)
    assert ticks_over <= 5
    assert {"in doubt", "fallback"} & {line["verdict"] for line in controller.journal if line["tick"] > 1000}


@pytest.mark.parametrize("agents", [1, 4])
@pytest.mark.slow
def test_heat_that_is_withheld_is_not_blamed_on_the_start(agents):
    tables = {"fleet": {"agents": agents, "state_setpoints": 21, "input_setpoints": 0.5}, "cost": {"Q": 1, "R": 1}}
    controller = mflqr.Controller(mflqr.define(**tables, start={"F": -0.3}, safety={"input_min": 0, "input_max": 1}))
    rng, x, u = np.random.default_rng(0), np.full((agents, 1), 21.0), None
    for tick in range(900):
        u = controller.step(x, u=u) * (not 100 <= tick < 700)
        x = x + (11 - x + 20 * u) / 500 + 0.01 * rng.standard_normal(x.shape)
    assert not any("unstable" in note for note in controller.notes)
    assert any("inputs are not acting" in line["reason"] for line in controller.journal)


@pytest.mark.parametrize(
    ("before", "takes_over"),
    [
        ([(0, 0.8), (0, 0.0)], False),
        ([(0, 0.8), (1, 0.7), (1, 0.0)], True),
        ([(1, 0.2), (0, 0.8), (0, 0.0)], True),
    ],
    ids=["the start came back", "a learned gain rescued it", "it cleared up after a learned gain"],
)
def test_a_learned_gain_may_near_the_envelope_only_as_far_as_the_start_alone_came_back_from(before, takes_over):
    """Each step is the number of the gain that drives, and the error as a share of the envelope's width."""
    small, one = np.full(1, 0.01), np.ones(1)
    envelope = SimpleNamespace(scale=small, ordinary=small, width=one, acceptable=one)
    backstop = Backstop(BackstopState(), envelope, SimpleNamespace(are_most_outside=False), [])
    start, learned = (SimpleNamespace(gain=number) for number in (0, 1))
    policies = Policy(start, start=0), Policy(learned, start=0, at_the_ceiling=start, fallbacks=(start,))
    for gain, error in [*before, (1, 0.5)]:
        backstop.observe(error**2 * one)
        law = backstop.law_for(policies[gain])
    assert (law is start) == takes_over
