"""A live run: gives the loop its events and the time, and carries out what it returns."""

import asyncio
import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf

from mflqr.errors import RunError
from mflqr.loop.events import Clear, Entry, Event, Frames, Journalled, Notice, Output, Send, Shutdown, Timer
from mflqr.loop.learner import Job
from mflqr.loop.machine import Loop
from mflqr.runtime.folder import RunFolder
from mflqr.runtime.learner_process import LearnerProcess
from mflqr.runtime.service import keep_alive
from mflqr_protocol import Frame
from mflqr_protocol.link import Link

CLEAR_POLL = 0.2  # seconds between looks for an operator's request

Observer = Callable[[Output], None]


class Controller:
    def __init__(self, loop: Loop, link: Link, folder: RunFolder, observers: Sequence[Observer] = ()) -> None:
        self.loop, self.link, self.folder, self._observers = loop, link, folder, observers
        self._clock = asyncio.get_running_loop()
        self._learner = LearnerProcess(self._feed, self._show)
        self._entries: asyncio.Queue[Entry] = asyncio.Queue()
        self._ended: asyncio.Future[str] = self._clock.create_future()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at, self._paused = inf, False

    def receive(self, frames: list[Frame], more: bool) -> None:
        self._feed(Frames(frames, more))

    def warn(self, text: str) -> None:
        self._show(Notice("warning", text))

    def stop(self, reason: str) -> None:
        if not self._ended.done():
            self._ended.set_result(reason)

    async def run(self) -> None:
        """Runs until `stop` or a signal. However it ends, the plant is told and the journal is complete."""
        for number in (signal.SIGINT, signal.SIGTERM):
            self._clock.add_signal_handler(number, self.stop, f"the controller received {number.name}")
        jobs = self._learner.serve(), self._write(), self._await_operator(), keep_alive()
        tasks = [asyncio.create_task(job) for job in jobs]
        for task in tasks:
            task.add_done_callback(lambda task: self._crash(None if task.cancelled() else task.exception()))
        reason = "the controller failed"
        try:
            self._feed(Timer())
            reason = await self._ended
        finally:
            self._ended.cancel()
            self._carry_out(self.loop.handle(Shutdown(reason), self._clock.time()))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._entries.join(), 5)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _feed(self, event: Event) -> None:
        if self._ended.done():
            return
        try:
            self._carry_out(self.loop.handle(event, self._clock.time()))
        except Exception as error:  # asyncio would only log it, and leave the plant unattended
            self._crash(error)
            return
        if self.loop.congested != self._paused:
            self._paused = not self._paused
            self.link.pause(self._paused)
        if (wake_at := self.loop.wake_at) < self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_at, self._timer = wake_at, self._clock.call_at(wake_at, self._wake)

    def _wake(self) -> None:
        self._timer_at, self._timer = inf, None
        self._feed(Timer())

    def _carry_out(self, outputs: list[Output]) -> None:
        for output in outputs:
            if isinstance(output, Send):
                self.link.send(*output)
            elif isinstance(output, Job):
                self._learner.submit(output)
            else:
                if isinstance(output, Entry):
                    self._entries.put_nowait(output)
                self._show(output)

    def _show(self, output: Output) -> None:
        for observer in self._observers:
            observer(output)

    def _crash(self, error: BaseException | None) -> None:
        if error is not None and not self._ended.done():
            self._ended.set_exception(error)

    async def _write(self) -> None:
        """In a thread, so that a slow disk delays a new gain and never a tick."""
        while True:
            entry, written = await self._entries.get(), True
            try:
                await asyncio.to_thread(self.folder.write, entry)
            except OSError as error:
                text, written = f"cannot write the journal: {(error.strerror or '').lower()}", False
                if not self.loop.supervisor.started:
                    raise RunError(text) from None
                self._show(Notice("warning", text))
            finally:
                self._entries.task_done()
            self._feed(Journalled(written))

    async def _await_operator(self) -> None:
        while True:
            await asyncio.sleep(CLEAR_POLL)
            if await asyncio.to_thread(self.folder.take_clear_request):
                self._feed(Clear())
