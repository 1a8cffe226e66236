"""Shadow mode on the paper's plant: how near its proposal comes, and whether the saving's error bar is honest."""

import numpy as np

from benchmarks import campaign
from kit import oracle, plants
from kit.rig import Rig
from mflqr.loop.events import Conclude


def shadow_run(seed, dither, ticks=1000, **changes):
    tables = plants.paper(seed=seed, sim={"incumbent": {"dither": dither}})
    rig = Rig(plants.merged(tables, **changes), shadow=True).run(ticks)
    rig.feed(Conclude())
    return rig


def judged(seed, dither):
    """Whether it proposed a gain, that gain's error, and whether each error bar holds the truth."""
    rig = shadow_run(seed, dither)
    line, truth, other = rig.journal[-1], rig.plant.model, rig.start
    radius = abs(line["radius_before"] - oracle.radius(truth, other)) <= (line["radius_before_error"] or np.inf)
    if line["verdict"] != "certified":
        return any(each["verdict"] == "certified" for each in rig.journal), np.nan, False, radius
    before, after = (oracle.cost_per_tick(truth, K, rig.settings.noise) for K in (other, oracle.gain_of(line)))
    return True, rig.gain_error(), abs(line["saving"] - (1 - after / before)) <= line["saving_error"], radius


def main():
    runs, rows = campaign.runs(__doc__, 60), []
    for dither in (1.0, 0.05, 0.0):
        proposed, errors, saving, radius = np.transpose(campaign.each(judged, range(runs), [dither] * runs))
        figures = (
            [f"{np.nanmedian(errors):.1e}", f"{np.nanmax(errors):.1e}", int(saving.sum())]
            if proposed.any()
            else ["-"] * 3
        )
        rows.append([dither, runs, int(proposed.sum()), *figures, int(radius.sum())])
    header = ["dither", "runs", "proposals", "median error", "worst", "saving covered", "incumbent's radius covered"]
    campaign.print_table(header, rows)


if __name__ == "__main__":
    main()
