"""A run: gives the loop its events and the time, and carries out what it returns."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from dataclasses import replace

from mflqr.episode.jobs import Job
from mflqr.errors import RunError
from mflqr.loop.events import Checkpoint, Conclude, Event, Frames, Output, Send, Shutdown, Timer
from mflqr.loop.machine import Loop
from mflqr.runtime.alarm_clock import AlarmClock
from mflqr.runtime.learner_process import LearnerProcess
from mflqr.runtime.recorder import Recorder
from mflqr.runtime.service import keep_alive
from mflqr.runtime.system import favour_the_tick, on_interrupt
from mflqr.store.folder_writer import RunFolder
from mflqr.supervision.findings import Journalled
from mflqr.supervision.messages import RECOVER, Answer, Entry, ModeChange, Notice, Order
from mflqr.supervision.modes import Mode
from mflqr_protocol import Frame
from mflqr_protocol.link import Link, Listener

CONCLUSION, LAST_WRITES = 20.0, 5.0  # seconds that a shadow run's last episode, and the disk, get at the end
ORDERS_WRITE, RETRY = 3.0, 0.5  # seconds that the disk gets for an order; and between attempts, while it fails

KERNEL_SAVES, SAVING_SHARE = 0.05, 0.05  # the least seconds between two; and the most of the time that they take

Observer = Callable[[Output], None]


class Controller:
    """A shadow run is given a mere Listener, and its loop sends no replies."""

    def __init__(
        self, loop: Loop, link: Listener, folder: RunFolder, recorder: Recorder, observers: Sequence[Observer] = ()
    ) -> None:
        self.loop = loop
        self.link = link
        self.folder = folder
        self._recorder = recorder
        self._observers = observers
        if isinstance(link, Link):
            loop.speak_through(link.send)
        self._clock = asyncio.get_running_loop()
        self._learner = LearnerProcess(self._feed, self._notify)
        self._writes: asyncio.Queue[Entry | Checkpoint] = asyncio.Queue()
        self._unsaved: Checkpoint | None = None  # the newest; older ones in the queue are passed over
        self._ended: asyncio.Future[str] = self._clock.create_future()
        self._alarm = AlarmClock(self._wake)
        self._paused = False
        self.disk_faults: dict[str, str] = {}  # by what could not be written, while that lasts
        self._failed_at = 0.0
        self._answer: Answer | None = None
        self.companions: list[Callable[[Controller], Coroutine[None, None, None]]] = []  # tasks that run beside it
        self.is_finished: Callable[[Loop], bool] = lambda loop: False  # asked after each event
        self._concluding: asyncio.Event | None = None  # set while the supervisor is idle

    def receive(self, frames: list[Frame], more: bool) -> None:
        if self._concluding is None:
            self._feed(Frames(frames, more))

    async def order(self, order: Order) -> Answer:
        """It acts at once. The answer comes when it is on the disk, or says that it is not."""
        self._answer = None
        self._feed(order)
        if not (answer := self._answer or Answer(False, "the run is ending")).ok:
            return answer
        with suppress(TimeoutError):
            await asyncio.wait_for(self._writes.join(), ORDERS_WRITE)
            needed = {"latch"} if order.action == "stop" else {"latch", "journal", "checkpoint"}
            if not needed & self.disk_faults.keys():
                return answer
        text = f"{answer.text}. But that is not on the disk yet, and a restart would forget it"
        return replace(answer, text=text, is_kept=False)

    def warn(self, text: str) -> None:
        self._notify(Notice("warning", text))

    def stop(self, reason: str) -> None:
        if not self._ended.done():
            self._ended.set_result(reason)

    async def run(self) -> None:
        """Runs until `stop` or a signal. However it ends, the plant is told and the journal is complete."""
        on_interrupt(lambda name: self.stop(f"the controller received {name}"))
        jobs = (
            self._learner.serve(),
            self._write(),
            self._save_the_kernel(),
            keep_alive(),
            *(each(self) for each in self.companions),
        )
        tasks = [asyncio.create_task(job) for job in jobs]
        for task in tasks:
            task.add_done_callback(lambda task: self._crash(None if task.cancelled() else task.exception()))
        reason = "the controller failed"
        favour_the_tick()
        try:
            if self.folder.recovery is not None:
                self._feed(Order(RECOVER, (self.folder.recovery,)))
            self._feed(Timer())
            reason = await self._ended
            if self.loop.shadow:
                await self._conclude()
        finally:
            self._ended.cancel()
            self._concluding = None
            self._handle(Shutdown(reason))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._writes.join(), LAST_WRITES)
                await asyncio.wait_for(self._catch_up(), LAST_WRITES)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _conclude(self) -> None:
        self._concluding = idle = asyncio.Event()
        with suppress(TimeoutError):
            async with asyncio.timeout(CONCLUSION):
                for event in (Timer(), Conclude()):
                    idle.clear()
                    self._feed(event)
                    await idle.wait()

    def _feed(self, event: Event) -> None:
        if self._ended.done() and self._concluding is None:
            return
        try:
            self._handle(event)
        except Exception as error:  # asyncio would only log it, and leave the plant unattended
            self._crash(error)
            return
        if self._concluding is not None and not self.loop.busy:
            self._concluding.set()
        if self.is_finished(self.loop):
            self.stop("the run is complete")
        if self.loop.congested != self._paused:
            self._paused = not self._paused
            self.link.pause(self._paused)
        self._alarm.set(self.loop.wake_at)

    def _wake(self) -> None:
        if self._concluding is None:
            self._feed(Timer())

    def _handle(self, event: Event) -> None:
        now = self._clock.time()
        outputs = self.loop.handle(event, now)
        for output in outputs:
            self._carry_out(output)
        self._recorder.record(event, now, outputs)

    def _carry_out(self, output: Output) -> None:
        if isinstance(output, Job):
            self._learner.submit(output)
        elif isinstance(output, Send):
            assert isinstance(self.link, Link)
            self.link.send(*output)
        elif isinstance(output, Answer):
            self._answer = output
        elif isinstance(output, Checkpoint):
            self._unsaved = output
            self._writes.put_nowait(output)
        else:
            if isinstance(output, Entry):
                self._writes.put_nowait(output)
            elif isinstance(output, ModeChange) and Mode.STOPPED in (output.before, output.mode):
                self._note_the_disk("latch", self._set_the_latch())
            for observer in self._observers:
                observer(output)

    def _notify(self, notice: Notice) -> None:
        self._carry_out(notice)
        self._recorder.record(None, self._clock.time(), [notice])

    def _crash(self, error: BaseException | None) -> None:
        if error is not None and not self._ended.done():
            self._ended.set_exception(error)

    async def _write(self) -> None:
        """In a thread, so that a slow disk delays a new gain and never a tick. What has failed is tried again."""
        while True:
            if self.disk_faults and self._writes.empty():
                await asyncio.sleep(RETRY / 10)
                if self._clock.time() > self._failed_at + RETRY:
                    await self._catch_up()
                continue
            item = await self._writes.get()
            try:
                if isinstance(item, Entry):
                    await self._write_a_line(item)
                elif item is self._unsaved:
                    self._note_the_disk("checkpoint", await _failure_of(self.folder.save, item.memory))
            finally:
                self._writes.task_done()

    async def _save_the_kernel(self) -> None:
        """Soon after each tick, so that a kill loses next to nothing. A large fleet is saved less often."""
        kernel = self.loop.kernel.state
        saved = kernel.revision
        while True:
            began = self._clock.time()
            if kernel.revision != saved and self._writes.empty() and not self.loop.shadow:
                saved = kernel.revision
                memory = replace(self.loop.memory, kernel=kernel.copy())
                await _failure_of(self.folder.save_the_kernel, memory)  # the next checkpoint tells of a failing disk
            await asyncio.sleep(max(KERNEL_SAVES, (self._clock.time() - began) / SAVING_SHARE))

    async def _write_a_line(self, entry: Entry) -> None:
        failure = await _failure_of(self.folder.write, entry)
        if failure and not self.loop.supervisor.started:
            raise RunError(f"cannot write the journal: {failure}")
        self._note_the_disk("journal", failure)
        self._feed(Journalled(not failure))

    async def _catch_up(self) -> None:
        if "latch" in self.disk_faults:
            self._note_the_disk("latch", self._set_the_latch())
        if "checkpoint" in self.disk_faults and self._unsaved is not None:
            self._note_the_disk("checkpoint", await _failure_of(self.folder.save, self._unsaved.memory))
        if "journal" in self.disk_faults:
            self._note_the_disk("journal", await _failure_of(self.folder.catch_up))

    def _set_the_latch(self) -> str:
        try:
            self.folder.set_latch(self.loop.state.latched)
        except OSError as error:
            return _plain(error)
        return ""

    def _note_the_disk(self, what: str, failure: str) -> None:
        before = self.disk_faults.pop(what, "")
        if failure:
            self.disk_faults[what], self._failed_at = failure, self._clock.time()
        if failure and failure != before:
            self.warn(f"cannot write the {what}: {failure}; control goes on")
        elif before and not failure:
            self._notify(Notice("info", f"the {what} is being written again"))


async def _failure_of(write: Callable[..., None], *arguments: object) -> str:
    try:
        await asyncio.to_thread(write, *arguments)
    except OSError as error:
        return _plain(error)
    return ""


def _plain(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
