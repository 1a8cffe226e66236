"""The controller's end of the recording. It packs what happened into a pipe, and never waits for the far end."""

import asyncio
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import time
from typing import Any

import msgpack

from mflqr.episode.jobs import Outcome
from mflqr.loop.events import Event, Frames, Output, Shutdown, Ticked, Timer
from mflqr.loop.machine import Loop
from mflqr.planning.standing import Standing
from mflqr.runtime.children import replacement_pauses, start_child
from mflqr.store import checkpoint
from mflqr.supervision.findings import Journalled
from mflqr.supervision.messages import Entry, ModeChange, Notice, Order
from mflqr.version import __version__

FLUSH_SECONDS = 0.1
FLUSH_BYTES = 2**17
PIPE_BYTES, MOST_WAITING = 2**20, 2**25  # past that many bytes behind the pipe, ticks are dropped
PATIENCE = 30.0  # seconds that the far end gets to finish
RESUMED = "the recording is being written again"


class Recorder:
    """Fleets of up to `agents` are recorded whole, with every event. Of larger ones it keeps that many agents."""

    def __init__(self, loop: Loop, folder: Path, problem: str, agents: int, file_bytes: float, limit: float) -> None:
        self._counts: Counter[str] = loop.counts
        self._packer = msgpack.Packer(autoreset=False)
        self._ticks = 0
        self._rows = slice(agents)
        self._replayable = loop.setup.agents <= agents
        self._folder = str(folder)
        self._behind = False
        setup = loop.setup
        clock = asyncio.get_running_loop()
        self._opening = {
            "problem": problem,
            "mflqr": __version__,
            "shadow": loop.shadow,
            "approve": setup.approve,
            "agents": setup.agents,
            "file_bytes": int(file_bytes),
            "limit": int(limit),
            "input_setpoints": setup.inputs.setpoints.tolist(),
            "memory": checkpoint.packed(loop.first_memory),
            "replayable": self._replayable,
            "carries_on": False,  # the series before this one is of the same start
            "states": setup.states.names,
            "inputs": setup.inputs.names,
            "disturbances": setup.disturbances.names,
            "rated": setup.states.ratings is not None,
            "setpoints": setup.states.setpoints.tolist(),
            "epoch": time() - clock.time(),
        }
        self._clock = clock
        self._states = setup.states
        self._setpoints: tuple[Any, list[float] | None] = None, None

    async def open(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        await self._start()
        self._tasks = asyncio.create_task(self._keep_a_writer()), asyncio.create_task(self._keep_flushing())

    async def _start(self) -> None:
        self._process = await start_child("mflqr.runtime.recording_writer", self._folder)
        assert self._process.stdin is not None
        self._pipe = self._process.stdin.transport
        with suppress(ImportError, OSError, AttributeError):  # Linux only
            import fcntl

            fcntl.fcntl(self._pipe.get_extra_info("pipe").fileno(), fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        self._pipe.write(msgpack.packb(self._opening))

    def record(self, event: Event | None, now: float, outputs: list[Output]) -> None:
        pack = self._packer.pack
        if self._replayable and event is not None:
            pack(("event", now, *_fields(event)))
        if isinstance(event, Shutdown):
            pack(("end", now, {"reason": event.reason}))
        for output in outputs:
            if type(output) is Ticked:
                self._ticks += 1
                pack(self._tick(output, now))
            elif isinstance(output, Standing):
                pack(("limits", now, output._asdict()))
            elif isinstance(output, Entry):
                pack(("journal", now, output.line))
            elif isinstance(output, ModeChange):
                pack(("mode", now, vars(output)))
            elif isinstance(output, Notice):
                pack(("notice", now, vars(output)))
        is_between_ticks = bool(outputs) and type(outputs[-1]) in (Ticked, Standing)
        if len(self._packer.getbuffer()) >= FLUSH_BYTES * (1 if is_between_ticks else 16):
            self._flush()

    async def close(self) -> None:
        self._tasks[1].cancel()
        if len(self._packer.getbuffer()) or self._counts["ticks"]:
            self._report()
        self._pipe.close()
        if (await asyncio.wait([self._tasks[0]], timeout=PATIENCE))[1]:
            self._process.kill()
        await self._process.wait()

    def _tick(self, ticked: Ticked, now: float) -> tuple[Any, ...]:
        sent = ticked.gathered
        view = ticked.view
        rows = self._rows
        arrays = sent.x, sent.u, ticked.u, view.fresh, sent.has_u, sent.r, sent.d
        parts = [None if array is None else array[rows].tobytes() for array in arrays]
        return (
            "tick",
            now,
            view.tick,
            sent.follows,
            ticked.policy,
            view.agents,
            ticked.waited,
            view.mean.tobytes(),
            self._mean_setpoints(view.r),
            *parts,
        )

    def _mean_setpoints(self, r: Any) -> list[float] | None:
        if r is not self._setpoints[0]:
            self._setpoints = r, None if r is None else self._states.to_plant(r).mean(axis=0).tolist()
        return self._setpoints[1]

    def _flush(self) -> None:
        self._packer.pack(None)  # the end of a batch
        data, ticks, self._ticks, was_behind = self._packer.bytes(), self._ticks, 0, self._behind
        self._packer.reset()
        self._behind = self._pipe.is_closing() or self._pipe.get_write_buffer_size() > MOST_WAITING / (1 + was_behind)
        if not self._behind:
            self._pipe.write(msgpack.packb(("gap", self._clock.time())) + data if was_behind else data)
            return
        self._counts["unrecorded"] += ticks
        if not was_behind and not self._pipe.is_closing():
            self._warn("the disk is too slow for the recording, so ticks are dropped from it; control goes on")

    def _report(self) -> None:
        self._packer.pack(("link", self._clock.time(), dict(self._counts)))
        self._flush()

    async def _keep_flushing(self) -> None:
        while True:
            await asyncio.sleep(FLUSH_SECONDS)
            if len(self._packer.getbuffer()):
                self._report()

    async def _keep_a_writer(self) -> None:
        """A new one begins a new series. That has no state to begin from, and so cannot be replayed."""
        pauses = replacement_pauses()
        while True:
            await self._listen()
            if self._tasks[1].cancelling():
                return
            self._warn("the recorder's process has died, and is replaced; control goes on")
            self._pipe.close()
            await self._process.wait()
            await asyncio.wait([self._tasks[1]], timeout=next(pauses))
            if self._tasks[1].cancelling():
                return
            self._replayable = False
            self._opening |= {"replayable": False, "carries_on": True, "memory": b""}
            with suppress(OSError):
                await self._start()
            if self._tasks[1].cancelling():
                self._pipe.close()

    async def _listen(self) -> None:
        """The far end says how many ticks it could not write, and why."""
        assert self._process.stdout is not None
        told = ""
        async for line in self._process.stdout:
            ticks, _, reason = line.decode().strip().partition(" ")
            self._counts["unrecorded"] += int(ticks)
            if reason != told:
                self._warn(f"the recording cannot be written: {reason}; control goes on" if reason else RESUMED)
            told = reason


def _fields(event: Event) -> tuple[Any, ...]:
    if type(event) is Frames:
        return "frames", event.frames, event.more
    if isinstance(event, Outcome):
        return "outcome", event.job, event.abandoned
    if isinstance(event, Journalled):
        return "journalled", event.written
    if isinstance(event, Order):
        return "order", event.action, event.arguments, event.time
    if isinstance(event, Shutdown):
        return "shutdown", event.reason
    return ("timer",) if isinstance(event, Timer) else (type(event).__name__.lower(),)
