"""One SunSpec device's chain of models: found once, and read afresh on each tick."""

from contextlib import suppress

from mflqr.bridges.driver import DeviceError, Refused
from mflqr.bridges.modbus_host import Unit
from mflqr.bridges.sunspec.points import BASES, END, MARKER, MODELS

MOST_MODELS = 200


class Models:
    def __init__(self, unit: Unit) -> None:
        self.unit = unit
        self.places: dict[int, tuple[int, int]] = {}  # the address of each one's ID, and how many registers are read
        self._registers: dict[int, list[int]] = {}

    async def begin_a_tick(self) -> None:
        self._registers = {}
        await self.discover()

    async def discover(self) -> None:
        """Only a refusal ends the chain early. A busy device raises an error, so a partial map is never kept."""
        if self.places:
            return
        places, address = dict[int, tuple[int, int]](), await self._base() + len(MARKER)
        with suppress(Refused):  # some devices have no end marker
            for _ in range(MOST_MODELS):
                model, length = await self._words(address, 2)
                if model in (END, 0) or address + length + 4 > 0xFFFF:
                    break
                if model in MODELS:
                    reach = max(point.reach for point in MODELS[model].values())
                    places.setdefault(model, (address, min(reach, length + 2)))
                address += length + 2
        self.places = places

    async def registers(self, model: int, afresh: bool = False) -> list[int]:
        """Values and their scale factors come in one request, since a device may change both."""
        await self.discover()
        if model not in self.places:
            return []
        if afresh or model not in self._registers:
            words = []
            with suppress(Refused):
                words = await self._words(*self.places[model])
            if words[:1] != [model]:
                self.places = {}
                raise DeviceError(f"its model {model} is no longer where it was")
            self._registers[model] = words
        return self._registers[model]

    async def value(self, model: int, name: str) -> float | None:
        return MODELS[model][name].value(await self.registers(model))

    async def _base(self) -> int:
        for base in BASES:
            with suppress(Refused):
                if await self._words(base, 2) == MARKER:
                    return base
        raise DeviceError("it is no SunSpec device: there is no marker at 40000, 0 or 50000")

    async def _words(self, address: int, count: int) -> list[int]:
        return await self.unit.host.read(self.unit.number, address, count)
