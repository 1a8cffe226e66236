"""One rig: early looks, probes that stop, a dead time, and a PID in and out."""

import json
from dataclasses import replace

import control
import numpy as np
import pytest

import mflqr
from benchmarks import pid, played_signal
from benchmarks.score import loops, regret
from kit import metered, plants, single
from kit.cases import rooms, said
from kit.parts import Fleet
from kit.rig import Rig
from kit.shortfalls import known_to_miss
from mflqr.store import checkpoint
from tests.export.test_export import saved

HEATER = single.Single("heater", (1,), (20, 1), 3, 0.8, single.Pid(1.0, 30.0, 2.0, 1.0), noise=0.01, R=0.002)
PID = {"fleet": {"agents": 1}, "cost": {"Q": 1, "R": 1}, "link": {"period": 0.5}, "learning": {"episodes": 0}}


def answers(readings, setpoints=None, **tables):
    controller = mflqr.Controller(mflqr.define(**plants.merged(PID, **tables)))
    setpoints = np.zeros(len(readings)) if setpoints is None else setpoints
    return np.array([controller.step([x], r=[r])[0] for x, r in zip(readings, setpoints, strict=True)])


def test_a_start_with_td_is_the_textbooks_pid():
    readings, T = np.append(0, np.random.default_rng(0).normal(size=50)), 0.5
    z = control.tf([1, 0], [1], T)
    s = (z - 1) / (T * z)
    textbook = -2 * (1 + T / (z - 1) / 8 + 3 * s / (1 + 0.3 * s))
    expected = control.forced_response(textbook, inputs=readings).outputs
    np.testing.assert_allclose(answers(readings, start={"Kp": 2, "Ti": 8, "Td": 3}), expected, atol=1e-9)


def test_a_step_of_the_setpoint_gives_no_derivative_kick():
    np.testing.assert_allclose(answers(np.zeros(4), [0, 0, 1, 1], start={"Kp": 2, "Td": 3}), [0, 0, 2, 2], atol=1e-12)


def test_the_exported_system_has_the_derivative(tmp_path):
    rig = Rig(plants.merged(HEATER.tables, learning={"episodes": 0, "history": 0}), single.Plant(HEATER)).run(1)
    response = mflqr.open_run(saved(rig, tmp_path / "run")).system()(1 / single.BACK[::200])[0, 0]
    np.testing.assert_allclose(response, single.response_of(HEATER.start.law)[::200], rtol=1e-6)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"start": {"F": -1, "Td": 1}}, "start.Td is the derivative time of start.Kp"),
        ({"start": {"Kp": 1, "Td": -1}}, "start.Td cannot be negative"),
        ({"start": {"Kp": 1, "Tf": 1}}, "start.Tf is the time constant of the filter"),
        ({"start": {"Kp": 1, "Td": 1}, "link": {"period": None}}, "link.period is missing"),
        ({"learning": {"structure": "pid"}, "link": {"period": None}}, "link.period is missing"),
        ({"learning": {"structure": "pid", "method": "paper"}}, 'need learning.method = "pooled"'),
        ({"start": {"Kp": 1}, "safety": {"fallback": {"Kp": 1, "Td": 1}}}, "only a start with Td"),
    ],
)
def test_a_pid_that_cannot_be_read_is_refused(tables, words):
    with pytest.raises(mflqr.ProblemError, match=words):
        mflqr.define(**plants.merged(PID, **tables))


def test_the_learned_pid_is_the_law_that_drives_and_has_its_margins():
    rig = Rig(plants.merged(HEATER.tables, learning={"structure": "pid"}), single.Plant(HEATER)).until_a_trial()
    line = json.loads(json.dumps(rig.journal[-1]))
    (loop,) = line["pid"]
    typed_in = single.Pid(loop["Kp"], loop["Ti"], loop["Td"], loop["Tf"]).law
    assert (loop["Ki"], loop["Kd"]) == pytest.approx((loop["Kp"] / loop["Ti"], loop["Kp"] * loop["Td"]))
    assert min(loop["Kp"], loop["Ti"], loop["Td"]) >= 0
    assert not {"H", "offset", "F_r"} & line.keys()
    assert HEATER.cost(typed_in) == pytest.approx(HEATER.cost(single.law_of(line, HEATER.start)))
    share = HEATER.cost(typed_in) / HEATER.cost(HEATER.start.law)
    assert share < 1
    assert (np.array(HEATER.margins(typed_in)) >= single.ASKED).all()
    assert 0 <= line["saving_with_history"] < 1
    known_to_miss(share < 0.8, "a first law on 132 ticks goes only a part of the way")


