"""The traps of ZeroMQ and MQTT, and what only one of them has."""

import asyncio
import json
import signal
import socket

import msgpack
import pytest
import zmq

from kit import plants
from kit.bench import SCALAR, state
from kit.brokers import Broker, Client
from kit.processes import free_port, write_problem
from kit.wires import Wire
from mflqr.runtime.broker import embedded_broker
from mflqr.store import mailbox
from mflqr_protocol import Frame, Via
from mflqr_protocol.codec import is_online, status
from mflqr_protocol.interface import BURST
from mflqr_protocol.link import controller_link, listener, plant_link
from mflqr_protocol.mqtt_session import Session
from mflqr_protocol.security import LinkTaken, Security


class Ear:
    def __init__(self):
        self.frames, self.bursts, self.news = asyncio.Queue(), [], asyncio.Queue()

    def deliver(self, frames, more):
        self.bursts.append((len(frames), more))
        for frame in frames:
            self.frames.put_nowait(frame)

    async def on(self, link):
        await link.open(self.deliver, self.news.put_nowait)
        return link


async def until_sent(link, payload):
    while not link.send(b"0", payload):  # noqa: ASYNC110
        await asyncio.sleep(0.001)


async def test_a_backlog_comes_whole_in_bounded_bursts_that_say_so(wire):
    ear, count = Ear(), 900
    controller = await ear.on(controller_link(wire.url, 1000))
    plant = await Ear().on(plant_link(wire.url, [0]))
    controller.pause(True)
    for number in range(count):
        await until_sent(plant, b"%d" % number)
    await plant.close()
    assert ear.frames.empty()
    controller.pause(False)
    assert [int((await ear.frames.get()).payload) for _ in range(count)] == list(range(count))
    assert 1 < max(size for size, _ in ear.bursts) <= BURST
    assert not ear.bursts[-1][1]
    await controller.close()


async def test_frames_for_a_controller_that_is_away_are_not_kept_for_it():
    url, ear = f"tcp://127.0.0.1:{free_port()}", Ear()
    plant = await Ear().on(plant_link(url, [0]))
    assert not plant.send(b"0", b"stale")
    controller = await ear.on(controller_link(url, 1000))
    await until_sent(plant, b"fresh")
    assert (await ear.frames.get()).payload == b"fresh"
    await controller.close()
    await plant.close()


def test_zeromq_hears_a_device_that_returns_under_its_old_identity_and_survives_odd_frames(processes):
    wire = Wire("zeromq", processes)
    processes.run(SCALAR, "--link", wire.url)
    with wire.end(identity=b"board") as old:
        old.socket.send_multipart([b"", state(0, [0] * 4).payload])
        assert old.next()["type"] == "error"
        with wire.end() as huge, huge.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as hung_up:
            huge.send(Frame(b"0", bytes(10_000_000)))
            assert hung_up.poll(30_000)
        with wire.end(identity=b"board") as new:
            new.send(state(0, [1] * 4))
            assert new.next()["type"] == "input"


async def test_mqtt_reconnects_with_few_words_and_keeps_nothing_from_the_break(processes):
    broker, ear, plant_ear = Broker(processes), Ear(), Ear()
    controller, plant = await ear.on(listener(broker.url, 1000)), await plant_ear.on(plant_link(broker.url, [0]))
    broker.kill()
    assert "lost" in await ear.news.get()
    assert "lost" in await plant_ear.news.get()
    assert not plant.send(b"0", b"stale")
    await asyncio.to_thread(broker.start)
    assert await ear.news.get() == await plant_ear.news.get() == "the broker is back"
    assert plant.send(b"0", b"fresh")
    assert await ear.frames.get() == Frame(b"0", b"fresh", Via.TOPIC)
    await controller.close()
    await plant.close()


async def test_frames_for_a_stalled_broker_do_not_pile_up(processes):
    broker = Broker(processes)
    plant = await Ear().on(plant_link(broker.url, [0]))
    broker.process.send_signal(signal.SIGSTOP)
    sent = sum(plant.send(b"0", bytes(10_000)) for _ in range(10_000))
    broker.process.send_signal(signal.SIGCONT)
    assert 1000 < sent < 3000
    await plant.close()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_status_goes_offline_however_the_controller_ends(processes, number):
    broker = Broker(processes)
    controller = processes.run(SCALAR, "--link", broker.url)
    with Client(broker.port, "fleet/status") as watcher:
        assert msgpack.unpackb(watcher.next().payload) == {"v": 1, "type": "status", "online": True}
        controller.finish(number)
        while msgpack.unpackb(watcher.next().payload)["online"]:
            pass
    with Client(broker.port, "fleet/status") as latecomer:
        assert msgpack.unpackb(latecomer.next().payload)["online"] is False


def test_json_is_answered_in_kind_and_a_retained_state_is_not(processes):
    broker = Broker(processes)
    fields = {"v": 1, "type": "state", "run": "r", "first": 0, "x": [[1], [2], [3], [6.0]]}
    with Client(broker.port, "fleet/input/+") as plant:
        plant.publish("fleet/state/0", json.dumps({**fields, "tick": 99}), retain=True)
        processes.run(plants.merged(SCALAR, link={"url": broker.url, "payload": "json"}))
        plant.publish("fleet/state/0", json.dumps({**fields, "tick": 0}, indent=2))
        answer = json.loads(plant.next().payload)
        assert (answer["tick"], answer["u"]) == (0, [[-1.25], [-1.75], [-2.25], [-3.75]])
        for topic, payload, cause in (("0", "{'v': 1}", "JSON"), ("2", json.dumps({**fields, "tick": 1}), "topic")):
            plant.publish(f"fleet/state/{topic}", payload)
            assert cause in json.loads(plant.next().payload)["reason"]
    with Client(broker.port, "fleet/status") as watcher:
        assert json.loads(watcher.next().payload)["online"]


