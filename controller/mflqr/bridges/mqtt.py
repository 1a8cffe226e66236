"""The driver for devices that already publish on MQTT, as those of Home Assistant, Tasmota and Victron do.

Readings come at their own times. Each tick takes the newest, and one that is too old is a gap.
"""

import asyncio
import json
import re
from math import inf, isfinite, nan
from typing import Any

from mflqr.bridges.driver import Actuator, Device, DeviceError, Sensor, Settings, Site, Values
from mflqr.errors import ProblemError
from mflqr.problem.schema import Flag, Labels, Positive, SecurityTable, Table, validated
from mflqr_protocol import Frame, Via
from mflqr_protocol.mqtt_session import Publisher, Session
from mflqr_protocol.security import check

STALE_PERIODS = 2  # by default, a reading may have missed one tick
REFRESH = 5.0  # seconds between repeats of the safe value, since nothing confirms that it arrived
SWITCH_WORDS = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}

_VALUE = re.compile(r"\{value(?::([^{}]*))?\}")


class Signal(Table):
    """The signal is `scale` times the published number, plus `offset`."""

    topic: str | None = None
    path: str = ""  # into its JSON, as in ENERGY.Power or values[0]
    on_change: Flag = False  # it is published only when it changes, so it never goes stale
    command: str | None = None  # the topic that sets an input
    template: str = "{value}"
    scale: float = 1.0
    offset: float = 0.0


class Message(Table):
    topic: str
    payload: str = ""
    every: Positive = 30.0  # seconds, for a keep-alive


class MqttTable(Table):
    broker: str
    devices: Labels  # each stands for {device} in topics and payloads
    signals: dict[str, Signal]
    stale: Positive | None = None  # seconds
    take: Message | None = None  # before the first input
    release: Message | None = None  # hands the device back
    keepalive: Message | None = None
    security: SecurityTable = SecurityTable()


class Mailbox:
    """The newest payload on each topic, and when it came. A retained one is of unknown age."""

    def __init__(self) -> None:
        self.now = asyncio.get_running_loop().time
        self.newest: dict[str, tuple[bytes, float]] = {}

    def deliver(self, frames: list[Frame], more: bool) -> None:
        for frame in frames:
            self.newest[frame.address.decode()] = frame.payload, -inf if frame.via is Via.RETAINED else self.now()


class Topics(Sensor):
    def __init__(self, device: str, table: MqttTable, mailbox: Mailbox, site: Site) -> None:
        self._mailbox = mailbox
        self._needed = site.measured
        self._stale = table.stale or STALE_PERIODS * site.problem.setup.timing.period
        self._signals = {name: signal for name, signal in table.signals.items() if signal.topic}
        self.topics = {name: _filled(signal.topic or "", device) for name, signal in self._signals.items()}

    async def read(self) -> Values:
        return {name: self._value(name) for name in self._needed} | self.shown()

    def shown(self) -> Values:
        """The inputs that have a fresh reading."""
        values = {}
        for name in self._signals.keys() - self._needed:
            try:
                values[name] = self._value(name)
            except DeviceError:
                continue
        return values

    def _value(self, name: str) -> float:
        signal = self._signals[name]
        topic = self.topics[name]
        if topic not in self._mailbox.newest:
            raise DeviceError(f"nothing has come on {topic}")
        payload, heard_at = self._mailbox.newest[topic]
        if not signal.on_change and self._mailbox.now() > heard_at + self._stale:
            raise DeviceError(f"the reading on {topic} is older than {self._stale:g} s; see `stale` and `on_change`")
        if not isfinite(number := number_in(payload, signal.path)):
            raise DeviceError(f"there is no number {f'at {signal.path} ' * bool(signal.path)}on {topic}")
        return signal.scale * number + signal.offset


