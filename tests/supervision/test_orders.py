"""What an operator's orders do to the loop, and that each outlives a restart."""

import json
import signal
from dataclasses import replace

import numpy as np
import pytest

from kit import plants
from kit.bench import REALTIME, Bench, singles
from kit.cases import ROOMS, carts, order, said
from kit.parts import Fleet
from kit.processes import journal
from kit.rig import Harness, Rig
from mflqr.errors import RunError
from mflqr.store import checkpoint


def operated(approve=False, **options):
    return Rig(ROOMS, approve=approve, **options)


def restarted(rig):
    again = operated(rig.loop.setup.approve, plant=rig.plant, memory=checkpoint.unpacked(checkpoint.packed(rig.kept)))
    again.journal = rig.journal
    return again


def gain_on_the_wire(rig):
    """It is exact only while no probe is added."""
    tick = rig.run(1).last_tick
    return float(np.linalg.lstsq(tick.view.x - tick.view.mean, tick.u - tick.u.mean())[0].item())


def test_no_candidate_is_used_until_it_is_approved_also_after_a_restart():
    rig = operated(approve=True).run(400)
    (candidate,) = rig.journal[1:]
    assert (candidate["waiting"], candidate["applied"]) == (True, False)
    assert gain_on_the_wire(rig) == pytest.approx(-0.2)
    rig = restarted(rig).run(5)
    assert "is 1, and not 7" in order(rig, "approve 7").text
    assert order(rig, "approve 1").ok
    assert (rig.journal[-1]["action"], rig.journal[-1]["time"]) == ("approve", "noon")
    while rig.on_trial:
        rig.run(1)
    order(rig, "pause")
    assert gain_on_the_wire(rig) == pytest.approx(candidate["F"][0][0])


def test_a_rejected_candidate_is_never_used():
    rig = operated(approve=True).run(200)
    assert order(rig, "reject").ok
    assert not order(rig, "approve").ok
    assert [line["policy"] for line in rig.run(200).journal if line["applied"] or line.get("waiting")] == [0, 1, 3]


@pytest.mark.parametrize("ticks", [120, 2000], ids=["in a trial", "after it"])
@pytest.mark.slow
def test_a_rollback_acts_at_once_and_holds_until_resume(ticks):
    rig = operated().run(ticks)
    assert order(rig, "rollback start").ok
    rig = restarted(rig).run(300)
    assert gain_on_the_wire(rig) == pytest.approx(-0.2)
    assert "goes on trial" in order(rig, "resume").text
    assert rig.run(1500).gain[0, 0, 0] < -1


@pytest.mark.slow
def test_a_rollback_goes_to_any_gain_that_was_in_use_and_to_no_other():
    rig = operated().run(2000)
    first = next(line for line in rig.journal if line["verdict"] == "proven")
    order(rig, "pause")
    assert order(rig, f"rollback {first['about']}").ok
    assert gain_on_the_wire(rig) == pytest.approx(first["F"][0][0])
    assert rig.journal[-2]["measured_saving"] == pytest.approx(first["measured_saving"])
    assert "the start drives again" in order(rig, "rollback").text
    with pytest.raises(RunError, match="no gain that was ever in use"):
        order(rig, f"rollback {len(rig.journal) - 1}")


def test_a_pause_ends_the_probes_and_the_episodes():
    rig = operated().run(40)
    order(rig, "pause")
    rig = restarted(rig).run(200)
    assert gain_on_the_wire(rig) == pytest.approx(-0.2)
    assert not any(line.get("episode") for line in rig.journal)


@pytest.mark.slow
def test_a_setpoint_by_order_is_followed_and_must_be_within_the_limits():
    rig = operated().run(2000)
    assert not order(rig, "setpoint room 31").ok
    assert order(rig, "setpoint room 23 1-2").ok
    rig = restarted(rig).run(30)
    np.testing.assert_allclose(
        np.mean([rig.run(1).plant.states()[:, 0] for _ in range(50)], axis=0), [21, 23, 23, 21], atol=0.1
    )
    assert not rig.alarms


def test_a_device_that_is_let_go_gets_stop_until_it_is_taken_back():
    bench = Bench(link=REALTIME)
    kinds = []
    for tick, words in enumerate(["pause", "let go 2", "take-back 2"]):
        assert order(bench, words).ok
        kinds.append([reply["type"] for reply in bench.period(singles(tick, np.arange(4.0) + tick))])
    assert kinds == [["input"] * 4, ["input", "input", "stop", "input"], ["input"] * 4]


@pytest.mark.slow
def test_a_stop_lets_go_at_once_and_keeps_what_was_learned():
    rig = operated().run(2000)
    gain, ticks = rig.gain, rig.kept.study.knowledge.record.ticks
    assert order(rig, "stop").ok
    assert [b"stop" in frame.payload for frame in rig.sent] == [True]
    rig = restarted(rig)
    assert rig.loop.mode == "stopped"
    assert order(rig, "clear").ok
    np.testing.assert_allclose(rig.run(3).gain, gain, rtol=0.05)
    assert rig.run(600).kept.study.knowledge.record.ticks > ticks


