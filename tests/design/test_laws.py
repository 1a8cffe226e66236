"""Learned laws on the true plant: their margins, and how they bear a change, a kick and moving setpoints."""

from dataclasses import replace

import control
import numpy as np
import pytest

import mflqr
from benchmarks import margins, microgrid, setpoints
from kit import fleets, loops, metered, observed, oracle, plants
from kit.parts import Design, Fleet, under_gains
from kit.rig import Rig
from kit.shortfalls import known_to_miss
from mflqr.store import checkpoint
from mflqr.supervision import journal

A, B = fleets.sampled([[0, 1], [-1, -0.6]], [[0], [4]])
START = np.array([[-0.4, -0.5]])


def carts(R=0.02, agents=8, **parts):
    design = Design(A, B, np.array([0.002, 0.05]), agents, **parts)
    return fleets.Composed("cart", (), design, np.diag([10, 0.3]), np.array([[R]]), START, 10.0)


def learned(composed, ticks, **safety):
    return metered.driven(composed, ticks, plants.merged(composed.tables, safety=safety))[0]


def first_tried(composed, **safety):
    return Rig(plants.merged(composed.tables, safety=safety), Fleet(composed.design)).until_a_trial()


def true_margins(composed, line):
    return np.min(
        [loops.margins(loops.closed(loops.plant_of(composed.design), line, half)) for half in loops.HALVES], 0
    )


def test_the_first_law_has_the_margins_that_are_asked_for():
    rig = first_tried(carts(0.002), margins={"gain_db": 12, "phase_deg": 45, "delay_ticks": 2})
    assert rig.journal[-1]["verdict"] == "certified"
    assert (true_margins(carts(), rig.journal[-1]) >= [12, 45, 2]).all()
    assert not [text for text in rig.warnings if "coloured" not in text]
    known_to_miss(not rig.warnings, "on a hundred ticks, the mean's white noise can pass for a slow load")


def test_where_the_start_has_less_its_own_margins_are_kept():
    composed = replace(carts(delay=2), start=np.array([[-1.5, -0.55]]))
    of_start = true_margins(composed, loops.static(composed.start))
    line = first_tried(composed, margins=True).journal[-1]
    assert of_start[0] < 6
    assert line["verdict"] == "certified"
    assert (true_margins(composed, line) >= np.minimum(of_start, margins.ASKED)).all()


@pytest.mark.slow
def test_without_margins_the_law_is_the_optimum_and_no_warning_names_the_setting():
    composed = replace(carts(0.002), limit=np.inf)
    rig = learned(composed, 900)
    assert len([line for line in rig.judged if line["verdict"] == "certified"]) > 1
    np.testing.assert_allclose(rig.gain[0], fleets.lqr(A, B, composed.Q, composed.R), rtol=0.03)
    assert not any("safety.margins" in notice for notice in rig.notices)


def test_with_no_setting_a_law_has_its_margins():
    composed = carts(0.002)
    tables = plants.merged(composed.tables, safety=None, learning=None)
    line = Rig(tables, Fleet(composed.design)).until_a_trial().journal[-1]
    assert (true_margins(composed, line) >= margins.ASKED).all()


@pytest.mark.slow
def test_a_run_that_is_carried_on_with_margins_gives_up_the_optimum():
    composed = carts(0.002)
    before = learned(composed, 1000)
    memory = checkpoint.unpacked(checkpoint.packed(before.loop.memory))
    after = Rig(plants.merged(composed.tables, safety={"margins": True}), Fleet(composed.design), memory=memory).run(
        1500
    )
    assert true_margins(composed, observed.final_law(before.journal))[2] < 1
    assert "lacks the margins" in next(line["reason"] for line in after.journal if line["verdict"] == "reverted")
    assert "margins" in observed.final_law(after.journal)
    assert (true_margins(composed, observed.final_law(after.journal)) >= margins.ASKED).all()


@pytest.mark.slow
def test_carts_with_cheap_inputs_bear_one_more_tick_of_delay():
    composed = carts(0.002)
    rig = learned(composed, 2000, margins=True)
    rig.plant.add_delay(1)
    costs = metered.carried_on(rig, 600)
    start = under_gains(replace(composed.design, delay=1), composed.Q, composed.R, [[START] * 2], 600)[0, :, 0]
    assert metered.worst(costs) < metered.worst(start)


def servo_loop(F, G, design):
    """The loop of a position servo whose speed is the change of its position, under a law with an integrator."""
    z = control.tf([1, 0], [1], design.period)
    position = control.tf(control.ss(design.A, design.B, [[1, 0]], 0, design.period)) / z**design.delay
    return -(F[0] + F[1] * (1 - 1 / z) / design.period + G / 50 / (z - 1)) * position


def classical(loop):
    """The gain margin either way, and the phase margin, by python-control."""
    assert (np.abs(control.feedback(loop).poles()) < 1).all()
    frequencies = np.geomspace(0.3, 0.999 * np.pi / loop.dt, 2000)
    gains, phases, *_ = control.stability_margins(control.frd(loop, frequencies), returnall=True)
    return np.abs(20 * np.log10(gains)).min(), np.abs(phases).min()


