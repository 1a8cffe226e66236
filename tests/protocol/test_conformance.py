"""One suite for both links: a real controller, and a plant that knows only the protocol."""

import signal
import struct

import msgpack
import pytest

from kit import plants
from kit.bench import SCALAR, inputs, state
from kit.processes import journal, wait_for
from kit.rig import Rig
from mflqr_protocol import Frame

X = [1.0, 2.0, 3.0, 6.0]
LAW = {0: -1.25, 1: -1.75, 2: -2.25, 3: -3.75}


def message(**fields):
    return Frame(b"%d" % fields.get("first", 0), msgpack.packb({"v": 1, **fields}))


def test_the_exchange(processes, wire):
    controller = processes.run(SCALAR, "--link", wire.url)
    with wire.end(0) as gateway, wire.end(3) as device:
        # A gateway with packed rows and a device with integers and a field of its own make up one tick.
        packed = message(type="state", run="g", tick=0, first=0, x=struct.pack("<3d", *X[:3]))
        gateway.send(packed)
        device.send(message(type="state", run="d", tick=0, first=3, x=[[6]], battery=0.9))
        answer = gateway.next()
        assert struct.unpack("<3d", answer["u"]) == (LAW[0], LAW[1], LAW[2])
        assert device.next() == {
            "v": 1,
            "type": "input",
            "run": "d",
            "tick": 0,
            "first": 3,
            "policy": 0,
            "u": [[-3.75]],
        }

        gateway.send(packed)
        assert gateway.next() == answer

        gateway.send(message(type="from the future"))
        for bad, cause in ((b"\xc1", "MessagePack"), (state(1, X + X).payload, "do not fit"), (b"\0" * 5000, "limit")):
            gateway.send(Frame(b"0", bad))
            refusal = gateway.next()
            assert (refusal["type"], cause in refusal["reason"]) == ("error", True)

        gateway.send(state(1, X[:3], run="g"))
        device.send(state(1, X[3], 3, run="d"))
        assert inputs([gateway.next(), device.next()]) == LAW

        assert controller.finish(signal.SIGTERM) == 0
        assert gateway.next()["type"] == device.next()["type"] == "stop"


@pytest.mark.slow
def test_devices_without_a_clock_get_their_ticks(processes, wire):
    processes.run(plants.merged(SCALAR, link={"clock": "controller", "period": 0.05}), "--link", wire.url)
    with wire.end() as plant:
        plant.send(message(type="hello", first=0))
        asked = []
        while (reply := plant.next())["type"] != "input":
            asked.append(reply["tick"])
            plant.send(state(reply["tick"], X))
        assert reply["tick"] in asked
        assert inputs([reply]) == LAW


@pytest.mark.parametrize("payload", ["msgpack", "json"])
@pytest.mark.slow
def test_the_link_does_not_change_a_run(processes, tmp_path, wire, payload):
    short = {"episodes": 1, "windows_per_episode": 4}
    tables = plants.paper(learning=short, link={"url": wire.url, "payload": payload}, sim={"block": 11})
    controller = processes.run(tables, "--ticks", 41)
    plant = processes.simulator("problem.toml", "--exit-on-stop")
    assert controller.finish() == plant.finish() == 0
    assert journal(tmp_path / "run") == Rig(tables).run(41).journal


@pytest.mark.parametrize("clock", ["realtime", "controller"])
@pytest.mark.slow
def test_every_peer_can_die_and_nothing_learned_is_lost(processes, tmp_path, wire, clock):
    link = {"url": wire.url, "clock": clock, "period": 0.02}
    learning = {"episodes": None, "windows_per_episode": 4}
    tables = plants.forgiving(link=link, learning=learning, sim={"block": 15, "initial_spread": 0.1})
    controller = processes.run(plants.from_the_optimum(tables))
    plant = processes.simulator("problem.toml")

    def next_gain():
        seen = len(journal(tmp_path / "run"))
        return wait_for(
            lambda: [line for line in journal(tmp_path / "run")[seen:] if line.get("episode") and line.get("ticks")]
        )[0]

    known = [next_gain()["ticks"]]
    if wire.broker:
        wire.broker.kill()
        plant.expect("the watchdog's fallback drives")
        controller.expect("connection to the broker is lost")
        wire.broker.start()
        plant.expect("the controller drives")
        known.append(next_gain()["ticks"])

    plant.finish(signal.SIGKILL)
    plant = processes.simulator("problem.toml", "--seed", 1)
    plant.expect("the controller drives")
    known.append(next_gain()["ticks"])

    controller.kill_child("worker")
    controller.expect("the learner's process died")
    known.append(next_gain()["ticks"])
    assert known == sorted(set(known))
    assert controller.output.count("warning") <= 4

    controller.finish(signal.SIGKILL)
    plant.expect("the watchdog's fallback drives")
