"""ZeroMQ links: the controller binds a ROUTER, and each sender connects a DEALER.

Sockets are drained from a reader callback, without blocking. `zmq.asyncio` is not used: its
futures cost more than the round trip itself, it never yields under a backlog, and cancelling
its `recv` loses messages.
"""

import asyncio
import socket as sockets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf

import zmq
import zmq.backend

from mflqr_protocol.curve import Keys
from mflqr_protocol.interface import BURST, Deliver, Link, Listener, Tell
from mflqr_protocol.messages import Frame, block_address
from mflqr_protocol.security import LinkError, Security

QUEUE = 1000  # frames that may wait for, or from, one peer
LINGER_MS = 300  # libzmq's default is for ever, which hangs shutdown
RECONNECT_MS = 50
RECONNECT_MAX_MS = 250
# Without these, TCP's own back-off keeps a sender away for about as long again as an outage has lasted.
HEARTBEAT_MS = 1000
SILENCE_MS = 3000
CONNECT_MS = 1000
HANDSHAKE_MS = 1500
RENEWAL = 2.0  # seconds without a connection, after which a sender's socket is made anew
REFUSAL_INTERVAL = 60.0  # seconds between notices of peers that were not let in

_EVENTS = int(zmq.EVENTS)
_POLLIN = int(zmq.POLLIN)
_NOBLOCK = int(zmq.NOBLOCK)
_SNDMORE = int(zmq.SNDMORE)

_send = zmq.backend.Socket.send  # zmq.Socket's wrapper around it costs more than the send itself

Socket = zmq.Socket[bytes]


class _Reader:
    """Passes one socket's frames on. Its descriptor signals edges only, and a send can swallow an edge."""

    def __init__(self, socket: Socket, read: Callable[[], Frame], deliver: Deliver) -> None:
        self._socket = socket
        self._read = read
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._paused = self._scheduled = False
        self._loop.add_reader(socket.fileno(), self._drain)
        self.look_again()

    def look_again(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self._drain)

    def pause(self, paused: bool) -> None:
        self._paused = paused
        if not paused:
            self.look_again()

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _drain(self) -> None:
        self._scheduled = False
        if self._socket.closed or not self._readable() or self._paused:
            return
        frames = [self._read()]
        more = self._readable()
        try:  # in a burst, one exception costs less than asking before each frame
            while more and len(frames) < BURST:
                frames.append(self._read())
        except zmq.Again:
            more = False
        more = more and self._readable()
        self._deliver(frames, more)
        if more:
            self.look_again()

    def _readable(self) -> bool:
        return bool(self._socket.get(_EVENTS) & _POLLIN)  # type: ignore[operator]


def _new_socket(context: zmq.Context[Socket], kind: int, url: str) -> Socket:
    socket = context.socket(kind)
    socket.linger = LINGER_MS
    socket.sndhwm = QUEUE
    socket.rcvhwm = QUEUE
    socket.ipv6 = "[" in url
    return socket


def _one_part(socket: Socket) -> bytes:
    """A message's only frame. One with several parts is read to its end and comes out empty."""
    part = socket.recv(_NOBLOCK, False)
    if not part.more:
        return part.bytes
    while socket.recv(_NOBLOCK, copy=False).more:
        pass
    return b""


class RouterListener(Listener):
    def __init__(self, url: str, max_frame: int, security: Security) -> None:
        self.url = url
        self._max_frame = max_frame
        self._keys = Keys(security) if security.key_file else None
        self._told_at = -inf

    async def open(self, deliver: Deliver, tell: Tell) -> None:
        loop = asyncio.get_running_loop()

        def refused() -> None:
            if loop.time() > self._told_at + REFUSAL_INTERVAL:
                self._told_at = loop.time()
                loop.call_soon_threadsafe(tell, "a peer was turned away: its key is not among security.peer_keys")

        self._context: zmq.Context[Socket] = zmq.Context()
        self._socket = socket = _new_socket(self._context, zmq.ROUTER, self.url)
        socket.router_handover = True  # a device that reconnects under its old identity is heard again
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 60  # or each connection that died in silence stays open
        socket.maxmsgsize = 2 * self._max_frame  # libzmq hangs up past this; below it the codec says why
        self._authenticator = self._keys.serve(socket, refused) if self._keys else None
        try:
            _refuse_live_ipc(self.url)
            socket.bind(self.url.replace("//localhost:", "//127.0.0.1:"))
        except (zmq.ZMQError, OSError) as error:
            socket.close(linger=0)
            self._release()
            reason = zmq.strerror(error.errno or zmq.EINVAL).lower()
            raise LinkError(f"cannot listen on {self.url}: {reason}") from None
        self.url = socket.get_string(zmq.LAST_ENDPOINT)
        self._reader = _Reader(socket, lambda: Frame(socket.recv(_NOBLOCK), _one_part(socket)), deliver)

    def pause(self, paused: bool) -> None:
        self._reader.pause(paused)

    async def close(self) -> None:
        self._reader.close()
        await asyncio.to_thread(self._release)

    def _release(self) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.term()


