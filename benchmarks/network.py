"""Learning over an imperfect network, against a clean run of the same length."""

import numpy as np

from benchmarks.campaign import each, print_table, runs
from kit import oracle, plants
from kit.rig import Rig

REALTIME = {"clock": "realtime", "period": 0.01}
ROUGH = {"loss": 0.05, "duplicate": 0.05, "reorder": 0.05, "jitter": 0.002}
CASES = {
    "30 devices, clean": (30, 1, {}),
    "30 devices, 5% each of loss, duplicates and reordering": (30, 1, ROUGH),
    "30 devices, clean, 400 ticks": (30, 1, {}, 405),
    "30 devices, those faults, 400 ticks": (30, 1, ROUGH, 405),
    "30 devices in one frame, those faults": (30, 30, ROUGH),
    "1,000 devices, 1% loss": (1000, 1, {"loss": 0.01}),
}


def trial(seed, agents, block, network, ticks=1005):
    rig = Rig(plants.paper(agents, seed, link=REALTIME, sim={"block": block, "network": network})).run(ticks)
    counts = rig.loop.counts
    unstable = sum(radius >= 1 for radius in rig.applied_radii)
    model = rig.plant.model
    ours, best = (oracle.cost_per_tick(model, K, 0.01) for K in (rig.gain[..., : model.n], oracle.optimum(model)))
    return (
        rig.gain_error(),
        unstable,
        len(rig.alarms),
        rig.loop.mode == "stopped",
        counts["incomplete"] / counts["ticks"],
        ours / best - 1,
    )


def main():
    seeds, rows = runs(__doc__, 30), []
    for name, case in CASES.items():
        count = seeds if case[0] < 1000 else max(seeds // 10, 1)
        errors, unstable, alarms, stopped, incomplete, excess = np.transpose(
            each(trial, range(count), *([c] * count for c in case))
        )
        tallies = (int(tally.sum()) for tally in (unstable, alarms, stopped))
        errors, excess = (each if stopped.all() else each[stopped == 0] for each in (errors, excess))
        figures = f"{incomplete.mean():.0%}", f"{np.median(errors):.1e}", f"{errors.max():.1e}", f"{excess.max():.2%}"
        rows.append([name, count, *figures, *tallies])
    header = ["", "runs", "incomplete ticks", "median error", "worst", "worst excess cost"]
    header += ["unstable gains", "alarms", "stops"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
