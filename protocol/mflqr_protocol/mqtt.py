"""MQTT links: which topics each end hears and speaks on."""

import asyncio
import time
from contextlib import suppress
from uuid import uuid4

import aiomqtt

from mflqr_protocol.codec import is_online, status
from mflqr_protocol.interface import Deliver, Link, Tell
from mflqr_protocol.messages import Frame
from mflqr_protocol.mqtt_session import Publisher, Session
from mflqr_protocol.security import Security, prefix_of

MOST_PREFIXES = 5  # that are remembered as hints
REPLY = 0.5  # seconds that the broker, and then a controller that is said to be online, get to reply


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
        self.hints = [f"{self.prefix}/status", *("+/" * levels + "state/+" for levels in (1, 2, 3))]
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

    One controller drives a prefix: the one with the older claim on `prefix/claim`. It answers a younger claim with its
    own. The younger controller then hears and sends nothing, until the status says that the older has gone.
    """

    def __init__(self, url: str, security: Security, json: bool) -> None:
        super().__init__(url, security, "state", "input")
        self._status = f"{self.prefix}/status"
        self._claims = f"{self.prefix}/claim"
        self._json = json
        self._online = True
        self._claim = f"{time.time():017.6f}-{uuid4().hex[:8]}".encode()  # an older one sorts first
        self._echo = asyncio.Event()  # set once its own claim has come back, and so any retained status before it
        self._yielded = asyncio.Event()
        self._may_have_a_rival = False
        self._rival = b""
        self.hints = [self._status, self._claims]
        self._options["will"] = aiomqtt.Will(self._status, status(False, json), retain=True)

    async def open(self, deliver: Deliver, tell: Tell) -> None:
        def unless_it_has_yielded(frames: list[Frame], more: bool) -> None:
            if not self._yielded.is_set():
                deliver(frames, more)

        await super().open(unless_it_has_yielded, tell)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._echo.wait(), REPLY)
            await asyncio.wait_for(self._yielded.wait(), REPLY * self._may_have_a_rival)

    def send(self, address: bytes, payload: bytes) -> bool:
        return not self._yielded.is_set() and super().send(address, payload)

    async def close(self) -> None:
        self._online = False
        self._publish_status()
        await super().close()

    def _connected(self) -> None:
        self._yielded.clear()  # if the older one is still there, it answers this claim
        self.publish(self._claims, self._claim)
        self._publish_status()

    def _overhear(self, topic: str, payload: bytes) -> None:
        if not self._online:
            return
        if topic == self._status and is_online(payload) is False:
            self._connected()
        elif topic == self._status:
            self._may_have_a_rival |= not self._echo.is_set()
        elif topic == self._claims and payload == self._claim:
            self._echo.set()
        elif topic == self._claims:
            self._meet_a_rival(payload)

    def _meet_a_rival(self, claim: bytes) -> None:
        if is_older := claim < self._claim:
            self._yielded.set()
        else:
            self.publish(self._claims, self._claim)
        if claim != self._rival:
            self._rival = claim
            outcome = "this one stands by until that has gone" if is_older else "this one keeps driving"
            self._tell(f"another controller is on {self.prefix}, and {outcome}")

    def _publish_status(self) -> None:
        self.publish(self._status, status(self._online, self._json), retain=True)
