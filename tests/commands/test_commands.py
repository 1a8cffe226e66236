"""The commands, as real processes."""

import json
import signal
import socket

import msgpack
import numpy as np
import pytest
import zmq

import mflqr
from kit import oracle, plants
from kit.processes import CASES, free_port, is_alive, journal, wait_for, write_problem
from kit.rig import Rig
from mflqr.examples import example


def test_solve_prints_json(processes):
    printed = json.loads(processes.complete("solve", CASES / "paper-30.toml", "--json").stdout)
    for name, value in json.loads((CASES / "expected.json").read_text())["paper-30"].items():
        np.testing.assert_allclose(printed[name], value, atol=1e-9)
    assert abs(printed["gap"]) < 1e-10


def test_solve_shows_duality_and_an_unstable_start(processes):
    text = processes.complete("solve", CASES / "paper-4.toml", "--iterates", 3).stdout
    for part in ("S_hat", "X_hat", "duality gap", "stationarity", "radius 1.708000: unstable", "Algorithm 2"):
        assert part in text


@pytest.mark.parametrize(
    ("module", "arguments", "cause"),
    [
        ("mflqr", ["solve", "absent.toml"], "absent.toml: cannot be read: no such file"),
        ("mflqr", ["solve", "nan.toml"], "cost.Q holds NaN"),
        ("mflqr", ["solve", "cut.toml"], "cut.toml: is not valid TOML"),
        ("mflqr", ["solve", CASES / "not-stabilisable.toml"], "not mean-square stabilisable"),
        ("mflqr", ["solve", "--jsn", "x"], "--jsn"),
        ("mflqr", ["run", CASES / "paper.toml"], "fleet.agents is missing"),
        ("mflqr", ["run", CASES / "paper-30.toml", "--link", "udp://127.0.0.1:1"], "must start with tcp://"),
        ("mflqr", ["run", CASES / "paper-30.toml", "--link", "BUSY"], "address already in use"),
        ("mflqr", ["clear", "."], "not a run's folder"),
        ("mflqr_sim", [CASES / "laplacian.toml"], "fleet.agents is missing"),
    ],
)
@pytest.mark.slow
def test_a_failure_is_one_line(processes, tmp_path, module, arguments, cause):
    (tmp_path / "nan.toml").write_text("[cost]\nQ = nan\nR = 1\n")
    (tmp_path / "cut.toml").write_text("[cost]\nQ = [[1,")
    with socket.create_server(("127.0.0.1", 0)) as busy:
        url = f"tcp://127.0.0.1:{busy.getsockname()[1]}"
        done = processes.complete(*(url if a == "BUSY" else a for a in arguments), module=module)
    assert done.returncode != 0
    assert len(done.stderr.splitlines()) == 1
    assert cause in done.stderr
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_the_demo_learns_and_a_seed_repeats_it(processes, tmp_path):
    first, _ = (processes.complete("demo", "--seed", 3, "--out", out) for out in "ab")
    assert first.returncode == 0, first.stderr
    assert journal(tmp_path / "a") == journal(tmp_path / "b")
    lines = first.stdout.splitlines()
    assert (len(lines) <= 24, max(map(len, lines)) <= 100, first.stderr) == (True, True, "")
    assert "warning" not in first.stdout
    problem, line = mflqr.load(example("paper")), journal(tmp_path / "a")[-1]
    optimum = json.loads((CASES / "expected.json").read_text())["paper-30"]
    gains = problem.setup.start[..., :3], oracle.gain_of(line), oracle.gain_of(optimum)
    start, learned, best = (oracle.cost_per_tick(problem.model, K, 0.01) for K in gains)
    assert (line["verdict"], "H" in line) == ("proven", False)
    assert (
        f"saves {1 - learned / start:.1%} of the start's cost, and costs {learned / best - 1:.1%} more" in first.stdout
    )
    assert learned < 1.03 * best  # the margins cost about 1.6%
    assert first.stdout.endswith("The report is a/report.html\n")


@pytest.mark.slow
def test_two_processes_give_the_run_that_memory_gives(processes, tmp_path):
    tables = plants.paper(learning={"episodes": 2}, link={"url": f"tcp://127.0.0.1:{free_port()}"}, sim={"block": 16})
    plant = processes.simulator(write_problem(tmp_path / "plant.toml", tables), "--exit-on-stop")
    plant.expect("Simulating")
    blind = write_problem(tmp_path / "blind.toml", plants.merged(tables, drift=None, sim=None))
    assert processes.controller("run", blind, "--out", "run", "--ticks", 401).finish() == plant.finish() == 0
    assert journal(tmp_path / "run") == Rig(tables).run(401).journal


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_a_signal_sends_stop_and_leaves_no_process(processes, tmp_path, number):
    url = f"ipc://{tmp_path}/link"
    controller = processes.controller("run", CASES / "paper-30.toml", "--link", url, "--out", "run")
    with zmq.Context() as context, context.socket(zmq.DEALER) as plant:
        plant.rcvtimeo, plant.linger = 30_000, 0
        plant.connect(url)
        plant.send(msgpack.packb({"v": 1, "type": "state", "run": "r", "tick": 0, "first": 0, "x": [[1, 2, 3]] * 30}))
        assert msgpack.unpackb(plant.recv())["policy"] == journal(tmp_path / "run")[0]["policy"]
        helpers = wait_for(lambda: len(controller.children) == 2 and controller.children)
        if number == signal.SIGKILL:
            controller.finish(number)
            assert wait_for(lambda: not any(map(is_alive, helpers)))
            return
        assert controller.finish(number) == 0
        assert number.name in msgpack.unpackb(plant.recv())["reason"]
    assert not any(map(is_alive, helpers))
    assert "Traceback" not in controller.output


@pytest.mark.slow
def test_it_learns_in_real_time(processes, tmp_path):
    link = {"url": f"tcp://127.0.0.1:{free_port()}", "clock": "realtime", "period": 0.01}
    tables = plants.paper(link=link, learning={"episodes": 2, "windows_per_episode": 10})
    file = write_problem(tmp_path / "p.toml", tables)
    controller = processes.controller("run", file, "--out", "run")
    controller.expect("Waiting")
    plant = processes.simulator(file)
    controller.expect("holding")
    controller.finish(signal.SIGTERM)
    plant.expect("the watchdog's fallback drives")
    learned = oracle.gain_of([line for line in journal(tmp_path / "run") if line["applied"]][-1])
    assert np.linalg.norm(learned[1] - oracle.optimum(Rig(tables).plant.model)[1], 2) < 0.1
