"""The real command is killed and started again, also on a full disk. What stood before still stands."""

import resource
import signal
from contextlib import contextmanager

import numpy as np
import pytest

import mflqr
from kit import plants
from kit.bench import state
from kit.processes import wait_for
from kit.wires import Wire
from mflqr.store import mailbox
from mflqr.store.folder import StoredRun

pytestmark = pytest.mark.slow

LAGS = {"fleet": {"agents": 8}, "cost": {"Q": 1, "R": 0.1}, "start": {"F": -0.1}}


class Run:
    """Eight lags in lockstep with the controller's process. They do not report their inputs."""

    def __init__(self, processes, tables):
        self.processes, self.tables, self.folder = processes, tables, processes.folder / "run"
        self.rng, self.x, self.tick = np.random.default_rng(0), np.zeros((8, 1)), 0

    @contextmanager
    def until_a_kill(self):
        wire = Wire("zeromq", self.processes)
        self.process = self.processes.run(self.tables, "--link", wire.url)
        with wire.end() as self.end:
            yield
        self.process.finish(signal.SIGKILL)

    def step(self, strength=1.0):
        self.end.send(state(self.tick, self.x))
        u = np.array(self.end.next()["u"])
        self.x, self.tick = 0.95 * self.x + strength * u + 0.1 * self.rng.normal(size=u.shape), self.tick + 1
        return u

    def order(self, *words):
        return mailbox.send(self.folder, list(words))

    def status(self):
        return self.order("status")["status"]

    def limit_files_to(self, size):
        resource.prlimit(self.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def test_a_gain_that_failed_on_a_full_disk_does_not_drive_again(processes):
    run, learner = Run(processes, LAGS), mflqr.Controller(mflqr.define(**LAGS))
    while learner.law["stage"] != "proven":
        run.x = 0.95 * run.x + learner.step(run.x) + 0.1 * run.rng.normal(size=run.x.shape)
    learner.save(run.folder)
    with run.until_a_kill():
        for _ in range(30):
            run.step()
        assert run.status()["gain"]["number"] > 0
        run.limit_files_to(0)
        while run.status()["gain"]["number"]:
            run.step(strength=4)
        wait_for((run.folder / "gains.behind").exists)
    with run.until_a_kill():
        run.step()
        assert run.status()["gain"]["number"] == 0


def test_a_setpoint_that_outlives_one_restart_on_a_full_disk_outlives_the_next(processes):
    run, found = Run(processes, plants.merged(LAGS, learning={"episodes": 1})), []
    with run.until_a_kill():
        for _ in range(120):
            run.step()
        run.order("setpoint", "x1", "1")
        run.limit_files_to(room := (run.folder / "gains.jsonl").stat().st_size)
        run.order("setpoint", "x1", "2")
    for size in (room, resource.RLIM_INFINITY):
        with run.until_a_kill():
            run.limit_files_to(size)
            run.step()
            found.append(run.status()["setpoints"][0]["now"][0])
    assert found in ([1, 1], [2, 2])


def test_the_rate_limit_counts_from_the_last_input_before_the_kill(processes):
    run = Run(processes, plants.merged(LAGS, start={"F": -1}, safety={"input_rate": 0.1}, learning={"episodes": 0}))
    run.x -= 100
    with run.until_a_kill():
        for _ in range(20):
            before = run.step(strength=0)
        wait_for(lambda: StoredRun.at(run.folder).memory().kernel.tick == 19)
    with run.until_a_kill():
        np.testing.assert_allclose(before, 2.0)
        np.testing.assert_allclose(run.step(strength=0), 2.1)
