"""Makes each device an agent on the link. The bridge owns the clock.

On each tick, each channel reads its devices, sends their states together, and writes the inputs that come back.
A watchdog beside it makes a device safe when its guard says that this is due.
"""

import asyncio
from collections import defaultdict
from collections.abc import Hashable
from contextlib import AsyncExitStack, suppress
from math import floor
from pathlib import Path
from typing import Any

from mflqr.bridges.agent import Agent
from mflqr.bridges.custody import Custody, custody_for
from mflqr.bridges.driver import Site
from mflqr.bridges.pace import Pace, Work
from mflqr.bridges.settings import bridge_table, connect_all, rules_by_agent, safe_inputs
from mflqr.problem.problem import naming, read_fleet
from mflqr.runtime.service import keep_alive
from mflqr.runtime.system import on_interrupt, run_sockets
from mflqr.settings.setup import Setup
from mflqr_protocol import Form, Frame, FrameError, Via
from mflqr_protocol.link import Link, Tell, plant_link
from mflqr_protocol.messages import block_address

LATE_START = 0.2  # of a period; a tick that would begin later than that is left out
WATCH_INTERVAL = 0.02  # seconds between the watchdog's looks


class Bridge:
    def __init__(self, setup: Setup, link: Link, channels: dict[Hashable, list[Agent]], pace: Pace) -> None:
        self._setup = setup
        self._link = link
        self._channels = channels
        self._pace = pace
        self._agents = {block_address(agent.index): agent for agents in channels.values() for agent in agents}
        self._clock = asyncio.get_running_loop()
        self._ended: asyncio.Future[None] = self._clock.create_future()

    def receive(self, frames: list[Frame], more: bool) -> None:
        for frame in frames:
            if frame.address in self._agents and frame.via is not Via.RETAINED:
                with suppress(FrameError):
                    self._agents[frame.address].receive(self._setup.codec.read(frame))

    def end(self, *_: object) -> None:
        if not self._ended.done():
            self._ended.set_result(None)

    async def run(self) -> None:
        """However it ends, the devices are handed back."""
        start = self._clock.time()
        jobs = [self._keep_time(channel, start) for channel in self._channels]
        tasks = [asyncio.create_task(job) for job in (*jobs, *map(self._watch, self._channels.values()))]
        alive = asyncio.create_task(keep_alive())
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
        finally:
            self.end()
            await asyncio.wait(tasks)
            await asyncio.gather(*(agent.guard.close() for agent in self._agents.values() if agent.guard))
            alive.cancel()
        for task in tasks:
            task.result()

    async def _keep_time(self, channel: Hashable, start: float) -> None:
        period = self._setup.timing.period
        tick = -1
        while True:
            tick = max(floor((self._clock.time() - start) / period + 1 - LATE_START), tick + 1)
            await asyncio.wait([self._ended], timeout=start + tick * period - self._clock.time())
            if self._ended.done():
                return
            if work := await self._one_tick(self._channels[channel], tick, start + (tick + 1) * period):
                self._pace.add(channel, work, self._clock.time())

    async def _one_tick(self, agents: list[Agent], tick: int, end: float) -> Work | None:
        now = self._clock.time
        period = self._setup.timing.period
        began = now()
        heard = [(agent, state) for agent in agents if not self._ended.done() and (state := await agent.sample(tick))]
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
        writes = [guard.follow(u) for guard, u in inputs if guard is not None and u is not None]
        if not writes:
            return Work(sent - began, None, None, sent > end)
        await asyncio.gather(*writes)
        waited = answered - sent if answers.done() else None
        return Work(sent - began, waited, now() - answered, now() > end + LATE_START * period)

    async def _watch(self, agents: list[Agent]) -> None:
        guards = [agent.guard for agent in agents if agent.guard is not None]
        while not self._ended.done():
            now = self._clock.time()
            await asyncio.gather(*(guard.make_safe() for guard in guards if guard.due <= now))
            await asyncio.wait([self._ended], timeout=WATCH_INTERVAL)


def run_bridge(file: Path, url: str | None, shadow: bool, tell: Tell) -> None:
    run_sockets(_open_and_run(file, url, shadow, tell))


async def _open_and_run(file: Path, url: str | None, shadow: bool, tell: Tell) -> None:
    problem = read_fleet(file)
    setup = problem.setup
    url = url or problem.tables.link.url
    async with AsyncExitStack() as closing:
        with naming(file):
            table = bridge_table(problem)
            rules = rules_by_agent(table, problem)
            interval = max(setup.timing.period, table.write_interval or 0.0)
            site = Site(problem, shadow, table.timeout, interval, safe_inputs(table, problem), tell, closing)
            devices = await connect_all(table, site)
        state_file = None if table.state_file is None else problem.reader.path(table.state_file)
        custody = Custody(None) if shadow else closing.enter_context(custody_for(file, state_file, tell))
        for name in custody.found.keys() - {device.name for device in devices}:
            tell(f"warning: an earlier bridge left {name} taken, and it is no longer among the devices")

        form = Form.JSON if problem.tables.link.payload == "json" and url.startswith("mqtt") else Form.PACKED
        channels: dict[Hashable, list[Agent]] = defaultdict(list)
        for index, device in enumerate(devices):
            channels[device.channel].append(Agent(index, device, setup, rules(index), custody, form, tell))
        link = plant_link(url, range(setup.agents), problem.security(table.security))
        pace = Pace(setup.timing, not shadow, tell)
        bridge = Bridge(setup, link, channels, pace)
        on_interrupt(bridge.end)
        await link.open(bridge.receive, tell)
        closing.push_async_callback(link.close)
        tell(f"Bridging {setup.agents} devices to a controller on {link.url}")
        await bridge.run()
        tell(pace.summary())
