"""One SunSpec device's chain of models: found once, and read afresh on each tick."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass

from mflqr.bridges.driver import DeviceError, Refused
from mflqr.bridges.modbus_host import DEVICE_FAILURE, Unit
from mflqr.bridges.sunspec.points import BASES, COMMON, END, MAKER, MARKER, MODELS, Registers

MOST_MODELS = 200
LASTING = 10.0  # seconds after which a device's failure at one address is taken for a refusal of that address


@dataclass
class Place:
    address: int  # of the model's ID
    length: int  # of the part that holds the points which are used
    spans: list[tuple[int, int]] | None = None  # the offsets and counts that can be read, if the whole cannot


class Models:
    def __init__(self, unit: Unit) -> None:
        self.unit = unit
        self.places: dict[int, Place] = {}
        self.maker = ""
        self._registers: dict[int, Registers] = {}
        self._now = asyncio.get_running_loop().time
        self._failing_since: dict[tuple[int, int], float] = {}

    async def begin_a_tick(self) -> None:
        self.forget_the_registers()
        await self.discover()

    def forget_the_registers(self) -> None:
        self._registers = {}

    async def discover(self) -> None:
        """Only a refusal ends the chain early. A device that is busy or failing raises, so no partial map is kept."""
        if self.places:
            return
        places, address = dict[int, Place](), await self._base() + len(MARKER)
        with suppress(Refused):  # some devices have no end marker
            for _ in range(MOST_MODELS):
                model, length = await self._words(address, 2)
                if model in (END, 0) or address + length + 4 > 0xFFFF:
                    break
                if model == COMMON and not places:
                    self.maker = await self._text(address + MAKER.start, MAKER.stop - MAKER.start)
                if model in MODELS:
                    reach = max(point.reach for point in MODELS[model].values())
                    places.setdefault(model, Place(address, min(reach, length + 2)))
                address += length + 2
        self.places = places

    async def registers(self, model: int, afresh: bool = False) -> Registers:
        await self.discover()
        if model not in self.places:
            return []
        if afresh or model not in self._registers:
            words = await self._read(model, self.places[model])
            if words[0] != model:
                self.places = {}
                raise DeviceError(f"its model {model} is no longer where it was")
            self._registers[model] = words
        return self._registers[model]

    async def value(self, model: int, name: str) -> float | None:
        return MODELS[model][name].value(await self.registers(model))

    async def _read(self, model: int, place: Place) -> Registers:
        """Values and their scale factors come in one request if they can, since a device may change both.

        One register that cannot be read makes a device refuse the whole request, as SMA's do in model 123.
        """
        if place.spans is None:
            with suppress(Refused):
                return await self._words(place.address, place.length)
        registers: list[int | None] = [None] * place.length
        readable = []
        for offset, count in _spans(model, place.length) if place.spans is None else place.spans:
            with suppress(Refused):
                registers[offset : offset + count] = await self._words(place.address + offset, count)
                readable.append((offset, count))
        if place.spans is not None and readable != place.spans:
            readable = []
        place.spans = readable or None
        return registers

    async def _base(self) -> int:
        for base in BASES:
            with suppress(Refused):
                if await self._words(base, 2) == MARKER:
                    return base
        raise DeviceError("it is no SunSpec device: there is no marker at 40000, 0 or 50000")

    async def _text(self, address: int, count: int) -> str:
        with suppress(Refused):
            words = await self._words(address, count)
            return b"".join(word.to_bytes(2) for word in words).partition(b"\0")[0].decode(errors="replace").strip()
        return ""

    async def _words(self, address: int, count: int) -> list[int]:
        try:
            words = await self.unit.host.read(self.unit.number, address, count)
        except Refused as refusal:
            if refusal.code != DEVICE_FAILURE:
                raise
            if self._now() > self._failing_since.setdefault((address, count), self._now()) + LASTING:
                raise
            raise DeviceError("it reports a failure (Modbus exception 4)") from None
        self._failing_since.pop((address, count), None)
        return words


def _spans(model: int, length: int) -> list[tuple[int, int]]:
    """The model's ID, and each point and scale factor that is used."""
    points = MODELS[model].values()
    spans = {(0, 1), *((point.offset, point.end - point.offset) for point in points)}
    spans |= {(point.scale, 1) for point in points if point.scale is not None}
    return sorted((offset, count) for offset, count in spans if offset + count <= length)