def test_a_shadow_run_takes_no_orders():
    assert not order(Harness(replace(Bench().loop.setup, shadow=True)), "stop").ok


def test_a_device_that_falls_back_is_counted():
    rig = Rig(
        plants.merged(
            ROOMS, link=REALTIME, sim={"block": 1, "dropout": [{"tick": 30, "ticks": 15, "first": 1, "agents": 2}]}
        )
    )
    assert [rig.run(ticks).loop.counts["fallbacks"] for ticks in (29, 40)] == [0, 2]


@pytest.mark.slow
def test_ctl_gives_orders_to_any_running_folder_and_they_replay(processes, tmp_path):
    def ctl(*words):
        return processes.complete("ctl", "run", *words)

    controller = processes.run(
        plants.merged(ROOMS, link={"url": f"ipc://{tmp_path}/link"}, sim={"pace": 300}), "--approve"
    )
    processes.simulator("problem.toml")
    controller.expect("waits for")
    assert json.loads(ctl("status", "--json").stdout)["candidate"]["number"] == 1
    assert "goes on trial as gain 1" in ctl("approve").stdout
    assert "there is no agent 9" in ctl("let-go", "9").stderr
    for words in (["setpoint", "room", "-1.5"], ["rollback", "0"], ["stop"]):
        assert ctl(*words).returncode == 0
    assert "Stopped" in ctl().stdout
    assert ctl("clear").returncode == 0
    assert controller.finish(signal.SIGTERM) == 0
    assert "mflqr report run" in controller.output
    assert "no run is using" in ctl("pause").stderr
    assert [line["action"] for line in journal(tmp_path / "run") if "time" in line] == [
        "approve",
        "setpoint",
        "rollback",
        "stop",
        "clear",
    ]
    assert "matches" in (done := processes.complete("replay", "run")).stdout, done.stderr


def test_a_stop_while_a_job_is_under_way_changes_nothing_and_the_episode_is_judged_afterwards():
    rig = Rig(plants.merged(ROOMS, link=REALTIME, learning={"windows_per_episode": 20}), late=10).run(205)
    assert order(rig, "stop").ok
    assert [line["verdict"] for line in rig.run(30, until=()).journal] == ["start", "ordered"]
    assert order(rig, "clear").ok
    assert (rig.run(20).judged[0]["episode"], rig.on_trial) == (1, True)


def test_a_gain_whose_trial_was_stopped_or_rolled_back_is_tried_when_it_is_recalled():
    rig = operated()
    while not rig.on_trial:
        rig.run(1)
    number = rig.journal[-1]["gain"]
    for words in ("stop", f"rollback {number}", "rollback start", f"rollback {number}", "clear"):
        assert order(rig, words).ok
        assert rig.on_trial == (words != "rollback start")
    assert [line["gain"] for line in rig.run(1300).journal if line["verdict"] == "proven"] == [number]


def test_a_candidate_from_one_device_is_withdrawn_when_the_other_seven_return():
    composed = carts(agents=8)
    rig = Rig(composed.tables, Fleet(composed.design), approve=True)
    order(rig, "let-go 1-7")
    while rig.loop.state.waiting is None:
        rig.run(1)
    order(rig, "take-back 1-7")
    number = rig.loop.state.waiting.number
    assert not order(rig.run(1), f"approve {number}").ok
    assert "it was learned from 1 agents, and 8 are back" in said(rig, "withdrawn")[0]


def test_a_gain_that_was_proven_on_one_device_is_tried_again_on_eight():
    composed = carts(agents=8)
    rig = Rig(plants.merged(composed.tables, learning={"episodes": 2}), Fleet(composed.design))
    order(rig, "let-go 1-7")
    order(rig.learn(), "take-back 1-7")
    gain = rig.loop.state.in_use.number
    proofs = [line for line in rig.run(1500).journal if line["verdict"] == "proven" and line["gain"] == gain]
    assert [line["measured_agents"] for line in proofs] == [1, 8]


def test_a_gain_keeps_its_number_and_old_scripts_may_name_any_of_its_lines():
    rig = operated(approve=True).run(400)
    order(rig, "approve")
    while rig.on_trial:
        rig.run(1)
    for line in [line for line in rig.journal if line["verdict"] in ("certified", "proven")]:
        order(rig, "rollback start")
        assert order(rig, f"rollback {line['policy']}").text.startswith("gain 1 drives again")
        assert rig.journal[rig.run(1).last_tick.policy]["gain"] == 1
    assert {line["gain"] for line in rig.journal} == {0, 1}
