"""One connection to a Modbus TCP host, which all of its units share. Many gateways and inverters accept only one."""

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from mflqr.bridges.driver import DeviceError, Refused, Site
from mflqr.errors import ProblemError

# Exception codes that say nothing of the request: acknowledged, busy, and a gateway's two.
PASSING = {0x05: "it is still working", 0x06: "it is busy", 0x0A: "its gateway has no path", 0x0B: "it does not answer"}
ILLEGAL_FUNCTION = 0x01
PAUSES = (0.01, 0.02, 0.04)  # seconds before each further attempt
MOST_REGISTERS = 125  # in one request

Space = Literal["holding", "input", "coil", "discrete"]

_ADDRESS = re.compile(r"(?P<host>\[.+\]|[^:/]+)(?::(?P<port>\d{1,5}))?(?:/(?P<first>\d{1,3})(?:-(?P<last>\d{1,3}))?)?")


class Unit(NamedTuple):
    host: "ReadingHost"
    number: int

    @property
    def name(self) -> str:
        return f"{self.host.name}/{self.number}"


class ReadingHost:
    def __init__(self, host: str, port: int, timeout: float) -> None:
        self.name = f"{host}:{port}"
        self._turn = asyncio.Lock()
        self._client = AsyncModbusTcpClient(host, port=port, timeout=timeout, retries=0, reconnect_delay=0)

    async def read(self, unit: int, address: int, count: int, space: Space = "holding") -> list[int]:
        client = self._client
        request = {
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
        }[space]
        reply = _accepted(await self._ask(lambda: request(address, count=count, device_id=unit)))
        words = reply.bits[:count] if space in ("coil", "discrete") else reply.registers
        if len(words) != count:
            raise DeviceError("its answer has the wrong length")
        return [int(word) for word in words]

    def close(self) -> None:
        self._client.close()

    async def _ask(self, request: Callable[[], Awaitable[Any]]) -> Any:
        for pause in (*PAUSES, None):
            reply = await self._ask_once(request)
            if not reply.isError() or reply.exception_code not in PASSING:
                return reply
            if pause is not None:
                await asyncio.sleep(pause)
        raise DeviceError(f"{PASSING[reply.exception_code]} (Modbus exception {reply.exception_code})")

    async def _ask_once(self, request: Callable[[], Awaitable[Any]]) -> Any:
        async with self._turn:
            if not self._client.connected and not await self._client.connect():
                raise DeviceError("it cannot be reached")
            try:
                return await request()
            except (ModbusException, OSError):
                self._client.close()  # or a late answer could pass for that of the next request
                raise DeviceError("it does not answer") from None


class WritingHost(ReadingHost):
    async def write(self, unit: int, address: int, words: Sequence[int], space: Space = "holding") -> None:
        client = self._client
        if space == "coil":
            _accepted(await self._ask(partial(client.write_coil, address, bool(words[0]), device_id=unit)))
            return
        reply = await self._ask(partial(client.write_registers, address, list(words), device_id=unit))
        if reply.isError() and reply.exception_code == ILLEGAL_FUNCTION and len(words) == 1:
            reply = await self._ask(partial(client.write_register, address, words[0], device_id=unit))
        _accepted(reply)


def units_at(addresses: Sequence[str], key: str, site: Site) -> list[Unit]:
    """From texts such as HOST[:PORT][/UNIT[-UNIT]]. In shadow mode their hosts cannot write."""
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    units = []
    for text in addresses:
        parts = _ADDRESS.fullmatch(text.strip())
        port, first = (int(parts["port"] or 502), int(parts["first"] or 1)) if parts else (0, 0)
        if not parts or port > 0xFFFF or not first <= int(parts["last"] or first) <= 255:
            raise ProblemError(f"{key} has {text!r}, which is not like 192.0.2.7:502/1 or 192.0.2.7/1-20")
        place = "modbus", parts["host"].strip("[]").lower(), port
        if place not in site.shared:
            site.shared[place] = (ReadingHost if site.shadow else WritingHost)(place[1], port, site.timeout)
            site.closing.callback(site.shared[place].close)
        units += [Unit(site.shared[place], number) for number in range(first, int(parts["last"] or first) + 1)]
    return units


def _accepted(reply: Any) -> Any:
    if reply.isError():
        raise Refused(f"it refused a request, with Modbus exception {reply.exception_code}")
    return reply
