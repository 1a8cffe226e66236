"""Setpoints that move, measured disturbances, a PI start, and the cross weight."""

import json

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, sparse
from scipy.linalg import solve_discrete_are

import mflqr
from benchmarks import tracking
from kit import plants
from kit.bench import Bench, inputs, state
from kit.processes import free_port, journal, write_problem
from kit.rig import Rig

HEATERS = {
    "fleet": {"agents": 6, "states": "room", "state_setpoints": 21, "inputs": "heat", "disturbances": "outdoors"},
    "cost": {"Q": 1, "R": 0.05},
    "start": {"F": -0.3},
    "drift": {"A1": 0.9, "B1": 0.5, "E1": 0.1, "d_memory": 0.95},
    "learning": {"episodes": 3, "history": 0},
    "safety": {"margins": False},
    "sim": {"noise": 0.05, "d_own_spread": 0.5},
}
STEPS = [{"tick": 150, "setpoints": 22}, {"tick": 330, "setpoints": 20, "first": 2, "agents": 2}]


def test_setpoints_and_disturbances_keep_their_values_until_others_come():
    bench = Bench(fleet={"disturbances": "load"}, start={"F_bar": 0, "F_d": 2})
    x = np.zeros(4)
    first = bench.send(state(0, x, r=[[1], [1], [0], [0]], d=[[0], [0], [0], [1]]))
    assert inputs(first) == inputs(bench.send(state(1, x, u=x))) == {0: 0.5, 1: 0.5, 2: 0, 3: 2}


@pytest.mark.parametrize("rows", [{"r": [[1, 2]] * 4}, {"r": [[1]] * 3}, {"d": [[1, 2]] * 4}])
def test_rows_of_the_wrong_shape_are_refused(rows):
    (reply,) = Bench(fleet={"disturbances": "load"}).send(state(0, np.zeros(4), **rows))
    assert reply["type"] == "error"


def test_a_pi_start_is_the_textbooks():
    bench = Bench(start={"F": None, "F_bar": None, "Kp": 2, "Ti": 10}, link={"period": 0.5})
    sent = [inputs(bench.send(state(tick, np.full(4, -1.0))))[0] for tick in range(3)]
    assert_allclose(sent, 2 * (1 + np.arange(3) * 0.5 / 10))


@pytest.mark.slow
def test_the_feedforward_is_learned_and_steps_raise_no_alarm():
    rig = Rig(plants.merged(HEATERS, sim={"step": STEPS})).learn()
    line, best = [line for line in rig.journal if line["applied"]][-1], mflqr.solve(mflqr.define(**HEATERS))
    assert [change.mode for change in rig.modes] == ["learning", "holding"]
    for name in ("F", "F_r", "F_d"):
        assert_allclose(line[name], getattr(best, name), rtol=0.1)
    assert_allclose(
        np.mean([rig.run(1).plant.states()[:, 0] for _ in range(200)], axis=0), [22, 22, 20, 20, 22, 22], atol=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_cost_is_within_15_percent_of_the_best_law_with_feedforward(seed):
    run = tracking.run(seed)
    assert (run["over the best"] <= 1.15, run["alarms"]) == (True, 0)


@pytest.mark.slow
def test_boards_under_pi_follow_steps_of_5_kelvin():
    run = tracking.boards_run(0)
    assert run["modes"] == {"learning"}
    assert run["offset"] < 0.5


@pytest.mark.slow
def test_another_setpoint_in_the_file_keeps_what_was_learned():
    first = Rig(HEATERS).learn()
    ticks = first.loop.memory.study.knowledge.record.ticks
    warmer = plants.merged(HEATERS, fleet={"state_setpoints": 24}, learning={"episodes": 5})
    rig = Rig(warmer, first.plant, memory=first.loop.memory).learn()
    assert not rig.alarms
    assert rig.loop.memory.study.knowledge.record.ticks > ticks + 300
    assert np.mean([rig.run(1).plant.states() for _ in range(200)]) == pytest.approx(24, abs=0.1)


def test_another_controllers_feedforward_does_not_pass_for_dither():
    tables = plants.merged(HEATERS, sim={"incumbent": {"F_d": -0.2, "dither": 0}})
    line = Rig(tables, shadow=True).run(450).judged[-1]
    assert line["verdict"] == "too little excitation"
    assert "heat follows from what is measured alone" in line["reason"]


@pytest.mark.slow
def test_a_run_with_all_of_it_resumes_replays_and_can_be_learned_from_again(processes, tmp_path):
    tables = plants.merged(
        HEATERS,
        fleet={"classes": list("aaabbb")},
        drift={"classes": {"b": {"B1": 1.0}}},
        learning={"history": "auto", "episodes": None},
        sim={"step": STEPS, "sensor_noise": 0.05},
        link={"url": f"tcp://127.0.0.1:{free_port()}"},
    )
    for _ in range(2):
        controller = processes.run(tables, "--ticks", 900)
        processes.simulator("problem.toml", "--exit-on-stop")
        assert controller.finish() == 0
    last = [line for line in journal(tmp_path / "run") if line["applied"]][-1]
    assert {"H", "F_r", "F_d", "classes"} <= last.keys()
    for command in ("replay", "run"), ("report", "run"), ("export", "run", "--out", "log.csv"):
        assert (done := processes.complete(*command)).returncode == 0, done.stderr
    assert {"outdoors", "room setpoint"} <= set((tmp_path / "log.csv").read_text().partition("\n")[0].split(","))
    done = processes.complete("learn", write_problem(tmp_path / "problem.toml", tables), "log.csv", "--json")
    assert json.loads(done.stdout)["verdict"] in ("certified", "costlier"), done.stderr  # than the law that it learned


A, B = np.array([[1.0, 0.1], [0, 0.9]]), np.array([[0.0], [0.1]])
COST = {"Q": np.eye(2), "R": 0.5}


def test_a_cross_weight_and_sparse_matrices():
    N = np.array([[0.3], [-0.2]])
    P = solve_discrete_are(A, B, np.eye(2), 0.5, s=N)
    problem = mflqr.define(drift={"A1": sparse.csr_array(A), "B1": sparse.csr_matrix(B)}, cost=COST | {"N": N})
    assert_allclose(mflqr.solve(problem).F, -np.linalg.solve(0.5 + B.T @ P @ B, B.T @ P @ A + N.T))
    assert_allclose(mflqr.primal_dual(problem)[-1].F, mflqr.solve(problem).F)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (control.tf(1, [1, 2, 1]), r"control\.ss"),
        (signal.TransferFunction(1, [1, 2, 1]), "to_ss"),
        (control.ss(A, B, np.eye(2), 0, dt=None), "continuous or sampled"),
    ],
)
def test_a_system_that_is_unclear_is_asked_about(system, words):
    with pytest.raises(mflqr.ProblemError, match=words):
        mflqr.define(drift=system, cost=COST, link={"period": 0.1})
