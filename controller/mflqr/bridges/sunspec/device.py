"""One SunSpec device. A `Meter` can only read; an `Inverter` can also be given a setpoint."""

from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import Any

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from mflqr.bridges.sunspec.points import BASES, CONTROLS, END, MARKER, POINTS, WATTS, value_of

MOST_MODELS = 200


class DeviceError(Exception):
    """The text is written for the operator."""


class _Refused(DeviceError):
    pass


class Meter:
    def __init__(self, host: str, port: int, unit: int, points: Collection[str], timeout: float) -> None:
        self._client = AsyncModbusTcpClient(host, port=port, timeout=timeout, retries=0, reconnect_delay=0)
        self._unit, self._points = unit, points
        self._models: dict[int, int] = {}  # the address of each one's ID
        self._registers: dict[int, list[int]] = {}

    async def read(self) -> dict[str, float]:
        """The points that were asked for, and "setpoint" while one in watts is in force."""
        if not self._client.connected:
            self._models = {}
            if not await self._client.connect():
                raise DeviceError("it cannot be reached")
        self._models = self._models or await self._discover()
        for model in sorted({POINTS[name].model for name in self._points} | {CONTROLS} & self._models.keys()):
            if model not in self._models:
                raise DeviceError(f"it has no SunSpec model {model}")
            await self._read_model(model)
        values = {name: self._value(name) for name in self._points}
        if CONTROLS in self._models and self._has(WSetEna=1, WSetMod=WATTS):
            values["setpoint"] = self._value("WSet")
        return values

    def close(self) -> None:
        self._client.close()

    def _value(self, name: str) -> float:
        value = value_of(name, self._registers[POINTS[name].model])
        if value is None:
            raise DeviceError(f"it does not implement {name} or its scale factor")
        return value

    def _has(self, **raw: int) -> bool:
        return all(POINTS[name].read(self._registers[CONTROLS]) == value for name, value in raw.items())

    async def _discover(self) -> dict[int, int]:
        for base in BASES:
            with suppress(_Refused):
                if await self._words(base, 2) == MARKER:
                    break
        else:
            raise DeviceError("it is no SunSpec device: there is no marker at 40000, 0 or 50000")
        models, address = dict[int, int](), base + 2
        with suppress(_Refused):  # some devices have no end marker
            for _ in range(MOST_MODELS):
                model, length = await self._words(address, 2)
                if model == END or address + length + 4 > 0xFFFF:
                    break
                if all(point.end <= length + 2 for point in POINTS.values() if point.model == model):
                    models.setdefault(model, address)
                address += length + 2
        return models

    async def _read_model(self, model: int) -> None:
        """Values and their scale factors come in one request, since a device may change both."""
        count = max(point.end for point in POINTS.values() if point.model == model)
        self._registers[model] = await self._words(self._models[model], count)

    async def _words(self, address: int, count: int) -> list[int]:
        reply = await self._ask(lambda: self._client.read_holding_registers(address, count=count, device_id=self._unit))
        if len(reply.registers) != count:
            raise DeviceError("its answer has the wrong length")
        return list(reply.registers)

    async def _ask(self, request: Callable[[], Awaitable[Any]]) -> Any:
        try:
            reply = await request()
        except (ModbusException, OSError):
            self._client.close()
            raise DeviceError("it does not answer") from None
        if reply.isError():
            raise _Refused(f"it refused a request, with Modbus exception {reply.exception_code}")
        return reply


class Inverter(Meter):
    async def command(self, watts: float, revert_seconds: int) -> None:
        """No setpoint is written unless the device shows that its own timer will take it back to 0 W."""
        if CONTROLS not in self._models:
            raise DeviceError(f"it has no SunSpec model {CONTROLS}, so it takes no setpoint")
        armed = {"WSetRvrt": 0, "WSetEnaRvrt": 1, "WSetRvrtTms": revert_seconds}
        if not self._has(**armed):
            for name, value in armed.items():
                await self._write(**{name: value})
            await self._read_model(CONTROLS)
            if not self._has(**armed):
                raise DeviceError("its reversion timer cannot be armed, so it is given no setpoint")
        await self._write(WSetEna=1, WSetMod=WATTS, WSet=watts / 10 ** self._value("WSet_SF"))

    async def release(self) -> None:
        """Give it back to its own control."""
        await self._write(WSetEna=0)

    async def _write(self, **raw: float) -> None:
        """Neighbouring points, in one request."""
        if CONTROLS not in self._models:
            raise DeviceError("it does not answer")
        address = self._models[CONTROLS] + POINTS[next(iter(raw))].offset
        words = [word for name, value in raw.items() for word in POINTS[name].words(value)]
        await self._ask(lambda: self._client.write_registers(address, words, device_id=self._unit))
