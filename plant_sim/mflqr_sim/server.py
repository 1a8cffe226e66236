"""Runs a plant's devices on a link, by one of the three clocks."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from uuid import uuid4

from mflqr.commands.entry import say
from mflqr.errors import RunError
from mflqr.problem.problem import Problem
from mflqr.runtime.system import on_interrupt, run_sockets
from mflqr_protocol import Frame, Stop, Tick
from mflqr_protocol.link import Tell
from mflqr_sim.devices import Devices
from mflqr_sim.network import Network
from mflqr_sim.plant import Plant, PlantEnded
from mflqr_sim.routes import RoutedLink, Routes
from mflqr_sim.settings import SimTable, sim_settings

REPEAT = 0.1  # seconds after which a state or a hello is sent again, in case the controller has just started
REPEAT_PER_AGENT = 2e-6  # seconds more, in lockstep
ABANDONED = 30.0  # seconds of silence after which a plant that ends with its controller does so anyway
UNANSWERED_PERIOD = 0.001  # seconds, for a plant with its own controller and no link.period
OVERDUE = 3  # periods without the controller's tick, after which the plant runs on by itself


class Server:
    def __init__(
        self, plant: Plant, problem: Problem, settings: SimTable, routes: Routes, tell: Tell, exit_on_stop: bool
    ) -> None:
        self._setup = problem.fleet_setup
        json = problem.tables.link.payload == "json" and all(url.startswith("mqtt") for url in routes.values())
        self._devices = Devices(plant, problem, settings, uuid4().hex[:12], json, list(routes))
        self._link = RoutedLink(
            routes, self._devices.firsts, problem.security(settings.security), self._setup.timing.link_patience
        )
        self._network = Network(settings, self._setup.timing)
        self._period = self._setup.timing.period
        self._tell = tell
        self._exit_on_stop = exit_on_stop
        self._clock = asyncio.get_running_loop()
        self._news = asyncio.Event()
        self._heard_at = self._due = self._greeted_at = self._clock.time()
        self._own_controller = settings.incumbent is not None
        self._pace = settings.pace
        self._last_told = ""
        self._steps = 0
        self._ended = self._driven = self._paced = False

    async def run(self, ticks: int | None = None) -> None:
        """Runs for that many ticks, or until SIGINT or SIGTERM."""
        on_interrupt(lambda _: self._end())
        clock = self._setup.timing.clock
        turn = {"lockstep": self._in_lockstep, "realtime": self._in_real_time, "controller": self._when_told}[clock]
        if self._own_controller and clock != "realtime":
            turn = self._unanswered
        await self._link.open(self._receive, self._tell)
        self._tell(f"Simulating {self._setup.agents} agents ({clock}) for a controller on {self._link.url}")
        try:
            while not self._ended and (ticks is None or self._steps < ticks):
                if self._exit_on_stop and self._clock.time() - self._heard_at > ABANDONED:
                    raise RunError(f"no controller has answered for {ABANDONED:.0f} s")
                await turn()
        finally:
            self._ended = True
            await self._link.close()

    async def _in_lockstep(self) -> None:
        """A large fleet takes long to answer, and is not to be buried in repeats meanwhile."""
        self._send(self._devices.frames())
        await self._await_news(REPEAT + self._setup.agents * REPEAT_PER_AGENT)
        if self._devices.answered:
            if self._pace:
                await asyncio.sleep(1 / self._pace)
            self._advance()

    async def _unanswered(self) -> None:
        """No answer will come. So the plant waits only until the link has taken its states, and then one period."""
        for frame in self._devices.frames():
            while not (self._link.send(frame.address, frame.payload) or self._ended):
                if self._exit_on_stop and self._clock.time() - self._heard_at > ABANDONED:
                    return
                await asyncio.sleep(REPEAT / 10)
        self._heard_at = self._clock.time()
        await asyncio.sleep(self._period or UNANSWERED_PERIOD)
        self._advance()

    async def _in_real_time(self) -> None:
        # After a stall the plant goes on from now. A burst of ticks would leave no time for inputs.
        self._due = max(self._due + self._period, self._clock.time() + 0.9 * self._period)
        self._send(self._devices.frames())
        await asyncio.sleep(self._due - self._clock.time())
        self._advance()

    async def _when_told(self) -> None:
        if self._clock.time() > self._greeted_at + REPEAT:
            self._greeted_at = self._clock.time()
            self._send(self._devices.hellos())
        await self._await_news(self._due - self._clock.time())
        if self._clock.time() >= self._due:
            self._paced, self._due = False, self._clock.time() + self._period
            self._advance()

    def _sample(self, tick: int, address: bytes) -> None:
        """The first sender to hear of a tick moves the whole plant on, since they share it."""
        if not self._paced or tick > self._devices.tick:
            self._advance()
            self._devices.renumber(tick)
            self._paced, self._due = True, self._clock.time() + OVERDUE * self._period
            self._news.set()
        if tick == self._devices.tick:
            self._send([self._devices.frame(address)])

    async def _await_news(self, seconds: float) -> None:
        self._news.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._news.wait()

    def _advance(self) -> None:
        try:
            self._devices.advance()
        except PlantEnded as end:
            if not self._ended:
                self._tell(f"tick {self._devices.tick}: {end}")
            self._end()
            return
        self._steps += 1
        if self._devices.driven != self._driven:
            self._driven = not self._driven
            who = "the controller drives" if self._driven else "the watchdog's fallback drives"
            self._tell(f"tick {self._devices.tick}: {who}")

    def _send(self, frames: Iterable[Frame]) -> None:
        self._carry(frames, lambda frame: self._ended or self._link.send(frame.address, frame.payload))

    def _receive(self, frames: list[Frame], more: bool) -> None:
        self._heard_at = self._clock.time()
        self._carry((frame for frame in frames if frame.address.isdigit()), self._take)

    def _carry(self, frames: Iterable[Frame], arrive: Callable[[Frame], object]) -> None:
        for frame in frames:
            for delay in self._network.delays(frame, self._devices.tick):
                if delay:
                    self._clock.call_later(delay, arrive, frame)
                else:
                    arrive(frame)

    def _take(self, frame: Frame) -> None:
        message = self._devices.receive(frame)
        if isinstance(message, Tick):
            if self._setup.timing.clock == "controller":
                self._sample(message.tick, frame.address)
        elif message is not None:
            kind = "the controller has let go" if isinstance(message, Stop) else "error"
            if (text := f"{kind}: {message.reason}") != self._last_told:
                self._last_told = text
                self._tell(f"tick {self._devices.tick}: {text}")
            if isinstance(message, Stop) and self._exit_on_stop and not self._devices.driven:
                self._end()
        elif self._setup.timing.lockstep and self._devices.answered:
            self._news.set()

    def _end(self) -> None:
        self._ended = True
        self._news.set()


def run_plant(
    plant: Plant,
    problem: Problem,
    settings: SimTable,
    routes: Routes,
    tell: Tell,
    exit_on_stop: bool,
    ticks: int | None,
) -> None:
    async def main() -> None:
        await Server(plant, problem, settings, routes, tell, exit_on_stop).run(ticks)

    run_sockets(main())


def serve(
    plant: Plant, problem: Problem, link: str | None = None, ticks: int | None = None, exit_on_stop: bool = False
) -> None:
    """Put a plant on the problem's link, with its clock and a watchdog, until SIGINT or SIGTERM.

    It also ends after `ticks`, or with `exit_on_stop` when the controller lets go. Call it from the main thread.
    """
    run_plant(plant, problem, sim_settings(problem), {0: link or problem.tables.link.url}, say, exit_on_stop, ticks)
