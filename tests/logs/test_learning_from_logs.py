"""What `learn` concludes from a log, against the true plant that wrote it."""

import json

import gymnasium
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import mflqr
from benchmarks.score import logs
from kit import plants
from kit.cases import BEST_FOR_CARTS, carts, rooms
from kit.parts import Fleet
from kit.shortfalls import known_to_miss

ROOMS, BEST, SAVING = rooms(), [[-1.597, -0.419]], 0.348
PROBLEM = mflqr.define(**ROOMS.tables, link={"period": 10})


def logged(law, ticks=600, rig=ROOMS, on_tick=lambda fleet, u: u):
    """`law` gives the inputs from the tick, the states, and white numbers that are half common to all agents."""
    fleet, rng, rows = Fleet(rig.design), np.random.default_rng(1), []
    for tick in range(ticks):
        white, x = rng.standard_normal((len(fleet.x) + 1, 1)), fleet.states()
        u = law(tick, x, (white[1:] + white[0]) / np.sqrt(2))
        rows.append(np.column_stack([np.full(len(x), 10 * tick), np.arange(len(x)), x, u]))
        fleet.step(on_tick(fleet, u))
    return pandas.DataFrame(np.vstack(rows), columns=["time", "agent", "x1", "x2", "u1"]).round(4)


def dithered(tick, x, white):
    return -0.5 * x[:, :1] + 0.3 * white


def shifted(table, rows):
    return table.assign(u1=table.groupby("agent").u1.shift(rows)).dropna()


@pytest.mark.parametrize(("rows", "word"), [(0, None), (1, "a row late"), (-1, "a row early")])
def test_inputs_in_the_wrong_row_are_put_right(rows, word):
    proposal = mflqr.learn(PROBLEM, shifted(logged(lambda t, x, w: x @ np.transpose(BEST) + 0.1 * w), rows))
    assert [word in note for note in proposal.notes if "shifted" in note] == [True] * bool(rows)
    assert_allclose(proposal.F, BEST, rtol=0.15)


def test_an_option_states_the_convention():
    proposal = mflqr.learn(PROBLEM, shifted(logged(dithered), 1), input_shift=1)
    assert not proposal.notes
    assert_allclose(proposal.F, BEST, rtol=0.1)


def test_a_sine_dither_does_not_pass_for_the_controller():
    def law(tick, x, white):
        return -0.1 * x[:, :1] + np.sin(tick / 6 + np.arange(4)[:, None]) + 0.5 * np.sin(tick / 2.5)

    proposal = mflqr.learn(PROBLEM, logged(law))
    assert_allclose(proposal.line["incumbent"]["F"], [[-0.1, 0]], atol=0.01)
    assert proposal.against == "the other controller"
    assert abs(proposal.saving - SAVING) < proposal.saving_error
    known_to_miss(proposal.saving_error < SAVING / 2, "two sines leave open whether the load wanders")


class Integrating:
    total = 0.0

    def __call__(self, tick, x, white):
        u, self.total = -0.5 * x[:, :1] - 0.05 * self.total + 0.2 * white, self.total + x[:, :1]
        return u


@pytest.mark.parametrize(
    ("law", "kind"),
    [
        (lambda tick, x, white: 0.3 * white, "open loop"),
        (Integrating(), "integral"),
        (lambda tick, x, white: -0.3 * np.sign(x[:, :1]) + 0.1 * white, "nonlinear"),
    ],
)
@pytest.mark.slow
def test_a_controller_that_is_no_fixed_gain_is_not_compared_with(law, kind):
    proposal = mflqr.learn(PROBLEM, logged(law, 1000))
    assert (proposal.line["driven_by"]["kind"], proposal.against) == (kind, "the starting gain")
    assert abs(proposal.saving - SAVING) < max(proposal.saving_error, 0.05)


@pytest.mark.parametrize(
    "shape",
    [
        lambda x: np.sign(x) * (np.abs(x) - 0.1).clip(0),
        lambda x: np.tanh(5 * x) / 5 + x**3,
        lambda x: 0.3 * np.sign(x),
        lambda x: (3 * x).clip(-0.3, 0.3),
    ],
    ids=["a dead band", "a curve", "a relay", "saturation"],
)
def test_pure_feedback_of_any_shape_gets_no_gain(shape):
    proposal = mflqr.learn(PROBLEM, logged(lambda tick, x, white: -0.5 * shape(x[:, :1])))
    assert (proposal.certified, proposal.line["verdict"]) == (False, "too little excitation")


@pytest.mark.parametrize(
    "sent",
    [
        lambda tick, wish, last: np.round(wish * 20) / 20,
        lambda tick, wish, last: last + (wish - last).clip(-0.02, 0.02),
        lambda tick, wish, last: np.where(np.abs(wish - last) > 0.04, wish, last),
        lambda tick, wish, last: last if tick % 4 else wish,
    ],
    ids=["rounded", "at a limited rate", "when it has changed enough", "on every fourth tick"],
)
def test_nor_does_a_pi_controller_whose_output_is_sent(sent):
    integral, last = np.zeros((2, 4, 1))

    def law(tick, x, white):
        last[:] = sent(tick, -0.5 * x[:, :1] - integral, last)
        integral[:] += 0.01 * x[:, :1]
        return last.copy()

    proposal = mflqr.learn(PROBLEM, logged(law))
    assert (proposal.certified, proposal.line["verdict"]) == (False, "too little excitation")


