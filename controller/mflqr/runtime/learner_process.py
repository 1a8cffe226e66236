"""Runs the learner's jobs, in order, in a process of their own, and replaces that process if it dies."""

import asyncio
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from mflqr.episode.jobs import Job, Outcome
from mflqr.episode.learner import given_up
from mflqr.runtime.children import start_child
from mflqr.runtime.worker import LENGTH, framed
from mflqr.supervision.messages import Notice

SLICE = 2  # transitions that are pickled before a waiting tick gets its turn
RETRY_DELAYS = (0.0, 0.1, 0.5, 2.0)  # seconds before each attempt at one job


class LearnerProcess:
    def __init__(self, done: Callable[[Outcome], None], tell: Callable[[Notice], None]) -> None:
        self._done = done
        self._tell = tell
        self._jobs: asyncio.Queue[Job] = asyncio.Queue()
        self._process: asyncio.subprocess.Process | None = None

    def submit(self, job: Job) -> None:
        self._jobs.put_nowait(job)

    async def serve(self) -> None:
        """Runs until it is cancelled, and then ends the process."""
        try:
            await self._start()
            while True:
                self._done(await self._work(await self._jobs.get()))
        finally:
            if self._process is not None:
                with suppress(ProcessLookupError):
                    self._process.kill()
            await self._reap()

    async def _work(self, job: Job) -> Outcome:
        for attempt, delay in enumerate(RETRY_DELAYS):
            await asyncio.sleep(delay)
            with suppress(OSError, asyncio.IncompleteReadError):
                process = self._process or await self._start()
                assert process.stdin is not None
                assert process.stdout is not None
                for first in range(0, len(job.transitions), SLICE):
                    process.stdin.write(framed(job.transitions[first : first + SLICE]))
                    await process.stdin.drain()
                    await asyncio.sleep(0)
                process.stdin.write(framed(replace(job, transitions=[])))
                await process.stdin.drain()
                (length,) = LENGTH.unpack(await process.stdout.readexactly(LENGTH.size))
                outcome: Outcome = pickle.loads(await process.stdout.readexactly(length))
                await asyncio.sleep(0)  # a waiting tick gets its turn between this step and the next
                return outcome
            await self._reap()  # it is ending, and a kill would race with asyncio for its exit status
            if attempt == 0:
                self._tell(Notice("warning", "the learner's process died, and is restarted with all that it knew"))
        return given_up(job, "the learner's process keeps dying on these data, so they were dropped")

    async def _start(self) -> asyncio.subprocess.Process:
        self._process = await start_child("mflqr.runtime.worker")
        return self._process

    async def _reap(self) -> None:
        if self._process is not None:
            await self._process.communicate()
            self._process = None
