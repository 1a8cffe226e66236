"""MQTT links: which topics each end hears and speaks on."""

import asyncio
import time
from contextlib import suppress
from uuid import uuid4

import aiomqtt

from mflqr_protocol.codec import claim_in, is_online, status
from mflqr_protocol.interface import Deliver, Link, Tell
from mflqr_protocol.mqtt_session import Publisher, Session
from mflqr_protocol.security import LinkError, Security, prefix_of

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

    One controller drives a prefix: the one with the older claim. It answers a younger claim with its own. The younger
    controller then cannot open its link, or sends nothing until the older has gone.
    """

    def __init__(self, url: str, security: Security, json: bool) -> None:
        super().__init__(url, security, "state", "input")
        self._status = f"{self.prefix}/status"
        self._json = json
        self._online = True
        self._claim = f"{time.time():017.6f}-{uuid4().hex[:8]}"  # an older one sorts first
        self._echo = asyncio.Event()  # set once its own claim has come back. What came before may be a stale status
        self._yielded = asyncio.Event()
        self._may_have_a_rival = False
        self._rivals: set[str | None] = set()
        self.hints = [self._status]
        self._options["will"] = aiomqtt.Will(self._status, status(False, json), retain=True)

    async def open(self, deliver: Deliver, tell: Tell) -> None:
        await super().open(deliver, tell)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._echo.wait(), REPLY)
            await asyncio.wait_for(self._yielded.wait(), REPLY * self._may_have_a_rival)
        if self._yielded.is_set():
            await self.close()
            raise LinkError(f"another controller drives on {self.url}: end that one, or use another prefix")

    def send(self, address: bytes, payload: bytes) -> bool:
        return not self._yielded.is_set() and super().send(address, payload)

    async def close(self) -> None:
        self._online = False
        self._publish_status()
        await super().close()

    def _connected(self) -> None:
        self._echo.clear()
        self._yielded.clear()
        self._publish_status()

    def _overhear(self, topic: str, payload: bytes) -> None:
        if topic != self._status or not self._online or (online := is_online(payload)) is None:
            return
        claim = claim_in(payload)
        if not online:
            self._yielded.clear()  # if the older one is still there, it answers this claim
            self._publish_status()
        elif claim == self._claim:
            self._echo.set()
        elif not self._echo.is_set():
            self._may_have_a_rival = True
        else:
            self._meet_a_rival(claim)

    def _meet_a_rival(self, claim: str | None) -> None:
        """An earlier release makes no claim, and never yields."""
        if is_older := claim is not None and claim < self._claim:
            self._yielded.set()
        else:
            self._publish_status()
        if claim not in self._rivals:
            self._rivals.add(claim)
            outcome = "this one sends nothing while it is there" if is_older else "this one keeps driving"
            self._tell(f"another controller is on {self.prefix}, and {outcome}")

    def _publish_status(self) -> None:
        if not self._yielded.is_set():
            self.publish(self._status, status(self._online, self._json, self._claim * self._online), retain=True)
