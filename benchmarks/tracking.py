"""Setpoints that step, and a load that is measured: how near does it come to the best law with feedforward?"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

from benchmarks import campaign, outside
from kit import fleets, plants
from kit.parts import Design, Fleet, stage_cost
from kit.rig import Rig

TICKS, END, STEP_TICKS = 3200, 800, 250
LOAD_MEMORY = 0.98


class Tracking(Fleet):
    """A measured load acts as the first input does. The first state's setpoint steps, for the fleet and by agent."""

    def __init__(self, design, step_size, load_size):
        super().__init__(design)
        self._sizes, self._weather = (step_size, load_size), np.random.default_rng([8, design.seed])
        self.r, self.d = np.zeros(self.x.shape), np.zeros((design.agents, 1))

    def setpoints(self):
        return self.r

    def disturbances(self):
        return self.d

    def step(self, u):
        super().step(u + self.d * np.eye(1, u.shape[1]))
        common, *own = self._weather.standard_normal((1 + len(u), 2))
        for_the_load, for_the_step = (common + 0.5 * np.array(own)).T
        self.d = LOAD_MEMORY * self.d + np.sqrt(1 - LOAD_MEMORY**2) * self._sizes[1] * for_the_load[:, None]
        if self.tick % STEP_TICKS == 0:
            self.r = self._sizes[0] * for_the_step[:, None] * np.eye(1, self.r.shape[1])
        return u


def plain_rig(seed):
    """The device, the cost and the start of the campaign's rig, without its parts."""
    rig = fleets.composed(seed)
    design = Design(rig.design.A, rig.design.B, rig.design.noise, min(rig.design.agents, 30), seed)
    return replace(rig, design=design, limit=np.inf)


def plant_of(rig):
    """Its steps are five times the state's usual size under the start, and its load twice the input's."""
    design = rig.design
    moments = solve_discrete_lyapunov(design.A + design.B @ rig.start, np.diag(design.noise**2))
    return Tracking(design, 5 * np.sqrt(moments[0, 0]), 2 * np.sqrt((rig.start @ moments @ rig.start.T)[0, 0]))


def best_law(rig):
    """The optimal gain on [x; d; r], with setpoints that hardly ever fade."""
    A, B, n = rig.design.A, rig.design.B, len(rig.design.A)
    wide_A, wide_B = block_diag(A, LOAD_MEMORY, (1 - 1e-6) * np.eye(n)), np.vstack([B, np.zeros((n + 1, B.shape[1]))])
    wide_A[:n, n] = B[:, 0]
    error, size = np.hstack([np.eye(n), np.zeros((n, 1)), -np.eye(n)]), rig.R.max()
    P = solve_discrete_are(wide_A, wide_B / np.sqrt(size), error.T @ rig.Q @ error, rig.R / size, balanced=False)
    return -np.linalg.solve(rig.R + wide_B.T @ P @ wide_B, wide_B.T @ P @ wide_A)


def costs_under(rig, K, ticks):
    plant, costs = plant_of(rig), []
    for _ in range(ticks):
        u = np.hstack([plant.x, plant.d, plant.r]) @ K.T
        costs.append(stage_cost(rig.Q, rig.R, plant.x - plant.r, u))
        plant.step(u)
    return np.array(costs)


def run(seed, ticks=TICKS):
    composed, costs = plain_rig(seed), []
    plant = plant_of(composed)
    step = plant.step

    def metered_step(u):
        costs.append(stage_cost(composed.Q, composed.R, plant.x - plant.r, u))
        return step(u)

    plant.step = metered_step
    rig = Rig(composed.tables | {"fleet": {"agents": composed.design.agents, "disturbances": "load"}}, plant).run(ticks)
    start = np.hstack([composed.start, np.zeros((len(composed.start), 1)), -composed.start])
    best, before = (costs_under(composed, K, ticks)[-END:].sum() for K in (best_law(composed), start))
    end = np.sum(costs[-END:]) if len(costs) == ticks else np.inf
    return {"over the best": end / best, "over the start": end / before, "alarms": len(rig.alarms)}


class SteppedBoards(outside.Boards):
    """Their setpoint steps up or down by 5 K every 25 minutes."""

    STEP, STEP_TICKS = 5.0, 300

    @classmethod
    def tables(cls, agents):
        return super().tables(agents) | {"start": {"Kp": 6, "Ti": 150}, "link": {"period": cls.PERIOD}}

    def setpoints(self):
        steps = round((self._time - self.WARMING) / self.PERIOD) // self.STEP_TICKS
        return np.full((len(self._boards), 1), self.SETPOINT + self.STEP * (steps % 2))


def boards_run(seed, ticks=3000):
    """`offset` is the largest mean error of a board over the last third of a step, in K."""
    plant, errors = SteppedBoards(8, seed), []
    rig = Rig(plants.bare(SteppedBoards.tables(8) | {"learning": {"seed": seed}}), plant)
    for _ in range(ticks):
        errors.append((plant.states() - plant.setpoints())[:, 0])
        rig.tick()
    settled = np.reshape(errors, (-1, plant.STEP_TICKS, 8))[:, -plant.STEP_TICKS // 3 :].mean(axis=1)
    proven = sum(line["verdict"] == "proven" for line in rig.journal)
    modes = {change.mode.value for change in rig.modes}
    return {"offset": np.abs(settled).max(), "modes": modes, "proven": proven}


def main():
    count = campaign.runs(__doc__, 60)
    runs = campaign.each(run, range(count))
    ratios = np.array([each["over the best"] for each in runs])
    print(f"Over the best law: median {np.median(ratios):.3f}, worst {ratios.max():.2f}")
    print(f"Within 15%: {(ratios <= 1.15).sum()} of {count}; misses {np.flatnonzero(ratios > 1.15).tolist()}")
    print(f"Over the start: median {np.median([each['over the start'] for each in runs]):.2f}")
    print(f"Alarms: {sum(each['alarms'] for each in runs)}")
    print("8 tclab boards under PI:", *campaign.each(boards_run, range(4)), sep="\n")


if __name__ == "__main__":
    main()
