"""Shadow mode: what it proposes, and that it sends nothing."""

import re
import signal

import numpy as np
import pytest
import zmq

import mflqr
from benchmarks import shadow
from kit import oracle, plants
from kit.bench import REALTIME, SCALAR, state
from kit.brokers import Client
from kit.processes import journal, wait_for, write_problem
from kit.rig import Harness
from mflqr.loop.events import Frames, Shutdown
from mflqr.problem.problem import for_fleet
from mflqr.store import recording
from mflqr_protocol import Frame

HELLO = Frame(b"0", b"\x83\xa1v\x01\xa4type\xa5hello\xa5first\x00")
FRAMES = [HELLO, Frame(b"0", b"junk"), state(0, [np.nan] * 4), state(0, [1] * 4), state(0, [1] * 4), state(1, [2] * 4)]


@pytest.mark.slow
def test_it_proposes_the_optimum_with_an_honest_saving():
    proposed, errors, covered, _ = np.transpose([shadow.judged(seed, 1.0) for seed in range(4)])
    assert proposed.all()
    assert errors.max() < 0.02
    assert covered.sum() >= 3


def test_it_estimates_the_other_controller_and_logs_its_own_input():
    other = {"F": -0.3 * np.ones((2, 3)), "F_bar": -0.1 * np.ones((2, 3)), "dither": 0.3}
    rig = shadow.shadow_run(0, 0, 400, sim={"incumbent": other})
    line, K = rig.journal[-1], oracle.gain_of(other)
    assert (
        abs(oracle.gain_of(line["incumbent"]) - K)
        < 2 * np.array([line["incumbent"][k] for k in ("F_error", "F_hat_error")])
    ).all()
    assert line["incumbent"]["dither"] == pytest.approx([0.3, 0.3], rel=0.1)
    assert line["cost_before"] == pytest.approx(
        oracle.cost_per_tick(rig.plant.model, K, 0.01), abs=2 * line["cost_before_error"]
    )
    assert not any(line["applied"] for line in rig.journal)
    x, K = rig.run(1).last_tick.view.x, oracle.gain_of(line)
    np.testing.assert_allclose(rig.last_tick.u, (x - x.mean(0)) @ K[0].T + K[1] @ x.mean(0))


@pytest.mark.slow
def test_without_dither_it_proposes_nothing_and_the_dither_that_it_names_is_enough():
    rig = shadow.shadow_run(0, 0.0, 400)
    assert [line["verdict"] for line in rig.journal[1:]] == ["too little excitation"] * 2
    assert rig.journal[-1]["radius_before"] == pytest.approx(0.855, abs=0.05)
    advice = [float(size) for size in re.findall(r"([\d.e-]+) on u\d", rig.journal[-1]["reason"])]
    assert shadow.shadow_run(0, advice, 400).gain_error() < 0.1


@pytest.mark.parametrize("clock", ["lockstep", "realtime", "controller"])
def test_its_loop_has_no_voice(clock):
    problem = mflqr.define(**plants.merged(SCALAR, link={**REALTIME, "clock": clock}))
    harness = Harness(for_fleet(problem, shadow=True).setup)
    assert harness.feed(Frames(FRAMES)) + harness.wait_until(100) + harness.feed(Shutdown("bye")) == []
    assert harness.loop.counts["ticks"] == 2


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_it_sends_nothing_on_a_real_link(processes, wire, tmp_path, number):
    def provoke(plant):
        controller = processes.run(
            plants.merged(SCALAR, link={**REALTIME, "clock": "controller"}), "--link", wire.url, "--shadow"
        )
        for frame in FRAMES:
            plant.send(frame)
        parts = wait_for(lambda: recording.series(tmp_path / "run/recording"))[0]
        wait_for(lambda: len(list(recording.messages(parts, ["/agents"]))) == 2)
        controller.finish(number)

    with wire.end() as plant:
        if wire.broker is None:
            with plant.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
                provoke(plant)
                monitor.recv_multipart()
            assert not plant.socket.poll(0)
            return
        with Client(wire.broker.port, "#") as everything:
            provoke(plant)
            everything.publish("the/end", b"")
            topics = list(iter(lambda: everything.next().topic, "the/end"))
        assert topics == ["fleet/state/0"] * len(FRAMES)


@pytest.mark.slow
def test_from_the_demo_through_export_and_learn_to_a_live_run(processes, tmp_path):
    demo = processes.complete("demo", "--shadow", "--out", "shadow")
    assert "The proposal is certified" in demo.stdout, demo.stderr
    proposal = journal(tmp_path / "shadow")[-1]
    assert processes.complete("export", "shadow", "--out", "log.csv").returncode == 0
    assert processes.complete("learn", "shadow/run.toml", "log.csv", "--out", "learned").returncode == 0
    np.testing.assert_allclose(oracle.gain_of(journal(tmp_path / "learned")[-1]), oracle.gain_of(proposal), atol=0.01)

    other = write_problem(tmp_path / "other.toml", plants.paper(20))
    assert "fleet.agents is not as in" in processes.complete("run", other, "--start-from", "shadow").stderr
    assert "--start-from" in processes.complete("run", "shadow/run.toml", "--out", "shadow").stderr
    url = f"ipc://{tmp_path}/link"
    controller = processes.run(plants.paper(), "--link", url, "--start-from", "shadow", "--ticks", 750)
    processes.simulator("problem.toml", "--link", url)
    assert controller.finish() == 0
    first, *later = journal(tmp_path / "run")
    np.testing.assert_allclose(oracle.gain_of(first), oracle.gain_of(proposal), atol=1e-15)
    assert (first["applied"], first["trial"]) == (True, "begun")
    assert next(line["about"] for line in later if line["verdict"] == "proven") == 0
    assert later[-1]["ticks"] > proposal["ticks"]
