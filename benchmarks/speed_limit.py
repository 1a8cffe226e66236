"""Carts with a speed limit that their start keeps, under steps of the setpoint."""

import numpy as np

import mflqr
from benchmarks import campaign
from kit import plants
from kit.cases import carts
from kit.parts import Fleet

TICKS, EVERY, STEP = 2000, 60, 0.3


def driven(composed, ticks, **changes):
    """Each tick's cost, and each cart's speed."""
    controller, fleet = (
        mflqr.Controller(mflqr.define(**plants.merged(composed.tables, **changes))),
        Fleet(composed.design),
    )
    rng, r, costs, speeds = np.random.default_rng([25, composed.design.seed]), np.zeros(2), [], []
    for tick in range(ticks):
        r[0] = rng.uniform(-STEP, STEP) if tick % EVERY == 0 else r[0]
        u, errors = controller.step(fleet.reading, r=r), fleet.truth[:, :2] - r
        costs.append(((errors @ composed.Q * errors).sum() + (u @ composed.R * u).sum()) / len(u))
        speeds.append(errors[:, 1])
        fleet.step(u)
    return np.array(costs), np.abs(speeds)


def run(seed, ticks=TICKS):
    """Over the later half: the share of ticks past the limit and the saving, with the limit and without it."""
    composed, later = carts(agents=8, seed=seed), slice(ticks // 2, None)
    start, speeds = driven(composed, ticks, learning={"episodes": 0})
    limit = np.quantile(speeds, 0.998)
    band = {"state_min": [-np.inf, -limit], "state_max": [np.inf, limit]}
    found = []
    for limits in (band, None):
        costs, speeds = driven(composed, ticks, limits=limits, safety={"margins": True})
        found += [(speeds[later] > limit).mean(), 1 - costs[later].sum() / start[later].sum()]
    return found


def main():
    runs = np.transpose(campaign.each(run, campaign.options(__doc__, 10).seeds))
    rows = [
        [name, f"{np.median(past):.2%}", f"{past.max():.2%}", f"{np.median(saving):.0%}", f"{saving.min():.0%}"]
        for name, past, saving in (("with the limit", *runs[:2]), ("without it", *runs[2:]))
    ]
    campaign.print_table(["", "too fast: median", "worst", "saving: median", "worst"], rows)


if __name__ == "__main__":
    main()
