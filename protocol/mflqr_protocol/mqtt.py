"""MQTT links: which topics each end hears and speaks on."""

import asyncio
import re
import time
from contextlib import suppress
from uuid import uuid4

import aiomqtt

from mflqr_protocol.codec import is_online, status
from mflqr_protocol.interface import Deliver, Link, Tell
from mflqr_protocol.messages import Frame
from mflqr_protocol.mqtt_session import Publisher, Session
from mflqr_protocol.security import LinkTaken, Security, prefix_of

MOST_PREFIXES = 5  # that are remembered as hints
REPLY = 0.5  # seconds that the broker, and then a controller that is said to be online, get to reply
CLAIM = re.compile(rb"(?:[a-z]+ )?(?P<name>[\d.]+-[0-9a-f]{8})")  # anything else on that topic ends no controller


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

    One controller drives a prefix. Each publishes a claim on `prefix/claim` when it connects, and answers a weaker
    claim with its own. One that drives is stronger than one that is starting; otherwise the older is the stronger. The
    weaker one fails with `LinkTaken`. It never hears or sends anything again, and leaves the status alone.
    """

    def __init__(self, url: str, security: Security, json: bool) -> None:
        super().__init__(url, security, "state", "input")
        self._status = f"{self.prefix}/status"
        self._claims = f"{self.prefix}/claim"
        self._json = json
        self._name = f"{time.time():017.6f}-{uuid4().hex[:8]}".encode()  # an older one sorts first
        self._drives = self._is_closing = False
        self._echo = asyncio.Event()  # set once its own claim has come back, and so any retained status before it
        self._beaten = asyncio.Event()
        self._may_have_a_rival = False
        self._rival = b""
        self.hints = [self._status, self._claims]
        self._options["will"] = aiomqtt.Will(self._status, status(False, json), retain=True)

    @property
    def _claim(self) -> bytes:
        """A stronger one sorts first."""
        return (b"driving " if self._drives else b"starting ") + self._name

    async def open(self, deliver: Deliver, tell: Tell) -> None:
        def unless_it_is_beaten(frames: list[Frame], more: bool) -> None:
            if not self._beaten.is_set():
                deliver(frames, more)

        await super().open(unless_it_is_beaten, tell)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._echo.wait(), REPLY)
            await asyncio.wait_for(self._beaten.wait(), REPLY * self._may_have_a_rival)
        if self._beaten.is_set():
            await self.close()
            raise LinkTaken(f"another controller is live on {self.url}; end it first, or use another prefix")
        self._drives = True
        self._connected()

    async def guard(self) -> None:
        await self._beaten.wait()
        raise LinkTaken(f"another controller is live on {self.url} and was there first, so this one has ended")

    def send(self, address: bytes, payload: bytes) -> bool:
        return self._drives and super().send(address, payload)

    async def close(self) -> None:
        self._is_closing = True
        self._publish_status()
        await super().close()

    def _connected(self) -> None:
        if not self._beaten.is_set():
            self.publish(self._claims, self._claim)
            self._publish_status()

    def _overhear(self, topic: str, payload: bytes) -> None:
        if topic == self._claims and payload.endswith(self._name):
            self._echo.set()
        elif self._is_closing or self._beaten.is_set():
            return
        elif topic == self._claims:
            self._meet_a_rival(payload)
        elif topic == self._status and is_online(payload) is False:
            self._connected()
        elif topic == self._status:
            self._may_have_a_rival |= not self._echo.is_set()

    def _meet_a_rival(self, claim: bytes) -> None:
        if not (found := CLAIM.fullmatch(claim)):
            return
        if claim < self._claim:
            self._drives = False
            self._beaten.set()
            return
        self.publish(self._claims, self._claim)
        if found["name"] != self._rival:
            self._rival = found["name"]
            self._tell(f"another controller has tried to drive {self.prefix}, and this one keeps driving")

    def _publish_status(self) -> None:
        if self._drives:
            self.publish(self._status, status(not self._is_closing, self._json), retain=True)
