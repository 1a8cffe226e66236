"""Makes each device an agent on the link. The bridge owns the clock.

On each tick, each channel reads its devices, sends their states together, and writes the inputs that come back.
It waits for no device for long. A watchdog beside it makes a device safe when its guard says that this is due.
"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Coroutine, Hashable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from math import floor
from pathlib import Path
from typing import Any, TypeVar

from mflqr.bridges.agent import Agent
from mflqr.bridges.custody import Custody, custody_for
from mflqr.bridges.driver import FAIR_SHARE, Site
from mflqr.bridges.guard import Guard
from mflqr.bridges.pace import Pace, Work
from mflqr.bridges.settings import bridge_table, connect_all, rules_by_agent, site_for
from mflqr.errors import RunError
from mflqr.problem.problem import naming, read_fleet
from mflqr.runtime.service import keep_alive
from mflqr.runtime.system import on_interrupt, run_sockets
from mflqr_protocol import Form, Frame, FrameError, State, Via
from mflqr_protocol.link import Link, Tell, plant_link
from mflqr_protocol.messages import block_address

LATE_START = 0.2  # of a period; a tick that would begin later than that is left out
WATCH_INTERVAL = 0.02  # seconds between the watchdog's looks
LAST_TIMEOUTS = 10  # for which the bridge goes on trying at its end, since a device was last handed back
MOST_NAMED = 20  # devices in the last message

T = TypeVar("T")


class Bridge:
    def __init__(self, site: Site, link: Link, channels: dict[Hashable, list[Agent]], pace: Pace) -> None:
        self._site = site
        self._setup = site.problem.setup
        self._link = link
        self._channels = channels
        self._pace = pace
        self._agents = {block_address(agent.index): agent for agents in channels.values() for agent in agents}
        self._guards = {agent: agent.guard for agent in self._agents.values() if agent.guard is not None}
        self._clock = asyncio.get_running_loop()
        self._ended: asyncio.Future[None] = self._clock.create_future()
        self._tasks: set[asyncio.Task[Any]] = set()

    def receive(self, frames: list[Frame], more: bool) -> None:
        for frame in frames:
            if frame.address in self._agents and frame.via is not Via.RETAINED:
                with suppress(FrameError):
                    self._agents[frame.address].receive(self._setup.codec.read(frame))

    def end(self, *_: object) -> None:
        if not self._ended.done():
            self._ended.set_result(None)

    @asynccontextmanager
    async def guarding(self) -> AsyncIterator[None]:
        """The watchdog runs within it. However it ends, the devices are handed back, or named in an error."""
        self._start(self._watch())
        try:
            yield
        finally:
            self.end()
            await self._hand_back()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            self._name_those_left()

    async def run(self) -> None:
        start = self._clock.time()
        for channel in self._channels:
            self._start(self._keep_time(channel, start))
        self._start(keep_alive())
        await self._ended

    def _start(self, job: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """A task that fails ends the bridge."""

        def done(task: asyncio.Task[T]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()) is not None and not self._ended.done():
                self._ended.set_exception(error)

        task = asyncio.create_task(job)
        task.add_done_callback(done)
        self._tasks.add(task)
        return task

    async def _keep_time(self, channel: Hashable, start: float) -> None:
        period = self._setup.timing.period
        tick = -1
        while True:
            tick = max(floor((self._clock.time() - start) / period + 1 - LATE_START), tick + 1)
            await asyncio.wait([self._ended], timeout=start + tick * period - self._clock.time())
            if self._ended.done():
                return
            agents = self._channels[channel]
            if work := await self._one_tick(agents, tick, start + (tick + 1) * period):
                self._pace.add(channel, work, self._clock.time())
            for agent in agents:  # in what is left of the period
                if agent.is_silent and not agent.is_being_read:
                    self._start(agent.sample(None))

    async def _one_tick(self, agents: list[Agent], tick: int, end: float) -> Work | None:
        now = self._clock.time
        period = self._setup.timing.period
        began = now()
        heard = [(agent, state) for agent in agents if (state := await self._read(agent, tick, len(agents) == 1))]
        if not heard:
            return None
        for agent, state in heard:
            self._link.send(block_address(agent.index), self._setup.codec.encode(state))
        sent = now()

        # A channel that is late already still gives the controller a moment, so that its devices are not left unserved.
        driven = [agent for agent, _ in heard if agent.guard is not None]
        answers = asyncio.gather(*(agent.answer for agent in driven))
        either: list[asyncio.Future[Any]] = [answers, self._ended]
        await asyncio.wait(either, timeout=max(end - sent, period / 4), return_when="FIRST_COMPLETED")
        answered = now()
        inputs = [(agent.guard, agent.answer.result()) for agent in driven if agent.answer.done()]
        writes = [self._start(guard.follow(u)) for guard, u in inputs if guard is not None and u is not None]
        if not writes:
            return Work(sent - began, None, None, sent > end)
        await asyncio.wait(writes, timeout=FAIR_SHARE * self._site.watchdog + sum(agent.patience for agent in driven))
        waited = answered - sent if answers.done() else None
        return Work(sent - began, waited, now() - answered, now() > end + LATE_START * period)

    async def _read(self, agent: Agent, tick: int, is_alone: bool) -> State | None:
        """A device that takes much longer than usual is left to finish by itself, and this tick has a gap for it."""
        if agent.is_silent or agent.is_being_read or self._ended.done():
            return None
        reading = self._start(agent.sample(tick))
        await asyncio.wait([reading], timeout=None if is_alone else FAIR_SHARE * self._site.watchdog + agent.patience)
        return reading.result() if reading.done() else None

    async def _watch(self) -> None:
        """Each device has a task of its own, so that none waits for another."""
        at_work: dict[Guard, asyncio.Task[None]] = {}
        while True:
            now = self._clock.time()
            for guard in self._guards.values():
                if guard.due <= now and (guard not in at_work or at_work[guard].done()):
                    at_work[guard] = self._start(guard.make_safe())
            await asyncio.sleep(WATCH_INTERVAL)

    async def _hand_back(self) -> None:
        self._site.ending.set()
        for guard in self._guards.values():
            guard.end()
        fewest, deadline = len(self._guards) + 1, 0.0
        while left := sum(guard.is_taken or guard.is_busy for guard in self._guards.values()):
            if left < fewest:
                fewest, deadline = left, self._clock.time() + LAST_TIMEOUTS * self._site.timeout
            if self._clock.time() > deadline:
                return
            await asyncio.sleep(WATCH_INTERVAL)

    def _name_those_left(self) -> None:
        if left := [f"{agent.title} ({guard.trouble})" for agent, guard in self._guards.items() if guard.is_taken]:
            more = f"; and {len(left) - MOST_NAMED} more" * (len(left) > MOST_NAMED)
            raise RunError(
                f"NOT HANDED BACK, and perhaps still on their last input: {'; '.join(left[:MOST_NAMED])}{more}. "
                "Check them by hand. Their settings are kept, and the next start tries again"
            )


def run_bridge(file: Path, url: str | None, shadow: bool, tell: Tell) -> None:
    run_sockets(_open_and_run(file, url, shadow, tell))


async def _open_and_run(file: Path, url: str | None, shadow: bool, tell: Tell) -> None:
    problem = read_fleet(file)
    setup = problem.setup
    url = url or problem.tables.link.url
    async with AsyncExitStack() as closing:
        with naming(file):
            table = bridge_table(problem)
            site = site_for(table, problem, shadow, tell, closing)
            rules = rules_by_agent(table, site)
            devices = await connect_all(table, site)
        state_file = None if table.state_file is None else problem.reader.path(table.state_file)
        custody = Custody(None) if shadow else closing.enter_context(custody_for(file, state_file))
        for name in custody.found.keys() - {device.name for device in devices}:
            tell(f"warning: an earlier bridge left {name} taken, and it is no longer among the devices")

        form = Form.JSON if problem.tables.link.payload == "json" and url.startswith("mqtt") else Form.PACKED
        channels: dict[Hashable, list[Agent]] = defaultdict(list)
        for index, device in enumerate(devices):
            channels[device.channel].append(Agent(index, device, setup, rules(index), custody, form, tell))
        link = plant_link(url, range(setup.agents), problem.security(table.security), site.watchdog)
        pace = Pace(setup.timing, not shadow, tell)
        bridge = Bridge(site, link, channels, pace)
        on_interrupt(bridge.end)
        async with bridge.guarding():  # what a crash has left taken is made safe even if the link cannot be opened
            await link.open(bridge.receive, tell)
            closing.push_async_callback(link.close)
            tell(f"Bridging {setup.agents} devices to a controller on {link.url}")
            await bridge.run()
        tell(pace.summary())
