"""Process loops in physical units: a valve, a quiet or coarse sensor, a cautious PI, and rare steps.

Nothing disturbs them between the steps of the load and of the setpoint. `kit.single` has their judges.
"""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from kit import single

KINDS = ("lag", "dead time", "inverse response", "two masses", "level", "four lags")
TICKS = 2400
SETPOINT, VALVE = 150.0, 45.0  # °C and %
LOAD = 3.0  # % of the valve, in one step
MOST_PEAK = 3.5  # °C, after such a step. The envelope of a quiet loop whose Q is 1 lies 10 °C from the setpoint
BETWEEN_STEPS = (300, 500)  # ticks


@dataclass(frozen=True)
class Process:
    loop: single.Single  # its R is against a weight of 1 on the error
    setpoint_step: float  # 0 if the setpoint stands still
    structure: str | None = None

    @property
    def tables(self):
        form = {"structure": self.structure} if self.structure else {}
        return {
            "fleet": {"agents": 1, "state_setpoints": SETPOINT, "input_setpoints": VALVE},
            "cost": {"Q": 1, "R": self.loop.R},
            "start": self.loop.start.table,
            "link": {"period": 1.0},
            "learning": {"seed": self.loop.seed, "history": "auto"} | form,
            "safety": {"margins": True, "input_min": 0, "input_max": 100},
        }

    @cached_property
    def steps(self):
        """The load and the setpoint on each tick, from their usual values. Each step is to another of three levels."""
        rng, series = np.random.default_rng([31, self.loop.seed]), np.zeros((2, TICKS))
        for levels, size in zip(series, (LOAD, self.setpoint_step), strict=True):
            tick = int(rng.integers(100, BETWEEN_STEPS[1]))
            while tick < TICKS and size:
                levels[tick:] = rng.choice([each for each in (-size, 0.0, size) if each != levels[tick]])
                tick += int(rng.integers(*BETWEEN_STEPS))
        return series

    def run(self, control, ticks=TICKS):
        """`control(reading, setpoint)` gives the valve. Returns the true errors, and the valve from its usual value."""
        loop, rng = self.loop, np.random.default_rng([32, self.loop.seed])
        A, B, C = loop.matrices
        x, on_their_way, rows = np.zeros(len(A)), deque([0.0] * loop.delay), []
        for load, setpoint in self.steps.T[:ticks]:
            output = C[0] @ x
            reading = output + loop.noise * rng.standard_normal()
            reading = round(reading / loop.quantum) * loop.quantum if loop.quantum else reading
            valve = float(np.clip(control(SETPOINT + reading, SETPOINT + setpoint), 0, 100)) - VALVE
            on_their_way.append(valve)
            x = A @ x + B[:, 0] * (on_their_way.popleft() + load)
            rows.append((output - setpoint, valve))
        return np.transpose(rows)

    def under_the_start(self, ticks=TICKS):
        start, total = self.loop.start, 0.0

        def control(reading, setpoint):
            nonlocal total
            valve = VALVE + start.Kp * (setpoint - reading + total)
            total += (setpoint - reading) / start.Ti
            return valve

        return self.run(control, ticks)

    def costs(self, errors, valve):
        return errors**2 + self.loop.R * valve**2


def drawn(seed):
    """The first of this seed's draws whose start has the usual margins, and keeps well inside the default envelope.

    Every second one asks for a PID."""
    rng = np.random.default_rng([30, seed])
    while True:
        loop = _loop(rng, KINDS[seed % len(KINDS)])
        if (np.array(loop.margins(loop.start.law)) >= single.ASKED).all():
            peak = np.abs(Process(loop, 0.0).under_the_start()[0]).max() / 2  # about that of one step of the load
            if peak <= MOST_PEAK:
                break
    noise, quantum = peak * 10 ** rng.uniform(-2.5, -1.5), peak * rng.uniform(0.04, 0.15) * (rng.random() < 0.35)
    loop = replace(loop, noise=noise, quantum=quantum, R=(peak / LOAD) ** 2 * 10 ** rng.uniform(-3, -2), seed=seed)
    return Process(loop, peak * rng.uniform(0.3, 1) * (rng.random() < 0.5), "pid" if seed // len(KINDS) % 2 else None)


def _loop(rng, kind):
    """The start is the SIMC rule's PI, slowed down. One loop in four acts the other way, as a cooler does."""
    gain, slower = 10 ** rng.uniform(-0.3, 0.5) * rng.choice([1, 1, 1, -1]), rng.uniform(3, 15)
    numerator, delay = [1.0], int(rng.integers(0, 4))
    if kind == "lag":
        lags, delay = [rng.uniform(20, 100), rng.uniform(2, 10)], int(rng.integers(0, 9))
    elif kind == "dead time":
        lags, delay, slower = [rng.uniform(4, 12)] * 2, int(rng.integers(10, 31)), rng.uniform(2, 6)
    elif kind == "inverse response":
        lags, slower = [rng.uniform(5, 12)] * 3, rng.uniform(2, 6)
        numerator = [-rng.uniform(0.3, 1) * lags[0], 1.0]
    elif kind == "four lags":
        lags, slower = rng.uniform(10, 30) * rng.uniform(0.2, 0.7) ** np.arange(4), rng.uniform(2, 8)
    else:
        lags = [rng.uniform(20, 60), rng.uniform(1, 4)]
    denominator = reduce(np.polymul, ([lag, 1.0] for lag in lags))
    late = delay + 0.5 + sum(lags[1:]) - lags[1] / 2 - (numerator[0] if len(numerator) > 1 else 0)  # the half rule
    lag = lags[0] + lags[1] / 2
    start = single.simc(gain / lag, lag, 0.0, late, slower)
    if kind == "two masses":  # the speed of the load, behind a shaft that rings
        angle = rng.uniform(0.25, 1.2)
        denominator = np.polymul(denominator, [1 / angle**2, 2 * rng.uniform(0.03, 0.15) / angle, 1])
    elif kind == "level":
        denominator = np.polymul([lags[0], 0.0], [lags[1], 1.0])
        start = single.simc(gain / lags[0], np.inf, 0.0, delay + 0.5 + lags[1], slower / 2)
    return single.Single(kind, tuple(gain * np.array(numerator)), tuple(denominator), delay, 0.0, start)