def _refuse_live_ipc(url: str) -> None:
    """libzmq would silently take an ipc path over from the controller that is listening on it."""
    if url.startswith("ipc://"):
        with sockets.socket(sockets.AF_UNIX) as trial:
            if trial.connect_ex(url.removeprefix("ipc://")) == 0:
                raise zmq.ZMQError(zmq.EADDRINUSE)


class RouterLink(RouterListener, Link):
    def send(self, address: bytes, payload: bytes) -> bool:
        _send(self._socket, address, _SNDMORE | _NOBLOCK)
        _send(self._socket, payload, _NOBLOCK)
        self._reader.look_again()
        return True  # a ROUTER drops in silence


class DealerLink(Link):
    """The plant's side, with one socket for each sender.

    After a refused handshake libzmq never connects again, so a socket that stays unconnected is replaced.
    """

    def __init__(self, url: str, firsts: Sequence[int], security: Security) -> None:
        self.url = url
        self._firsts = firsts
        self._keys = Keys(security) if security.key_file else None
        self._ends: dict[bytes, tuple[Socket, _Reader]] = {}
        self._cut_off_at: dict[bytes, float] = {}

    async def open(self, deliver: Deliver, tell: Tell) -> None:
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.max_sockets = 2 * len(self._firsts) + 8  # a replaced one takes a moment to go
        self._deliver = deliver
        try:
            for first in self._firsts:
                self._connect(block_address(first), deliver)
        except zmq.ZMQError as error:
            for _, reader in self._ends.values():
                reader.close()
            self._context.destroy(linger=0)
            raise LinkError(f"cannot connect to {self.url}: {zmq.strerror(error.errno or 0).lower()}") from None

    def _connect(self, address: bytes, deliver: Deliver) -> None:
        socket = _new_socket(self._context, zmq.DEALER, self.url)
        socket.immediate = True  # or a reconnection would deliver the whole stale queue
        socket.reconnect_ivl = RECONNECT_MS
        socket.reconnect_ivl_max = RECONNECT_MAX_MS
        socket.heartbeat_ivl = HEARTBEAT_MS
        socket.heartbeat_timeout = SILENCE_MS
        socket.connect_timeout = CONNECT_MS
        socket.handshake_ivl = HANDSHAKE_MS
        if self._keys is not None:
            self._keys.join(socket)
        socket.connect(self.url)
        self._ends[address] = socket, _Reader(socket, lambda: Frame(address, _one_part(socket)), deliver)

    def send(self, address: bytes, payload: bytes) -> bool:
        socket, reader = self._ends[address]
        reader.look_again()
        try:
            socket.send(payload, _NOBLOCK)
        except zmq.Again:
            self._renew_if_cut_off(address)
            return False
        self._cut_off_at.pop(address, None)
        return True

    def _renew_if_cut_off(self, address: bytes) -> None:
        now = time.monotonic()
        if now > self._cut_off_at.setdefault(address, now) + RENEWAL:
            socket, reader = self._ends[address]
            self._cut_off_at[address] = now
            with suppress(zmq.ZMQError):  # with no descriptor to spare, the old socket stays
                self._connect(address, self._deliver)
                socket.linger = 0
                reader.close()

    def pause(self, paused: bool) -> None:
        for _, reader in self._ends.values():
            reader.pause(paused)

    async def close(self) -> None:
        for _, reader in self._ends.values():
            reader.close()
        await asyncio.to_thread(self._context.term)
