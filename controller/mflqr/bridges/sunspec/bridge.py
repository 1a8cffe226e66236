"""Makes each SunSpec device an agent on the link. The bridge owns the clock.

A setpoint is written once, for a fresh input, and never repeated. So when inputs stop for any
reason, the bridge's own death included, each device's own timer runs out.
"""

import asyncio
import logging
import re
import signal
from contextlib import suppress
from math import floor
from pathlib import Path
from typing import Literal
from uuid import uuid4

import numpy as np

from mflqr.bridges.sunspec.device import DeviceError, Inverter, Meter
from mflqr.errors import ProblemError
from mflqr.problem.problem import Problem, naming, read_fleet
from mflqr.problem.schema import Count, Positive, SecurityTable, Table, Words, validated
from mflqr_protocol import Error, Form, Frame, FrameError, Input, State, Stop, Via
from mflqr_protocol.link import Link, Tell, plant_link
from mflqr_protocol.messages import block_address

# By a signal's unit: its point, and the number of the point's units in one of the signal's.
UNITS = {"Hz": ("Hz", 1.0), "%": ("SoC", 1.0), "W": ("W", 1.0), "kW": ("W", 1e3), "MW": ("W", 1e6)}
RETRY = 0.5  # seconds after a fault
_ADDRESS = re.compile(r"(?P<host>\[.+\]|[^:/]+)(?::(?P<port>\d{1,5}))?(?:/(?P<first>\d{1,3})(?:-(?P<last>\d{1,3}))?)?")


class SunSpecTable(Table):
    devices: Words  # HOST[:PORT][/UNIT[-UNIT]], in the agents' order
    revert: Count = 2  # seconds
    timeout: Positive = 1.0  # seconds
    sign: Literal[1, -1] = 1  # -1 for devices that count charging as positive
    security: SecurityTable | None = None


def addresses(table: SunSpecTable, agents: int) -> list[tuple[str, int, int]]:
    found = []
    for text in table.devices:
        parts = _ADDRESS.fullmatch(text.strip())
        if (
            not parts
            or int(parts["port"] or 0) > 0xFFFF
            or max(int(parts[end] or 0) for end in ("first", "last")) > 255
        ):
            raise ProblemError(f"sunspec.devices has {text!r}, which is not like 192.0.2.7:502/1 or 192.0.2.7/1-20")
        first = int(parts["first"] or 1)
        units = range(first, int(parts["last"] or first) + 1)
        found += [(parts["host"].strip("[]"), int(parts["port"] or 502), unit) for unit in units]
    if len(found) != agents or len(set(found)) != agents:
        raise ProblemError(f"sunspec.devices must name each of the {agents} agents once; it names {len(found)} devices")
    return found


