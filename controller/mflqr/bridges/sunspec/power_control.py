"""A SunSpec device as an actuator."""

import asyncio
from contextlib import suppress
from math import inf

from mflqr.bridges.driver import Actuator, NotYet, Refused, Settings, Site, Values
from mflqr.bridges.modbus_host import WritingHost
from mflqr.bridges.sunspec.controls import CONTROLS, FROM_THE_GRID, UNLIMITED, Points
from mflqr.bridges.sunspec.inverter import STORAGE, Inverter
from mflqr.bridges.sunspec.points import MODELS

READ_BACK = 1.5  # seconds. SunSpec lets a device take one to show what was written
SETPOINT, CEILING = 704, 123
PAST_THE_CEILING = 0.05  # of the rated power. A device that delivers so much more does not have that ceiling in force


class PowerControl(Actuator):
    def __init__(self, inverter: Inverter, revert: int, site: Site) -> None:
        """`revert` is the seconds for the device's own timer."""
        assert isinstance(inverter.models.unit.host, WritingHost)
        self._inverter = inverter
        self._models = inverter.models
        self._host = inverter.models.unit.host
        self._revert = revert
        self._site = site
        self._now = asyncio.get_running_loop().time
        self._armed_at = -inf
        self._acknowledged: Points = {}  # switches, for a device that does not let them be read
        self._warnings: set[str] = set()
        self.shows_inputs_late = inverter.input_is_the_setpoint
        self._refresh = inf

    @property
    def refresh(self) -> float:
        return self._refresh

    async def settings(self) -> Settings:
        model, rated = await self._inverter.control()
        control, shown = CONTROLS[model], await self._inverter.shown(model, afresh=True)
        setpoints = {name: shown.get(name, unset) for name, unset in control.unset.items()}
        if model == CEILING and await self._is_in_doubt(shown, rated):
            self._warn("shows a ceiling on its power that may not be in force, so it will be handed back with none")
            setpoints = control.unset
        switches = {name: shown.get(name, 0) for name in control.switches}
        others = [*await self._timer(model), *["ChaGriSet"] * (model == STORAGE)]
        self.rest = {self._site.inputs[0]: 0.0} if control.rests_at_zero else None
        return {
            "model": model,
            "points": [setpoints, switches, {name: shown[name] for name in others if name in shown}],
        }

    async def rounded(self, inputs: Values) -> Values:
        ((name, value),), (model, rated) = inputs.items(), await self._inverter.control()
        control = CONTROLS[model]
        setpoints = control.setpoints(value * self._inverter.watts, rated)
        stored = {point: (await self._stored(model, point, wanted))[1] for point, wanted in setpoints.items()}
        return {name: (control.power(stored, rated) or 0.0) / self._inverter.watts}

    async def write(self, inputs: Values) -> None:
        """The setpoint comes before the switch, so that an old one never acts."""
        (value,), (model, rated) = inputs.values(), await self._inverter.control()
        control, watts = CONTROLS[model], value * self._inverter.watts
        has_a_timer = await self._arm(model)
        shown = self._acknowledged | await self._inverter.shown(model)
        if model == STORAGE and watts < 0 and shown.get("ChaGriSet", FROM_THE_GRID) != FROM_THE_GRID:
            with suppress(Refused):  # it can then charge from the sun alone
                await self._put(model, {"ChaGriSet": FROM_THE_GRID})
        await self._put(model, control.setpoints(watts, rated))
        must_restart = model == CEILING and self._inverter.is_a_fronius  # dbus-fronius enables each new ceiling there
        for name, wanted in control.switches.items():
            if shown.get(name) != wanted or must_restart:
                await self._put(model, {name: wanted})
                self._acknowledged[name] = wanted
        reverts_to_this = model == SETPOINT and not watts
        self._refresh = self._revert / 2 if has_a_timer and not reverts_to_this else inf

    async def hand_back(self, found: Settings) -> None:
        """A device that was on its own control gets that back first. Otherwise our timer goes first."""
        model = found["model"]
        control = CONTROLS[model]
        points: Points = {name: value for group in found["points"] for name, value in group.items()}
        was_free = not points.get(control.switch)
        if model == CEILING and not was_free and not points.get("WMaxLimPct"):  # as an earlier release has kept it
            points["WMaxLimPct"] = UNLIMITED
        setpoints = {name: points.pop(name) for name in control.unset if name in points}
        self._armed_at, self._acknowledged = -inf, {}
        shown = await self._inverter.shown(model, afresh=True)
        self._models.forget_the_registers()
        if was_free:
            await self._put(model, {control.switch: points.pop(control.switch, 0)})
        changed = [{name: value} for name, value in reversed(points.items()) if shown.get(name) != value]
        for request in (*changed, setpoints):
            with suppress(*[Refused] * was_free):  # it is free by now, whatever it thinks of its old values
                await self._put(model, request)
        if model == CEILING and not was_free and self._inverter.is_a_fronius:
            await self._put(model, control.switches)
        self._models.forget_the_registers()

    def in_force(self) -> Values | None:
        return self._inverter.in_force

    async def _is_in_doubt(self, shown: Points, rated: float) -> bool:
        """Register dumps of SMA's Sunny Boy (nielsbasjes/modbus-schema) show 0%, enabled, while it delivers 3.7 kW."""
        if not shown.get("WMaxLim_Ena"):
            return False
        ceiling = shown.get("WMaxLimPct", 0.0) / 100
        return not ceiling or (await self._inverter.delivered() or 0.0) > (ceiling + PAST_THE_CEILING) * rated

    async def _timer(self, model: int) -> Points:
        """The older models' timer is optional, and many devices lack it."""
        timer = CONTROLS[model].timer(self._revert) if self._revert else {}
        if model == SETPOINT or timer.keys() <= (await self._inverter.shown(model)).keys():
            return timer
        self._warn("has no timer of its own, so it keeps its last input if the bridge dies")
        return {}

    async def _arm(self, model: int) -> bool:
        """No power is written until the device shows its timer. Returns whether it has one."""
        timer = await self._timer(model)
        if timer.items() <= (await self._inverter.shown(model)).items():
            self._armed_at = -inf
            return bool(timer)
        if self._armed_at == -inf:
            for name, value in timer.items():
                await self._put(model, {name: value})
            self._armed_at = self._now()
        if timer.items() <= (await self._inverter.shown(model, afresh=True)).items():
            return True
        if self._now() < self._armed_at + READ_BACK:
            raise NotYet("its timer is being armed")
        raise Refused("its reversion timer cannot be armed, so it is given no setpoint; `revert = 0` does without")

    async def _stored(self, model: int, name: str, value: float) -> tuple[list[int], float]:
        """A point's registers for this value, and the value that they hold."""
        point = MODELS[model][name]
        if (step := point.step(await self._models.registers(model))) is None or model not in self._models.places:
            raise Refused(f"it does not implement the scale factor of {name}")
        words = point.words(value / step)
        return words, step * (point.raw([0] * point.offset + words) or 0.0)

    async def _put(self, model: int, points: Points) -> None:
        """The points are neighbours, and share a request."""
        if numbers := [(await self._stored(model, name, value))[0] for name, value in points.items()]:
            address = self._models.places[model].address + MODELS[model][next(iter(points))].offset
            await self._host.write(self._models.unit.number, address, numbers)

    def _warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            self._site.tell(f"warning: {self._models.unit.name} {text}")
