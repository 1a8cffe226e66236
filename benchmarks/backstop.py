"""The backstop: by when is a runaway let go, and does any single kick latch a plant that the start holds?"""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks import campaign
from kit import fleets, plants
from kit.cases import carts
from kit.gateway_rig import GatewayRig
from kit.parts import Fleet
from kit.rig import Rig
from mflqr.errors import RunError

RATES = (1.02, 1.1, 1.5)
# The problem's [learning], and the tick at which the plant begins to run away.
MOMENTS = {
    "under the start": ({"episodes": 0}, 300),
    "while it first learns": ({}, 150),
    "in a trial": ({}, 220),
    "under a proven gain": ({}, 650),
    "once it holds": ({"episodes": 1}, 650),
}
WAYS = ("with u", "without u", "behind gateways")
KICKS = (3.0, 30.0, 1e3, 1e6, 1e12)  # times the state's usual size


def runaway(seed, rate, moment, way):
    """Eight carts on which no input acts any more. The growth at which they are let go, over the last calm ticks'.

    Growth is that of the state whose RMS has grown most.
    """
    composed, (learning, tick) = carts(agents=8, seed=seed), MOMENTS[moment]
    tables, fleet = plants.merged(composed.tables, learning=learning), Fleet(composed.design)
    rig = GatewayRig(tables, 2, fleet) if way == "behind gateways" else Rig(tables, fleet)
    usual = np.mean([rig.run(1).plant.truth ** 2 for _ in range(tick)][-100:], axis=(0, 1))
    if way == "without u":
        step = fleet.step
        fleet.step = lambda u: step(u) is None or None
    fleet.design = replace(fleet.design, A=rate * np.eye(2), B=0 * fleet.design.B)
    growth = 0.0
    with suppress(RunError):
        while rig.loop.mode != "stopped" and growth < 1e9:
            growth = np.sqrt(((fleet.truth**2).mean(axis=0) / usual).max())
            rig.tick()
    return growth


def kicked(seed, size):
    """Whether a random linear rig latches, after a kick to all its devices or to one, at a random tick."""
    rng = np.random.default_rng([13, seed])
    composed = fleets.composed(seed, {"lag": 0.3, "delay": 0.2}, sizes={1: 0.3, 2: 0.2, 8: 0.5})
    fleet = Fleet(composed.design)
    rig = Rig(plants.merged(composed.tables, safety={"margins": True}), fleet).run(int(rng.integers(5, 500)))
    agents = slice(None) if rng.random() < 0.7 else slice(1)
    state = rng.integers(fleet.x.shape[1])
    fleet.x[agents, state] += size * np.sqrt((fleet.x[:, state] ** 2).mean())
    return rig.run(400).loop.mode == "stopped"


def main():
    given = campaign.options(__doc__, 2)
    rows = []
    for rate in RATES:
        cases = list(product(given.seeds, [rate], MOMENTS, WAYS))
        growth = np.array(campaign.each(runaway, *zip(*cases, strict=True)))
        rows.append([rate, len(cases), *(f"{each:,.0f}" for each in np.quantile(growth, [0, 0.5, 1]))])
        print("Late:", [(case, round(each)) for case, each in zip(cases, growth, strict=True) if each > 1000 * rate])
    campaign.print_table(["growth in a tick", "runs", "let go at: least", "median", "most"], rows)
    cases = [
        (seed * len(KICKS) * 5 + at, KICKS[at % len(KICKS)]) for seed in given.seeds for at in range(5 * len(KICKS))
    ]
    latched = campaign.each(kicked, *zip(*cases, strict=True))
    print(
        f"{sum(latched)} of {len(cases)} kicks latch:",
        [case for case, each in zip(cases, latched, strict=True) if each],
    )


if __name__ == "__main__":
    main()