@pytest.mark.slow
def test_a_servo_with_an_encoder_keeps_the_margins_of_its_pid_and_states_them():
    drift = fleets.sampled([[0, 1], [0, -5]], [[0], [200]], 0.01)
    design = Design(*drift, np.array([1e-5, 0.05]), 1, period=0.01, delay=1, quantum=2 * np.pi / 4096, differenced=True)
    tables = {
        "fleet": {"agents": 1, "hold": "x1"},
        "cost": {"Q": np.diag([1e4, 1.0]), "R": 1},
        "start": {"Kp": [[2.2, 0.102]], "Ti": 0.25},
        "link": {"period": 0.01},
        "learning": {"history": 0},  # `servo_loop` is for F and G alone
    }
    rig = Rig(tables, Fleet(design)).run(4000)
    start, line = rig.journal[0], observed.final_law(rig.journal)
    assert line["verdict"] == "proven"
    for law, stated in ((start, line["margins_of_start"]["mean"]), (line, line["margins"]["mean"])):
        gain_db, phase = classical(servo_loop(law["F"][0], law["G"][0][0], design))
        assert gain_db >= 6
        assert phase >= 30
        # One run can show only that a figure is no outlier. How often the bars cover is for benchmarks.margins.
        assert stated["gain_db"] == pytest.approx(gain_db, abs=2 * stated["gain_db_error"])
        assert stated["phase_deg"] == pytest.approx(phase, abs=2 * stated["phase_deg_error"])


def kicked(law, rate):
    """The whole cost of four carts whose actuators slew at this rate, and which are kicked at tick 3000."""
    rng, x, servo, cost = np.random.default_rng(0), np.zeros((4, 2)), np.zeros((4, 1)), 0.0
    for tick in range(4000):
        u = law(x)
        servo = servo + np.clip(u - servo, -rate, rate)
        x = x @ A.T + servo @ B.T + rng.normal(size=(4, 2)) * [0.002, 0.05] + [2 * (tick == 3000), 0]
        cost += (x**2 @ [10, 0.3] + 0.02 * u[:, 0] ** 2).mean()
    return cost


@pytest.mark.slow
@pytest.mark.parametrize("asked", [False, True], ids=["optimum", "margins"])
@pytest.mark.parametrize("rate", [0.15, 0.4])
def test_under_a_rate_limit_a_large_kick_costs_no_more_than_under_the_start(rate, asked):
    tables = plants.merged(carts(agents=4).tables, safety={"input_rate": rate, "margins": asked})
    controller = mflqr.Controller(mflqr.define(**tables))
    assert kicked(controller.step, rate) <= 1.05 * kicked(lambda x: x @ START.T, rate)
    assert "proven" in [line["verdict"] for line in controller.journal]


@pytest.mark.slow
def test_a_dispatch_that_keeps_moving_is_counted_in_the_cost():
    def cost_of(law, seed, ticks):
        rng, r, costs = np.random.default_rng(seed), 0.0, []
        rates, x = rng.uniform(0.7, 1.3, 20) / 120, np.c_[rng.uniform(-0.15, 0.15, 20), np.zeros(20)]
        for tick in range(ticks):
            r = 0.6 * r + rng.normal(0, 0.6) if tick % 3 == 0 else r
            u = law(x, np.tile([0, r], (20, 1)))[:, 0]
            costs.append(6 * (x[:, 0] ** 2).mean() + 0.04 * (u**2).mean() + 100 * (x[:, 1].mean() - r) ** 2)
            x = np.c_[x[:, 0] + rates * (u - 0.04 * abs(u) + 0.02) + rng.normal(0, 0.001, 20), u]
        return np.mean(costs[200:])

    def written(line):
        law = oracle.WrittenLaw(line)

        def step(x, r):
            law.applied(u := law.input(x, r))  # which fills its history
            return u

        return step

    problem = mflqr.define(
        fleet={"agents": 20, "states": ["soc", "p"], "stores": ["soc"]},
        cost={"Q": np.diag([6.0, 0]), "R": 0.04, "Q_bar": np.diag([0, 100])},
        start={"F": [[-3, 0]], "F_bar": [[2.9, 0]], "F_r_bar": [[0, 1]]},
    )
    controller = mflqr.Controller(problem)
    cost_of(lambda x, r: controller.step(x, r=r), 3, 2500)
    tried = [line for line in controller.journal if line.get("trial") == journal.BEGUN]
    start, *costs = (cost_of(written(line), 99, 3000) for line in (controller.journal[0], *tried))
    assert max(costs) < start
    assert tried[-1]["cost"] == pytest.approx(costs[-1], rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("every", setpoints.PERIODS)
def test_with_moving_setpoints_the_law_is_near_the_best_of_its_form(every):
    composed, steps = carts(agents=4), setpoints.Steps(every, 0.3, middle=0.2)
    line = observed.final_law(setpoints.learned(composed.tables, composed.design, steps, 3000).journal)
    rig = composed.design, composed.Q, composed.R, steps
    cost = setpoints.cost(*rig, line)
    assert cost < 1.1 * setpoints.least_cost(*rig, [line])
    assert cost < setpoints.cost(*rig, loops.static(START))


@pytest.mark.slow
def test_no_law_on_trial_is_unstable_on_any_device_of_an_unlike_fleet():
    runs = [margins.run_unlike(seed) for seed in range(4)]
    assert sum(run["tried"] for run in runs) >= 4
    assert not any(run["unstable"] for run in runs)


@pytest.mark.slow
def test_slow_tanks_behind_a_delay_that_look_like_fast_ones_under_a_load_get_no_gain_of_the_wrong_sign():
    run = margins.run_unlike(20028)
    assert (run["tried"] > 0, run["unstable"]) == (True, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_cut_of_the_campaign_of_margins(seed):
    run = margins.run(seed)
    assert run["has margins"]
    assert run["peak"] <= 3


@pytest.mark.slow
def test_the_microgrids_learner_gives_lapack_only_finite_numbers(capfd):
    rig, _, _ = microgrid.learn(7101)
    assert rig.loop.mode == "holding"
    assert "illegal value" not in "".join(capfd.readouterr())
