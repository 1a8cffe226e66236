"""Does the gate ever pass a gain that is unstable on the true plant? Hard runs, with the gate on and off."""

from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np

import mflqr
from benchmarks import campaign
from kit import oracle, plants
from kit.rig import Rig
from kit.sabotage import gate_off
from mflqr.errors import RunError


def hard_problem(seed):
    """A random plant with a thin margin, a small fleet, starved episodes and awkward noise."""
    rng = np.random.default_rng([1, seed])
    agents = int(rng.choice([2, 3, 4, 6, 10, 30]))
    n, m, channels = (int(rng.integers(1, high)) for high in (5, 4, 3))
    tables = plants.random_plant(rng, n, m, agents, channels, noise=rng.uniform(0.1, 0.6))
    tables["cost"]["R"] = tables["cost"]["R"] * 10 ** rng.uniform(-1, 2)
    model = mflqr.define(**tables).model

    # Scale the whole plant until the optimum's own margin, 1 − radius, is between 0.003 and 0.5.
    wanted, low, high, best = 1 - 10 ** rng.uniform(-2.5, -0.3), 0.0, 8.0, None
    for _ in range(14):
        scale = (low + high) / 2
        try:
            result = mflqr.solve(mflqr.define(**plants.amplified(tables, scale)))
        except mflqr.AssumptionError:
            result = None
        if result is None or result.radius > wanted:
            high = scale
        else:
            low, best = scale, np.array([result.F, result.F_hat])
    tables, model = plants.amplified(tables, low), replace(model, drift=low * model.drift, noise=low * model.noise)

    # Start off the optimum: as far as stays stable or, one time in five, somewhat beyond.
    direction, distance, edge = rng.standard_normal(best.shape), 2.0, 1.2 if rng.random() < 0.2 else 0.999
    while oracle.radius(model, best + distance * direction) > edge:
        distance *= 0.7
    start = best + distance * direction
    noise = 10 ** rng.uniform(-2, 0)
    return tables | {
        "start": {"F": start[0], "F_bar": start[1] - start[0]},
        "learning": {
            "method": "paper" if rng.random() < 0.1 else "pooled",
            "window": int(rng.choice([1, 2, 4])),
            "windows_per_episode": int(rng.choice([4, 4, 8, 16])),
            "episodes": 10,
            "history": 0,
            "probe": 10 ** rng.uniform(-1.5, 0.3),
            "seed": seed,
        },
        "sim": {
            "seed": seed,
            "noise": noise,
            "common_noise": noise * rng.choice([0, 0.3, 1, 3]),
            "distribution": str(rng.choice(plants.DISTRIBUTIONS)),
        },
    }


def run(tables, gated):
    """The true radius of each gain that was applied."""
    with nullcontext() if gated else gate_off(), suppress(RunError):  # the plant may overflow
        rig = Rig(tables)
        rig.learn(most=800)
    return rig.applied_radii


def both_runs(seed):
    tables = hard_problem(seed)
    return run(tables, True), run(tables, False)


def main():
    seeds = campaign.options(__doc__, 2000).seeds
    results = campaign.each(both_runs, seeds)
    figure, axes = campaign.pyplot().subplots(figsize=(7.5, 3.2))
    rows = []
    for name, runs in zip(("gate on", "gate off"), zip(*results, strict=True), strict=True):
        radii = np.concatenate(runs)
        unstable = [seed for seed, run in zip(seeds, runs, strict=True) if max(run, default=0) >= 1]
        rows.append(
            [name, len(runs), sum(map(bool, runs)), len(radii), (radii >= 1).sum(), len(unstable), f"{radii.max():.4f}"]
        )
        axes.hist(
            np.minimum(radii, 1.49), np.linspace(0.3, 1.5, 61), histtype="step", log=True, linewidth=1.5, label=name
        )
        if name == "gate on" and unstable:
            print("Seeds with an unstable gain:", unstable)
    header = [
        "",
        "runs",
        "runs that applied a gain",
        "gains applied",
        "unstable gains",
        "runs with one",
        "largest radius",
    ]
    campaign.print_table(header, rows)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xlabel="true mean-square radius of each applied gain (the last bin holds all beyond)", ylabel="gains")
    axes.legend(frameon=False)
    figure.savefig(campaign.FIGURES / "gate.png", dpi=110)


if __name__ == "__main__":
    main()
