"""The watch and the modes, judged on the true plant."""

from itertools import pairwise

import numpy as np
import pytest

from benchmarks import alarms, hard_runs
from kit import oracle, plants
from kit.processes import CERTIFIED, free_port, write_problem
from kit.rig import Rig
from kit.shortfalls import known_to_miss
from mflqr.episode.learner import work
from mflqr.loop.events import Frames
from mflqr.supervision.findings import Journalled
from mflqr.supervision.messages import Order
from mflqr.supervision.modes import TRANSITIONS, Mode, Trigger
from mflqr_protocol import Stop

SCALAR = {
    "fleet": {"agents": 10},
    "cost": {"Q": 1, "R": 0.1},
    "drift": {"A1": 0.8, "B1": 1},
    "learning": {"probe": 1, "windows_per_episode": 10, "history": 0},
    "safety": {"margins": False},
    "sim": {"noise": 0.1},
}


def changed(**fault):
    """The scalar fleet, which changes at tick 950, when its first gain has long been proven."""
    return plants.merged(SCALAR, sim={"fault": [{"tick": 950, **fault}]})


def modes(rig):
    return [change.mode for change in rig.modes]


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_a_cut_of_the_hard_runs():
    gated, ungated = (np.concatenate(radii) for radii in zip(*map(hard_runs.both_runs, range(12)), strict=True))
    assert gated.max() < 1
    assert len(gated) < len(ungated)


def test_a_refusal_and_its_evidence_go_into_the_journal():
    rig = Rig(plants.merged(SCALAR, drift={"A1": 1.0}, learning={"probe": 1e-4}, sim={"common_noise": 1})).run(101)
    line = rig.journal[-1]
    assert (line["applied"], line["episode"], rig.last_tick.policy) == (False, 1, 0)
    assert line["verdict"] in ("uncertain", "unstable")
    assert line["radius_before"] == pytest.approx(1, abs=3 * line["radius_before_error"])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_no_false_alarm(seed):
    assert alarms.healthy_run(seed, 2500) == (2500, [])


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_a_destabilising_change_is_caught_and_dealt_with(seed):
    run = alarms.change_run(seed)
    assert run["end"] in ("relearned", "held", "latched") or run["kind"] == "noise_gain"
    assert max(run["radii"]) < 1
    if seed == 4:
        known_to_miss(run["growth"] < 10, "the alarm comes at twelvefold")
    assert run["growth"] < 10


@pytest.mark.slow
def test_slow_drift_is_tracked_without_an_alarm():
    count, tracked, untracked = alarms.drift_run(0, 3000)
    assert count == 0
    assert tracked < untracked / 3
    known_to_miss(tracked < untracked / 5, "earlier data count for less only after a step, so a drift is followed late")


def test_one_wild_tick_raises_no_alarm():
    rig = Rig(SCALAR).run(700)
    rig.plant.x[3] += 10
    rig.devices.x = rig.plant.states()
    assert modes(rig.run(100)) == ["learning"]


@pytest.mark.slow
def test_an_alarm_stops_the_probes_falls_back_and_learns_again():
    rig = Rig(changed(actuator=-1.0)).run(1000, until=("fallback",))
    assert rig.journal[-1]["verdict"] == "fallback"
    np.testing.assert_array_equal(rig.gain, rig.start)
    assert not rig.run(1).last_tick.u.any()
    assert modes(rig.run(1000)) == ["learning", "fallback", "relearning", "learning"]
    assert max(rig.applied_radii) < 1
    assert rig.gain_error() < 0.02


def test_an_alarm_takes_the_first_fallback_on_the_next_tick_with_no_learner():
    rig = Rig(plants.merged(changed(A1=1.2), safety={"fallback": {"F": -1.9}})).run(940)
    rig.on_job = lambda job: [] if rig.alarms else [work(job)]
    rig.run(100, until=("fallback",))
    tick = rig.run(1).last_tick
    assert tick.tick == rig.alarms[0].tick + 1
    np.testing.assert_allclose(tick.u, -1.9 * tick.view.x)


@pytest.mark.slow
def test_the_users_fallback_is_used_when_it_is_the_one_that_holds():
    rig = Rig(plants.merged(changed(A1=1.2), safety={"fallback": {"F": -1.9}})).run(1100)
    assert [line["F"] for line in rig.journal if line["verdict"] == "fallback"] == [[[-1.9]]]
    assert max(rig.applied_radii) < 1


def test_an_unstable_start_gives_way_to_the_users_fallback_when_nothing_can_be_certified():
    tables = plants.merged(SCALAR, drift={"A1": 1.2}, learning={"probe": 0}, safety={"fallback": {"F": -0.7}})
    rig = Rig(tables).run(300)
    assert [line["F"] for line in rig.journal if line["applied"]][:2] == [[[0]], [[-0.7]]]
    assert (rig.loop.mode, np.abs(rig.plant.x).max() < 1) == ("learning", True)


