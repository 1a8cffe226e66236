"""The controller's end of the live page. The server is a process of its own, and no request ever reaches this one."""

import asyncio
import ipaddress
import os
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from mflqr.errors import RunError
from mflqr.loop.events import Ticked
from mflqr.loop.machine import Loop
from mflqr.operator.status import Status
from mflqr.page.history import HEALTH
from mflqr.problem.problem import Problem
from mflqr.runtime.addresses import host_and_port
from mflqr.runtime.children import replacement_pauses, start_child
from mflqr.settings.safety import Limits
from mflqr.settings.setup import Signals

TOKEN_VARIABLE = "MFLQR_PAGE_TOKEN"
SHORTEST_TOKEN = 16
SAMPLE_SECONDS = 0.1
SAMPLES_FOR_A_STATUS = 4
GAP = 5  # times the usual step between samples, after which a plot's line is broken
MOST_SHOWN = 20_000  # agents
MOST_WAITING = 2**22  # bytes; past that, the server is behind and samples are left out


class Feed:
    def __init__(self, opening: dict[str, Any]) -> None:
        self._opening = opening
        self._process: asyncio.subprocess.Process | None = None
        self.url = ""

    async def start(self) -> int:
        """Returns the port, which a later server keeps."""
        await self.close()
        process = self._process = await start_child("mflqr.page.server")
        assert process.stdin is not None
        assert process.stdout is not None
        self._pipe = process.stdin.transport
        self._pipe.write(msgpack.packb(self._opening))
        if not (said := (await process.stdout.readline()).decode().strip()).isdigit():
            place = f"{self._opening['host']}:{self._opening['port']}"
            raise RunError(f"cannot serve the page on {place}: {said or 'its process has died'}")
        self._opening["port"] = int(said)
        return int(said)

    async def close(self) -> None:
        if (process := self._process) is not None and process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

    async def run(self, loop: Loop, status: Status) -> None:
        for pause in replacement_pauses():
            await self._feed(loop, status)
            status.warn("the page's process has died, and is replaced")
            await asyncio.sleep(pause)
            try:
                await self.start()
            except (RunError, OSError) as error:
                status.warn(str(error))

    async def _feed(self, loop: Loop, status: Status) -> None:
        shown = None
        count = 0
        while not self._pipe.is_closing():
            if self._pipe.get_write_buffer_size() < MOST_WAITING:
                if (last := status.lately.last) is not None and last is not shown:
                    shown = last
                    self._pipe.write(msgpack.packb(("sample", _sample(last, loop))))
                if count % SAMPLES_FOR_A_STATUS == 0:
                    conditions = loop.health.conditions.copy()
                    conditions[list(loop.state.still_driven)] = HEALTH.index("kept")
                    conditions[status.silent()] = HEALTH.index("absent")
                    health = (conditions[:MOST_SHOWN] + ord("0")).astype(np.uint8).tobytes().decode()
                    for record in (("health", health), ("status", status.now())):
                        self._pipe.write(msgpack.packb(record, default=lambda value: value.item()))
            count += 1
            await asyncio.sleep(SAMPLE_SECONDS)


def _sample(ticked: Ticked, loop: Loop) -> dict[str, Any]:
    view = ticked.view
    rows = slice(MOST_SHOWN)
    r = None if view.r is None else loop.setup.states.to_plant(view.r)
    arrays: dict[str, Any] = {"x": ticked.gathered.x, "u": ticked.u, "fresh": view.fresh, "r": r}
    fields = {key: None if array is None else array[rows].tobytes() for key, array in arrays.items()}
    limits = None if loop.limits is None else loop.limits.figures()
    return fields | {"time": time.time(), "cost": loop.cost_level, "limits": limits}


@asynccontextmanager
async def page_server(problem: Problem, address: str, folder: Path) -> AsyncIterator[Feed]:
    host, port = host_and_port("--page", address)
    table = problem.tables.page
    setup = problem.setup
    files = [str(problem.reader.path(name)) for name in (table.cert_file, table.key_file) if name]
    if not (_is_loopback(host) or files or table.insecure):
        raise RunError(f"a page on {host} needs page.cert_file and page.key_file, or else page.insecure = true")
    given = os.environ.get(TOKEN_VARIABLE)
    if given is not None and not (len(given) >= SHORTEST_TOKEN and given.isascii() and given.isprintable()):
        raise RunError(f"{TOKEN_VARIABLE} must have at least {SHORTEST_TOKEN} plain characters")
    token = given or secrets.token_urlsafe(24)
    opening = {
        "host": host,
        "port": port,
        "is_open": _is_loopback(host),
        "token": token,
        "tls": files,
        "folder": str(folder),
    }
    about = {"states": _about(setup.states, setup.safety.states), "inputs": _about(setup.inputs, setup.safety.inputs)}
    kept = [key for key in ("total", "band") if setup.limits and getattr(setup.limits, key) is not None]
    longest_step = GAP * max(SAMPLE_SECONDS, setup.timing.seconds)
    feed = Feed(
        opening | {"about": about | {"agents": min(setup.agents, MOST_SHOWN), "limits": kept, "gap": longest_step}}
    )
    try:
        name = f"[{host}]" if ":" in host else host
        feed.url = f"http{'s' * bool(files)}://{name}:{await feed.start()}/" + ("" if given else f"#token={token}")
        yield feed
    finally:
        await feed.close()


def _about(signals: Signals, limits: Limits | None) -> list[dict[str, Any]]:
    """The limits have one number for the fleet, or one for each agent."""

    def shown(bounds: Any, signal: int) -> list[float | None]:
        column = signals.to_plant(bounds)[:MOST_SHOWN, signal]
        return [
            value if np.isfinite(value) else None for value in (column if len(set(column)) > 1 else column[:1]).tolist()
        ]

    return [
        {"name": name, "unit": unit, "setpoint": float(signals.setpoints[signal])}
        | (
            {"min": shown(limits.low, signal), "max": shown(limits.high, signal)}
            if limits
            else {"min": [None], "max": [None]}
        )
        for signal, (name, unit) in enumerate(zip(signals.names, signals.units, strict=True))
    ]


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
