"""Does a law have the margins that were asked for, and do they carry it through a change of the plant?

Linear rigs with hidden lags, delay and cheap inputs learn under `safety.margins = true`. Then each plant changes.
With --unlike, the devices' strengths differ by ±30% instead. With --optimum, no margins are asked for.
"""

from dataclasses import replace

import numpy as np

from benchmarks import campaign
from kit import fleets, loops, metered, observed, oracle
from kit.parts import Fleet, stage_cost

PARTS = {"lag": 0.5, "delay": 0.4, "resonance": 0.35, "sensor noise": 0.25, "common noise": 0.2}
CHEAP = (-3.0, 0.0)
AGENTS = {1: 0.15, 2: 0.1, 4: 0.25, 8: 0.3, 30: 0.2}
TICKS, AFTER_THE_CHANGE = 3200, 600
ASKED = loops.Margins(6.0, 30.0, 1.0)
SPREAD = 0.3


def tables_of(composed, margins=True, history=0):
    return composed.tables | {"safety": {"margins": margins}, "learning": {"history": history}}


def run(seed, margins=True, history=0):
    composed = fleets.composed(seed, PARTS, CHEAP, AGENTS)
    design, start = composed.design, loops.static(composed.start)
    rig, costs = metered.driven(composed, TICKS, tables_of(composed, margins, history))
    line, plant = observed.final_law(rig.journal), loops.plant_of(design)
    halves = loops.HALVES[design.agents == 1 :]
    found = {half: loops.margins(loops.closed(plant, line, half)) for half in halves}
    of_start = loops.margins(loops.closed(plant, start, "mean"))
    stated = {half: line["margins"][half] for half in halves} if "margins" in line else {}
    cost = loops.cost(design, composed.Q, composed.R, line)
    guesses = [[composed.start] * 2, oracle.gain_of(line)]
    change, peak = _through_a_change(composed, rig, np.random.default_rng([8, seed]))
    return {
        "seed": seed,
        "what": f"{design.agents} × {composed.kind}: {', '.join(composed.parts) or 'plain'}",
        "learned": bool(stated),
        "has margins": bool((np.array(list(found.values())) >= np.minimum(ASKED, of_start) - 1e-9).all()),
        "covered": [
            abs(figures[name] - true) <= figures[f"{name}_error"] + resolution
            for half, figures in stated.items()
            for (name, true), resolution in zip(found[half]._asdict().items(), (0.01, 0.03, 0.0), strict=True)
        ],
        "found": found,
        "stated": stated,
        "of start": of_start,
        "over the optimum": cost / loops.least_static_cost(design, composed.Q, composed.R, guesses),
        "of the start": cost / loops.cost(design, composed.Q, composed.R, start),
        "change": change,
        "peak": peak,
        "latched": rig.loop.mode == "stopped" or costs[-1] >= metered.LOST,
    }


def _through_a_change(composed, rig, rng):
    """One that the start still holds. Returns its name, and the worst 20 ticks over the start's worst."""
    design, start = composed.design, loops.static(composed.start)
    while True:
        name = str(rng.choice(["gain", "delay", *["resonance"] * 2 * bool(design.resonance)]))
        changed = {
            "gain": lambda: replace(design, strengths=np.exp(rng.uniform(*np.log([0.55, 1.8])))),
            "delay": lambda: replace(design, delay=design.delay + 1),
            "resonance": lambda: replace(design, resonance=design.resonance * np.array([rng.choice([0.9, 1.1]), 1])),
        }[name]()
        changed = replace(changed, resonance=design.resonance and tuple(changed.resonance))
        if loops.closed(loops.plant_of(changed, np.mean(changed.strengths)), start, "mean").is_stable():
            break

    def change(fleet):
        fleet.design = changed
        fleet.add_delay(changed.delay - design.delay)

    twin, under_the_start = Fleet(design), []
    for tick in range(TICKS + AFTER_THE_CHANGE):
        if tick == TICKS:
            change(twin)
        u = twin.reading @ composed.start.T
        under_the_start.append(stage_cost(composed.Q, composed.R, twin.truth, u))
        twin.step(u)
    change(rig.plant)
    costs = metered.carried_on(rig, AFTER_THE_CHANGE)
    return name, metered.worst(costs) / metered.worst(under_the_start[TICKS:])