@pytest.mark.slow
def test_the_demo_brings_its_own_broker(processes):
    done = processes.complete("demo", "--link", "mqtt")
    assert (done.returncode, done.stderr) == (0, "")
    assert "is proven" in done.stdout


def test_the_will_of_an_earlier_controller_is_corrected(processes):
    broker = Broker(processes)
    processes.run(SCALAR, "--link", broker.url)
    with Client(broker.port, "fleet/status") as watcher:
        watcher.publish("fleet/status", status(False, False), retain=True)
        while is_online(watcher.next().payload):
            pass
        assert is_online(watcher.next().payload)


@pytest.mark.slow
def test_a_second_controller_is_refused_and_a_stop_holds_through_a_kill(processes, tmp_path):
    broker = Broker(processes)
    first = processes.run(SCALAR, "--link", broker.url)
    with Client(broker.port, "fleet/status") as watcher:
        second = processes.complete("run", "problem.toml", "--link", broker.url, "--out", "second")
        watcher.publish("fleet/status", b"the end")
        assert all(map(is_online, iter(lambda: watcher.next().payload, b"the end")))
    assert second.returncode == 3
    assert "another controller is live on" in second.stderr
    assert not (tmp_path / "second/run.json").exists()

    assert mailbox.send(tmp_path / "run", ["stop"])["ok"]
    first.finish(signal.SIGKILL)
    processes.run(SCALAR, "--link", broker.url)
    with Client(broker.port, "fleet/input/0") as plant:
        plant.publish("fleet/state/0", state(0, [1, 2, 3, 4]).payload)
        assert msgpack.unpackb(plant.next().payload)["type"] == "stop"


@pytest.mark.slow
def test_a_second_gateway_for_the_same_devices_is_refused(processes, tmp_path):
    broker = Broker(processes)
    words = "gateway", write_problem(tmp_path / "p.toml", SCALAR), "--devices", broker.url
    words += "--link", f"ipc://{tmp_path}/link"
    first = processes.controller(*words)
    first.expect("Serving")
    second = processes.complete(*words)
    assert (second.returncode, second.stdout, first.poll()) == (3, "", None)
    assert "another controller is live on" in second.stderr


async def test_a_newcomer_is_refused_whatever_its_clock_says(processes, monkeypatch):
    broker, ear = Broker(processes), Ear()
    first = await ear.on(controller_link(broker.url, 1000))
    with monkeypatch.context() as patched:
        patched.setattr("time.time", lambda: 1e9)
        second = controller_link(broker.url, 1000)
    with pytest.raises(LinkTaken):
        await Ear().on(second)
    assert await ear.news.get() == "another controller has tried to drive fleet, and this one keeps driving"
    assert (first.send(b"0", b"input"), second.send(b"0", b"input")) == (True, False)
    await first.close()


async def test_of_two_that_meet_after_a_reconnect_the_later_ends_for_good(processes, monkeypatch):
    broker = Broker(processes)
    first = await Ear().on(controller_link(broker.url, 1000))
    is_back, connect = asyncio.Event(), first._connect

    async def once_the_network_is_back():
        await is_back.wait()
        return await connect()

    monkeypatch.setattr(first, "_connect", once_the_network_is_back)
    first._connection._socket.shutdown(socket.SHUT_RDWR)
    second = await Ear().on(controller_link(broker.url, 1000))
    assert second.send(b"0", b"input")
    is_back.set()
    with pytest.raises(LinkTaken):
        await second.guard()
    assert (first.send(b"0", b"input"), second.send(b"0", b"input")) == (True, False)
    await second.close()
    with Client(broker.port, "fleet/status") as watcher:
        assert is_online(watcher.next().payload)
    await first.close()


async def test_a_stale_status_keeps_no_controller_out(processes):
    broker = Broker(processes)
    with Client(broker.port, "nothing") as client:
        client.publish("fleet/status", status(True, False), retain=True)
    link = controller_link(broker.url, 1000)
    await link.open(lambda *_: None, print)
    assert link.send(b"0", b"input")
    await link.close()


async def test_the_embedded_broker_retains_and_sends_wills():
    async with embedded_broker() as url:
        ear = Ear()
        link = await ear.on(controller_link(f"{url}/fleet", 10**6))
        plant = await Ear().on(plant_link(f"{url}/fleet", [0]))
        heard = asyncio.Queue()
        watcher = Session(url, Security(), ["fleet/status", "fleet/state/+"])
        await watcher.open(lambda frames, _: [heard.put_nowait(frame) for frame in frames], print)
        assert (frame := await heard.get()).via is Via.RETAINED
        assert is_online(frame.payload)
        plant.send(b"0", bytes(100_000))
        assert (await heard.get()).payload == bytes(100_000)
        link._connection._socket.shutdown(socket.SHUT_RDWR)
        assert is_online((await heard.get()).payload) is False
        for each in (link, plant, watcher):
            await each.close()
