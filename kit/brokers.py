"""Brokers of our own on free loopback ports, and a plain client that shares no code with mflqr's links."""

import os
import queue
import shutil
import signal
import socket
import sys

import paho.mqtt.client as paho
import pytest

from kit.processes import PATIENCE, free_port

EMBEDDED = """
import asyncio, sys
from mflqr.runtime.broker import embedded_broker
async def main():
    async with embedded_broker(int(sys.argv[1])):
        print("running", flush=True)
        await asyncio.Event().wait()
asyncio.run(main())
"""


def find(name):
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")


def tool(name):
    """A test that needs a missing tool is skipped on a desk, and fails in CI."""
    return find(name) or missing(name)


def missing(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


class Broker:
    """Mosquitto, or the embedded broker where that is missing and no settings are needed."""

    def __init__(self, processes, settings=None):
        self._processes, self.port = processes, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}/fleet"
        self._command = [sys.executable, "-c", EMBEDDED, self.port]
        if settings or os.environ.get("CI") or find("mosquitto"):
            file = processes.folder / f"mosquitto-{self.port}.conf"
            own = f"user {'root' if os.getuid() == 0 else 'nobody'}\nlistener {self.port} 127.0.0.1\n"
            file.write_text(own + (settings or "allow_anonymous true\nset_tcp_nodelay true\n"))
            self._command = [tool("mosquitto"), "-c", file]
        self.start()

    def start(self):
        self.process = self._processes.start(*self._command)
        self.process.expect("running")

    def kill(self):
        self.process.finish(signal.SIGKILL)


class Client:
    def __init__(self, port, topic, username=None, password=None, ca_file=None):
        self._messages, subscribed = queue.Queue(), queue.Queue()
        self.paho = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.username_pw_set(username, password)
        if ca_file:
            client.tls_set(ca_file)
        client.on_connect = lambda *_: client.subscribe(topic)
        client.on_subscribe = lambda *_: subscribed.put(True)
        client.on_message = lambda _, __, message: (
            paho.topic_matches_sub(topic, message.topic) and self._messages.put(message)
        )
        client.connect("127.0.0.1", port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_start()
        subscribed.get(timeout=PATIENCE)

    def publish(self, topic, payload, retain=False):
        """Returns once the broker has it."""
        self.paho.publish(topic, payload, qos=1, retain=retain).wait_for_publish(PATIENCE)

    def next(self):
        return self._messages.get(timeout=PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.paho.disconnect()
        self.paho.loop_stop()
