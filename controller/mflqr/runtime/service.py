"""Readiness and the watchdog, for systemd (see sd_notify(3)). Without NOTIFY_SOCKET it does nothing."""

import asyncio
import os
import socket
from contextlib import suppress


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


async def keep_alive() -> None:
    """It runs on the tick's own event loop, so a loop that hangs is noticed."""
    notify("READY=1")
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    try:
        while microseconds.isdigit():
            notify("WATCHDOG=1")
            await asyncio.sleep(int(microseconds) / 4e6)
        await asyncio.Event().wait()
    finally:
        notify("STOPPING=1")
