"""MQTT links, on aiomqtt.

aiomqtt does not reconnect, and a client that is used again delivers messages from before the break. So
each connection gets a new client. Everything goes at QoS 0 in a clean session, because a frame that is
delivered late is worse than one that is lost.
"""

import asyncio
import select
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit
from uuid import uuid4

import aiomqtt

from mflqr_protocol.codec import status
from mflqr_protocol.interface import BURST, Deliver, Link, Listener, Tell
from mflqr_protocol.messages import Frame, Via
from mflqr_protocol.security import LinkError, Security, unreadable

DEFAULT_PREFIX = "mflqr"
KEEPALIVE = 5  # seconds; the broker publishes the will after one and a half of these in silence
TIMEOUT = 5.0  # seconds for the broker to answer
FIRST_RETRY, LAST_RETRY = 0.05, 0.5  # seconds between attempts to reconnect, doubling
QUEUE = 1000  # frames that may wait to be sent


class _Connection(aiomqtt.Client):
    """aiomqtt's client, with frames read and written directly on the paho client inside it.

    Its own `messages` and `publish` cost a task or a future for each frame, queue without bound, lose a
    message when cancelled, and cannot tell whether there is a backlog.
    """

    def attach(self, stem: str, deliver: Deliver) -> None:
        """Deliver what arrives on the topics that start with `stem`."""
        self._stem, self._deliver = stem, deliver
        self._frames: list[Frame] = []
        self._socket: Any = self._client.socket()
        if self._socket is None:
            raise aiomqtt.MqttError("the broker hung up")
        self._descriptor, self._poll, self._waiting = self._socket.fileno(), select.poll(), 0
        self._poll.register(self._descriptor, select.POLLIN)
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
        if topic.startswith(self._stem):  # some brokers send retained messages that no one asked for
            address = topic[len(self._stem) :].encode()
            self._frames.append(Frame(address, message.payload, Via.RETAINED if message.retain else Via.TOPIC))

    def _drain(self) -> None:
        more = True
        for _ in range(BURST):
            self._client.loop_read()
            if not (more := self._readable()):
                break
        frames, self._frames = self._frames, []
        self._deliver(frames, more)
        if more:
            self._loop.call_soon(self._drain)

    def _readable(self) -> bool:
        if self._client.socket() is None:
            return False
        return bool(self._poll.poll(0) or (isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()))


class MqttListener(Listener):
    """Hears `prefix/<heard>/+`. A frame's address is the last level of its topic."""

    def __init__(self, url: str, security: Security, heard: str) -> None:
        parts = urlsplit(url)
        try:
            port = parts.port or (8883 if parts.scheme == "mqtts" else 1883)
        except ValueError:
            raise LinkError(f"the port in {url} must be a number up to 65535") from None
        if not parts.hostname or set(url) & set("+#?"):
            raise LinkError(f"the link {url!r} must look like mqtt://host:port/prefix, with no wildcard")
        self.url, self._prefix = url, parts.path.strip("/") or DEFAULT_PREFIX
        self._stem, self._paused = f"{self._prefix}/{heard}/", False
        self._connection: _Connection | None = None
        self._options: dict[str, Any] = {
            "hostname": parts.hostname,
            "port": port,
            "identifier": f"mflqr{uuid4().hex[:16]}",  # a second client of the same name would throw the first off
            "username": security.user,
            "password": security.password(),
            "tls_context": _tls(security) if parts.scheme == "mqtts" else None,
            "keepalive": KEEPALIVE,
            "timeout": TIMEOUT,
            "socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        }

    async def open(self, deliver: Deliver, tell: Tell) -> None:
        try:
            await self._connect(deliver)
        except aiomqtt.MqttError as error:
            raise LinkError(f"cannot connect to {self.url}: {_plain(error)}") from None
        self._keeper = asyncio.create_task(self._keep(deliver, tell))

    def pause(self, paused: bool) -> None:
        self._paused = paused
        if self._connection is not None:
            self._connection.pause(paused)

    async def close(self) -> None:
        self._keeper.cancel()
        await asyncio.wait([self._keeper])
        if self._connection is not None:
            self._connection.pause(False)
            self._connection.timeout = 1.0
            with suppress(aiomqtt.MqttError):
                await self._connection.__aexit__(None, None, None)
            self._connection = None

    async def _connect(self, deliver: Deliver) -> _Connection:
        connection = _Connection(**self._options)
        try:
            await connection.__aenter__()
            connection.attach(self._stem, deliver)
            self._connection = connection  # frames may come before the subscription is confirmed
            (granted,) = await _unless(connection.lost, connection.subscribe(self._stem + "+"))
            if getattr(granted, "is_failure", False):
                raise aiomqtt.MqttError(f"the broker does not allow a subscription to {self._stem}+")
        except BaseException:
            self._connection = None
            connection.abandon()
            raise
        connection.pause(self._paused)
        return connection

    async def _keep(self, deliver: Deliver, tell: Tell) -> None:
        """Says so once when the broker goes, once for each new reason, and once when it is back."""
        while self._connection is not None:
            await self._connection.lost()
            self._connection, delay, reasons = None, FIRST_RETRY, {"connection refused"}
            tell("the connection to the broker is lost; trying again")
            while self._connection is None:
                await asyncio.sleep(delay)
                delay = min(2 * delay, LAST_RETRY)
                try:
                    await self._connect(deliver)
                except aiomqtt.MqttError as error:
                    if _plain(error) not in reasons:
                        reasons.add(_plain(error))
                        tell(f"cannot connect to the broker: {_plain(error)}")
            tell("the broker is back")


class MqttLink(MqttListener, Link):
    def __init__(self, url: str, security: Security, heard: str, spoken: str) -> None:
        super().__init__(url, security, heard)
        self._spoken = f"{self._prefix}/{spoken}/"

    def send(self, address: bytes, payload: bytes) -> bool:
        return self._connection is not None and self._connection.put(self._spoken + address.decode(), payload)


class ControllerLink(MqttLink):
    """Keeps `prefix/status`. A clean disconnection sends no will, so it says goodbye itself."""

    def __init__(self, url: str, security: Security, json: bool) -> None:
        super().__init__(url, security, "state", "input")
        self._status, self._json = f"{self._prefix}/status", json
        self._options["will"] = aiomqtt.Will(self._status, status(False, json), retain=True)

    async def close(self) -> None:
        if self._connection is not None:
            self._connection.put(self._status, status(False, self._json), retain=True)
        await super().close()

    async def _connect(self, deliver: Deliver) -> _Connection:
        connection = await super()._connect(deliver)
        connection.put(self._status, status(True, self._json), retain=True)
        return connection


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
