"""The page's process: samples in on standard input, HTTP out. docs/operate.md describes the API.

Orders go through the run's folder, as those of `mflqr ctl` do. Each needs the token in a header, which a page of
another site cannot set without our consent. The Host and Origin headers keep such a page from reading, too.
"""

import asyncio
import hmac
import ipaddress
import logging
import os
import ssl
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgpack
import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from mflqr.errors import RunError
from mflqr.page.history import HEALTH, History
from mflqr.runtime.system import run_sockets
from mflqr.store import mailbox

OWN_FILES = {"": "index.html"} | {name: name for name in ("page.js", "plots.js", "chart.js", "page.css")}
TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; "
    "form-action 'none'; base-uri 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
LARGEST_BODY = 2**22  # bytes, which is room for a long plan
MOST_CLIENTS = 100
IDLE, SWEEP = 15.0, 0.2  # seconds without a request, which outlast an order; and between looks at the clients


class Server:
    def __init__(self, opening: dict[str, Any]) -> None:
        self._opening = opening
        self._history = History(opening["about"])
        self._status: dict[str, Any] = {"running": False}
        self._status_at = time.monotonic()
        self._health = str(HEALTH.index("absent")) * opening["about"]["agents"]  # a digit for each agent
        self._asked_at: dict[Any, float] = {}  # when each connection last made a request
        paths = {name: Path(__file__).with_name("static") / file for name, file in OWN_FILES.items()}
        self._files = {name: (path.read_bytes(), TYPES[path.suffix]) for name, path in paths.items()}

    def take(self, kind: str, fields: Any) -> None:
        if kind == "sample":
            self._history.add(fields)
        elif kind == "health":
            self._health = fields
        else:
            self._status, self._status_at = fields, time.monotonic()

    def application(self) -> web.Application:
        @web.middleware
        async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
            self._asked_at[request.protocol] = time.monotonic()
            try:
                response = self._refusal(request) or await handler(request)
            except web.HTTPException as error:
                response = _json({"ok": False, "text": error.reason}, error.status)
            response.headers.update(HEADERS)
            return response

        app = web.Application(middlewares=[guarded], client_max_size=LARGEST_BODY)
        app.add_routes(
            [
                web.get("/api/{what}", self._read),
                web.post("/api/{action}", self._act),
                web.get("/{name:[^/]*}", self._file),
            ]
        )
        return app

    async def drop_idle_clients(self, server: web.Server) -> None:
        """So that connections which ask for nothing can never keep an operator out."""
        while True:
            now = time.monotonic()
            self._asked_at = {each: self._asked_at.get(each, now) for each in server.connections}
            newest_first = sorted(self._asked_at, key=self._asked_at.__getitem__, reverse=True)
            for place, client in enumerate(newest_first):
                if place >= MOST_CLIENTS or now > self._asked_at[client] + IDLE:
                    client.force_close()
            await asyncio.sleep(SWEEP)

    def _has_the_token(self, request: web.Request) -> bool:
        given = request.headers.get("Authorization", "")
        return hmac.compare_digest(given.encode(errors="replace"), f"Bearer {self._opening['token']}".encode())

    def _refusal(self, request: web.Request) -> web.Response | None:
        is_open = self._opening["is_open"]
        is_api = request.path.startswith("/api/")
        if is_open and not _names_this_machine(request.host):
            return _json({"ok": False, "text": "this page answers only under a loopback address"}, 403)
        origin = request.headers.get("Origin")
        site = request.headers.get("Sec-Fetch-Site", "none")
        if is_api and (
            origin not in (None, f"http://{request.host}", f"https://{request.host}")
            or site not in ("none", "same-origin")
        ):
            return _json({"ok": False, "text": "a page of another site may not use this one"}, 403)
        needs_token = is_api and not (is_open and request.method in ("GET", "HEAD"))
        if needs_token and not self._has_the_token(request):
            return _json({"ok": False, "text": "this needs the run's token, as in `Authorization: Bearer TOKEN`"}, 401)
        return None

    async def _file(self, request: web.Request) -> web.Response:
        if (found := self._files.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        return web.Response(body=found[0], content_type=found[1], charset="utf-8")

    async def _read(self, request: web.Request) -> web.Response:
        what = request.match_info["what"]
        about = self._opening["about"]
        if what == "status":
            return _json(
                self._status | {"age": time.monotonic() - self._status_at, "may_order": self._has_the_token(request)}
            )
        if what == "fleet":
            return _json(about)
        if what == "devices":
            return _json({"names": HEALTH, "health": self._health})
        if what != "series":
            raise web.HTTPNotFound
        with suppress(ValueError):
            since = float(request.query.get("since", 0))
            agent = request.query.get("agent")
            if agent is None or 0 <= int(agent) < about["agents"]:
                return _json(self._history.series(since, None if agent is None else int(agent)))
        raise web.HTTPBadRequest(reason="`since` must be a time, and `agent` an agent's number")

    async def _act(self, request: web.Request) -> web.Response:
        try:
            words = orjson.loads(await request.read() or b"[]")
        except orjson.JSONDecodeError:
            words = None
        if isinstance(words, dict) and request.match_info["action"] == "plan":
            words = [orjson.dumps(words).decode()]
        if not isinstance(words, list) or not all(isinstance(word, str | int | float) for word in words):
            raise web.HTTPBadRequest(reason="the body must be empty, or a JSON list of the order's words")
        try:
            order = [request.match_info["action"], *map(str, words)]
            answer = await asyncio.to_thread(mailbox.send, Path(self._opening["folder"]), order)
        except (RunError, OSError) as error:
            return _json({"ok": False, "text": str(error)}, 503)
        return _json(answer, 200 if answer["ok"] else 409)


def _json(fields: dict[str, Any], status: int = 200) -> web.Response:
    return web.Response(body=orjson.dumps(fields), status=status, content_type="application/json")


def _names_this_machine(host: str) -> bool:
    """Another site can make its own name lead here, and would then count as our origin."""
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    with suppress(ValueError):
        return ipaddress.ip_address(name).is_loopback
    return name.lower() == "localhost"


def _records() -> Iterator[Any]:
    unpacker = msgpack.Unpacker()
    while data := os.read(sys.stdin.fileno(), 2**20):
        unpacker.feed(data)
        yield from unpacker


async def _serve(records: Iterator[Any]) -> None:
    opening = next(records)
    context = None
    loop = asyncio.get_running_loop()
    server = Server(opening)
    runner = web.AppRunner(server.application(), access_log=None)
    await runner.setup()
    try:
        if opening["tls"]:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            context.load_cert_chain(*opening["tls"])
        await web.TCPSite(runner, opening["host"], opening["port"], ssl_context=context).start()
    except OSError as error:
        print(
            ("its certificate or key: " if isinstance(error, ssl.SSLError | FileNotFoundError) else "")
            + str(error.strerror or error).lower(),
            flush=True,
        )
        return
    print(runner.addresses[0][1], flush=True)

    def follow() -> None:
        for record in records:
            loop.call_soon_threadsafe(server.take, *record)
        os._exit(0)  # the controller has gone

    threading.Thread(target=follow, daemon=True).start()
    assert runner.server is not None
    await server.drop_idle_clients(runner.server)


def main() -> None:
    logging.disable()  # of requests that are malformed
    run_sockets(_serve(_records()))
