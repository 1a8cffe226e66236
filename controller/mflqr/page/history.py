"""The last minute of samples, as the page plots it."""

import warnings
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from mflqr.kernel.health import Condition
from mflqr.theory.model import Array

MOST_SAMPLES = 600
MOST_VALUES = 2 * 10**7
HEALTH = (*(condition.name.lower() for condition in Condition), "absent", "kept")  # see MEANINGS in page.js


class _Sample(NamedTuple):
    time: float
    cost: float | None
    values: Array  # (agents, [x; u; r])
    summary: Array  # the least, the mean and the most of each
    limits: dict[str, float | None] | None


class History:
    def __init__(self, about: dict[str, Any]) -> None:
        self._agents = about["agents"]
        self._n = len(about["states"])
        self._m = len(about["inputs"])
        self._setpoints = np.array([state["setpoint"] for state in about["states"]])
        room = MOST_VALUES // (self._agents * (2 * self._n + self._m))
        self._samples: deque[_Sample] = deque(maxlen=int(np.clip(room, 20, MOST_SAMPLES)))

    def add(self, sample: dict[str, Any]) -> None:
        def rows(key: str, width: int, usual: Any) -> Array:
            """Behind gateways, only the first agents have any."""
            if sample[key] is None:
                return np.broadcast_to(usual, (self._agents, width))
            given = np.frombuffer(sample[key]).reshape(-1, width)
            return np.pad(given, ((0, self._agents - len(given)), (0, 0)), constant_values=np.nan)

        fresh = np.frombuffer(sample["fresh"], bool)
        x = np.where(np.pad(fresh, (0, self._agents - len(fresh)))[:, None], rows("x", self._n, np.nan), np.nan)
        values = np.hstack([x, rows("u", self._m, np.nan), rows("r", self._n, self._setpoints)])
        with warnings.catch_warnings(action="ignore"):  # of a signal that nobody has
            summary = np.array([np.nanmin(values, axis=0), np.nanmean(values, axis=0), np.nanmax(values, axis=0)])
            self._samples.append(
                _Sample(sample["time"], sample["cost"], values.astype(np.float32), summary, sample.get("limits"))
            )

    def series(self, since: float, agent: int | None) -> dict[str, Any]:
        """Each signal has its `value`: the fleet's mean, or that agent's own. `low` and `high` span the fleet."""
        samples = [each for each in self._samples if each.time > since]
        n = self._n
        m = self._m
        low, value, high = (
            np.reshape([each.summary for each in samples], (-1, 3, 2 * n + m)).transpose(1, 2, 0).tolist()
        )
        if agent is not None:
            value = np.reshape([each.values[agent] for each in samples], (-1, 2 * n + m)).T.tolist()
        signals = [{"low": low[at], "value": value[at], "high": high[at]} for at in range(n + m)]
        return {
            "time": [each.time for each in samples],
            "cost": [each.cost for each in samples],
            "states": [signals[at] | {"setpoint": value[n + m + at]} for at in range(n)],
            "inputs": signals[n:],
            "limits": [each.limits for each in samples],
        }
