"""The plant's end of either link, written against the protocol alone."""

from contextlib import contextmanager

import msgpack
import zmq

from kit.brokers import Broker, Client
from kit.processes import PATIENCE, free_port


class SocketEnd:
    def __init__(self, socket):
        self.socket = socket

    def send(self, frame):
        self.socket.send(frame.payload)

    def next(self):
        return msgpack.unpackb(self.socket.recv())


class TopicEnd:
    def __init__(self, client):
        self.client = client

    def send(self, frame):
        self.client.publish(f"fleet/state/{frame.address.decode()}", frame.payload)

    def next(self):
        return msgpack.unpackb(self.client.next().payload)


class Wire:
    def __init__(self, kind, processes):
        self.broker = Broker(processes) if kind == "mqtt" else None
        self.url = self.broker.url if self.broker else f"tcp://127.0.0.1:{free_port()}"

    @contextmanager
    def end(self, first=0, **options):
        if self.broker:
            with Client(self.broker.port, f"fleet/input/{first}") as client:
                yield TopicEnd(client)
            return
        with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
            for name, value in {"rcvtimeo": PATIENCE * 1000, "linger": 0, **options}.items():
                setattr(socket, name, value)
            socket.connect(self.url)
            yield SocketEnd(socket)