def run_unlike(seed, margins=True):
    """Each law that goes on trial, on each device by itself and on the whole fleet."""
    rng = np.random.default_rng([9, seed])
    while True:
        composed = fleets.composed(int(rng.integers(10**6, 10**9)), PARTS, CHEAP, {4: 0.3, 8: 0.4, 30: 0.3})
        strengths = 1 + SPREAD * rng.permutation(np.linspace(-1, 1, composed.design.agents))
        if _holds_every_device(composed.design, strengths, loops.static(composed.start)):
            break
    composed = replace(composed, design=replace(composed.design, strengths=strengths[:, None]))
    rig, _ = metered.driven(composed, TICKS // 2, tables_of(composed, margins))
    tried = [line for line in rig.journal if line.get("trial") == "begun" and line["applied"]]
    return {
        "seed": seed,
        "tried": len(tried),
        "unstable": sum(not _holds_every_device(composed.design, strengths, line, rig.journal) for line in tried),
    }


def _holds_every_device(design, strengths, line, journal=()):
    """Those that are set aside on the start are no part of the fleet, and each class has its own gain."""
    plants = [loops.plant_of(design, strength) for strength in strengths]
    agents = np.setdiff1d(np.arange(len(plants)), line.get("on_start", []))
    groupings = [each["grouping"] for each in journal[: line.get("policy", 0) + 1] if "grouping" in each]
    labels = np.array(groupings[-1]["labels"] if groupings else [0] * len(plants))[agents]
    classes = line.get("classes") or [{"F": line["F"], "F_means": [np.add(line["F"], line["F_bar"])]}]
    blocks = []
    for agent, label in zip(agents, labels, strict=True):
        (A, B, C), own = plants[agent], np.array(classes[label]["F"])
        if np.abs(np.linalg.eigvals(A + B @ own @ C)).max() >= 1:
            return False
        on_means = [np.array(classes[label]["F_means"][other]) - own * (other == label) for other in labels]
        shares = 1 / np.bincount(labels)[labels]
        each = zip(agents, on_means, shares, strict=True)
        blocks.append([B @ F @ C * share + (A + B @ own @ C) * (other == agent) for other, F, share in each])
    return bool(np.abs(np.linalg.eigvals(np.block(blocks))).max() < 1)


def show(runs):
    def count(name, passes, among=runs):
        missed = [run["seed"] for run in among if not passes(run)]
        return [name, f"{len(among) - len(missed)} of {len(among)}", missed[:20]]

    bars = np.concatenate([np.reshape(run["covered"], (-1, 3)) for run in runs])
    rows = [
        count("learns a law", lambda run: run["learned"]),
        count("the final law has the margins", lambda run: run["has margins"]),
        *(
            [f"the bar on {name} covers the truth", f"{sum(of):.0f} of {len(of)} loops", ""]
            for name, of in zip(ASKED._fields, bars.T, strict=True)
        ),
        count("after a change, the worst 20 ticks cost at most 3 times the start's", lambda run: run["peak"] <= 3),
        count("and at most 10 times", lambda run: run["peak"] <= 10),
        count("does not latch", lambda run: not run["latched"]),
    ]
    campaign.print_table(["a rig", "rigs", "misses"], rows)
    for key in ("over the optimum", "of the start", "peak"):
        median, high, worst = np.quantile([run[key] for run in runs], [0.5, 0.9, 1], method="higher")
        print(f"{key}: median {median:.3g}, nine in ten {high:.3g}, worst {worst:.3g}")


def main():
    given = campaign.options(__doc__, 100, "unlike", "optimum", "history")
    margins = [not given.optimum] * given.runs
    if not given.unlike:
        show(campaign.each(run, given.seeds, margins, ["auto" if given.history else 0] * given.runs))
        return
    runs = campaign.each(run_unlike, given.seeds, margins)
    tried, unstable = (sum(run[key] for run in runs) for key in ("tried", "unstable"))
    print(f"{sum(run['tried'] > 0 for run in runs)} of {len(runs)} fleets try {tried} laws; {unstable} are unstable")
    print("Misses:", [run["seed"] for run in runs if run["unstable"]])


if __name__ == "__main__":
    main()
