"""Is it ever much worse than the gain that it was given? Rigs with real parts, on default settings.

They ask for margins and have `learning.history = "auto"`, as the files of `mflqr init` do. With --plain they have
neither. In every third rig the clock is real, and the learner answers up to 100 ticks late.
"""

import numpy as np

from benchmarks import campaign
from kit import fleets, lqg, oracle, plants
from kit.parts import Fleet, stage_cost
from kit.rig import Rig

TICKS, END, PEAK = 3200, 800, 20  # of a run; those at its end; and those of its worst moment
LATE = (3, 10, 30, 100)  # ticks
LOST = 1e30  # a cost at which a run is given up


def driven(composed, ticks=TICKS, tables=None, late=0):
    """The real loop on this rig, and the true cost of each tick."""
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


def final_law(journal):
    """The line of the last gain that was not on trial."""
    decided = [line for line in journal if line["applied"] or line["verdict"] == "proven"]
    return [line for line in decided if line.get("trial") != "begun"][-1]


def first_trial(journal):
    """The line of the first gain that was tried, and the ticks to its verdict. None if it got none."""
    lines = [line for line in journal if "trial" in line]
    return (lines[0], lines[1]["tick"] - lines[0]["tick"]) if len(lines) > 1 else None


def run(seed, plain=False):
    """Costs are shares of the start's, on the same disturbance."""
    composed = fleets.composed(seed)
    tables = composed.tables
    if not plain:
        tables = plants.merged(tables, learning={"history": "auto"}, safety={"margins": True})
    late = 0 if seed % 3 else int(np.random.default_rng([12, seed]).choice(LATE))
    if late:
        tables = plants.merged(tables, link={"clock": "realtime", "period": fleets.PERIOD})
    rig, costs = driven(composed, tables=tables, late=late)
    alike = not fleets.UNLIKE_PARTS & set(composed.parts)
    best = fleets.best_static_gain(composed) if alike else composed.start
    last = final_law(rig.journal)
    true, read = composed.costs([[composed.start] * 2, [best] * 2], TICKS)
    start, linear = true[:, 0], not lqg.NOT_LINEAR & set(composed.parts)
    learned = (
        oracle.costs_under(last, Fleet(composed.design), composed.Q, composed.R, TICKS, composed.limit) if alike else 0
    )
    first_saving = None
    if alike and (first := first_trial(rig.journal)):
        tried = oracle.costs_under(first[0], Fleet(composed.design), composed.Q, composed.R, TICKS, composed.limit)
        first_saving = 1 - tried.sum() / read[:, 0].sum()
    lowest = lqg.costs(composed.design, composed.Q, composed.R, TICKS)[-END:].sum() if linear else None
    return {
        "seed": seed,
        "what": f"{composed.design.agents} × {composed.kind}: {', '.join(composed.parts) or 'plain'}",
        "end": costs[-END:].sum() / start[-END:].sum(),
        "whole": costs.sum() / start.sum(),
        "dearest": (costs.cumsum()[199:] / start.cumsum()[199:]).max(),
        "peak": worst(costs) / worst(start),
        "possible": true[-END:, 1].sum() / start[-END:].sum(),
        "latched": rig.loop.mode == "stopped",
        "alarms": len(rig.alarms),
        "alike": alike,
        "named": any(line.get("on_start") or line.get("classes") for line in rig.journal),
        "saving": last.get("measured_saving"),
        "bar": last.get("measured_saving_error"),
        "true saving": 1 - np.sum(learned) / read[:, 0].sum(),
        "first trial, where it saves over half": first[1] if (first_saving or 0) > 0.5 else None,
        "story": [(line["tick"], line["verdict"], line["reason"]) for line in rig.journal],
        "over the best": lowest and costs[-END:].sum() / lowest,
    }


def worth_learning(run):
    return run["alike"] and run["possible"] <= 0.7


def is_linear(run):
    return run["over the best"] is not None


def is_covered(run):
    return abs(run["saving"] - run["true saving"]) <= run["bar"]


# What is counted, among which runs, and what a run must do to count.
FIGURES = {
    "ends at most 5% worse than its start": (lambda run: True, lambda run: run["end"] <= 1.05),
    "does not latch": (lambda run: True, lambda run: not run["latched"]),
    "the whole run costs at most twice the start": (lambda run: True, lambda run: run["whole"] <= 2),
    "so does the run up to any tick from 200 on": (lambda run: True, lambda run: run["dearest"] <= 2),
    "the worst 20 ticks cost at most 10 times the start's worst": (lambda run: True, lambda run: run["peak"] <= 10),
    "gets half of a possible saving of 30% or more": (
        worth_learning,
        lambda run: 1 - run["end"] >= (1 - run["possible"]) / 2,
    ),
    "of those rigs, reports a measured saving": (worth_learning, lambda run: run["bar"] is not None),
    "the measured saving's bar covers the truth": (lambda run: run["alike"] and run["bar"] is not None, is_covered),
    "like agents: raises no alarm": (lambda run: run["alike"], lambda run: not run["alarms"]),
    "like agents: never sets one aside": (lambda run: run["alike"], lambda run: not run["named"]),
    "linear: ends within 15% of the best law": (is_linear, lambda run: run["over the best"] <= 1.15),
    "linear: ends within 50% of the best law": (is_linear, lambda run: run["over the best"] <= 1.5),
}


def show(runs):
    rows, misses = [], []
    for name, (among, passes) in FIGURES.items():
        group = [run for run in runs if among(run)]
        missed = [run["seed"] for run in group if not passes(run)]
        share = f"{1 - len(missed) / len(group):.1%}" if group else "-"
        rows.append([name, f"{len(group) - len(missed)} of {len(group)}", share])
        misses.append(f"Misses, {name}: {missed[:30]}")
    campaign.print_table(["a rig", "rigs", "share"], rows)
    for key in ("end", "whole", "peak", "over the best", "first trial, where it saves over half"):
        values = [run[key] for run in runs if run[key] is not None]
        print(f"{key}: median {np.median(values):.2f}, worst {max(values):.3g}, of {len(values)} rigs")
    print(*misses, sep="\n")


def main():
    given = campaign.options(__doc__, 300, "plain")
    show(campaign.each(run, given.seeds, [given.plain] * given.runs))


if __name__ == "__main__":
    main()
