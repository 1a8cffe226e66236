"""Prometheus metrics. They are worked out when scraped, so a tick pays for one histogram bucket only."""

import asyncio
import socket
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from mflqr.errors import RunError
from mflqr.loop.events import Output, Ticked
from mflqr.loop.machine import COUNTED, Loop
from mflqr.operator.advice import TONES
from mflqr.operator.status import Status
from mflqr.runtime.addresses import host_and_port
from mflqr.runtime.listening import answer_requests
from mflqr.supervision.modes import Mode

LONGEST_REQUEST = 2**14  # bytes
HEAD = b"HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close\r\n"
BUCKETS = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, float("inf"))  # seconds


class Metrics(Collector):
    def __init__(self, loop: Loop, status: Status, address: str) -> None:
        """It listens at PORT on loopback, or at HOST:PORT."""
        self._loop = loop
        self._status = status
        self._waits = [0] * len(BUCKETS)
        self._waited = 0.0
        host, port = host_and_port("--metrics", address)
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self.listener = socket.create_server((host, port), family=family)
        except OSError as error:
            cause = (error.strerror or "").partition(" (")[0].lower()
            raise RunError(f"cannot serve metrics on {host}:{port}: {cause}") from None
        self.url = f"http://{host}:{self.listener.getsockname()[1]}/metrics"

    async def serve(self) -> None:
        registry = CollectorRegistry()
        registry.register(self)

        async def answer(request: bytes, _: asyncio.StreamWriter) -> bytes:
            body = generate_latest(registry)
            return HEAD + b"Content-Length: %d\r\n\r\n" % len(body) + body * (not request.startswith(b"HEAD"))

        await answer_requests(self.listener, answer, b"\r\n\r\n", LONGEST_REQUEST)

    def observe(self, output: Output) -> None:
        if isinstance(output, Ticked):
            self._waits[bisect_left(BUCKETS, output.waited)] += 1
            self._waited += output.waited

    def collect(self) -> Iterator[Metric]:
        loop = self._loop
        state, status = loop.state, self._status.now()
        gain, tally = status["gain"], status["tally"]
        for name, meaning in COUNTED.items():
            yield CounterMetricFamily(f"mflqr_{name}", meaning, loop.counts[name])
        modes = GaugeMetricFamily("mflqr_mode", "1 for the present mode", labels=["mode"])
        for mode in Mode:
            modes.add_metric([mode], mode is loop.mode)
        yield modes
        for name, meaning, value in (
            ("agents", "the fleet's full size", loop.setup.agents),
            ("agents_present", "agents that are heard", status["present"]),
            ("policy", "the journal's line that put the gain in use", state.in_use.line),
            ("gain", "that gain's own number", state.in_use.number),
            ("certified", "1 if the gain in use has a certificate", loop.advisers.monitor.watching),
            ("on_trial", "1 while it is on trial", status["on_trial"]),
            ("agents_aside", "agents that are set aside", tally["let go"] + tally["set aside"]),
            (
                "trouble",
                "0 if all is well, 1 if something needs attention, 2 if it is bad",
                TONES.index(status["tone"]),
            ),
            ("learning_cost", "the run's cost so far, over what the start would have cost", status["learning_cost"]),
            ("measured_saving", "the accepted gain's, on the start", status["accepted"]["measured_saving"]),
            ("radius", "the estimated mean-square radius of the gain in use", gain["radius"]),
            ("cost", "its estimated cost for a tick", gain["cost"]),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"mflqr_{name}", meaning, value)
        edges = [str(edge).replace("inf", "+Inf") for edge in BUCKETS]
        buckets = list(zip(edges, accumulate(self._waits), strict=True))
        yield HistogramMetricFamily(
            "mflqr_wait_seconds", "from a tick's first frame to its close", buckets, self._waited
        )
