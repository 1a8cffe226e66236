"""A session with an MQTT broker that outlives its connections, on aiomqtt.

aiomqtt does not reconnect, and a client that is used again delivers messages from before the break. So
each connection gets a new client. Everything goes at QoS 0 in a clean session, because a frame that is
delivered late is worse than one that is lost.
"""

import asyncio
import select
import socket
import ssl
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit
from uuid import uuid4

import aiomqtt

from mflqr_protocol.interface import BURST, Deliver, Listener, Tell
from mflqr_protocol.messages import Frame, Via
from mflqr_protocol.security import LinkError, Security, each_address, unreadable

KEEPALIVE = 5  # seconds; the broker publishes the will after one and a half of these in silence
TIMEOUT = 5.0  # seconds for the broker to answer
FIRST_RETRY, LAST_RETRY = 0.05, 0.5  # seconds between attempts to reconnect, doubling
CLUSTER_ROUNDS = 4  # over all of its addresses, before a cluster is given up at the start
QUEUE = 1000  # frames that may wait to be sent
# Shares of a session's patience: between looks at a connection, of silence before a ping, and for the ping's answer.
LOOK, QUIET, ANSWER = 1 / 8, 1 / 8, 1 / 2

Overhear = Callable[[str, bytes], None]  # takes a topic and its payload


class _Connection(aiomqtt.Client):
    """aiomqtt's client, with frames read and written directly on the paho client inside it.

    Its own `messages` and `publish` cost a task or a future for each frame, queue without bound, lose a
    message when cancelled, and cannot tell whether there is a backlog.
    """

    def attach(self, stem: str, deliver: Deliver, overhear: Overhear) -> None:
        """Deliver what arrives on the topics that start with `stem`. The rest is overheard."""
        self._stem = stem
        self._deliver = deliver
        self._overhear = overhear
        self._frames: list[Frame] = []
        self._socket: Any = self._client.socket()
        if self._socket is None:
            raise aiomqtt.MqttError("the broker hung up")
        self._descriptor = self._socket.fileno()
        self._waiting = 0
        self._heard_at = self._loop.time()
        self._pinged_at: float | None = None
        self._has_bytes = _test_for_bytes(self._descriptor)
        self._client.on_message = self._take
        self._client.on_socket_register_write = None  # paho then writes at once
        self.pause(False)

    def pause(self, paused: bool) -> None:
        if self._client.socket() is None:
            return
        if paused:
            self._loop.remove_reader(self._descriptor)
        else:
            self._loop.add_reader(self._descriptor, self._drain)

    def put(self, topic: str, payload: bytes, retain: bool = False) -> bool:
        self._waiting = self._waiting + 1 if self._client.want_write() else 0
        if self._waiting > QUEUE or self._client.publish(topic, payload, retain=retain).rc:
            return False
        if self._client.want_write():
            self._loop.add_writer(self._descriptor, self._flush)
        return True

    def is_frozen(self, patience: float) -> bool:
        """A broker that hangs keeps its sockets open. So a silent one is pinged, and must answer."""
        now = self._loop.time()
        if self._readable():  # it is this process that has stalled, or has paused
            self._heard_at, self._pinged_at = now, None
        if self._pinged_at is None and now > self._heard_at + QUIET * patience and self._client.socket() is not None:
            self._pinged_at = now
            self._client._send_pingreq()
        return self._pinged_at is not None and now > self._pinged_at + ANSWER * patience

    async def lost(self) -> None:
        with suppress(Exception):
            await asyncio.shield(self._disconnected)

    def abandon(self) -> None:
        """aiomqtt leaves the socket open after a handshake that failed."""
        self._client.disconnect()

    def _flush(self) -> None:
        self._loop.remove_writer(self._descriptor)
        self._client.loop_write()
        if self._client.want_write() and self._client.socket() is not None:
            self._loop.add_writer(self._descriptor, self._flush)

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        if sock.fileno() >= 0:
            self._loop.remove_writer(sock.fileno())
        super()._on_socket_close(client, userdata, sock)

    def _take(self, client: Any, userdata: Any, message: Any) -> None:
        topic = message.topic
        if topic.startswith(self._stem):
            address = topic[len(self._stem) :].encode()
            self._frames.append(Frame(address, message.payload, Via.RETAINED if message.retain else Via.TOPIC))
        else:
            self._overhear(topic, message.payload)

    def _drain(self) -> None:
        self._heard_at, self._pinged_at = self._loop.time(), None
        more = True
        for _ in range(BURST):
            self._client.loop_read()
            if not (more := self._readable()):
                break
        frames = self._frames
        self._frames = []
        self._deliver(frames, more)
        if more:
            self._loop.call_soon(self._drain)

    def _readable(self) -> bool:
        if self._client.socket() is None:
            return False
        return bool(self._has_bytes() or (isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()))


