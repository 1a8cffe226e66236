"""Trials: their power under the microgrid's slow common load, and the stated saving under setpoints that move."""

from dataclasses import replace

import numpy as np

from benchmarks import campaign, microgrid, setpoints
from kit import loops, observed, plants
from kit.rig import Rig
from mflqr.loop.memory import Memory

SAVINGS = (0.15, -0.15)  # of the gains that are tried on the microgrid


def first_candidate():
    rig = Rig(microgrid.TABLES)
    while not rig.on_trial:
        rig.run(1)
    return rig.loop.state


def with_this_saving(state, saving):
    """The candidate, moved along the line through the start until it saves so much on the true plant."""
    start, gain = state.gains[0].K, state.on_trial
    way = (gain.K - start) * np.sign(saving)
    shares = np.geomspace(0.01, 0.6 if saving > 0 else 0.15, 7)
    before, *costs = microgrid.fresh_costs(microgrid.TABLES, [start, *(start + share * way for share in shares)], 6000)
    share = np.interp(abs(saving), np.abs(1 - np.array(costs) / before), shares)
    figures = gain.figures | {"saving": abs(saving)}  # the model takes a dearer one for cheaper
    return state.with_gain(replace(gain, K=start + share * way, figures=figures))


def tried(state, seed):
    """Whether it is proven, and after how many ticks."""
    tables = plants.merged(microgrid.TABLES, sim={"seed": seed}, learning={"episodes": 0})
    rig = Rig(tables, memory=Memory(state))
    while rig.on_trial:
        rig.run(10)
    return rig.journal[-1]["verdict"] == "proven", rig.journal[-1]["tick"]


def under_moving_setpoints(seed):
    """The last stated saving with its bar, and the exact one; or None if no saving was stated."""
    composed, steps = setpoints.rig_and_steps(seed, setpoints.PERIODS[seed % len(setpoints.PERIODS)])
    tables = plants.merged(composed.tables, safety={"margins": True})
    line = observed.final_law(setpoints.learned(tables, composed.design, steps, 1600).journal)
    rig = composed.design, composed.Q, composed.R, steps
    true = 1 - setpoints.cost(*rig, line) / setpoints.cost(*rig, loops.static(composed.start))
    return (
        steps.every,
        line["verdict"] == "proven",
        line.get("measured_saving"),
        line.get("measured_saving_error"),
        true,
    )


def main():
    given = campaign.options(__doc__, 60)
    rows, state = [], first_candidate()
    for saving, moved in zip(SAVINGS, campaign.each(with_this_saving, [state] * 2, SAVINGS), strict=True):
        proven, ticks = np.transpose(campaign.each(tried, [moved] * given.runs, given.seeds))
        rows.append([f"{saving:.0%}", f"{proven.sum()} of {given.runs}", f"{np.median(ticks):.0f}"])
    campaign.print_table(["true saving on the microgrid", "proven", "median ticks"], rows)

    runs, rows = campaign.each(under_moving_setpoints, given.seeds), []
    for every in setpoints.PERIODS:
        proven = [run[2:] for run in runs if run[0] == every and run[1]]
        stated = np.array([run for run in proven if run[0] is not None]).reshape(-1, 3)
        covered = np.abs(stated[:, 0] - stated[:, 2]) <= stated[:, 1]
        rows.append([every, len(proven), len(stated), covered.sum(), f"{np.median(stated[:, 1]):.2f}"])
        print(f"Misses at {every}:", stated[~covered].round(3).tolist())
    campaign.print_table(["ticks between steps", "proven", "states a saving", "its bar covers", "median bar"], rows)


if __name__ == "__main__":
    main()
