"""One MQTT device as a sensor. Readings come at their own times, and each tick takes the newest.

| A reading is a gap if | unless |
|---|---|
| it is older than `stale` | it is published only on a change |
| it was retained by the broker, and so is of unknown age | that holds, and the device is known to be there |
| the device's last will has come since, or the broker has gone | |

A message that leaves a signal out changes nothing of it. Shelly's documentation of NotifyStatus asks for that.
"""

import asyncio
import re
from contextlib import suppress
from dataclasses import dataclass
from math import inf, isfinite

from mflqr.bridges.driver import DeviceError, Sensor, Site, Values
from mflqr.bridges.mqtt.payloads import is_on_in, is_online_in, number_in
from mflqr.bridges.mqtt.table import MqttTable, filled

STALE_PERIODS = 2  # by default, a reading may have missed one tick
USUAL_WILLS = {  # by the form of a device's other topics
    r"(?:tele|stat)/(.+)/\w+": r"tele/\1/LWT",  # Tasmota
    r"(.+)/(?:events/rpc|status/[^/]+)": r"\1/online",  # Shelly, from the second generation on
    r"(shellies/[^/]+)/.+": r"\1/online",
    r"(zigbee2mqtt/.+)": r"\1/availability",
}


@dataclass
class Reading:
    number: float | None = None
    is_on: bool = True
    heard_at: float = -inf  # which a retained one keeps


class Topics(Sensor):
    def __init__(self, device: str, table: MqttTable, site: Site) -> None:
        self._now = asyncio.get_running_loop().time
        self._needed = site.measured
        self._stale = table.stale or STALE_PERIODS * site.problem.setup.timing.period
        self._signals = {name: signal for name, signal in table.signals.items() if signal.topic}
        self.topics = {name: filled(signal.topic or "", device) for name, signal in self._signals.items()}
        self.will = _usual_will(self.topics[site.measured[0]]) if table.will is None else filled(table.will, device)
        self.connections = 0  # counts the times that the device or its broker was away
        self.forget()

    def forget(self) -> None:
        """A reading that is sent on a change may change unheard."""
        self.connections += 1
        self.readings = {name: Reading() for name in self._signals}
        self.heard_at = -inf  # of the device's own last message
        self._is_online: bool | None = None  # as its will has it

    def take(self, topic: str, payload: bytes, is_retained: bool) -> None:
        if topic == self.will and (is_online := is_online_in(payload)) is not None:
            if not is_online:
                self.forget()
            self._is_online = is_online
        for name in (name for name, own in self.topics.items() if own == topic):
            reading, path = self.readings[name], self._signals[name].path
            number = number_in(payload, path)
            is_on = None if name in self._needed else is_on_in(payload, path)
            reading.number = reading.number if number is None else number
            reading.is_on = reading.is_on if is_on is None else is_on
            if not is_retained:
                self.heard_at = self._now()
                self._is_online = True
            if number is not None or is_on is not None:
                reading.heard_at = -inf if is_retained else self.heard_at

    async def read(self) -> Values:
        return {name: self._value(name) for name in self._needed} | self.shown()

    def shown(self, since: float = -inf) -> Values:
        """The inputs that have a fresh reading, from no earlier than this."""
        values = {}
        for name in self._signals.keys() - self._needed:
            with suppress(DeviceError):
                if self.readings[name].heard_at >= since:
                    values[name] = self._value(name)
        return values

    def _value(self, name: str) -> float:
        signal, topic, reading = self._signals[name], self.topics[name], self.readings[name]
        number = reading.number if reading.is_on else 0.0
        place = f"{f'at {signal.path} ' * bool(signal.path)}on {topic}"
        if self._is_online is False:
            raise DeviceError(f"it is offline, by its last will on {self.will}")
        if number is None:
            raise DeviceError(f"nothing has come {place}")
        if signal.on_change and not self._is_online:
            raise DeviceError(
                f"the reading on {topic} was retained, and nothing shows the device to be there; see `will`"
            )
        if not signal.on_change and self._now() > reading.heard_at + self._stale:
            raise DeviceError(f"the reading on {topic} is older than {self._stale:g} s; see `stale` and `on_change`")
        if not isfinite(number):
            raise DeviceError(f"there is no number {place}")
        return signal.scale * number + signal.offset


def _usual_will(topic: str) -> str | None:
    return next(
        (found.expand(will) for form, will in USUAL_WILLS.items() if (found := re.fullmatch(form, topic))), None
    )