@pytest.mark.slow
def test_when_nothing_helps_it_latches_until_it_is_cleared():
    rig = Rig(changed(A1=0.5, actuator=0.0)).run(1500)
    assert modes(rig) == ["learning", "fallback", "relearning", "stopped"]
    rig.plant.x *= 0
    for _ in range(3):
        rig.devices.advance()
        (reply,) = rig.feed(Frames(rig.devices.frames()))
        assert isinstance(rig.loop.setup.codec.decode(reply.payload), Stop)
    rig.feed(Order("clear"))
    assert modes(rig.run(1))[-2:] == ["waiting", "learning"]


@pytest.mark.slow
def test_saturation_that_lets_the_state_grow_raises_an_alarm():
    rig = Rig(plants.merged(changed(saturation=0.01), drift={"A1": 1.2}, start={"F": -1})).run(800)
    usual = np.sqrt(np.mean([rig.run(1).devices.x ** 2 for _ in range(150)]))
    rig.run(200, until=("fallback", "relearning"))
    assert "saturated" in rig.alarms[0].reason
    assert np.sqrt(np.mean(rig.last_tick.view.x**2)) < 10 * usual


@pytest.mark.parametrize(("factor", "passes"), [(0.5, False), (0.0, False), (2.0, True)])
def test_wrong_noise_matrices_are_reported_and_understated_ones_get_no_certificate(factor, passes):
    truth = plants.paper(learning={"episodes": 2})
    truth["start"] = dict(zip(("F", "F_bar"), oracle.optimum(Rig(truth).plant.model) * [[[1]], [[0]]], strict=True))
    declared = [{key: factor * np.array(M) for key, M in truth["noise"][0].items()}]
    rig = Rig(plants.merged(truth, noise=declared), Rig(truth).plant).learn()
    assert any(line["applied"] for line in rig.journal[1:]) == passes
    assert "contradict the declared noise matrices" in " ".join([rig.judged[-1]["reason"], *rig.notices])


@pytest.mark.slow
def test_noise_that_grows_voids_the_certificate():
    rig = Rig(plants.paper(learning={"episodes": None}, sim={"fault": [{"tick": 700, "noise_gain": 1.8}]})).run(1200)
    assert rig.loop.advisers.monitor.certificate is None
    assert "declared noise matrices" in rig.alarms[0].reason
    assert "declared noise matrices" in rig.judged[-1]["reason"]


@pytest.mark.slow
def test_a_gain_that_an_alarm_overtakes_is_withdrawn():
    tables = plants.merged(SCALAR, link={"clock": "realtime", "period": 0.1}, learning={"windows_per_episode": 30})
    rehearsal = Rig(tables).run(2000).journal
    tick = next(
        line["tick"]
        for before, line in pairwise(rehearsal[2:])
        if line["applied"] and line["tick"] > before["tick"] + 5
    )
    rig = Rig(plants.merged(tables, sim={"fault": [{"tick": tick, "actuator": -1.0}]})).run(tick)
    written = len(rig.journal)
    rig.on_entry = lambda entry: rig.journal.append(entry.line) or []  # a slow disk
    rig.run(10, until=("fallback",))
    for _ in rig.journal[written:]:
        rig.feed(Journalled())
    assert [line["verdict"] for line in rig.journal[written:][:2]] == ["certified", "withdrawn"]
    assert rig.run(1).last_tick.policy != written


def test_only_an_operator_ends_a_stop_and_every_driving_mode_can_reach_it():
    assert set(TRANSITIONS) == set(Mode)
    assert list(TRANSITIONS[Mode.STOPPED]) == [Trigger.CLEARED]
    assert all(TRANSITIONS[mode][Trigger.FAILED] is Mode.STOPPED for mode in Mode if mode.drives)


@pytest.mark.slow
def test_the_clear_command_lets_a_stopped_run_drive_again(processes, tmp_path):
    tables = plants.merged(SCALAR, start={"F": 0}, link={"url": f"tcp://127.0.0.1:{free_port()}"})
    broken = plants.merged(tables, sim={"fault": [{"tick": 150, "A1": 0.5, "actuator": 0.0}]})
    controller = processes.controller("run", write_problem(tmp_path / "good.toml", tables), "--out", "run")
    assert processes.simulator(write_problem(tmp_path / "broken.toml", broken), "--exit-on-stop").finish() == 0
    controller.expect("stopped")
    plant = processes.simulator("good.toml")
    plant.expect("the controller has let go")
    assert processes.complete("clear", "run").returncode == 0
    plant.expect("the controller drives")
    controller.expect(CERTIFIED)


def test_each_gain_that_is_unstable_is_warned_of():
    tables = plants.merged(SCALAR, drift={"A1": 1.1}, learning={"probe": 0}, safety={"fallback": {"F": -0.01}})
    warned = [notice.split(" is ")[0] for notice in Rig(tables).run(100).notices if "unstable for" in notice]
    assert warned == ["the starting gain", "the gain numbered 2"]