class Commands(Actuator):
    refresh = REFRESH

    def __init__(self, device: str, table: MqttTable, broker: Publisher, topics: Topics, site: Site) -> None:
        self._device = device
        self._table = table
        self._broker = broker
        self._topics = topics
        self._inputs = {name: table.signals[name] for name in site.inputs}
        self._is_taken = False
        self.can_hand_back = table.release is not None

    async def settings(self) -> Settings:
        return self._topics.shown()

    async def write(self, inputs: Values) -> Values:
        if not self._is_taken:
            self.send(self._table.take)
            self._is_taken = True
        return {name: self._command(self._inputs[name], value) for name, value in inputs.items()}

    async def hand_back(self, found: Settings) -> None:
        for name in found.keys() & self._inputs.keys():
            self._command(self._inputs[name], found[name])
        self.send(self._table.release)
        self._is_taken = False

    def send(self, message: Message | None) -> None:
        if message is not None:
            self._publish(message.topic, message.payload)

    def _command(self, signal: Signal, value: float) -> float:
        payload, sent = rendered(signal.template, (value - signal.offset) / signal.scale)
        self._publish(signal.command or "", payload)
        return signal.scale * sent + signal.offset

    def _publish(self, topic: str, payload: str) -> None:
        if not self._broker.publish(_filled(topic, self._device), _filled(payload, self._device).encode()):
            raise DeviceError("its broker cannot be reached")


async def connect(given: dict[str, Any], key: str, site: Site) -> list[Device]:
    table = validated(MqttTable, given, key)
    mailbox = Mailbox()
    _check(table, key, site)
    check(table.broker, security := site.problem.security(table.security))
    sensors = {device: Topics(device, table, mailbox, site) for device in table.devices}
    topics = sorted({topic for sensor in sensors.values() for topic in sensor.topics.values()})
    broker = (Session if site.shadow else Publisher)(table.broker, security, topics)

    def news(text: str) -> None:
        if not broker.connected:  # a reading that is sent on change may change unheard
            mailbox.newest.clear()
        site.tell(f"{table.broker}: {text}")

    await broker.open(mailbox.deliver, news)
    site.closing.push_async_callback(broker.close)
    commands = {}
    if isinstance(broker, Publisher):
        commands = {device: Commands(device, table, broker, sensors[device], site) for device in table.devices}
        if table.keepalive is not None:
            site.closing.callback(asyncio.create_task(_keep_alive(broker, table.keepalive, table.devices)).cancel)
    first_input = table.signals.get(site.inputs[0], Signal())
    place = first_input.command or table.signals[site.measured[0]].topic or ""
    return [Device(_filled(place, device), broker, sensors[device], commands.get(device)) for device in table.devices]


def number_in(payload: bytes, path: str) -> float:
    """NaN if there is none, as for `unavailable` or null."""
    try:
        value: Any = json.loads(payload) if path else payload.decode().strip().strip('"')
        for step in re.findall(r"[^.\[\]]+", path.removeprefix("$")):
            value = value[int(step) if isinstance(value, list) else step]
        return SWITCH_WORDS[word] if (word := str(value).lower()) in SWITCH_WORDS else float(value)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        return nan


def rendered(template: str, value: float) -> tuple[str, float]:
    """The payload, and the number as it stands there. Other braces stay as they are, so JSON needs no escapes."""
    if (place := _VALUE.search(template)) is None:
        raise ValueError("it has no {value}")
    style = place[1] or ".10g"
    text = format(round(value), style) if style.endswith("d") else format(value, style)
    return _VALUE.sub(text, template), float(text)


async def _keep_alive(broker: Publisher, message: Message, devices: list[str]) -> None:
    while True:
        for topic, payload in {(_filled(message.topic, each), _filled(message.payload, each)) for each in devices}:
            broker.publish(topic, payload.encode())
        await asyncio.sleep(message.every)


def _filled(text: str, device: str) -> str:
    return text.replace("{device}", device)


def _check(table: MqttTable, key: str, site: Site) -> None:
    if not table.broker.startswith("mqtt"):
        raise ProblemError(f"{key}.broker must look like mqtt://host:port or mqtts://host:port")
    site.check_names(f"{key}.signals", table.signals, (*site.measured, *site.inputs))
    topics = [message.topic for message in (table.take, table.release, table.keepalive) if message]
    for name, signal in table.signals.items():
        needed = "command" if name in site.inputs and not site.shadow else "topic"
        if not getattr(signal, needed):
            raise ProblemError(f"{key}.signals.{name}.{needed} is missing")
        if signal.scale == 0:
            raise ProblemError(f"{key}.signals.{name} has a scale of 0")
        try:
            rendered(signal.template, 1234.5)
        except ValueError:
            raise ProblemError(f"{key}.signals.{name}.template needs {{value}}, or one like {{value:.1f}}") from None
        topics += filter(None, (signal.topic, signal.command))
    for topic in (*topics, *table.devices):
        if not topic or set(topic) & set("+#\0"):
            raise ProblemError(f"{key} has {topic!r}; a topic cannot be empty or hold a wildcard, so use {{device}}")
