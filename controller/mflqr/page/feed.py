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
from mflqr.problem.problem import Problem
from mflqr.runtime.addresses import host_and_port
from mflqr.runtime.children import start_child
from mflqr.settings.safety import Limits
from mflqr.settings.setup import Signals

TOKEN_VARIABLE = "MFLQR_PAGE_TOKEN"
SHORTEST_TOKEN = 16
SAMPLE_SECONDS = 0.1
SAMPLES_FOR_A_STATUS = 4
MOST_SHOWN = 20_000  # agents
MOST_WAITING = 2**22  # bytes; past that, the server is behind and samples are left out


class Feed:
    def __init__(self, process: asyncio.subprocess.Process, url: str) -> None:
        assert process.stdin is not None
        self._pipe = process.stdin.transport
        self.url = url

    async def run(self, loop: Loop, status: Status) -> None:
        shown = None
        count = 0
        while not self._pipe.is_closing():
            if self._pipe.get_write_buffer_size() < MOST_WAITING:
                if status.last is not None and status.last is not shown:
                    shown = status.last
                    self._pipe.write(msgpack.packb(("sample", _sample(shown, loop))))
                if count % SAMPLES_FOR_A_STATUS == 0:
                    self._pipe.write(msgpack.packb(("status", status.now()), default=lambda value: value.item()))
            count += 1
            await asyncio.sleep(SAMPLE_SECONDS)


def _sample(ticked: Ticked, loop: Loop) -> dict[str, Any]:
    view = ticked.view
    rows = slice(MOST_SHOWN)
    arrays: dict[str, Any] = {"x": ticked.gathered.x, "u": ticked.u, "fresh": view.fresh, "present": view.present}
    arrays |= {
        "r": None if view.r is None else loop.setup.states.to_plant(view.r),
        "conditions": loop.health.conditions[rows].astype(np.uint8),
    }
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
    process = await start_child("mflqr.page.server")
    assert process.stdin is not None
    assert process.stdout is not None
    try:
        process.stdin.write(
            msgpack.packb(opening | {"about": about | {"agents": min(setup.agents, MOST_SHOWN), "limits": kept}})
        )
        if not (said := (await process.stdout.readline()).decode().strip()).isdigit():
            raise RunError(f"cannot serve the page on {host}:{port}: {said or 'its process has died'}")
        name = f"[{host}]" if ":" in host else host
        yield Feed(process, f"http{'s' * bool(files)}://{name}:{said}/" + ("" if given else f"#token={token}"))
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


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
