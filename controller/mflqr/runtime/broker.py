"""An MQTT broker inside this process, on loopback, for the demo. A rig needs a real one.

It has as much of MQTT 3.1.1 as mflqr's own links use: clean sessions, retained messages and wills. It checks no
password, and passes everything on at QoS 0.
"""

import asyncio
import io
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from paho.mqtt.client import topic_matches_sub

CONNECT, CONNACK, PUBLISH, PUBACK, SUBSCRIBE, SUBACK, PINGREQ, PINGRESP, DISCONNECT = 1, 2, 3, 4, 8, 9, 12, 13, 14
RETAIN, QOS = 0x01, 0x06  # among the flags of a PUBLISH
HAS_A_WILL, RETAINS_THE_WILL = 0x04, 0x20  # among those of a CONNECT
BACKLOG = 2**24  # bytes that may wait for one client. Later messages are dropped


class Broker:
    def __init__(self) -> None:
        self.filters: dict[asyncio.StreamWriter, set[str]] = {}  # of each client
        self._retained: dict[bytes, bytes] = {}

    async def serve(self, reader: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        self.filters[client] = set()
        will = None
        with suppress(OSError, EOFError, ValueError, IndexError):
            while True:
                kind, flags, body = await _packet_from(reader)
                if kind == CONNECT:
                    will = _will_in(body)
                    client.write(_packet(CONNACK, bytes(2)))
                elif kind == PUBLISH:
                    topic = _text(body)
                    if flags & QOS:
                        client.write(_packet(PUBACK, body.read(2)))
                    self._publish(topic, body.read(), bool(flags & RETAIN))
                elif kind == SUBSCRIBE:
                    self._subscribe(client, body)
                elif kind == PINGREQ:
                    client.write(_packet(PINGRESP, b""))
                elif kind == DISCONNECT:
                    will = None
                    break
        del self.filters[client]
        client.close()
        if will is not None:
            self._publish(*will)

    def _publish(self, topic: bytes, payload: bytes, is_retained: bool) -> None:
        if is_retained:
            self._retained[topic] = payload
        for client, filters in self.filters.items():
            if _is_wanted(topic, filters) and client.transport.get_write_buffer_size() < BACKLOG:
                client.write(_message(topic, payload))

    def _subscribe(self, client: asyncio.StreamWriter, body: io.BytesIO) -> None:
        number, wanted = body.read(2), []
        while each := _text(body):
            wanted.append(each.decode())
            body.read(1)  # the QoS that it asks for
        self.filters[client] |= set(wanted)
        client.write(_packet(SUBACK, number + bytes(len(wanted))))
        for topic, payload in self._retained.items():
            if payload and _is_wanted(topic, set(wanted)):
                client.write(_message(topic, payload, RETAIN))


@asynccontextmanager
async def embedded_broker(port: int = 0) -> AsyncIterator[str]:
    """Yields its URL, without a prefix."""
    broker = Broker()
    server = await asyncio.start_server(broker.serve, "127.0.0.1", port)
    try:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        clients = list(broker.filters)
        for client in clients:
            client.transport.abort()
        await asyncio.gather(*(client.wait_closed() for client in clients), return_exceptions=True)


def _is_wanted(topic: bytes, filters: set[str]) -> bool:
    name = topic.decode()
    return name in filters or any(topic_matches_sub(each, name) for each in filters if "+" in each or "#" in each)


async def _packet_from(reader: asyncio.StreamReader) -> tuple[int, int, io.BytesIO]:
    """Its kind, flags and body. The length comes in groups of seven bits, the lowest first."""
    first, byte = await reader.readexactly(2)
    length, shift = byte & 0x7F, 7
    while byte & 0x80:
        (byte,) = await reader.readexactly(1)
        length, shift = length | (byte & 0x7F) << shift, shift + 7
    return first >> 4, first & 0x0F, io.BytesIO(await reader.readexactly(length))


def _packet(kind: int, body: bytes, flags: int = 0) -> bytes:
    header, length = bytearray([kind << 4 | flags]), len(body)
    while length > 0x7F:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*header, length]) + body


def _message(topic: bytes, payload: bytes, flags: int = 0) -> bytes:
    return _packet(PUBLISH, len(topic).to_bytes(2) + topic + payload, flags)


def _text(body: io.BytesIO) -> bytes:
    return body.read(int.from_bytes(body.read(2)))


def _will_in(body: io.BytesIO) -> tuple[bytes, bytes, bool] | None:
    _text(body)  # the protocol's name
    flags = body.read(4)[1]  # between its level and the keep-alive
    _text(body)  # the client's name
    return (_text(body), _text(body), bool(flags & RETAINS_THE_WILL)) if flags & HAS_A_WILL else None
