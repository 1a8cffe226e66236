"""Plants that others wrote: tclab's heater boards and gymnasium's cart-poles, with margins and a history."""

import contextlib
import io
import random
from collections import deque

import numpy as np
from gymnasium.envs.classic_control.cartpole import CartPoleEnv
from tclab import TCLabModel

from benchmarks import campaign
from kit import plants
from kit.rig import Rig

TICKS, END = 4000, 1000


class Boards:
    """The first heater and sensor of each of tclab's model boards, settled at 40 °C, and read every 5 s."""

    PERIOD, WARMING, SETPOINT, USUAL_INPUT = 5.0, 1500.0, 40.0, 31.7

    def __init__(self, agents, seed):
        self._random, self._time = random.Random(seed), 0.0
        with contextlib.redirect_stdout(io.StringIO()):  # each one prints its version
            self._boards = [TCLabModel(synced=False) for _ in range(agents)]
        for board in self._boards:
            board.update(self._time)
            board.Q1(self.USUAL_INPUT)
        self._draughts = np.zeros(agents)
        self._rng = np.random.default_rng(seed)
        self._run(self.WARMING)

    @classmethod
    def tables(cls, agents):
        fleet = {"agents": agents, "state_setpoints": cls.SETPOINT, "input_setpoints": cls.USUAL_INPUT}
        return {
            "fleet": fleet,
            "cost": {"Q": 1, "R": 0.003},
            "start": {"F": -2},
            "safety": {"input_min": 0, "input_max": 100},
        }

    def states(self):
        return self._readings

    def step(self, u):
        """The room's air is ours: its temperature wanders by 2 K over some minutes."""
        kept = 0.98 ** (self.PERIOD / 5)
        self._draughts = kept * self._draughts + 2 * np.sqrt(1 - kept**2) * self._rng.standard_normal(len(u))
        for board, heat, draught in zip(self._boards, u[:, 0], self._draughts, strict=True):
            board.Ta = 21 + draught
            board.Q1(heat)
        self._run(self.PERIOD)
        return np.clip(u, 0, 100)

    def _run(self, seconds):
        self._time += seconds
        random.seed(self._random.random())  # tclab draws its sensors' noise from the global generator
        for board in self._boards:
            board.update(self._time)
        self._readings = np.array([[board.T1] for board in self._boards])


class QuickBoards(Boards):
    """Read each second, which is less than a hundredth of their time constant."""

    PERIOD = 1.0


class CartPoles:
    """gymnasium's cart-poles, with encoders of 0.1 mm and 2,048 counts, speeds by differencing and a tick of delay."""

    QUANTA, PUSH = np.array([1e-4, 2 * np.pi / 2048]), 0.3  # m and rad; and the RMS of a random force, in N

    def __init__(self, agents, seed):
        self._rng, self.falls = np.random.default_rng(seed), 0
        self._poles = [CartPoleEnv() for _ in range(agents)]
        for pole in self._poles:
            pole.state = np.zeros(4)
        self._on_their_way, self._last = deque([np.zeros(agents)]), np.zeros((agents, 2))
        self._readings = np.zeros((agents, 4))

    @classmethod
    def tables(cls, agents):
        return {
            "fleet": {"agents": agents},
            "cost": {"Q": np.diag([10, 1, 100, 1]), "R": 0.01},
            "start": {"F": [1, 2, 30, 5]},
            "safety": {"input_min": -10, "input_max": 10},
        }

    def states(self):
        return self._readings

    def step(self, u):
        self._on_their_way.append(u[:, 0].copy())
        forces = self._on_their_way.popleft() + self.PUSH * self._rng.standard_normal(len(u))
        for pole, force in zip(self._poles, forces, strict=True):
            pole.force_mag = force
            if pole.step(1)[2]:  # it has fallen, or left the track, and is stood up again
                self.falls += 1
                pole.state, pole.steps_beyond_terminated = np.zeros(4), None
        places = np.round(np.array([pole.state[::2] for pole in self._poles]) / self.QUANTA) * self.QUANTA
        speeds, self._last = (places - self._last) / self._poles[0].tau, places
        self._readings = np.stack([places, speeds], axis=-1).reshape(-1, 4)
        return u


def costs_of(tables, plant, ticks):
    """The real loop on this plant, and each tick's cost on the readings."""
    rig, costs = Rig(tables, plant), []
    setup = rig.loop.setup
    for _ in range(ticks):
        tick = rig.run(1).last_tick
        v = np.hstack([tick.view.x, np.zeros((setup.agents, 1)) if tick.u is None else setup.inputs.from_plant(tick.u)])
        costs.append((v @ setup.known.weights[0] * v).sum(axis=1).mean())
    return rig, np.array(costs)


def run(kind, agents, seed, ticks=TICKS, margins=False, **learning):
    """Costs are shares of the start's, on the same disturbance."""
    tables, plant = kind.tables(agents), kind(agents, seed)
    rig, costs = costs_of(
        plants.merged(tables, learning={"seed": seed, "history": 0, **learning}, safety={"margins": margins}),
        plant,
        ticks,
    )
    _, start = costs_of(tables | {"learning": {"episodes": 0}}, kind(agents, seed), ticks)
    return {
        "end": costs[-min(END, ticks // 4) :].sum() / start[-min(END, ticks // 4) :].sum(),
        "whole": costs.sum() / start.sum(),
        "falls": getattr(plant, "falls", 0),
        "alarms": len(rig.alarms),
        "latched": rig.loop.mode == "stopped",
        "proven at": next((line["tick"] for line in rig.journal if line["verdict"] == "proven"), np.inf),
        "last notice": rig.warnings[-1] if rig.warnings else "",
        "rig": rig,
    }


CASES = {
    "1 tclab board, read each second": (QuickBoards, 1, 2400),
    "8 tclab boards, read every 5 s": (Boards, 8, 2400),
    "8 cart-poles": (CartPoles, 8, 2400),
}


def figures(name, seed):
    kind, agents, ticks = CASES[name]
    found = run(kind, agents, seed, ticks, margins=True, history="auto")
    return {key: value for key, value in found.items() if key != "rig"}


def main():
    seeds, rows = campaign.options(__doc__, 10).seeds, []
    for name in CASES:
        runs = campaign.each(figures, [name] * len(seeds), seeds)
        spans = [[run[key] for run in runs] for key in ("end", "whole")]
        tallies = [sum(run[key] for run in runs) for key in ("falls", "alarms", "latched")]
        rows.append([name, sum(run["proven at"] <= 1200 for run in runs)])
        rows[-1] += [*(f"{min(each):.2f} to {max(each):.2f}" for each in spans), *tallies]
        print(
            *(f"{name}, ending at {run['end']:.2f}: {run['last notice']}" for run in runs if run["end"] > 0.7), sep="\n"
        )
    header = ["", "proven within 1,200 ticks", "cost at the end", "cost of the whole run", "falls", "alarms", "latches"]
    campaign.print_table(header, rows)


if __name__ == "__main__":
    main()
