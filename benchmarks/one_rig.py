"""One rig under a cautious PID: how soon is a better law proven, how good is it, and what do the probes cost?

With --dead-times the rigs are heaters behind 5 to 50 ticks of dead time.
"""

import numpy as np
from scipy.signal import lfilter

from benchmarks import campaign, rigs
from kit import plants, single
from kit.rig import Rig

TICKS, TICKS_WITH_DEAD_TIME = 1600, 3200
DEAD_TIMES = (5, 10, 20, 35, 50)
STRETCH, BUDGET = 200, 0.5
ROUNDING = 1e-9  # a rig that ends on its start is not worse than it


def driven(rig, ticks, **learning):
    """The real loop on this rig, with each tick's probe and the journal's line that drove it."""
    loop, probes, lines = Rig(plants.merged(rig.tables, learning=learning), single.Plant(rig)), [], []
    for _ in range(ticks):
        tick = loop.run(1).last_tick
        lines.append(tick.policy)
        probes.append(0.0 if tick.transition is None or tick.transition.probe is None else tick.transition.probe.item())
    return loop, np.array([*probes[1:], 0.0]), np.array(lines)


def probes_share(rig, loop, probes, lines):
    """The most that they add over a stretch, by their own response under each law, against that law's exact cost."""
    effects, usual = np.zeros((2, len(probes))), np.ones(len(probes))
    numerator, denominator = rig.polynomials
    numerator = np.concatenate([np.zeros(rig.delay), numerator])
    for line in np.unique(lines[probes != 0]):
        over, under = single.law_of(loop.journal[line], rig.start)
        usual[lines == line] = rig.cost((over, under))
        closed = np.polynomial.polynomial.polysub(np.convolve(denominator, under), np.convolve(numerator, over))
        sent = lfilter(_without_the_past_inputs(under, loop.journal[line], rig.start), closed, probes * (lines == line))
        effects += np.array([lfilter(part, [1.0], sent) for part in (numerator, denominator)]) * (lines == line)
    return float(np.convolve([1, rig.R] @ effects**2 / usual, np.ones(STRETCH) / STRETCH, "valid").max())


def _without_the_past_inputs(under, line, start):
    """A law's history holds the input with its probe, so the probe passes through only the filters' denominators."""
    if "H" not in line:
        return under
    on_states = np.reshape(line["H"], (-1, 2)).copy()
    on_states[:2, 0] += on_states[:2, 1] != 0  # the same averages must have a denominator
    on_states[:, 1] = 0.0
    return single.law_of(line | {"H": [on_states.ravel()]}, start)[1]


def run(seed, dead_time=None):
    rig = single.drawn(seed, dead_time)
    ticks = TICKS if dead_time is None else TICKS_WITH_DEAD_TIME
    loop, probes, lines = driven(rig, ticks)
    law = single.law_of(rigs.final_law(loop.journal), rig.start)
    cost = rig.cost(law)
    return {
        "seed": seed,
        "kind": rig.kind if dead_time is None else f"{dead_time} ticks",
        "proven at": next((line["tick"] for line in loop.journal if line["verdict"] == "proven"), np.inf),
        "end": cost / rig.cost(rig.start.law),
        "over the optimum": cost / rig.best_costs[0],
        "over the best": cost / rig.best_costs[1],
        "whole": loop.plant.costs.sum() / single.under(rig, rig.start.law, ticks).costs.sum(),
        "has its margins": bool((np.array(rig.margins(law)) >= 0.95 * rig.wanted).all()),
        "probes": probes_share(rig, loop, probes, lines),
        "story": [(line["tick"], line["verdict"], line["reason"]) for line in loop.journal],
        "notices": loop.notices,
    }


def show(runs):
    rows = []
    for kind in (*dict.fromkeys(run["kind"] for run in runs), "all"):
        of = {key: np.array([run[key] for run in runs if kind in (run["kind"], "all")]) for key in list(runs[0])[2:-2]}
        medians = (f"{np.median(of[key]):.2f}" for key in ("end", "over the best", "over the optimum", "whole"))
        counts = of["proven at"] <= 1000, of["end"] > 1 + ROUNDING, of["whole"] > 1.1, of["probes"] > 1.2 * BUDGET
        rows.append([kind, len(of["end"]), f"{np.median(of['proven at']):.0f}", *medians])
        rows[-1] += [*map(np.sum, counts), f"{np.median(of['probes']):.2f}", of["has its margins"].sum()]
    header = ["", "rigs", "first proven at", "end", "against LQG with margins", "against the optimum", "whole run"]
    header += ["proven by 1,000", "end worse", "whole run over 1.1", "probes over 0.6", "probes", "has its margins"]
    campaign.print_table(header, rows)
    for key in ("end", "whole", "probes"):
        print(f"The worst {key}:", *(f"{each:.2f}" for each in sorted(run[key] for run in runs)[:-4:-1]))


def main():
    given = campaign.options(__doc__, 100, "dead-times")
    dead_times = [DEAD_TIMES[seed % len(DEAD_TIMES)] if given.dead_times else None for seed in given.seeds]
    show(campaign.each(run, given.seeds, dead_times))


if __name__ == "__main__":
    main()
