"""A SunSpec device as a sensor. It also finds the model that takes the device's input."""

from contextlib import suppress
from math import inf
from typing import Literal, NamedTuple

from pydantic import Field

from mflqr.bridges.driver import DeviceError, Refused, Sensor, Values
from mflqr.bridges.sunspec.controls import CONTROLS, Points
from mflqr.bridges.sunspec.models import Models
from mflqr.bridges.sunspec.points import BATTERY_POWER, MODELS, MOST_MODULES
from mflqr.problem.schema import Natural, Positive, Table, Words

STORAGE = 124
WITH_A_BATTERY = 4  # modules of model 160, at least: two solar strings, and then the charge and the discharge


class SunSpecTable(Table):
    devices: Words  # as `units_at` takes them, in the agents' order
    revert: Natural | None = None  # seconds for the device's own timer; 0 leaves that alone
    sign: Literal[1, -1] = 1  # -1 for devices that count charging as positive
    control: Literal[704, 124, 123] | None = None
    rating: Positive | None = None  # watts, for a device that does not state it
    points: dict[str, str] = Field(default_factory=dict)  # by signal, as in "802.W"


class Source(NamedTuple):
    candidates: list[tuple[int, str]]
    size: float  # of the signal's unit, in the point's
    is_power: bool  # that of the device itself, and not a disturbance


class Inverter(Sensor):
    def __init__(self, models: Models, table: SunSpecTable, sources: dict[str, Source], input_name: str) -> None:
        self.models = models
        self._table = table
        self._sources = sources
        self._input = input_name
        self.watts = sources[input_name].size
        # Where power is a state, the input is the setpoint. Otherwise it is the power itself.
        self.input_is_the_setpoint = sum(source.is_power for source in sources.values()) > 1
        self.in_force: Values | None = None  # the setpoint, at the last reading
        self._chosen: dict[str, tuple[int, str]] = {}
        self._control: tuple[int, float] | None = None

    @property
    def is_a_fronius(self) -> bool:
        return self.models.maker.lower().startswith("fronius")

    async def read(self) -> Values:
        await self.models.begin_a_tick()
        names = [name for name in self._sources if name != self._input or not self.input_is_the_setpoint]
        self.in_force = None
        with suppress(Refused):  # a meter has no control
            model, rated = await self.control()
            watts = CONTROLS[model].in_force(await self.shown(model), rated)
            self.in_force = {} if watts is None else {self._input: watts / self.watts}
        try:
            values = {name: await self._measured(name) / self._sources[name].size for name in names}
        except Refused:  # the next tick looks for everything again
            self.models.places = {}
            self._chosen = {}
            self._control = None
            raise
        return values | (self.in_force or {}) if self.input_is_the_setpoint else values

    async def control(self) -> tuple[int, float]:
        """The model that takes the input, and the rated power that its percentages are of."""
        if self._control is None:
            await self.models.discover()
            wanted = [self._table.control] if self._table.control else list(CONTROLS)
            present = [model for model in wanted if model in self.models.places]
            # Without a battery, WChaMax is 0 on a Fronius inverter, and is not implemented on an SMA one.
            if STORAGE in present and not (capacity := await self.models.value(STORAGE, "WChaMax")):
                present = [model for model in present if model != STORAGE] + [STORAGE] * (capacity is None)
            for model in present:
                stated = [await self.models.value(*place) for place in CONTROLS[model].ratings]
                if rated := self._table.rating or next(filter(None, stated), None if stated else inf):
                    self._control = model, rated
                    break
            else:
                raise Refused(f"it has no model {' or '.join(map(str, wanted))} with a rated power; see `rating`")
        return self._control

    async def shown(self, model: int, afresh: bool = False) -> Points:
        registers = await self.models.registers(model, afresh)
        return {name: value for name, point in MODELS[model].items() if (value := point.value(registers)) is not None}

    async def delivered(self) -> float | None:
        """The power at its terminals."""
        for model, point in self._sources[self._input].candidates:
            if (model, point) != BATTERY_POWER and (watts := await self.models.value(model, point)) is not None:
                return watts
        return None

    async def _measured(self, name: str) -> float:
        """A signal keeps the point that it first had, so that it never changes its meaning."""
        source = self._sources[name]
        candidates = [self._chosen[name]] if name in self._chosen else source.candidates
        for model, point in candidates:
            if (model, point) != BATTERY_POWER:
                value = await self.models.value(model, point)
            elif len(candidates) == 1 or (source.is_power and await self._drives_a_fronius_battery()):
                value = await self._battery_power()
            else:
                continue
            if value is not None and not await self._stands_for_no_battery(model, point, value):
                self._chosen[name] = model, point
                return value
        listed = ", ".join(f"{model}.{point}" for model, point in candidates)
        raise (DeviceError if name in self._chosen else Refused)(f"it does not implement {name}: no value at {listed}")

    async def _drives_a_fronius_battery(self) -> bool:
        """Some leave out their maker, and their modules then tell."""
        may_be = self.is_a_fronius or not self.models.maker
        return may_be and self._control is not None and self._control[0] == STORAGE

    async def _battery_power(self) -> float | None:
        """A hybrid's AC power includes the sun's. evcc's template for the Fronius GEN24 reads these modules instead."""
        shown = await self.shown(BATTERY_POWER[0])
        if not WITH_A_BATTERY <= (modules := round(shown.get("N", 0))) <= MOST_MODULES:
            return None
        charge, discharge = (shown.get(f"DCW{module}") for module in (modules - 1, modules))
        return None if charge is None or discharge is None else discharge - charge

    async def _stands_for_no_battery(self, model: int, point: str, value: float) -> bool:
        capacity = {(713, "SoC"): "WHRtg", (STORAGE, "ChaState"): "WChaMax"}.get((model, point))
        return capacity is not None and value == 0 and not await self.models.value(model, capacity)
