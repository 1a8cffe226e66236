"""The real loop on a rig with real parts, with the true cost of each tick."""

import numpy as np

from kit.parts import Fleet, stage_cost
from kit.rig import Rig

TICKS, PEAK = 3200, 20  # of a run, and of its worst moment
LOST = 1e30  # a cost at which a run is given up


def driven(composed, ticks=TICKS, tables=None, late=0):
    fleet = Fleet(composed.design)
    step, fleet.costs = fleet.step, []

    def metered_step(u):
        fleet.costs.append(stage_cost(composed.Q, composed.R, fleet.truth, u))
        return step(u)

    fleet.step = metered_step
    rig = Rig(tables or composed.tables, fleet, late=late)
    return rig, carried_on(rig, ticks)


def carried_on(rig, ticks):
    """The true costs of so many more ticks."""
    costs = rig.plant.costs = []
    while len(costs) < ticks and not (costs and costs[-1] > LOST):
        rig.tick()
    return np.array(costs + [LOST] * (ticks - len(costs)))


def worst(costs):
    return np.convolve(costs, np.ones(PEAK), "valid").max()
