"""MQTT links: which topics each end hears and speaks on."""

import aiomqtt

from mflqr_protocol.codec import is_online, status
from mflqr_protocol.interface import Link
from mflqr_protocol.mqtt_session import Publisher, Session
from mflqr_protocol.security import Security, prefix_of

MOST_PREFIXES = 5  # that are remembered as hints


class MqttListener(Session):
    """Hears `prefix/<heard>/+`, or `only` one sender's topic there. A frame's address is its topic's last level."""

    def __init__(self, url: str, security: Security, heard: str, only: int | None = None) -> None:
        self.prefix = prefix_of(url)
        super().__init__(
            url, security, [f"{self.prefix}/{heard}/{'+' if only is None else only}"], f"{self.prefix}/{heard}/"
        )


class Scout(MqttListener):
    """Notes the other prefixes under which states are published, and whether a controller is online."""

    def __init__(self, url: str, security: Security) -> None:
        super().__init__(url, security, "state")
        self._filters = []  # it needs none of them, so a broker may refuse any
        self._hints = [f"{self.prefix}/status", *("+/" * levels + "state/+" for levels in (1, 2, 3))]
        self.other_prefixes: set[str] = set()
        self.controller_is_online = False

    def _overhear(self, topic: str, payload: bytes) -> None:
        prefix, is_state, first = topic.rpartition("/state/")
        if topic == f"{self.prefix}/status":
            self.controller_is_online = bool(is_online(payload))
        elif is_state and first.isdigit() and len(self.other_prefixes) < MOST_PREFIXES:
            self.other_prefixes.add(prefix)


class MqttLink(MqttListener, Publisher, Link):
    def __init__(self, url: str, security: Security, heard: str, spoken: str, only: int | None = None) -> None:
        super().__init__(url, security, heard, only)
        self._spoken = f"{self.prefix}/{spoken}/"

    def send(self, address: bytes, payload: bytes) -> bool:
        return self.publish(self._spoken + address.decode(), payload)


class ControllerLink(MqttLink):
    """Keeps `prefix/status`. A clean disconnection sends no will, so it says goodbye itself.

    The will of an earlier process can come seconds after this one has started. So it hears the status, and corrects it.
    """

    def __init__(self, url: str, security: Security, json: bool) -> None:
        super().__init__(url, security, "state", "input")
        self._status = f"{self.prefix}/status"
        self._json = json
        self._online = True
        self._hints = [self._status]
        self._options["will"] = aiomqtt.Will(self._status, status(False, json), retain=True)

    async def close(self) -> None:
        self._online = False
        self._publish_status()
        await super().close()

    def _connected(self) -> None:
        self._publish_status()

    def _overhear(self, topic: str, payload: bytes) -> None:
        if topic == self._status and self._online and is_online(payload) is False:
            self._publish_status()

    def _publish_status(self) -> None:
        self.publish(self._status, status(self._online, self._json), retain=True)
