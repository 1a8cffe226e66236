"""Can a run's folder be trusted? Runs that mix a full disk, kills, orders and restarts at random moments.

The real controller writes a real folder, with its learner in the same process and no recording. A full disk is a limit
on the size of files. A kill is a copy of the folder, taken while writes are under way, from which the run carries on.
"""

import asyncio
import resource
import shutil
import tempfile
import time
import tracemalloc
import warnings
from collections import Counter
from contextlib import asynccontextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

import mflqr
from benchmarks import campaign
from kit.cases import ROOMS
from mflqr.commands.operate import _at_rest
from mflqr.episode.learner import work
from mflqr.export.law import WholeLaw
from mflqr.library import folders
from mflqr.loop.machine import Loop
from mflqr.operator import desk
from mflqr.operator.status import Status
from mflqr.problem.problem import for_fleet
from mflqr.report.facts import facts_of
from mflqr.report.verdict import verdict
from mflqr.runtime import controller as runtime
from mflqr.store.folder import StoredRun
from mflqr.store.journal_file import sealed
from mflqr_protocol import Frame
from mflqr_protocol.link import Link
from mflqr_sim.devices import Devices
from mflqr_sim.plant import built_in
from mflqr_sim.settings import sim_settings

STARTS, STEPS = 4, 10  # of a run; and things that happen in each start
ORDERS = ["pause", "resume", "resume", "approve", "approve", "approve", "reject", "rollback", "rollback start", "stop"]
ORDERS += ["clear", "clear", "let-go 1", "take-back 1", "setpoint room 22", "setpoint room 21.5"]


class Wire(Link):
    url = "memory"

    def __init__(self, devices):
        self.devices = devices

    def send(self, address, payload):
        return self.devices.receive(Frame(address, payload)) or True

    async def open(self, *_): ...
    async def close(self): ...
    def pause(self, _): ...


class OwnLearner:
    def __init__(self, done, _):
        self.submit = lambda job: asyncio.get_running_loop().call_soon(done, work(job))

    async def serve(self):
        await asyncio.Event().wait()


