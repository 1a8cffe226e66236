"""Runs a plant's devices on a link, in lockstep or in real time."""

import asyncio
import signal
from collections.abc import Callable
from contextlib import suppress

from mflqr.errors import RunError
from mflqr.loop.setup import Timing
from mflqr_protocol import Frame, Stop
from mflqr_protocol.link import Link
from mflqr_sim.devices import Devices

REPEAT = 0.1  # seconds after which a state is sent again in lockstep, in case the controller has just started
ABANDONED = 30.0  # seconds of silence after which a plant that ends with its controller does so anyway


class Server:
    def __init__(
        self,
        devices: Devices,
        link: Link,
        timing: Timing,
        tell: Callable[[str], None],
        exit_on_stop: bool = False,
    ) -> None:
        self._devices, self._link, self._timing = devices, link, timing
        self._tell, self._exit_on_stop = tell, exit_on_stop
        self._clock = asyncio.get_running_loop()
        self._answered, self._ended = asyncio.Event(), asyncio.Event()
        self._heard_at, self._last_told, self._driven = self._clock.time(), "", False

    async def run(self, ticks: int | None = None) -> None:
        """Runs for that many ticks, or until SIGINT or SIGTERM."""
        for number in (signal.SIGINT, signal.SIGTERM):
            self._clock.add_signal_handler(number, self._end)
        await self._link.open(self._receive)
        try:
            due = self._clock.time()
            while not self._ended.is_set() and (ticks is None or self._devices.tick < ticks):
                if self._timing.lockstep:
                    await self._exchange(REPEAT)
                    if not self._devices.answered:
                        continue
                else:
                    # After a stall the plant goes on from now. A burst of ticks would leave no time for inputs.
                    due = max(due + self._timing.period, self._clock.time() + 0.9 * self._timing.period)
                    await self._exchange(0.0)
                    await asyncio.sleep(due - self._clock.time())
                self._devices.advance()
                self._report_the_watchdog()
        finally:
            await self._link.close()

    async def _exchange(self, patience: float) -> None:
        if self._exit_on_stop and self._clock.time() - self._heard_at > ABANDONED:
            raise RunError(f"no controller has answered for {ABANDONED:.0f} s")
        self._answered.clear()
        for frame in self._devices.frames():
            self._link.send(*frame)
        if patience:
            with suppress(TimeoutError):
                async with asyncio.timeout(patience):
                    await self._answered.wait()

    def _receive(self, frames: list[Frame], more: bool) -> None:
        self._heard_at = self._clock.time()
        for frame in frames:
            message = self._devices.receive(frame)
            if message is None:
                continue
            kind = "the controller has let go" if isinstance(message, Stop) else "error"
            if (text := f"{kind}: {message.reason}") != self._last_told:
                self._last_told = text
                self._tell(f"tick {self._devices.tick}: {text}")
            if isinstance(message, Stop) and self._exit_on_stop:
                self._end()
        if self._devices.answered:
            self._answered.set()

    def _end(self) -> None:
        self._ended.set()
        self._answered.set()

    def _report_the_watchdog(self) -> None:
        if self._devices.driven != self._driven:
            self._driven = not self._driven
            who = "the controller drives" if self._driven else "the watchdog's fallback drives"
            self._tell(f"tick {self._devices.tick}: {who}")