def test_nor_does_a_controller_that_read_the_state_more_finely_than_it_was_logged():
    table = logged(lambda tick, x, white: -0.5 * x[:, :1])
    states = [name for name in table if name.startswith("x")]
    assert not mflqr.learn(PROBLEM, table.assign(**((table[states] * 8).round() / 8))).certified


def test_feedforward_from_a_column_that_is_not_declared_is_named():
    load = np.random.default_rng(2).standard_normal((601, 4, 1))
    table = logged(
        lambda t, x, w: dithered(t, x, w / 3) - 0.3 * load[t], on_tick=lambda fleet, u: u + 0.5 * load[fleet.tick]
    )
    table["outdoors"] = load[:600].ravel()
    assert "the column outdoors moves both" in mflqr.learn(PROBLEM, table).reason
    proposal = mflqr.learn(mflqr.define(**plants.merged(ROOMS.tables, fleet={"disturbances": "outdoors"})), table)
    assert "feedforward" in proposal.line["driven_by"]["text"]
    assert_allclose(proposal.F, BEST, rtol=0.15)


@pytest.mark.slow
def test_later_data_that_contradict_the_model_have_the_last_word():
    table = logged(dithered, 1500, on_tick=lambda fleet, u: u * (1 if fleet.tick < 1200 else -1))
    proposal = mflqr.learn(mflqr.define(**plants.merged(ROOMS.tables, learning={"episodes": 2})), table)
    assert (proposal.certified, proposal.line["verdict"], proposal.line.get("saving")) == (False, "poor fit", None)


@pytest.mark.slow
def test_the_test_signal_is_within_the_limits_and_is_enough():
    problem = mflqr.define(**plants.merged(ROOMS.tables, safety={"input_min": -0.5, "input_max": 1}))
    first = mflqr.learn(problem, logged(lambda tick, x, white: -0.1 * x[:, :1]))
    signal = first.test_signal.to_numpy()[:, 1:, None]
    assert not first.certified
    assert np.abs(signal).max() <= 0.5
    second = mflqr.learn(problem, logged(lambda tick, x, white: -0.1 * x[:, :1] + signal[tick], len(signal)))
    assert_allclose(second.F, BEST, rtol=0.25)


def test_an_input_that_never_moves_still_gets_a_fit():
    proposal = mflqr.learn(PROBLEM, logged(lambda tick, x, white: 1 + 0 * white))
    assert "u1 never moves" in proposal.reason
    assert proposal.line["unseen"]["one_tick_fit"][0] > 0.3


@pytest.mark.slow
def test_a_cut_of_the_campaign():
    runs = [logs.run(seed) for seed in range(12)]
    assert all(run.get("stable", True) for run in runs)
    refused = [run for run in runs if run["well excited"] and not run["certified"]]
    assert all(run["flaw"] == "shifted" and "--input-shift" in run["reason"] for run in refused)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [359, 531], ids=["early inputs and no dither", "a slow plant that looks like a slow load"]
)
def test_a_log_that_misleads_gets_no_unstable_gain(seed):
    assert logs.run(seed).get("stable", True)


@pytest.mark.slow
def test_from_a_log_alone_to_a_report(processes, tmp_path):
    table = logged(dithered).pivot(index="time", columns="agent") + np.repeat([21, 40, 2], 4)
    table.columns = [
        f"{ {'x1': 'Room', 'x2': 'Water', 'u1': 'Heater'}[name] } {agent:.0f} ({'kW' if name == 'u1' else 'degC'})"
        for name, agent in table
    ]
    table.to_csv(tmp_path / "log.csv", sep=";", decimal=",")
    assert "4 agents, with the states Room and Water" in processes.complete("init", "--from", "log.csv").stdout
    setup = mflqr.load(tmp_path / "problem.toml").setup
    assert (setup.inputs.units, setup.states.units, setup.timing.period) == (("kW",), ("°C", "°C"), 10)
    assert_allclose(setup.nominal, [21, 40, 2], atol=0.1)
    done = processes.complete("learn", "problem.toml", "log.csv", "--out", "learned", "--json")
    assert json.loads(done.stdout)["verdict"] == "certified"
    assert "The model on rows that it was not fitted to" in (tmp_path / "learned/report.html").read_text()


def test_a_controller_steps_with_no_sockets():
    rig = carts(agents=8)
    controller, fleet = mflqr.Controller(mflqr.define(**rig.tables)), Fleet(rig.design)
    for _ in range(400):
        fleet.step(controller.step(fleet.states()))
        if controller.law.get("trial") == "passed":
            break
    assert controller.law["trial"] == "passed"
    assert_allclose(controller.law["F"], BEST_FOR_CARTS, rtol=0.1)
    with pytest.raises(mflqr.ProblemError, match=r"x has the shape \(2,\)"):
        controller.step([0, 0])


def test_a_controller_in_a_gymnasium_loop():
    """It holds a pendulum upright, through resets."""
    tables = {"fleet": {"agents": 1}, "cost": {"Q": np.diag([10, 0.1]), "R": 0.1}, "start": {"F": [-20, -1]}}
    controller, env = mflqr.Controller(mflqr.define(**tables, learning={"probe": 0.2})), gymnasium.make("Pendulum-v1")
    for seed in range(6):
        env.reset(seed=seed, options={"x_init": 0.05, "y_init": 0.05})
        controller.reset()
        for _ in range(100):
            env.step(controller.step(env.unwrapped.state))
        assert abs(env.unwrapped.state[0]) < 0.1
    assert controller.law["verdict"] == "certified"