def limit_files(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def orders_in(loop):
    state, setpoints = loop.state, loop.memory.kernel.setpoints
    moved = 0.0 if setpoints is None else float(setpoints.mean())
    return {"paused": state.paused, "released": state.released, "stopped": bool(state.latched), "setpoint": moved}


@asynccontextmanager
async def started(path, problem, approve):
    devices = Devices(built_in(problem, settings := sim_settings(problem)), problem, settings, str(path))
    with (
        folders.held(path, problem) as folder,
        mock.patch.multiple(runtime, LearnerProcess=OwnLearner, on_interrupt=id, favour_the_tick=int, RETRY=0.01),
    ):
        loop = Loop(replace(problem.setup, approve=approve), folder.memory)
        status = Status(loop, "run", deepcopy(folder.lives))
        running = runtime.Controller(loop, Wire(devices), folder, mock.Mock(), [status.observe])
        task = asyncio.create_task(running.run())
        await asyncio.sleep(0)
        await running._writes.join()
        try:
            yield running, status
        finally:
            limit_files(resource.RLIM_INFINITY)
            running.stop("the campaign goes on")
            await task


async def ticks(running, count):
    for _ in range(count):
        while running.loop.busy:  # noqa: ASYNC110
            await asyncio.sleep(0.0002)
        running.receive(running.link.devices.frames(), False)
        running.link.devices.advance()


async def one_start(path, problem, rng, allowed, counts):
    """Returns the folder as the kill has left it. `allowed` has the values that each standing order may now have."""
    async with started(path, problem, bool(rng.random() < 0.7)) as (running, status):
        loop, is_full = running.loop, False
        gain = loop.state.in_use
        counts["lost orders"] += sum(value not in allowed.get(key, {value}) for key, value in orders_in(loop).items())
        counts["wrong gains"] += gain.stage != "given" and (gain.number, gain.stage) not in allowed.get("gains", ())
        counts["learned gains after a restart"] += gain.stage != "given"
        allowed.clear()

        def note(is_on_the_disk):
            gains = {(each.number, each.stage) for each in loop.state.gains.values()}
            gains |= {(number, "on trial") for number, stage in gains if stage == "candidate"}
            now = {key: {value} for key, value in orders_in(loop).items()} | {"gains": gains}
            allowed.update({key: now[key] | (set() if is_on_the_disk else allowed[key]) for key in now})

        note(True)
        running._observers.append(lambda _: note(False))
        for _ in range(rng.integers(2, 2 * STEPS)):
            if (choice := rng.random()) < 0.15:
                is_full = not is_full
                near_the_end = (path / "gains.jsonl").stat().st_size + int(rng.integers(500))
                limit_files(int(rng.choice([0, near_the_end])) if is_full else resource.RLIM_INFINITY)
            elif choice < 0.55:
                await ticks(running, rng.integers(1, 150))
            else:
                answer = await desk._answer(running, status, str(rng.choice(ORDERS)).split())
                is_stop = loop.state.latched and running.disk_faults
                note(answer["ok"] and answer.get("kept", True) and not is_stop)
                allowed["stopped"] = {True} if is_stop and "latch" not in running.disk_faults else allowed["stopped"]
                counts["orders"] += answer["ok"]
                counts["orders that were said not to be kept"] += not answer.get("kept", True)

        last = asyncio.create_task(desk._answer(running, status, str(rng.choice(ORDERS)).split()))
        await asyncio.sleep(rng.uniform(0, 0.003))
        note(False)
        files = {}
        for name in ("stopped", "gains.jsonl", *(each.name for each in path.iterdir())):
            with suppress(FileNotFoundError):
                files.setdefault(name, (path / name).read_bytes())
        counts["kills on a full disk"] += is_full
        seen = deepcopy(allowed)
        await last
    allowed.update(seen)
    (copy := path.with_name(path.name + "+")).mkdir()
    for name, data in files.items():
        (copy / name).write_bytes(data)
    return copy


def run(seed):
    rng, allowed, counts = np.random.default_rng([15, seed]), {}, Counter()
    problem = for_fleet(mflqr.define(**ROOMS | {"sim": ROOMS["sim"] | {"seed": seed}}), False)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "run")
        for _ in range(STARTS):
            path = asyncio.run(one_start(path, problem, rng, allowed, counts))
            _at_rest(StoredRun.at(path)), WholeLaw.of(path), verdict(facts_of(path))
    return counts


def with_a_long_journal(folder, lines):
    """Repeats a refused candidate's line."""
    run = StoredRun.at(folder)
    last, rests_on = run.past.lives.last, run.past.lives.rests_on
    line = last | {"gain": None, "applied": False, "verdict": "uncertain", "rests_on": rests_on}
    line = {key: value for key, value in line.items() if key not in ("about", "stages", "trial", "action")}
    with (folder / "gains.jsonl").open("ab") as file:
        for number in range(last["policy"] + 1, last["policy"] + 1 + lines):
            file.write(sealed(line | {"policy": number}))


def start_up(folder, problem):
    """The seconds and the megabytes that it takes to open a folder and build the loop."""
    began = time.perf_counter()
    tracemalloc.start()
    with folders.held(folder, problem) as held:
        Loop(problem.setup, held.memory)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return time.perf_counter() - began, peak / 1e6


def main():
    given = campaign.options(__doc__, 200)
    counts = Counter()
    for each in campaign.each(run, given.seeds):
        counts.update(each)
    campaign.print_table(["in all runs", "count"], counts.items())

    problem = mflqr.define(**ROOMS)
    with tempfile.TemporaryDirectory() as folder:
        mflqr.Controller(problem).save(fresh := Path(folder, "fresh"))
        with_a_long_journal(old := shutil.copytree(fresh, Path(folder, "old")), 1_000_000)
        rows = [[each.name, *(f"{v:.3f}" for v in start_up(each, problem))] for each in (fresh, fresh, old)]
    campaign.print_table(["folder", "seconds to open", "MB"], rows[1:])


if __name__ == "__main__":
    main()
