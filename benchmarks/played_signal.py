"""Is the test signal that `learn` recommends enough? It is played once, beside the PID of each single rig."""

import numpy as np
from scipy.signal import lfilter

import mflqr
from benchmarks import campaign
from kit import plants, single

FIRST_LOG = 600  # ticks under the PID alone


def logged(rig, added):
    plant, law, readings = single.Plant(rig), rig.start.law, []
    state = np.zeros(max(map(len, law)) - 1)
    for extra in added:
        readings.append(plant.reading)
        u, state = lfilter(*law, readings[-1:], zi=state)
        plant.step(u + extra)
    return {"time": np.arange(len(added), dtype=float), "x1": readings, "u1": plant.inputs}


def run(seed):
    """The signal's length; the true cost of the PID that its log gives, as a share of the start's; and any refusal."""
    rig = single.drawn(seed)
    problem = mflqr.define(**plants.merged(rig.tables, learning={"structure": "pid"}))
    signal = mflqr.learn(problem, logged(rig, np.zeros(FIRST_LOG)), input_shift=0).test_signal.iloc[:, 1].to_numpy()
    proposal = mflqr.learn(problem, logged(rig, signal), input_shift=0)
    if not proposal.certified:
        return len(signal), np.nan, proposal.reason
    return len(signal), rig.cost(single.law_of(proposal.line, rig.start)) / rig.cost(rig.start.law), ""


def main():
    seeds = campaign.options(__doc__, 20).seeds
    ticks, costs, refusals = zip(*campaign.each(run, seeds), strict=True)
    print(f"{np.isfinite(costs).sum()} of {len(seeds)} logs give a PID, from a median of {np.median(ticks):,.0f} ticks")
    print(f"Its true cost: median {np.nanmedian(costs):.2f} of the start's, and worst {np.nanmax(costs):.2f}")
    print(*(f"Seed {seed}: {refusal}" for seed, refusal in zip(seeds, refusals, strict=True) if refusal), sep="\n")


if __name__ == "__main__":
    main()
