"""Prometheus metrics. They are worked out when scraped, so a tick pays for one histogram bucket only."""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import numpy as np
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from mflqr.errors import RunError
from mflqr.loop.events import Output, Ticked
from mflqr.loop.machine import COUNTED, Loop
from mflqr.runtime.addresses import host_and_port
from mflqr.supervision.messages import Entry
from mflqr.supervision.modes import Mode

BUCKETS = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, float("inf"))  # seconds


class Metrics(Collector):
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._waits = [0] * len(BUCKETS)
        self._waited = 0.0
        self._agents = 0
        self._gain: dict[str, Any] = {}
        self.url = ""

    def observe(self, output: Output) -> None:
        if isinstance(output, Ticked):
            self._waits[bisect_left(BUCKETS, output.waited)] += 1
            self._waited, self._agents = self._waited + output.waited, output.view.agents
        elif (isinstance(output, Entry) and output.line["applied"]) or (
            isinstance(output, Entry) and output.line["verdict"] == "proven"
        ):
            self._gain = output.line

    def collect(self) -> Iterator[Metric]:
        loop = self._loop
        state = loop.state
        for name, meaning in COUNTED.items():
            yield CounterMetricFamily(f"mflqr_{name}", meaning, loop.counts[name])
        modes = GaugeMetricFamily("mflqr_mode", "1 for the present mode", labels=["mode"])
        for mode in Mode:
            modes.add_metric([mode], mode is loop.mode)
        yield modes
        for name, meaning, value in (
            ("agents", "the fleet's full size", loop.setup.agents),
            ("agents_present", "agents that are heard or predicted", 0 if loop.mode is Mode.WAITING else self._agents),
            ("policy", "the journal's line that put the gain in use", state.in_use.line),
            ("gain", "that gain's own number", state.in_use.number),
            ("certified", "1 if the gain in use has a certificate", loop.advisers.monitor.watching),
            ("on_trial", "1 while it is on trial", state.on_trial is not None),
            ("agents_aside", "agents that are set aside", int(np.count_nonzero(loop.health.conditions))),
            ("measured_saving", "its measured saving on the start", self._gain.get("measured_saving")),
            ("radius", "its estimated mean-square radius", self._gain.get("radius")),
            ("cost", "its estimated cost for a tick", self._gain.get("cost")),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"mflqr_{name}", meaning, value)
        edges = [str(edge).replace("inf", "+Inf") for edge in BUCKETS]
        buckets = list(zip(edges, accumulate(self._waits), strict=True))
        yield HistogramMetricFamily(
            "mflqr_wait_seconds", "from a tick's first frame to its close", buckets, self._waited
        )


@contextmanager
def serving(loop: Loop, address: str) -> Iterator[Metrics]:
    """Serve at PORT on loopback, or at HOST:PORT."""
    host, port = host_and_port("--metrics", address)
    metrics = Metrics(loop)
    registry = CollectorRegistry()
    registry.register(metrics)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise RunError(f"cannot serve metrics on {host}:{port}: {(error.strerror or '').lower()}") from None
    metrics.url = f"http://{host}:{server.server_port}/metrics"
    try:
        yield metrics
    finally:
        server.shutdown()
        server.server_close()
