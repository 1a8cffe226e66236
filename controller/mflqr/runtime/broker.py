"""An MQTT broker inside this process, on loopback, for the demo. A rig needs a real one."""

import logging
import socket
import warnings
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from amqtt.broker import Broker


@asynccontextmanager
async def embedded_broker(port: int = 0) -> AsyncIterator[str]:
    """Yields its URL, without a prefix."""
    with socket.create_server(("127.0.0.1", port)) as trial:
        address = f"127.0.0.1:{trial.getsockname()[1]}"
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with warnings.catch_warnings(action="ignore"):
        broker = Broker(
            {
                "listeners": {"default": {"type": "tcp", "bind": address}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
            }
        )
    await broker.start()
    try:
        yield f"mqtt://{address}"
    finally:
        await broker.shutdown()