class Session(Listener):
    """Hears the topics that match `filters`. A frame's address is its topic without the `stem`.

    If the URL lists several brokers of one cluster, it keeps a second connection in reserve, subscribed and ignored. A
    cluster that has lost a node may take seconds to accept a new connection, while it still serves those that it has.

    With a `patience`, it notices within so many seconds that a broker has frozen. The reserve then takes over.
    """

    def __init__(
        self, url: str, security: Security, filters: Sequence[str], stem: str = "", patience: float | None = None
    ) -> None:
        self.url = url
        self.patience = patience
        self._frozen: set[_Connection] = set()
        self._filters = filters
        self._stem = stem
        self._paused = False
        self._brokers = deque(dict.fromkeys(map(_host_and_port, each_address(url))))
        self._live: dict[tuple[str, int], _Connection] = {}  # the first is in use
        self._dialling: set[tuple[str, int]] = set()
        self.hints: list[str] = []  # further filters, which the broker may refuse
        self._options: dict[str, Any] = {
            "username": security.user,
            "password": security.password(),
            "tls_context": _tls(security) if url.startswith("mqtts") else None,
            "keepalive": KEEPALIVE,
            "timeout": TIMEOUT,
            "socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        }

    @property
    def connected(self) -> bool:
        return any(connection not in self._frozen for connection in self._live.values())

    @property
    def _connection(self) -> _Connection | None:
        return next(iter(self._live.values()), None)

    async def open(self, deliver: Deliver, tell: Tell) -> None:
        """A cluster that is electing a leader refuses everyone for a while, so it gets several rounds."""
        self._deliver = deliver
        self._tell = tell
        broker = None
        attempts = 1 if len(self._brokers) == 1 else CLUSTER_ROUNDS * len(self._brokers)
        while broker is None:
            try:
                broker = await self._connect()
            except aiomqtt.MqttError as error:
                if not (attempts := attempts - 1):
                    raise LinkError(f"cannot connect to {self.url}: {_plain(error)}") from None
                await asyncio.sleep(LAST_RETRY)
        self._keepers = [asyncio.create_task(self._keep(each)) for each in (broker, None)[: len(self._brokers)]]
        if self.patience is not None:
            self._keepers.append(asyncio.create_task(self._notice_a_freeze(self.patience)))

    def pause(self, paused: bool) -> None:
        self._paused = paused
        for connection in self._live.values():
            connection.pause(paused)

    async def close(self) -> None:
        for keeper in self._keepers:
            keeper.cancel()
        await asyncio.wait(self._keepers)
        for connection in list(self._live.values()):
            connection.pause(False)
            connection.timeout = 1.0
            with suppress(aiomqtt.MqttError):
                await connection.__aexit__(None, None, None)
        self._live = {}

    def _overhear(self, topic: str, payload: bytes) -> None:
        """A message outside the stem: one of the hints, or a retained one that no one asked for."""

    def _connected(self) -> None:
        """There is a connection again, and it has its subscriptions."""

    async def _connect(self) -> tuple[str, int]:
        """To the next broker that is not in use. Returns that."""
        while (broker := self._brokers[0]) in self._live or broker in self._dialling:
            self._brokers.rotate(-1)
        self._brokers.rotate(-1)
        name = f"mflqr{uuid4().hex[:16]}"  # a second client of the same name would throw the first off
        connection = _Connection(*broker, identifier=name, **self._options)

        def deliver(frames: list[Frame], more: bool) -> None:
            if self._connection in (connection, None):  # frames may come before the subscription is confirmed
                self._deliver(frames, more)

        self._dialling.add(broker)
        try:
            await connection.__aenter__()
            connection.attach(self._stem, deliver, self._overhear)
            if not self._live:
                self._live[broker] = connection
            await self._subscribe(connection)
        except BaseException:
            self._live.pop(broker, None)
            connection.abandon()
            raise
        finally:
            self._dialling.discard(broker)
        self._live[broker] = connection
        connection.pause(self._paused)
        if connection is self._connection:
            self._connected()
        return broker

    async def _subscribe(self, connection: _Connection) -> None:
        if wanted := [(topic, 0) for topic in (*self._filters, *self.hints)]:
            answers = await _unless(connection.lost, connection.subscribe(wanted))
            for topic, answer in zip(self._filters, answers, strict=False):
                if getattr(answer, "is_failure", False):
                    raise aiomqtt.MqttError(f"the broker does not allow a subscription to {topic}")

    async def _notice_a_freeze(self, patience: float) -> None:
        """A frozen connection is kept, since what is sent on it still arrives if the broker thaws."""
        while True:
            await asyncio.sleep(LOOK * patience)
            was_connected, before = self.connected, self._connection
            self._frozen = {connection for connection in self._live.values() if connection.is_frozen(patience)}
            self._live = dict(sorted(self._live.items(), key=lambda each: each[1] in self._frozen))
            if self._connection is not before:
                self._tell("a broker does not answer; another carries on")
                self._connected()
            elif self.connected != was_connected:
                self._tell("the broker is back" if self.connected else "the broker does not answer")

    async def _keep(self, broker: tuple[str, int] | None) -> None:
        """Keeps up one connection. It says once that the last has gone, once each reason, and once that it is back."""
        while True:
            if broker is not None:
                await self._live[broker].lost()
                del self._live[broker]
                reserve = f"the connection to {broker[0]}:{broker[1]} is lost; another broker carries on"
                self._tell(reserve if self._live else "the connection to the broker is lost; trying again")
            broker = None
            delay = FIRST_RETRY
            reasons = {"connection refused"}
            while broker is None:
                await asyncio.sleep(delay)
                delay = min(2 * delay, LAST_RETRY)
                try:
                    broker = await self._connect()
                except aiomqtt.MqttError as error:
                    if not self._live and _plain(error) not in reasons:
                        reasons.add(_plain(error))
                        self._tell(f"cannot connect to the broker: {_plain(error)}")
            if len(self._live) == 1:
                self._tell("the broker is back")


class Publisher(Session):
    def publish(self, topic: str, payload: bytes, retain: bool = False) -> bool:
        """Returns False if the message is known to be dropped."""
        connection = self._connection
        return connection is not None and connection.put(topic, payload, retain)


def _host_and_port(url: str) -> tuple[str, int]:
    parts = urlsplit(url)
    try:
        port = parts.port or (8883 if parts.scheme == "mqtts" else 1883)
    except ValueError:
        raise LinkError(f"the port in {url} must be a number up to 65535") from None
    if not parts.hostname or set(url) & set("+#?"):
        raise LinkError(f"the link {url!r} must look like mqtt://host:port/prefix, with no wildcard")
    return parts.hostname, port


def _test_for_bytes(descriptor: int) -> Callable[[], object]:
    """`select` fails on descriptors past 1,023 on Linux, and Windows has no `poll`."""
    if not hasattr(select, "poll"):
        return lambda: select.select([descriptor], [], [], 0)[0]
    poll = select.poll()
    poll.register(descriptor, select.POLLIN)
    return lambda: poll.poll(0)


async def _unless(lost: Callable[[], Any], request: Any) -> Any:
    """The broker's answer to a request, without waiting out the timeout if the connection breaks."""
    tasks = asyncio.create_task(request), asyncio.create_task(lost())
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        if not tasks[0].done():
            raise aiomqtt.MqttError("the broker hung up")
        return tasks[0].result()
    finally:
        for task in tasks:
            task.cancel()


def _tls(security: Security) -> ssl.SSLContext:
    path = security.ca_file
    try:
        context = ssl.create_default_context(cafile=path)
        if (path := security.cert_file) is not None:
            context.load_cert_chain(path, security.key_file)
    except OSError as error:
        assert path is not None
        raise unreadable(path, ValueError() if isinstance(error, ssl.SSLError) else error) from None
    return context


def _plain(error: aiomqtt.MqttError) -> str:
    return str(error).rpartition("] ")[2].partition(" (_ssl")[0].lower()
