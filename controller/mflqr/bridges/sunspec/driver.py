"""A SunSpec device as a sensor and an actuator. A signal's unit chooses its point, unless the table names one."""

import asyncio
from contextlib import suppress
from math import ceil, inf
from typing import Any, Literal, NamedTuple

from pydantic import Field

from mflqr.bridges.driver import Actuator, Device, DeviceError, NotYet, Refused, Sensor, Settings, Site, Values
from mflqr.bridges.modbus_host import WritingHost, units_at
from mflqr.bridges.sunspec.controls import CONTROLS, Points
from mflqr.bridges.sunspec.models import Models
from mflqr.bridges.sunspec.points import MODELS, SOURCES
from mflqr.errors import ProblemError
from mflqr.problem.schema import Natural, Positive, Table, Words, validated

# By a signal's unit: the point's unit, and how many of those make one of the signal's.
UNITS = {"Hz": ("Hz", 1.0), "%": ("%", 1.0), "W": ("W", 1.0), "kW": ("W", 1e3), "MW": ("W", 1e6)}
READ_BACK = 1.5  # seconds. SunSpec lets a device take one to show what was written
LEAST_REVERT = 2  # seconds for the device's own timer, unless the table says otherwise


class SunSpecTable(Table):
    devices: Words  # HOST[:PORT][/UNIT[-UNIT]], in the agents' order
    revert: Natural | None = None  # seconds for the device's own timer; 0 leaves that alone
    sign: Literal[1, -1] = 1  # -1 for devices that count charging as positive
    control: Literal[704, 124, 123] | None = None
    rating: Positive | None = None  # watts, for a device that does not state it
    points: dict[str, str] = Field(default_factory=dict)  # by signal, as in "802.W"


class Source(NamedTuple):
    candidates: list[tuple[int, str]]
    size: float  # of the signal's unit, in the point's
    is_power: bool


class Inverter(Sensor):
    def __init__(self, models: Models, table: SunSpecTable, sources: dict[str, Source], input_name: str) -> None:
        self.models = models
        self._table = table
        self._sources = sources
        self._input = input_name
        self.watts = sources[input_name].size
        # Where power is a state, the input is the setpoint. Otherwise it is the power itself.
        self.input_is_the_setpoint = sum(source.is_power for source in sources.values()) > 1
        self._chosen: dict[str, tuple[int, str]] = {}
        self._control: tuple[int, float] | None = None

    async def read(self) -> Values:
        await self.models.begin_a_tick()
        names = [name for name in self._sources if name != self._input or not self.input_is_the_setpoint]
        try:
            values = {name: await self._measured(name) / self._sources[name].size for name in names}
        except Refused:  # the next tick looks for everything again
            self.models.places = {}
            self._chosen = {}
            self._control = None
            raise
        with suppress(Refused):  # a meter has no control
            model, rated = await self.control()
            watts = CONTROLS[model].in_force(await self.shown(model), rated)
            if self.input_is_the_setpoint and watts is not None:
                values[self._input] = watts / self.watts
        return values

    async def control(self) -> tuple[int, float]:
        """The model that takes the input, and the rated power that its percentages are of."""
        if self._control is None:
            await self.models.discover()
            wanted = [self._table.control] if self._table.control else list(CONTROLS)
            for model in (model for model in wanted if model in self.models.places):
                stated = [await self.models.value(*place) for place in CONTROLS[model].ratings]
                if model == 124 and stated == [0]:  # an inverter without a battery
                    continue
                if rated := self._table.rating or next(filter(None, stated), None if stated else inf):
                    self._control = model, rated
                    break
            else:
                raise Refused(f"it has no model {' or '.join(map(str, wanted))} with a rated power; see `rating`")
        return self._control

    async def shown(self, model: int, afresh: bool = False) -> Points:
        registers = await self.models.registers(model, afresh)
        return {name: value for name, point in MODELS[model].items() if (value := point.value(registers)) is not None}

    async def _measured(self, name: str) -> float:
        """A signal keeps the point that it first had, so that it never changes its meaning."""
        candidates = [self._chosen[name]] if name in self._chosen else self._sources[name].candidates
        for model, point in candidates:
            value = await self.models.value(model, point)
            if value is not None and not await self._stands_for_no_battery(model, point, value):
                self._chosen[name] = model, point
                return value
        listed = ", ".join(f"{model}.{point}" for model, point in candidates)
        raise (DeviceError if name in self._chosen else Refused)(f"it does not implement {name}: no value at {listed}")

    async def _stands_for_no_battery(self, model: int, point: str, value: float) -> bool:
        capacity = {(713, "SoC"): "WHRtg", (124, "ChaState"): "WChaMax"}.get((model, point))
        return capacity is not None and value == 0 and not await self.models.value(model, capacity)


