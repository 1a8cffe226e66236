"""The driver for rigs that send packed numbers over UDP, as Simulink, Speedgoat, OPAL-RT and Typhoon ones do.

One packet holds the signals of all the group's agents, and one goes back with all their inputs.
"""

import asyncio
import socket
from contextlib import suppress
from math import inf
from typing import Any, Literal

import numpy as np

from mflqr.bridges.driver import Actuator, Device, DeviceError, Receipt, Sensor, Settings, Site, Values
from mflqr.bridges.numbers import Kind, Order, as_bytes, from_bytes, size_of
from mflqr.bridges.sent import Sent
from mflqr.errors import ProblemError, RunError
from mflqr.problem.schema import Count, Natural, Positive, Table, Words, validated
from mflqr.runtime.addresses import host_and_port
from mflqr.theory.model import Array

STALE_PERIODS = 2  # by default, a packet may have missed one tick
UNUSED = "-"  # in `receives`, a number that is no signal of ours


class UdpTable(Table):
    listen: str  # [HOST:]PORT
    rig: str  # where inputs go. Packets from any other host are dropped
    agents: Count | None = None  # left out, the whole fleet
    receives: Words | None = None  # left out, the states and then the disturbances
    layout: Literal["by agent", "by signal"] = "by agent"
    type: Kind = "float64"
    byte_order: Order = "little"
    skip: Natural = 0  # bytes in front of the numbers that arrive
    header: str = ""  # in hexadecimal, in front of those that leave
    stale: Positive | None = None  # seconds


class Inbox(asyncio.DatagramProtocol):
    """Keeps the newest packet, and unpacks it when it is asked for."""

    def __init__(self, table: UdpTable, agents: int, rig: str, site: Site) -> None:
        self._table = table
        self._agents = agents
        self._rig = rig
        self._now = asyncio.get_running_loop().time
        self._names = table.receives or list(site.measured)
        self._stale = table.stale or STALE_PERIODS * site.problem.setup.timing.period
        self._size = table.skip + agents * len(self._names) * size_of(table.type)
        self._packet = b""
        self.heard_at = -inf
        self._trouble = ""
        self._rows: list[list[float]] | None = None

    def datagram_received(self, data: bytes, sender: tuple[Any, ...]) -> None:
        if sender[0] != self._rig:
            self._trouble = f"; packets come from {sender[0]}, which is not the rig"
        elif len(data) != self._size:
            self._trouble = f"; packets have {len(data)} bytes, and must have {self._size}"
        else:
            self._packet, self.heard_at, self._trouble, self._rows = data, self._now(), "", None

    def values(self, agent: int) -> Values:
        table = self._table
        if self._now() > self.heard_at + self._stale:
            raise DeviceError(f"no fresh packet has come{self._trouble}")
        if self._rows is None:
            numbers = np.array(from_bytes(self._packet[table.skip :], table.type, table.byte_order))
            self._rows = numbers.reshape((self._agents, -1), order=_order(table)).tolist()
        return dict(zip(self._names, self._rows[agent], strict=True))


class Outbox:
    """Inputs that are written at the same time leave in one packet."""

    def __init__(self, table: UdpTable, safe: Array, rig: tuple[Any, ...], port: asyncio.DatagramTransport) -> None:
        self._table = table
        self._rig = rig
        self._port = port
        self._rows = safe.copy()  # an agent that has had no input yet gets its safe value
        self._is_due = False

    async def put(self, agent: int, row: list[float]) -> None:
        self._rows[agent] = row
        self._is_due = True
        await asyncio.sleep(0)
        if self._is_due:
            self._is_due, table = False, self._table
            numbers = self._rows.ravel(_order(table))
            self._port.sendto(bytes.fromhex(table.header) + as_bytes(numbers, table.type, table.byte_order), self._rig)


class Reading(Sensor):
    def __init__(self, inbox: Inbox, agent: int) -> None:
        self._inbox = inbox
        self._agent = agent

    async def read(self) -> Values:
        return self._inbox.values(self._agent)


class Writing(Actuator):
    """A rig has no settings to restore, so it needs a safe value. Each tick gets a packet, for the rig's own timer."""

    def __init__(self, outbox: Outbox, inbox: Inbox, agent: int, table: UdpTable, site: Site) -> None:
        self._outbox = outbox
        self._inbox = inbox
        self._agent = agent
        self._type = table.type
        self._names = site.inputs
        self._now = asyncio.get_running_loop().time
        self._sent = Sent()
        self._interval = site.write_interval
        self._reports = set(site.inputs) <= set(table.receives or ())

    @property
    def refresh(self) -> float:
        return self._interval

    @property
    def why_unconfirmed(self) -> str:
        return "" if self._reports else "the rig's packets do not report its inputs; see `receives`"

    async def settings(self) -> Settings:
        return {}

    async def rounded(self, inputs: Values) -> Values:
        row = from_bytes(as_bytes([inputs[name] for name in self._names], self._type), self._type)
        return dict(zip(self._names, row, strict=True))

    async def write(self, inputs: Values) -> None:
        await self._outbox.put(self._agent, [inputs[name] for name in self._names])
        self._sent.add(inputs, self._now())

    async def hand_back(self, found: Settings) -> None:
        """The safe value was the last to be written."""

    def receipt(self) -> Receipt:
        if self._inbox.heard_at <= self._sent.at:
            return Receipt.NONE
        if self.why_unconfirmed:
            return Receipt.HEARD
        with suppress(DeviceError):
            if self._sent.is_shown_by(self._inbox.values(self._agent)):
                return Receipt.CONFIRMED
        return Receipt.NONE


async def connect(given: dict[str, Any], key: str, site: Site) -> list[Device]:
    table = validated(UdpTable, given, key)
    clock = asyncio.get_running_loop()
    site.check_names(
        f"{key}.receives", [name for name in table.receives or site.measured if name != UNUSED], site.measured
    )
    agents = table.agents or site.problem.setup.agents
    listen = host_and_port(f"{key}.listen", table.listen)
    try:
        bytes.fromhex(table.header)
    except ValueError:
        raise ProblemError(f'{key}.header must be hexadecimal, as in "01 00 ff"') from None
    try:
        family, *_, rig = (
            await clock.getaddrinfo(
                *host_and_port(f"{key}.rig", table.rig),
                type=socket.SOCK_DGRAM,
                family=socket.AF_INET6 if ":" in listen[0] else socket.AF_INET,
            )
        )[0]
        port, inbox = await clock.create_datagram_endpoint(
            lambda: Inbox(table, agents, str(rig[0]), site), listen, family=family
        )
    except OSError as error:
        raise RunError(f"cannot listen on {table.listen} for {table.rig}: {(error.strerror or '').lower()}") from None
    site.closing.callback(port.close)
    outbox = None if site.shadow or site.safe is None else Outbox(table, site.safe[:agents], rig, port)
    if outbox is None and not site.shadow:
        raise ProblemError("bridge.safe is missing, and a rig on UDP has no other way to be made safe")
    devices = []
    for agent in range(agents):
        actuator = None if outbox is None else Writing(outbox, inbox, agent, table, site)
        devices.append(Device(f"udp {table.rig} row {agent}", inbox, Reading(inbox, agent), actuator))
    return devices


def _order(table: UdpTable) -> Literal["C", "F"]:
    return "C" if table.layout == "by agent" else "F"