class Agent:
    def __init__(self, index: int, problem: Problem, table: SunSpecTable, shadow: bool, link: Link, tell: Tell) -> None:
        self._index, self._setup, self._table, self._link, self._tell = index, problem.setup, table, link, tell
        scaled = [UNITS[unit] for unit in (*self._setup.states.units, *self._setup.inputs.units)]
        *self._states, (_, self._watts) = (
            (point, size * (table.sign if point == "W" else 1)) for point, size in scaled
        )
        self._address = host, port, unit = addresses(table, self._setup.agents)[index]
        self._device = (Meter if shadow else Inverter)(host, port, unit, {point for point, _ in scaled}, table.timeout)
        self._form = Form.JSON if problem.tables.link.payload == "json" and link.url.startswith("mqtt") else Form.PACKED
        self._run, self._tick, self._told, self._driven = uuid4().hex[:12], -2, "", False
        self._answer: asyncio.Future[Input | Stop] | None = None

    def receive(self, message: object) -> None:
        fresh = isinstance(message, Input) and (message.run, message.tick, message.first) == (
            self._run,
            self._tick,
            self._index,
        )
        if isinstance(message, Stop) or (fresh and isinstance(message, Input) and np.isfinite(message.u).all()):
            if self._answer is not None and not self._answer.done():
                self._answer.set_result(message)
        elif isinstance(message, Error):
            self._say(f"the controller says: {message.reason}")

    async def run(self, start: float, ended: asyncio.Event) -> None:
        clock, period = asyncio.get_running_loop(), self._setup.timing.period
        while not ended.is_set():
            tick = max(floor((clock.time() - start) / period + 0.8), self._tick + 1)
            await asyncio.sleep(start + tick * period - clock.time())
            try:
                await self._one_tick(tick, start + (tick + 1) * period)
            except DeviceError as error:
                self._say(str(error))
                await asyncio.sleep(RETRY)
        with suppress(DeviceError):
            await self._release()
        self._device.close()

    async def _one_tick(self, tick: int, deadline: float) -> None:
        values = await self._device.read()
        x = np.array([[values[point] / size for point, size in self._states]])
        # Where power is a state, the input is the setpoint that the device shows. Otherwise it is the power itself.
        applied = values.get("setpoint" if any(point == "W" for point, _ in self._states) else "W")
        u = np.array([[applied / self._watts]]) if applied is not None and tick == self._tick + 1 else None
        self._tick, self._answer = tick, asyncio.get_running_loop().create_future()
        self._link.send(
            block_address(self._index), self._setup.codec.encode(State(self._run, tick, self._index, x, u, self._form))
        )
        if not isinstance(self._device, Inverter):
            self._say("it is read, and never written")
            return
        await asyncio.wait([self._answer], timeout=deadline - asyncio.get_running_loop().time())
        answer = self._answer.result() if self._answer.done() else None
        if isinstance(answer, Input):
            asked, limits = answer.u[0, 0], self._setup.safety.inputs
            if limits is not None:  # they hold here too, whoever sent the input
                low, high = map(self._setup.inputs.to_plant, (limits.low, limits.high))
                row = min(self._index, len(low) - 1)
                asked = np.clip(asked, low[row, 0], high[row, 0])
            await self._device.command(asked * self._watts, self._table.revert)
            self._driven = True
            self._say("the controller drives")
        elif answer is not None:
            await self._release()
            self._say(f"the controller has let go: {answer.reason}")

    async def _release(self) -> None:
        if self._driven and isinstance(self._device, Inverter):
            await self._device.release()
            self._driven = False

    def _say(self, text: str) -> None:
        if text != self._told:
            self._told = text
            self._tell("agent {} at {}:{}/{}: {}".format(self._index, *self._address, text))


def run_bridge(file: Path, url: str | None, shadow: bool, tell: Tell) -> None:
    problem = read_fleet(file)
    setup = problem.setup
    with naming(file):
        table = validated(SunSpecTable, problem.tables.sunspec, "sunspec")
        addresses(table, setup.agents)
        if setup.timing.clock != "realtime" or table.revert < 2 * setup.timing.period:
            raise ProblemError('the bridge needs link.clock = "realtime", and sunspec.revert of two periods or more')
        if (
            not set(setup.states.units) <= UNITS.keys()
            or [unit[-1:] for unit in setup.inputs.units] != ["W"]
            or setup.inputs.units[0] not in UNITS
        ):
            raise ProblemError(f"the bridge needs state_units among {', '.join(UNITS)}, and one input in W, kW or MW")
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    asyncio.run(_bridge(problem, table, url or problem.tables.link.url, shadow, tell))


async def _bridge(problem: Problem, table: SunSpecTable, url: str, shadow: bool, tell: Tell) -> None:
    clock, ended, count = asyncio.get_running_loop(), asyncio.Event(), problem.setup.agents
    for number in (signal.SIGINT, signal.SIGTERM):
        clock.add_signal_handler(number, ended.set)
    link = plant_link(url, range(count), problem.security(table.security))
    agents = {block_address(index): Agent(index, problem, table, shadow, link, tell) for index in range(count)}

    def deliver(frames: list[Frame], more: bool) -> None:
        for frame in frames:
            if frame.address in agents and frame.via is not Via.RETAINED:
                with suppress(FrameError):
                    agents[frame.address].receive(problem.setup.codec.read(frame))

    await link.open(deliver, tell)
    tell(f"Bridging {count} devices to a controller on {link.url}")
    try:
        start = clock.time()
        await asyncio.gather(*(agent.run(start, ended) for agent in agents.values()))
    finally:
        await link.close()
