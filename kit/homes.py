"""Random fleets of heat pumps, water heaters and batteries, on ticks of a quarter of an hour.

Each device follows x⁺ = x + a (ambient − x) + b q − draw + noise, and its power q lags behind its input.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import mflqr

DAY = 96
RISK = 0.01


class Kind(NamedTuple):
    setpoint: float
    band: tuple[float, float]
    power: tuple[float, float]  # kW
    usual_power: float
    loss: float
    effect: float  # of a kW, in a tick
    noise: float
    Q: float
    R: float
    F: float  # the start


KINDS = {
    "heat pumps": Kind(21.0, (19.0, 23.0), (0.0, 3.0), 1.2, 0.015, 0.2, 0.03, 1.0, 0.05, -0.7),
    "water heaters": Kind(55.0, (45.0, 65.0), (0.0, 2.0), 0.55, 0.004, 0.9, 0.1, 0.04, 0.05, -0.08),
    "batteries": Kind(0.5, (0.1, 0.9), (-3.0, 3.0), 0.0, 0.0, 0.025, 0.001, 4.0, 0.02, -1.5),
}


@dataclass(frozen=True)
class Homes:
    kind: str
    agents: int
    seed: int = 0
    dwell: int = 0  # they switch on and off if it is given
    lag: float = 0.0
    days: int = 14

    @property
    def like(self):
        return KINDS[self.kind]

    @property
    def ticks(self):
        return self.days * DAY

    @cached_property
    def world(self):
        """Each device's loss and effect, and a row for each tick of all that no input moves."""
        rng, ticks = np.random.default_rng([23, self.seed]), self.ticks + 2 * DAY
        hours = np.arange(ticks)[:, None] % DAY / 4

        def wandering(memory, size, width=1):
            return lfilter([size * np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(ticks, width)), axis=0)

        def peak(hour, width):
            return np.exp(-(((hours - hour) / width) ** 2))

        loss, effect = np.array([[self.like.loss], [self.like.effect]]) * rng.uniform(0.7, 1.3, (2, self.agents))
        outdoor = 5 - 4 * np.cos((hours - 3) * np.pi / 12) + wandering(0.995, 2.0)
        usual_load = 0.3 + 0.3 * peak(7.5, 1.5) + 0.6 * peak(19, 2.5)
        load = usual_load * np.exp(wandering(0.97, 0.08) + wandering(0.9, 0.25, self.agents))
        showers = rng.random((ticks, self.agents)) < 0.06 + 0.5 * (peak(7, 1.5) + peak(21, 1.5))
        drive = loss * (outdoor if self.kind == "heat pumps" else 20.0) - showers * 2.2 * (self.kind == "water heaters")
        drive = drive + self.like.noise * rng.normal(size=drive.shape)
        d = np.stack([np.broadcast_to(outdoor, load.shape), load], axis=-1)
        forecast = d.mean(axis=1) + np.hstack([wandering(0.98, 1.0), wandering(0.95, 0.05)])
        return loss, effect, drive, d, forecast

    @cached_property
    def limits(self):
        """The floor and the cap on each tick: a dispatch for batteries, and a cap in the evening for the others."""
        ticks, rng = np.arange(self.ticks + 2 * DAY), np.random.default_rng([24, self.seed])
        if self.kind == "batteries":
            swings = np.repeat(rng.normal(0, 0.25, len(ticks) // 4), 4)
            power = 0.7 * np.cos(2 * np.pi * ticks / DAY) + swings - np.repeat(swings.reshape(-1, 16).mean(axis=1), 16)
            return np.column_stack([power, power]) * self.agents
        is_evening = (ticks % DAY >= 68) & (ticks % DAY < 68 + rng.integers(10, 17))
        cap = self.agents * (0.95 + rng.uniform(0.2, 0.5) * self.like.usual_power)
        return np.column_stack([np.full(len(ticks), -np.inf), np.where(is_evening, cap, np.inf)])

    @property
    def counts_the_load(self):
        return self.kind != "batteries"

    @property
    def levels(self):
        return sorted({0.0, *self.like.power})

    @property
    def tables(self):
        like = self.like
        fleet = {"agents": self.agents, "states": ["x"], "inputs": ["power"], "disturbances": ["outdoor", "load"]}
        fleet |= {"state_setpoints": like.setpoint, "input_setpoints": like.usual_power, "cycle": DAY}
        fleet |= {"levels": self.levels, "dwell": self.dwell} if self.dwell else {}
        fleet |= {"stores": ["x"]} if self.kind == "batteries" else {}
        total = {"power": 1, "load": int(self.counts_the_load)}
        return {
            "fleet": fleet,
            "cost": {"Q": like.Q, "R": like.R},
            "start": {"F": like.F},
            "learning": {"seed": self.seed, "history": 0},
            "safety": {"input_min": like.power[0], "input_max": like.power[1]},
            "limits": {"state_min": like.band[0], "state_max": like.band[1], "total": total},
        }

    def run(self, decide):
        """`decide(tick, x, q)` gives the inputs. Returns the states and the inputs, with a row for each tick."""
        loss, effect, drive, *_ = self.world
        x, q = np.full(self.agents, self.like.setpoint), np.full(self.agents, self.like.usual_power)
        states, inputs = [], []
        for tick in range(self.ticks):
            u = decide(tick, x, q)
            states.append(x)
            inputs.append(u)
            q = self.lag * q + (1 - self.lag) * u
            x = x - loss * x + effect * q + drive[tick]
        return np.array(states), np.array(inputs)

    def learned(self, tables=None):
        """Under mflqr, which gets two days of limits and forecasts at each midnight."""
        controller = mflqr.Controller(mflqr.define(**tables or self.tables))
        *_, d, forecast = self.world

        def decide(tick, x, q):
            if tick % DAY == 0:
                ahead = slice(tick, tick + 2 * DAY)
                controller.plan(*self.limits[ahead].T, d=forecast[ahead])
            return controller.step(x[:, None], d=d[tick])[:, 0]

        return controller, *self.run(decide)

    def figures(self, states, inputs):
        """Costs and bands are judged on the later half. A miss of the total is in one device's power."""
        like, later = self.like, slice(self.ticks // 2, None)
        loads = self.world[3][: self.ticks + 1, :, 1].sum(axis=1) * self.counts_the_load
        totals, (floors, caps) = inputs.sum(axis=1) + loads[1:], self.limits[: self.ticks].T
        can_be_met = caps - loads[1:] >= self.agents * like.power[0]
        misses = (np.maximum(totals - caps, floors - totals) - np.abs(np.diff(loads))) * can_be_met
        costs = like.Q * (states - like.setpoint) ** 2 + like.R * (inputs - like.usual_power) ** 2
        switches = [np.flatnonzero(np.diff(each)) for each in inputs.T] if self.dwell else []
        return {
            "cost": float(costs[later].mean()),
            "outside": float(((states < like.band[0]) | (states > like.band[1]))[later].mean()),
            "miss": max(float(misses.max()), 0.0) / like.power[1],
            "short dwells": sum(int((np.diff(each) < self.dwell).sum()) for each in switches),
        }


def drawn(seed):
    rng = np.random.default_rng([22, seed])
    agents = int(np.exp(rng.uniform(np.log(20), np.log(1000))))
    dwell = int(rng.integers(2, 4)) if rng.random() < 0.35 else 0
    return Homes(list(KINDS)[seed % 3], agents, seed, dwell, rng.uniform(0.3, 0.6) if rng.random() < 0.6 else 0.0)
