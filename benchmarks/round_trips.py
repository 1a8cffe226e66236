"""A real controller, with its watch, learner and recorder on, as a plant in another process times it."""

import re
import signal
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import zmq

import mflqr
from benchmarks import echo
from kit import plants
from kit.brokers import Broker
from kit.processes import Processes, free_port
from mflqr_protocol import Frame
from mflqr_sim.devices import Devices
from mflqr_sim.linear import LinearFleet
from mflqr_sim.settings import sim_settings

TURNS = 6


def problem(agents, **changes):
    return plants.merged(plants.paper(agents, learning={"episodes": None}), **changes)


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        yield processes


def fleet(tables):
    defined = mflqr.define(**tables)
    settings = sim_settings(defined)
    return Devices(LinearFleet(defined, settings), defined, settings, "bench")


@contextmanager
def dealer(url):
    """A function that sends payloads and waits for as many in return."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as end:
        end.linger, end.rcvtimeo = 0, 60_000
        end.connect(url)

        def exchange(payloads):
            for payload in payloads:
                end.send(payload)
            return [end.recv() for _ in payloads]

        yield exchange


def publisher(port, prefix):
    heard = []
    client = echo.paho_client(port, f"{prefix}/input/+", lambda _, __, message: heard.append(message.payload))

    def exchange(payloads):
        heard.clear()
        for first, payload in enumerate(payloads):  # one frame for the fleet, or one for each device
            client.publish(f"{prefix}/state/{first}", payload)
        while len(heard) < len(payloads):
            client.loop()
        return heard

    return exchange


def ticks(devices, exchange, count, answered=True, period=0.0):
    """Seconds for each round trip. The plant does its own work between them, for the baseline too."""
    seconds, due = [], 0.0
    for _ in range(count):
        frames, due = devices.frames(), max(due + period, time.perf_counter())
        if period:
            time.sleep(max(due - time.perf_counter(), 0))
        payloads, began = [frame.payload for frame in frames], time.perf_counter()
        replies = exchange(payloads)
        seconds.append(time.perf_counter() - began)
        for frame, reply in zip(frames, replies, strict=True):
            devices.receive(Frame(frame.address, reply))
        assert devices.answered == answered
        devices.advance()
    return seconds


def in_turns(tables, controller, baseline, count):
    """The median round trips, once a gain is certified and watched."""
    driven, idle, ours, theirs = fleet(tables), fleet(tables), [], []
    ticks(driven, controller, 10 * tables["learning"]["windows_per_episode"] + 2)
    for _ in range(TURNS):
        theirs += ticks(idle, baseline, count, answered=False)
        ours += ticks(driven, controller, count)
    return np.median(ours), np.median(theirs)


def start_echo(processes, where):
    processes.start(sys.executable, echo.__file__, where).expect("ready")


def timed_problem(agents, count, block):
    return problem(agents, sim={"block": block}, learning={"windows_per_episode": 20 if count > 100 else 5})


def over_zeromq(agents, count, block=None):
    tables = timed_problem(agents, count, block)
    urls = [f"tcp://127.0.0.1:{free_port()}" for _ in range(2)]
    with scratch() as processes, dealer(urls[0]) as controller, dealer(urls[1]) as baseline:
        run = processes.run(tables, "--link", urls[0])
        start_echo(processes, urls[1])
        result = in_turns(tables, controller, baseline, count)
        assert "certified" in run.output
        assert "control goes on" not in run.output, "the recording fell behind"
        return result


def floor(count):
    """The median round trips of the bare law, and of an echo. Its gain is zero, so this plant is stable by itself."""
    tables = problem(30, drift={"A1": np.eye(3) / 2, "A1_bar": np.zeros((3, 3))}) | {"noise": []}
    urls = [f"tcp://127.0.0.1:{free_port()}" for _ in range(2)]
    with scratch() as processes, dealer(urls[0]) as law, dealer(urls[1]) as baseline:
        processes.start(sys.executable, echo.__file__, urls[0], "law").expect("ready")
        start_echo(processes, urls[1])
        return in_turns(tables, law, baseline, count)


def over_mosquitto(agents, count, block=None):
    with scratch() as processes:
        broker, tables = Broker(processes), timed_problem(agents, count, block)
        processes.run(tables, "--link", broker.url)
        start_echo(processes, broker.port)
        return in_turns(tables, publisher(broker.port, "fleet"), publisher(broker.port, "echo"), count)


def at_a_kilohertz(count=3000, period=0.001):
    """While learning, after it, and for a bare echo: the p99 of the round trip, and the share over a period."""
    link = {"clock": "realtime", "period": period, "patience": 100}
    seconds, floor = {None: [], 1: []}, []
    for _ in range(TURNS // 2):
        for episodes, kept in seconds.items():
            tables, url = problem(30, link=link, learning={"episodes": episodes}), f"tcp://127.0.0.1:{free_port()}"
            with scratch() as processes, dealer(url) as exchange:
                run, devices = processes.run(tables, "--link", url), fleet(tables)
                while "certified" not in run.output:
                    ticks(devices, exchange, 100, period=period)
                kept += ticks(devices, exchange, count, period=period)
                run.finish(signal.SIGTERM)
        with scratch() as processes, dealer(url) as exchange:
            start_echo(processes, url)
            floor += ticks(fleet(tables), exchange, count + 1, answered=False, period=period)[1:]
    return [(np.quantile(each, 0.99), np.mean(np.array(each) > period)) for each in (*seconds.values(), floor)]


def memory(first=100_000, last=1_000_000):
    """Resident megabytes of the controller, the learner and the recorder after each of two numbers of ticks."""
    tables, url = (
        problem(30, learning={"windows_per_episode": 100}, recording={"agents": 1}),
        f"tcp://127.0.0.1:{free_port()}",
    )
    with scratch() as processes, dealer(url) as exchange:
        run, devices, sizes = processes.run(tables, "--link", url), fleet(tables), []
        for count in (first, last - first):
            for _ in range(count // 1000):
                ticks(devices, exchange, 1000)
            status = (
                Path(f"/proc/{pid}/status").read_text()
                for pid in (run.pid, run.child("worker"), run.child("recording_writer"))
            )
            sizes.append([int(re.search(r"VmRSS:\s+(\d+)", text)[1]) / 1024 for text in status])
        return sizes
