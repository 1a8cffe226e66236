"""One Modbus connection, over TCP or a serial line, which all of its units share. Many hosts accept only one.

Codes and frames are those of the Modbus Application Protocol, version 1.1b3.
"""

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from mflqr.bridges.driver import DeviceError, Refused, Silent, Site
from mflqr.bridges.turns import Turns
from mflqr.errors import ProblemError, require

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, DEVICE_FAILURE, NO_ANSWER = 0x01, 0x02, 0x04, 0x0B
# Exception codes that say nothing of the request: acknowledged, busy, and a gateway's two.
PASSING = {5: "it is still working", 6: "it is busy", 0x0A: "its gateway has no path", NO_ANSWER: "it does not answer"}
PAUSES = (0.01, 0.02, 0.04)  # seconds before each further attempt
GATEWAY_WAIT = 0.1  # seconds. A gateway that took longer to say NO_ANSWER has waited for the unit itself
MOST_REGISTERS = 125  # in one request
FRAME_BITS = 11 * (8 + 256)  # of a request and the longest answer, on a serial line

Space = Literal["holding", "input", "coil", "discrete"]

_UNITS = r"(?:/(?P<first>\d{1,3})(?:-(?P<last>\d{1,3}))?)?"
_TCP = re.compile(r"(?P<host>\[.+\]|[^:/]+)(?::(?P<port>\d{1,5}))?" + _UNITS)
_RTU = re.compile(r"rtu:(?P<device>.+):(?P<baud>[1-9]\d{2,6}):8(?P<parity>[NEO])(?P<stop_bits>[12])" + _UNITS)


class Unit(NamedTuple):
    host: "ReadingHost"
    number: int

    @property
    def name(self) -> str:
        return f"{self.host.name}/{self.number}"


class ReadingHost:
    def __init__(self, name: str, client: AsyncModbusTcpClient | AsyncModbusSerialClient, turns: Turns) -> None:
        self.name = name
        self._client = client
        self._turns = turns
        self._now = asyncio.get_running_loop().time
        self._one_by_one: set[int] = set()  # units that take function 6 alone

    async def read(self, unit: int, address: int, count: int, space: Space = "holding") -> list[int]:
        client = self._client
        request = {
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
        }[space]
        reply = await self._ask(unit, lambda: request(address, count=count, device_id=unit), DEVICE_FAILURE)
        words = reply.bits[:count] if space in ("coil", "discrete") else reply.registers
        if len(words) != count:
            raise DeviceError("its answer has the wrong length")
        return [int(word) for word in words]

    async def _ask(self, unit: int, request: Callable[[], Awaitable[Any]], may_pass: int | None = None) -> Any:
        """The reply. A request is made again after an exception that may pass."""
        for pause in (*PAUSES, None):
            reply = await self._turns.take(unit, partial(self._ask_once, request))
            if not reply.isError():
                return reply
            if pause is None or reply.exception_code not in (*PASSING, may_pass):
                break
            await asyncio.sleep(pause)
        if (code := reply.exception_code) in PASSING:
            raise (Silent if code == NO_ANSWER else DeviceError)(f"{PASSING[code]} (Modbus exception {code})")
        raise Refused(f"it refused a request, with Modbus exception {code}", code)

    async def _ask_once(self, request: Callable[[], Awaitable[Any]]) -> Any:
        if not self._client.connected and not await self._client.connect():
            raise Silent("it cannot be reached")
        began = self._now()
        try:
            reply = await request()
        except (ModbusException, OSError):
            if (task := asyncio.current_task()) is None or not task.cancelling():
                self._client.close()  # the connection itself may be dead
            raise Silent("it does not answer") from None
        if reply.isError() and reply.exception_code == NO_ANSWER and self._now() > began + GATEWAY_WAIT:
            raise Silent("it does not answer")
        return reply


class WritingHost(ReadingHost):
    async def write(self, unit: int, address: int, numbers: Sequence[Sequence[int]], space: Space = "holding") -> None:
        """Write neighbouring numbers, each of one or more registers. It returns once the unit has acknowledged them.

        Some units take only function 6. Kostal's Plenticore says so with exception 2, and not 1 (evcc, issue 31487).
        A longer number is never written in halves, since the device would act on the mixture.
        """
        client = self._client
        words = [word for number in numbers for word in number]
        if space == "coil":
            await self._ask(unit, partial(client.write_coil, address, bool(words[0]), device_id=unit))
            return
        can_be_split = len(words) == len(numbers)
        if not (can_be_split and unit in self._one_by_one):
            try:
                await self._ask(unit, partial(client.write_registers, address, words, device_id=unit))
            except Refused as refusal:
                if not can_be_split or refusal.code not in (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS):
                    raise
            else:
                return
        self._one_by_one.discard(unit)
        for offset, word in enumerate(words):
            await self._ask(unit, partial(client.write_register, address + offset, word, device_id=unit))
        self._one_by_one.add(unit)


def units_at(addresses: Sequence[str], key: str, site: Site) -> list[Unit]:
    """From HOST[:PORT] or rtu:DEVICE:BAUD:8E1, each with [/UNIT[-UNIT]]. In shadow mode their hosts cannot write."""
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    units = []
    for text in addresses:
        parts = _TCP.fullmatch(text.strip()) or _RTU.fullmatch(text.strip())
        first = int(parts["first"] or 1) if parts else 0
        last = int(parts["last"] or first) if parts else 0
        if not parts or int(parts.groupdict().get("port") or 0) > 0xFFFF or not first <= last <= 255:
            raise ProblemError(
                f"{key} has {text!r}, which is not like 192.0.2.7:502/1, 192.0.2.7/1-20 or rtu:/dev/ttyUSB0:9600:8E1/1"
            )
        host = _host(parts, site)
        units += [Unit(host, number) for number in range(first, last + 1)]
    return units


def _host(parts: re.Match[str], site: Site) -> ReadingHost:
    options: dict[str, Any] = {"timeout": site.timeout, "retries": 0, "reconnect_delay": 0}
    client: AsyncModbusTcpClient | AsyncModbusSerialClient
    if parts.re is _TCP:
        host, port = parts["host"].strip("[]").lower(), int(parts["port"] or 502)
        name, turns = f"{host}:{port}", Turns(site)
        client = AsyncModbusTcpClient(host, port=port, **options)
    else:
        require("serial", "modbus")
        name, turns = parts["device"], Turns(site, FRAME_BITS / int(parts["baud"]))
        options |= {"baudrate": int(parts["baud"]), "parity": parts["parity"], "stopbits": int(parts["stop_bits"])}
        client = AsyncModbusSerialClient(name, **options)
    if (place := ("modbus", name)) not in site.shared:
        site.shared[place] = (ReadingHost if site.shadow else WritingHost)(name, client, turns)
        site.closing.callback(client.close)
    shared: ReadingHost = site.shared[place]
    return shared