@pytest.mark.slow
def test_a_fleet_gets_one_pid_that_needs_no_mean():
    tables = plants.merged(rooms().tables, start={"F": None, "Kp": [0.1, 0], "Ti": 20}, link={"period": 1})
    rig = Rig(plants.merged(tables, learning={"structure": "pid"}), Fleet(rooms().design)).until_a_trial()
    line = rig.journal[-1]
    assert (line["verdict"], line["F"][0][1], np.any(line["F_bar"]), np.any(line["G_bar"])) == ("certified", 0, 0, 0)


@pytest.mark.parametrize(("learning", "first"), [({}, 96), ({"window": 10}, 200), ({"episodes": 3}, 200)])
def test_the_first_look_is_early_unless_the_user_has_a_schedule(learning, first):
    rig = Rig(plants.merged(rooms(agents=1).tables, learning=learning), Fleet(rooms(agents=1).design)).run(201)
    assert next(line["tick"] for line in rig.journal if line.get("episode")) == first


@pytest.mark.slow
def test_the_probes_stop_when_nothing_is_left_and_say_so():
    rig = Rig(rooms(agents=30).tables, Fleet(rooms(agents=30).design)).run(700)
    assert said(rig, "proven")
    assert sum(notice.startswith("the probes stop: for the disturbances so far, more") for notice in rig.notices) == 1
    assert all(rig.run(1).last_tick.transition.probe is None for _ in range(100))


@pytest.mark.slow
def test_the_probes_stop_when_nothing_can_be_learned_and_say_so():
    dead = replace(rooms(agents=1).design, strengths=0.0)
    rig = Rig(rooms(agents=1).tables, Fleet(dead)).run(2400)
    assert sum("have not been enough" in notice for notice in rig.notices) == 1
    assert all(rig.run(1).last_tick.transition.probe is None for _ in range(100))


@pytest.mark.parametrize("delay", [0, 9, 23, 48])
def test_a_dead_time_is_found_and_outlives_a_restart(delay):
    design = replace(rooms().design, delay=delay)
    learning = {"episodes": 1, "windows_per_episode": 30, "probe": 0.2}
    rig = Rig(plants.merged(rooms().tables, learning=learning), Fleet(design)).run(301)
    assert rig.judged[-1].get("dead_time", 0) == delay
    assert any(f"a delay of {delay} ticks" in notice for notice in rig.notices) == bool(delay)
    kept = checkpoint.unpacked(checkpoint.packed(rig.kept)).study.knowledge.record
    np.testing.assert_array_equal(kept.rows, rig.loop.memory.study.knowledge.record.rows)


@pytest.mark.slow
def test_on_four_ovens_a_long_dead_time_is_found_and_looking_for_it_costs_little():
    ovens = rooms(delay=20, load_steps=(150, 3.0, False))
    composed = replace(ovens, R=ovens.R / 10, start=ovens.start / 5)
    tables = plants.merged(composed.tables, learning={"history": "auto"}, safety={"margins": True})
    rig, costs = metered.driven(composed, 600, tables)
    start = composed.costs([[composed.start] * 2], 600)[0, :, 0]
    assert rig.judged[-1]["dead_time"] == pytest.approx(20, abs=2)
    assert costs.sum() < 1.1 * start.sum()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_cut_of_the_single_rigs(seed):
    run = loops.single_run(seed)
    assert (run["end"] <= 1, run["whole"] <= 1.5, any(run["unstable"])) == (True, True, False)
    assert all(run["has its margins"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_first_gain_on_the_laplacian_plant_is_settled_with_no_return_to_the_start(seed):
    start, drivers = regret.STARTS["their start"], []
    controller = regret.ours(start, seed)
    step = controller.step

    def step_and_look(x, u=None):
        inputs = step(x, u=u)
        if trial := controller.status()["trial"]:
            drivers.append(trial["driving"])
        return inputs

    controller.step = step_and_look
    regret.regret(controller, start, seed)
    assert [line["trial"] for line in controller.journal if "trial" in line][:2] == ["begun", "passed"]
    assert "the start" not in drivers


@pytest.mark.slow
def test_the_test_signal_that_is_recommended_is_enough():
    _, cost, refusal = played_signal.run(1)
    assert (refusal, cost < 0.7) == ("", True)


def test_the_judges_agree_with_a_simulation():
    law = pid.by_simc((20,), 3, 0).law
    assert single.under(HEATER, law, 20_000).costs.mean() == pytest.approx(HEATER.cost(law), rel=0.1)
    assert HEATER.best_costs[0] <= HEATER.best_costs[1] < HEATER.cost(law)


@pytest.mark.slow
def test_the_paper_is_one_command(processes, tmp_path):
    done = processes.complete("paper", "--episodes", 5)
    assert done.returncode == 0
    assert all(words in done.stdout for words in ("-0.7300", "Algorithm 3, as printed", "the default method"))
    assert (tmp_path / "paper.png").stat().st_size > 10_000
    assert "file exists" in processes.complete("paper").stderr
