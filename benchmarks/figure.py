"""The picture of docs/how-it-works.md: one run on the starter problem, with its phases."""

import numpy as np

from benchmarks import campaign
from kit import plants
from kit.rig import Rig
from mflqr.examples import example

TICKS = 900


def main():
    rig, costs = Rig(plants.merged(plants.read(example("starter")), sim={"initial_spread": 0.1})), []
    for _ in range(TICKS):
        costs.append(rig.run(1).loop.cost_level)
    ticks = {line["verdict"]: line["tick"] for line in reversed(rig.journal)}  # the first of each
    certified, proven, pyplot = ticks["certified"], ticks["proven"], campaign.pyplot()
    figure, axes = pyplot.subplots(figsize=(8, 3.2))
    axes.plot(np.arange(TICKS), costs, color="#1f4e79", linewidth=1)
    phases = (
        ("your gain,\nwith probes", 0, certified),
        ("the\ntrial", certified, proven),
        ("the proven gain,\nand further episodes", proven, TICKS),
    )
    for (name, start, end), colour in zip(phases, ("#fdf0d5", "#e3ecf7", "#e2f2e2"), strict=True):
        axes.axvspan(start, end, color=colour, zorder=0)
        axes.text((start + end) / 2, 0.96, name, ha="center", va="top", transform=axes.get_xaxis_transform())
    axes.set_xticks([0, certified, proven, TICKS], ["0", f"{certified}\ncertified  ", f"{proven}\n  proven", TICKS])
    axes.set(xlabel="tick", ylabel="measured cost of a tick", xlim=(0, TICKS), ylim=(0, 1.4 * max(costs)))
    figure.savefig(campaign.FIGURES / "path.png", dpi=110)


if __name__ == "__main__":
    main()
