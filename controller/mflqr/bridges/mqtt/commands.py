"""One MQTT device as an actuator. No command is acknowledged, so only the device's own report can confirm one."""

import asyncio
from collections import deque

from mflqr.bridges.driver import Actuator, DeviceError, Receipt, Settings, Site, Values
from mflqr.bridges.mqtt.payloads import rendered
from mflqr.bridges.mqtt.table import Message, MqttTable, filled
from mflqr.bridges.mqtt.topics import Topics
from mflqr.bridges.sent import Sent
from mflqr_protocol.mqtt_session import Publisher

ECHOES = 1000  # of our own commands that may yet come back from the broker
RESEND = 5.0  # seconds after which a command is sent again, if the device reports another value


class Commands(Actuator):
    def __init__(self, device: str, table: MqttTable, broker: Publisher, topics: Topics, site: Site) -> None:
        self._device = device
        self._table = table
        self._broker = broker
        self._topics = topics
        self._inputs = {name: table.signals[name] for name in site.inputs}
        self._now = asyncio.get_running_loop().time
        self._sent = Sent()
        self._own: deque[tuple[str, bytes]] = deque(maxlen=ECHOES)
        self._is_released = False
        self._taken_in = -1  # the device's connection in which it got the `take`
        self.topics = {filled(signal.command or "", device) for signal in self._inputs.values()}
        self.can_hand_back = table.release is not None
        self._reports = all(signal.topic for signal in self._inputs.values())

    @property
    def why_unconfirmed(self) -> str:
        if not self._reports:
            return "its input has no `topic` on which the device reports it"
        return "no device reports that it has had the `release`" if self._is_released else ""

    @property
    def refresh(self) -> float:
        shown = self._topics.shown(self._sent.at)
        return RESEND if shown and not self._sent.is_shown_by(shown) else super().refresh

    async def settings(self) -> Settings:
        return self._topics.shown()

    async def rounded(self, inputs: Values) -> Values:
        return {name: self._command(name, value)[1] for name, value in inputs.items()}

    async def write(self, inputs: Values) -> None:
        """A device that has been offline may have forgotten the `take`."""
        if self._taken_in != self._topics.connections:
            self._send(self._table.take)
            self._taken_in = self._topics.connections
        self._is_released = False
        self._put(inputs)

    async def hand_back(self, found: Settings) -> None:
        self._put({name: found[name] for name in found.keys() & self._inputs.keys()})
        self._send(self._table.release)
        self._taken_in, self._is_released = -1, self._table.release is not None

    def receipt(self) -> Receipt:
        if self.why_unconfirmed:
            return Receipt.HEARD if self._topics.heard_at > self._sent.at else Receipt.NONE
        is_shown = self._sent.is_shown_by(self._topics.shown(self._sent.changed_at))
        return Receipt.CONFIRMED if is_shown else Receipt.NONE

    def take(self, topic: str, payload: bytes, is_retained: bool) -> None:
        """A message on a topic that commands the device."""
        self.is_contested |= bool(self._own) and not is_retained and (topic, payload) not in self._own

    def _command(self, name: str, value: float) -> tuple[str, float]:
        signal = self._inputs[name]
        payload, number = rendered(signal.template, (value - signal.offset) / signal.scale)
        return payload, signal.scale * number + signal.offset

    def _put(self, inputs: Values) -> None:
        commands = {name: self._command(name, value) for name, value in inputs.items()}
        for name, (payload, _) in commands.items():
            self._publish(self._inputs[name].command or "", payload)
        self._sent.add({name: value for name, (_, value) in commands.items()}, self._now())

    def _send(self, message: Message | None) -> None:
        if message is not None:
            self._publish(message.topic, message.payload)

    def _publish(self, topic: str, payload: str) -> None:
        message = filled(topic, self._device), filled(payload, self._device).encode()
        self._own.append(message)
        if not self._broker.publish(*message):
            raise DeviceError("its broker cannot be reached")