class PowerControl(Actuator):
    def __init__(self, inverter: Inverter, table: SunSpecTable, site: Site) -> None:
        assert isinstance(inverter.models.unit.host, WritingHost)
        self._inverter = inverter
        self._host = inverter.models.unit.host
        self._revert = _timer_seconds(table, site)
        self._site = site
        self._now = asyncio.get_running_loop().time
        self._armed_at = -inf
        self._has_warned = False
        self.shows_inputs_late = inverter.input_is_the_setpoint

    async def settings(self) -> Settings:
        model, _ = await self._inverter.control()
        control, shown = CONTROLS[model], await self._inverter.shown(model, afresh=True)
        changed = [*control.requests(0.0, 1.0), await self._timer(model)]
        self.rest = {self._site.inputs[0]: 0.0} if control.rests_at_zero else None
        return {"model": model, "points": [{name: shown.get(name, 0) for name in each} for each in changed if each]}

    async def write(self, inputs: Values) -> Values:
        ((name, value),), (model, rated) = inputs.items(), await self._inverter.control()
        await self._arm(model)
        sent: Points = {}
        for points in CONTROLS[model].requests(value * self._inverter.watts, rated):
            sent |= await self._put(model, points)
        self.refresh = self._revert / 2 if self._revert and (value or model != 704) else inf  # 704 reverts to 0 W
        return {name: (CONTROLS[model].in_force(sent, rated) or 0.0) / self._inverter.watts}

    async def hand_back(self, found: Settings) -> None:
        """A device that was on its own control gets that back first. Otherwise our timer goes first."""
        model = found["model"]
        requests = found["points"]
        switch = CONTROLS[model].switch
        was_free = not any(points.get(switch) for points in requests)
        if was_free:
            await self._put(model, {switch: 0})
        for points in requests if was_free else reversed(requests):
            with suppress(*[Refused] * was_free):  # it is free by now, whatever it thinks of its old values
                await self._put(model, points)
        self._armed_at = -inf

    async def _timer(self, model: int) -> Points:
        """The older models' timer is optional, and many devices lack it."""
        timer = CONTROLS[model].timer(self._revert) if self._revert else {}
        if model == 704 or timer.keys() <= (await self._inverter.shown(model)).keys():
            return timer
        if not self._has_warned:
            self._has_warned, name = True, self._inverter.models.unit.name
            self._site.tell(f"warning: {name} has no timer of its own, so it keeps its last input if the bridge dies")
        return {}

    async def _arm(self, model: int) -> None:
        """No power is written until the device shows its timer. That is checked on each tick, in case it restarts."""
        timer = await self._timer(model)
        if timer.items() <= (await self._inverter.shown(model)).items():
            self._armed_at = -inf
            return
        if self._armed_at == -inf:
            for name, value in timer.items():
                await self._put(model, {name: value})
            self._armed_at = self._now()
        if timer.items() <= (await self._inverter.shown(model, afresh=True)).items():
            return
        if self._now() < self._armed_at + READ_BACK:
            raise NotYet("its timer is being armed")
        raise Refused("its reversion timer cannot be armed, so it is given no setpoint; `revert = 0` does without")

    async def _put(self, model: int, points: Points) -> Points:
        """Points that are neighbours share a request. Returns them as they were rounded."""
        models = self._inverter.models
        registers, requests, sent = await models.registers(model), dict[int, list[int]](), {}
        for name, value in points.items():
            point = MODELS[model][name]
            if (step := point.step(registers)) is None or model not in models.places:
                raise Refused(f"it does not implement the scale factor of {name}")
            start = next((at for at, words in requests.items() if at + len(words) == point.offset), point.offset)
            words = point.words(value / step)
            requests[start] = requests.get(start, []) + words
            sent[name] = step * (point.raw([0] * point.offset + words) or 0.0)
        for offset, words in requests.items():
            await self._host.write(models.unit.number, models.places[model][0] + offset, words)
        return sent


async def connect(given: dict[str, Any], key: str, site: Site) -> list[Device]:
    table = validated(SunSpecTable, given, key)
    devices = []
    if 0 < _timer_seconds(table, site) < 2 * site.write_interval:
        raise ProblemError(f"{key}.revert must be two periods or more, and twice bridge.write_interval")
    sources = _sources(table, key, site)
    for unit in units_at(table.devices, f"{key}.devices", site):
        inverter = Inverter(Models(unit), table, sources, site.inputs[0])
        devices.append(
            Device(unit.name, unit.host, inverter, None if site.shadow else PowerControl(inverter, table, site))
        )
    return devices


def _timer_seconds(table: SunSpecTable, site: Site) -> int:
    """By default the timer outlasts one missed write, at any period."""
    return max(LEAST_REVERT, ceil(2 * site.write_interval)) if table.revert is None else table.revert


def _sources(table: SunSpecTable, key: str, site: Site) -> dict[str, Source]:
    setup = site.problem.setup
    sources = {}
    site.check_names(f"{key}.points", table.points, setup.disturbances.names)
    units = {name: unit for each in setup.signals for name, unit in zip(each.names, each.units, strict=True)}
    if not set(units.values()) <= UNITS.keys() or [UNITS[units[name]][0] for name in site.inputs] != ["W"]:
        raise ProblemError(f"SunSpec needs state_units among {', '.join(UNITS)}, and one input in W, kW or MW")
    for name, unit in units.items():
        quantity, size = UNITS[unit]
        candidates = [each for each in SOURCES[quantity] if table.points.get(name) in (None, f"{each[0]}.{each[1]}")]
        if not candidates:
            listed = ", ".join(f"{model}.{point}" for model, point in SOURCES[quantity])
            raise ProblemError(f"{key}.points.{name} must be one of {listed}")
        is_power = quantity == "W" and name not in setup.disturbances.names
        sources[name] = Source(candidates, size * (table.sign if quantity == "W" else 1), is_power)
    return sources
