"""Mock devices of one kind with their bridge: as processes, or in the test's own process on a clock that can jump."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager
from functools import wraps

import mflqr
from kit import plants
from kit.brokers import Broker
from kit.hardware import TABLES, Inverter, Plc, Plugs, Tanks, Target
from kit.modbus import ModbusGateway, SerialLine
from kit.processes import free_port, wait_for
from mflqr.bridges.agent import Agent
from mflqr.bridges.custody import Custody
from mflqr.bridges.settings import bridge_table, connect_all, rules_by_agent, site_for
from mflqr.problem.problem import for_fleet
from mflqr_protocol import Form

REGISTERS = {
    "signals": {
        "level": {"address": 100, "type": "float32", "words": "little"},
        "power": {"address": 200, "type": "int16", "scale": 0.01},
    },
    "enable": {"address": 201},
}
MODELS = {"704": (701, 704, 713), "124": (103, 124), "802": (113, 124, 802), "123": (101, 121, 123, 802)}
MODELS |= {"hybrid": (103, 121, 123, 124, 160), "solar": (103, 121, 123, 124, 802)}
OFF_CENTRE = {"fleet": {"input_setpoints": [9]}, "learning": {"probe": 0}, "start": {"F": -0.01}}  # about 9 kW


class Site:
    """Devices of one kind, and the tables that bridge them."""

    def __init__(self, processes, stack):
        self._processes, self._stack = processes, stack

    def with_devices(self, kind, agents=4, refuses_charging=False, maker="", **gateway):
        self.tanks = tanks = Tanks(agents)
        self.units, self.broker = [], Broker(self._processes) if kind.startswith("mqtt") else None
        if self.broker or kind == "udp":
            self.far_end = Plugs(tanks, self.broker, kind == "mqtt, read back") if self.broker else Target(tanks)
            self._stack.enter_context(self.far_end)
            bridge = {"devices": [self.far_end.table], "safe": 0}
        else:
            self.units = [
                Inverter(tanks, agent, MODELS[kind], refuses_charging, maker) if kind in MODELS else Plc(tanks, agent)
                for agent in range(agents)
            ]
            self.far_end = (SerialLine if kind == "rtu" else ModbusGateway)(self.units, **gateway)
            self._stack.enter_context(self.far_end)
            driver = {"driver": "sunspec"} if kind in MODELS else {"driver": "modbus", **REGISTERS}
            bridge = {"devices": [driver | {"devices": self.far_end.address}]}
        link = {"url": f"tcp://127.0.0.1:{free_port()}"}
        self.tables = plants.merged(TABLES, fleet={"agents": agents}, link=link, bridge=bridge)
        return self

    def start(self, *options, **changes):
        self.controller = self._processes.run(plants.merged(self.tables, **changes))
        return self.start_bridge(*options)

    def start_bridge(self, *options):
        self.bridge = self._processes.controller("bridge", "problem.toml", *options)
        return self

    def wait_until_driven(self):
        wait_for(lambda: (self.tanks.power > 8).all())

    @asynccontextmanager
    async def by_hand(self, group=None, **changes):
        """The bridge's agents with no controller, and with these changes to the tables and the group of devices."""
        tables = plants.merged(self.tables, **changes)
        tables["bridge"]["devices"] = [tables["bridge"]["devices"][0] | (group or {})]
        problem = for_fleet(mflqr.define(**tables), False)
        async with AsyncExitStack() as closing:
            hand, table = Hand(problem.setup.timing.period), bridge_table(problem)
            site = site_for(table, problem, False, hand.said.append, closing)
            rules = rules_by_agent(table, site)
            for index, device in enumerate(await connect_all(table, site)):
                agent = Agent(index, device, problem.setup, rules(index), hand.custody, Form.PACKED, hand.said.append)
                hand.agents.append(agent)
            yield hand


class Hand:
    """Does the bridge's ticks one by one. The clock jumps by a period after each."""

    def __init__(self, period):
        self.agents, self.said, self.custody, self._period, self._tick = [], [], Custody(None), period, 0

    async def tick(self, power=None):
        """Returns the first agent's state."""
        self._tick += 1
        states = [await agent.sample(self._tick) for agent in self.agents]
        for agent, state in zip(self.agents, states, strict=True):
            if state is not None and power is not None:
                await agent.guard.follow({"power": power})
            await agent.guard.make_safe()
        asyncio.get_running_loop().jump(self._period)
        return states[0]

    async def until(self, condition, power=None):
        """For what comes through a broker."""
        for _ in range(5000):
            if condition(state := await self.tick(power)):
                return state
            await asyncio.sleep(0.002)
        raise AssertionError(f"the condition never held: {self.said}")

    async def end(self):
        for agent in self.agents:
            agent.guard.end()
        await self.until(lambda _: not self.custody.found)

    def has_said(self, words):
        return any(words in line for line in self.said)


class JumpingLoop(asyncio.SelectorEventLoop):
    _ahead = 0.0

    def time(self):
        return super().time() + self._ahead

    def jump(self, seconds):
        self._ahead += seconds


def on_a_jumping_clock(test):
    """Makes a plain test of an asynchronous one."""

    @wraps(test)
    def run(*arguments, **options):
        with asyncio.Runner(loop_factory=JumpingLoop) as runner:
            runner.run(test(*arguments, **options))

    return run
