"""`mflqr check`."""

import re

import msgpack
import numpy as np
import pytest

import mflqr
from kit import plants
from kit.bench import REALTIME, SCALAR, inputs, state
from kit.brokers import Broker
from kit.processes import free_port, write_problem
from mflqr.operator.commissioning import Commissioning
from mflqr.operator.survey import Survey
from mflqr_protocol import Via


def findings(fourth):
    """Three healthy devices at 1 Hz, and what the fourth sends on each tick, with its delay."""
    survey = Survey(mflqr.define(**plants.merged(SCALAR, link=REALTIME, safety={"state_max": 9})).setup)
    for tick in range(10):
        for agent in range(3):
            survey.hear(state(tick, 1, agent, u=0), tick)
        for frame, delay in fourth(tick):
            survey.hear(frame, tick + delay)
    return "\n".join(survey.findings())


@pytest.mark.parametrize(
    ("fourth", "finding"),
    [
        (lambda k: [(state(k, 1, 3, u=0), 0)], "^$"),
        (lambda k: [], "^agent 3: not heard$"),
        (lambda k: [(state(k, 1, 3), 0)], "agent 3: no state has `u`"),
        (lambda k: [(state(k, np.nan, 3, u=0), 0)], "agent 3: a value is NaN"),
        (lambda k: [(state(k, 10, 3, u=0), 0)], "outside the limits"),
        (lambda k: [(state(k, 1, 3, u=0, run=str(k)), 0)], "`run` changed"),
        (lambda k: [(state(k + 500, 1, 3, u=0), 0)], "500 apart"),
        (lambda k: [(state(2 * k, 1, 3, u=0), 0)], "not the 1 Hz"),
        (lambda k: [(state(k, 1, 3, u=0), 0.8)], "longer than link.deadline"),
        (lambda k: [(state(k, 1, 3, u=0), 0)] * 2, "came twice"),
        (lambda k: [(state(k, 1, 4, u=0), 0)], r"do not fit a fleet of 4 \(10×\)"),
        (lambda k: [(state(k, 1, 3)._replace(via=Via.RETAINED), 0)], "state/3 is refused: it was retained"),
        (lambda k: [(state(k, 1, 3, type="hello"), 0)], "asks for ticks"),
    ],
)
def test_it_says_what_is_wrong(fourth, finding):
    assert re.search(finding, findings(fourth))


@pytest.mark.slow
def test_it_lists_the_senders_and_commands_none(processes, tmp_path, wire):
    sim = {"block": 10, "dropout": [{"tick": 0, "ticks": 10**6, "first": 20}]}
    file = write_problem(
        tmp_path / "p.toml", plants.paper(link={"url": wire.url, "clock": "realtime", "period": 0.02}, sim=sim)
    )
    plant = processes.simulator(file)
    plant.expect("Simulating")
    done = processes.complete("check", file, "--seconds", 2)
    assert re.search(r"agents 10–19 +packed .* Hz .* ms", done.stdout)
    assert "agents 20–29: not heard" in done.stdout
    assert done.returncode == 1
    assert "controller drives" not in plant.output


@pytest.mark.slow
def test_silence_fails_and_a_wrong_prefix_is_named(processes, tmp_path):
    broker = Broker(processes)
    file = write_problem(tmp_path / "p.toml", plants.paper(link={"url": broker.url}))
    processes.simulator(file, "--link", broker.url.replace("fleet", "site/a")).expect("Simulating")
    done = processes.complete("check", file, "--seconds", 0.5)
    assert "States come under another prefix: 'site/a'" in done.stdout
    assert "account" in done.stdout
    assert (done.returncode, "no state was heard" in done.stderr) == (1, True)


@pytest.mark.slow
def test_devices_that_wait_for_ticks_pass_only_when_they_are_asked(processes, tmp_path):
    link = {"url": f"tcp://127.0.0.1:{free_port()}", "clock": "controller", "period": 0.05}
    file = write_problem(tmp_path / "p.toml", plants.paper(link=link))
    plant = processes.simulator(file)
    plant.expect("Simulating")
    assert "no state was heard" in processes.complete("check", file, "--seconds", 0.7).stderr
    assert "agents 0–29" in processes.complete("check", file, "--seconds", 1, "--ask").stdout
    assert "controller drives" not in plant.output


@pytest.mark.slow
def test_a_move_gives_the_size_and_an_undeclared_delay(processes, tmp_path):
    tables = plants.merged(SCALAR, link={"url": f"tcp://127.0.0.1:{free_port()}"}, drift={"A1": 0.5, "B1": 0.4})
    file = write_problem(tmp_path / "p.toml", plants.merged(tables, sim={"delay": 2, "noise": 0.001}))
    processes.simulator(file)
    assert "--by" in processes.complete("check", file, "--move").stderr
    done = processes.complete("check", file, "--move", "--by", 1)
    assert [float(size) for size in re.findall(r"x1 (\S+) +2 ", done.stdout)] == pytest.approx([0.4] * 4, rel=0.1)
    assert "agents 0–3: u1 acts with a delay of 2, and fleet.delay is 0" in done.stdout


DEVICES = {  # the input that each applies, from the commands so far and the ticks since the last
    "falls back to zero": lambda commands, silence: 0.0 if silence > 5 else commands[-1],
    "holds": lambda commands, silence: commands[-1],
    "holds the command before, since the last was lost": lambda commands, silence: commands[-2 if silence else -1],
    "holds a tenth of its command": lambda commands, silence: commands[-1] / 10,
}


@pytest.mark.parametrize("device", DEVICES)
def test_only_a_device_that_leaves_its_command_passes_however_noisy_the_feedback(device):
    setup = mflqr.define(**plants.merged(SCALAR, fleet={"agents": 1}, link=REALTIME | {"patience": 99})).fleet_setup
    for seed in range(20):
        said, commands, silence, rng = [], [0.0, 0.0], 0, np.random.default_rng(seed)
        test = Commissioning(setup, lambda _, payload, said=said: said.append(payload), np.ones((1, 1)), 20, 15.0)
        for tick in range(100):
            test.station.receive(state(tick, rng.normal(0, 2), u=DEVICES[device](commands, silence)), tick)
            test.answer(tick)
            sent = inputs(map(msgpack.unpackb, said))
            said.clear()
            commands += sent.values()
            silence = 0 if sent else silence + 1
        (fallback,) = test.fallbacks
        assert (fallback.seconds is not None) == (device == "falls back to zero")
