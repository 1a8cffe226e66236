"""ZeroMQ through a relay that can drop all traffic in silence, as a pulled cable does."""

import resource
import select
import signal
import socket
import threading
import time
from contextlib import ExitStack, suppress

import pytest

from kit import plants
from kit.bench import SCALAR, state
from kit.processes import free_port, journal, wait_for, write_problem
from kit.wires import Wire

TABLES = plants.merged(SCALAR, drift={"A1": 0.5, "B1": 1}, link={"clock": "realtime", "period": 0.02})


class Cable:
    """While it is out nothing passes, and what was sent waits, as in TCP's buffers."""

    def __init__(self, port):
        self._port, self._server, self.is_out = port, socket.create_server(("127.0.0.1", 0)), False
        self.url, self._peers, self._dead = f"tcp://127.0.0.1:{self._server.getsockname()[1]}", {}, []
        self._ended, self._killing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._relay)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._thread.join()
        for end in (self._server, *self._peers, *self._dead):
            end.close()

    def kill_connections(self):
        """They stay open and carry nothing, as when a router has forgotten them. New ones work."""
        self._killing.set()

    def _relay(self):
        while not self._ended.wait(0.01 * self.is_out):
            if self._killing.is_set():
                self._killing.clear()
                self._dead, self._peers = [*self._dead, *self._peers], {}
            for end in [] if self.is_out else select.select([self._server, *self._peers], [], [], 0.01)[0]:
                if end is self._server:
                    near, far = end.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                    self._peers |= {near: far, far: near}
                elif end in self._peers and not self._pass_on(end):
                    for each in (end, self._peers[end]):
                        del self._peers[each]
                        each.close()

    def _pass_on(self, end):
        with suppress(OSError):
            self._peers[end].sendall(data := end.recv(2**16))
            return bool(data)
        return False


@pytest.fixture
def cabled(processes):
    port = free_port()
    controller = processes.run(TABLES, "--link", f"tcp://127.0.0.1:{port}")
    with Cable(port) as cable:
        plant = processes.simulator("problem.toml", "--link", cable.url)
        plant.expect("the controller drives")
        yield controller, cable, plant


@pytest.mark.slow
def test_control_is_back_soon_after_a_long_outage_and_no_stale_frame_is_acted_on(cabled):
    _, cable, plant = cabled
    cable.is_out = True
    lost_at = int(plant.expect("fallback drives").split()[1][:-1])
    time.sleep(30)  # the outage itself
    cable.is_out, ended_at = False, time.monotonic()
    back_at = int(plant.expect("the controller drives").split()[1][:-1])
    print(time.monotonic() - ended_at)
    assert time.monotonic() - ended_at < 2
    assert back_at - lost_at > 1000
    assert plant.output.count("the controller drives") == 2


@pytest.mark.slow
def test_control_is_back_soon_after_a_connection_dies_in_silence(cabled):
    _, cable, plant = cabled
    cable.kill_connections()
    died_at = time.monotonic()
    plant.expect("the controller drives")
    print(time.monotonic() - died_at)
    assert time.monotonic() - died_at < 6


@pytest.mark.slow
def test_a_sender_that_was_refused_gets_in_once_its_key_is_listed(processes, tmp_path):
    for name in ("controller", "allowed/other", "device"):
        processes.complete("keys", name)
    link = {
        "url": f"tcp://127.0.0.1:{free_port()}",
        "security": {"key_file": "controller.key_secret", "peer_keys": "allowed"},
    }
    own = {"key_file": "device.key_secret", "peer_keys": "controller.key"}
    controller = processes.run(plants.merged(TABLES, link=link, sim={"security": own}))
    plant = processes.simulator("problem.toml")
    controller.expect("a peer was turned away")
    (tmp_path / "allowed/device.key").write_bytes((tmp_path / "device.key").read_bytes())
    assert plant.expect("the controller drives")


@pytest.mark.slow
def test_more_senders_than_the_default_descriptors_leave_room_for_the_checkpoint(processes, tmp_path):
    wire, (soft, hard) = Wire("zeromq", processes), resource.getrlimit(resource.RLIMIT_NOFILE)
    write_problem(tmp_path / "problem.toml", plants.merged(SCALAR, link={"url": wire.url}))
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, hard))
    controller = processes.controller("run", "problem.toml", "--out", "run")
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    controller.expect("Waiting")
    with ExitStack() as stack:
        for end in [stack.enter_context(wire.end()) for _ in range(80)]:
            end.send(state(0, [1] * 4))
            end.next()
        assert processes.complete("ctl", "run", "pause").returncode == 0
    assert wait_for(lambda: journal(tmp_path / "run")[-1]["verdict"] == "ordered")
    assert controller.finish(signal.SIGTERM) == 0
    assert "cannot write" not in controller.output
