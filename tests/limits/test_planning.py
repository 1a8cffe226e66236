"""Bands and the plan for the mean, on learned models; and all of it behind gateways."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import mflqr
from benchmarks import limits_at_scale, speed_limit
from benchmarks.score import limits
from kit import homes, plants
from kit.gateway_rig import GatewayRig
from kit.rig import Rig
from kit.shortfalls import known_to_miss
from mflqr.planning import forecast
from mflqr.planning.mean_qp import MeanProgram, Outlook
from mflqr.planning.own_model import OwnModel
from mflqr.planning.planner import Planner
from tests.limits.test_plans import SIMULATED, ordered, totals
from tests.limits.test_total import driven, heaters


def test_the_plan_is_that_of_another_solver():
    model, ticks = OwnModel(np.array([[0.9]]), np.array([[0.2]]), np.zeros((0, 2)), 1, 0), np.arange(30)
    drive, rest, price, caps = (
        np.sin(ticks / 4) / 9,
        np.cos(ticks / 3),
        1.0 * (ticks > 20),
        np.where(ticks % 10 < 3, 0, 9),
    )
    program = MeanProgram(model, 30, np.diag([1, 0.1]), (np.array([2.0]), 0.3), (-np.ones(1), np.ones(1)), [0])
    bounds, band = np.column_stack([caps - 9.0, caps]), (np.array([-0.2]), np.array([5.0]))
    outlook = Outlook(np.ones(1), np.array([0.1]), drive[:, None], rest, bounds, 0.5 + 0 * rest, price, band)
    x, u = cp.Variable(31), cp.Variable(30)
    total = 2 * u + rest
    cost = cp.sum_squares(x[1:] - 0.1) + 0.1 * cp.sum_squares(u) + 0.3 * cp.sum_squares(total - 0.5) + price @ total
    steps = [x[0] == 1, x[1:] == 0.9 * x[:-1] + 0.2 * u + drive]
    cp.Problem(cp.Minimize(cost), [*steps, cp.abs(u) <= 1, total <= caps, total >= caps - 9, x >= -0.2]).solve()
    np.testing.assert_allclose(program.solved(outlook)[1][:, 0], u.value, atol=5e-3)


def test_a_daily_shape_is_learned_through_gaps_and_forecast_in_phase():
    ticks = np.arange(1003, 1240)
    past = np.sin(2 * np.pi * ticks / 24)[:, None]
    past[50:60] = np.nan
    coming = np.arange(1239, 1280)
    fitted = forecast.fitted(past, 1239, 24)
    np.testing.assert_allclose(
        fitted.ahead(fitted.usual(coming), past[-1])[:, 0], np.sin(2 * np.pi * coming / 24), atol=1e-9
    )


@pytest.mark.slow
def test_heat_pumps_preheat_before_a_cap_and_come_near_a_planner_with_the_true_model():
    fleet = homes.Homes("heat pumps", 40, lag=0.4, days=10)
    _, states, inputs = fleet.learned()
    ours, best, by_hand = (
        fleet.figures(*each)
        for each in ((states, inputs), limits.with_the_true_model(fleet), limits.scaled_by_hand(fleet))
    )
    assert states[5 * homes.DAY + 68].mean() > states[5 * homes.DAY + 50].mean() + 0.15
    assert (ours["miss"] < 1e-9, ours["outside"] <= homes.RISK) == (True, True)
    assert ours["cost"] < 0.6 * by_hand["cost"]
    known_to_miss(ours["cost"] < 1.3 * best["cost"], "the first trial takes a week, in which the start has turns")


def test_it_buys_before_the_price_rises():
    controller = heaters(learning={"episodes": None})
    controller.plan(price=[0.0] * 250 + [1.0] * 10 + [0.0] * 99)
    power = driven(controller, 260).mean(axis=1)
    assert power[248:250].mean() - 0.1 > power[220:240].mean() > power[250:].mean() + 0.2


def test_the_band_yields_to_the_total_and_the_cost_to_the_band():
    controller = heaters(learning={"episodes": None}, limits={"state_min": -0.5}, cost={"Q": 0.001})
    x, rng, states, sums = np.zeros((12, 1)), np.random.default_rng(0), [], []
    for tick in range(450):
        if tick == 400:  # with no warning
            controller.plan(total_max=10)
        u = controller.step(x, d=[0.5])
        x = 0.95 * x + 0.1 * (u - 1.5) + 0.02 * rng.normal(size=x.shape)
        states.append(x)
        sums.append(u.sum() + 6)
    assert np.mean(np.array(states[200:300]) < -0.5) <= 0.01
    assert np.mean(states[200:300]) < -0.3  # the cost alone would let them fall to −1
    assert (max(sums[400:]), np.mean(states[-1]) < -0.5) == (pytest.approx(10), True)


def test_a_planner_that_fails_leaves_the_total_kept(monkeypatch):
    monkeypatch.setattr(Planner, "_plan", lambda *_: 1 / 0)
    controller = heaters(limits={"total_max": 15})
    assert driven(controller, 30).sum(axis=1).max() + 6 == pytest.approx(15)
    assert any("the planner has failed" in note for note in controller.notes)


def test_in_shadow_mode_the_inputs_that_it_would_give_keep_the_plan():
    rig = Rig(plants.merged(SIMULATED, sim={"incumbent": {"F": -0.5}}), shadow=True).run(5)
    ordered(rig, {"total_min": [3, 4], "total_max": [3, 4]})
    assert totals(rig, 2) == [3, 4]


def test_gateways_keep_a_cap_and_keep_it_when_one_dies():
    _, shares = limits_at_scale.with_a_dead_gateway(60, 4)
    assert shares.max() <= 1 + 1e-9
    assert min(shares[19], shares[-1]) > 0.97


@pytest.mark.slow
def test_behind_gateways_the_fleet_learns_preheats_and_sends_no_more_for_more_agents():
    sizes = []
    for agents in (40, 400):
        rig = GatewayRig(plants.merged(SIMULATED, fleet={"agents": agents}, learning={"episodes": None}), 2).run(300)
        ordered(rig, {"total_max": ["inf"] * 30 + [agents / 2] * 10})
        found = np.array(totals(rig, 41)) / agents
        assert found[31:].max() <= 0.5 + 1e-9
        assert found[28:31].mean() > found[:10].mean() + 0.3
        hub = rig.loop._hub
        sizes.append([each.size for each in hub._shares.of(hub._latest[0]).path[1:]])
    assert sizes[0] == sizes[1]


@pytest.mark.slow
def test_carts_keep_a_speed_limit_that_their_best_law_breaks():
    past, saving, past_without, _ = speed_limit.run(0)
    assert (past <= 0.01 < past_without, saving > 0.3) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", homes.KINDS)
def test_devices_that_switch_keep_the_total_the_dwell_and_the_band(kind):
    fleet = replace(homes.drawn(0), kind=kind, agents=60, dwell=2, days=8)
    figures = fleet.figures(*fleet.learned()[1:])
    assert (figures["miss"] <= 1, figures["short dwells"], figures["outside"] <= 1.5 * homes.RISK) == (True, 0, True)


@pytest.mark.slow
def test_a_mean_that_the_devices_own_model_does_not_fit_is_left_to_the_start():
    rig, start = (Rig(plants.paper(limits={"total": {"u1": 1}}, learning={"episodes": each})) for each in (2, 0))
    ours, theirs = (np.mean([each.run(1).last_tick.view.x ** 2 for _ in range(900)][-100:]) for each in (rig, start))
    assert any("does not predict the fleet's mean" in notice for notice in rig.notices)
    assert ours < theirs


def test_the_band_is_kept_by_one_input_while_another_has_yet_to_show():
    tables = {"fleet": {"agents": 10}, "cost": {"Q": 0.01, "R": np.eye(2)}, "start": {"F": [[-0.3], [-0.1]]}}
    controller = mflqr.Controller(mflqr.define(**tables, limits={"state_min": -0.5}, learning={"episodes": 1}))
    x, rng, states = np.zeros((10, 1)), np.random.default_rng(0), []
    for _ in range(400):
        x = 0.95 * x + 0.2 * controller.step(x)[:, :1] - 0.1 + 0.03 * rng.normal(size=x.shape)
        states.append(x)
    assert np.mean(np.array(states[250:]) < -0.5) <= 0.01  # the start alone would settle at −0.9
