"""Ten standard process loops: the PID that mflqr learns, beside a relay autotuner's and SIMC's on the true model.

All meet a load at the input and a noisy sensor. Costs are exact, and are shares of that under a cautious PI.
"""

from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np

from benchmarks import campaign
from kit import observed, plants, single
from kit.rig import Rig

TICKS = 1600
# The lags, with infinity for an integrator; the dead time; and the time constant of an inverse response. All in ticks.
LOOPS = {
    "a lag": ((20,), 2, 0),
    "two lags": ((50, 10), 0, 0),
    "three equal lags": ((10, 10, 10), 0, 0),
    "four equal lags": ((5, 5, 5, 5), 0, 0),
    "four lags that halve": ((20, 10, 5, 2.5), 0, 0),
    "mostly dead time": ((10,), 20, 0),
    "a slow lag and dead time": ((100, 10), 10, 0),
    "an inverse response": ((10, 10, 10), 0, 5),
    "an integrator and a lag": ((np.inf, 10), 1, 0),
    "an integrator and dead time": ((np.inf,), 5, 0),
}
CYCLES = 4  # of the relay, of which the first is not used


def by_simc(lags, delay, inverse, has_derivative=True, slower=1.0):
    """With Skogestad's half rule: half of the largest lag that is left out, and all the rest, are dead time."""
    kept, (split, *rest) = list(lags[: 1 + has_derivative]), (*lags[1 + has_derivative :], 0.0)
    kept[-1] += split / 2
    first, second = (*kept, 0.0)[:2]
    slope = 1.0 if first == np.inf else 1 / first
    return single.simc(
        slope, max(first, second), min(first, second), delay + inverse + 0.5 + split / 2 + sum(rest), slower
    )


def rig_of(name, seed):
    lags, delay, inverse = LOOPS[name]
    denominator = reduce(np.polymul, ([1, 0] if lag == np.inf else [lag, 1] for lag in lags))
    start = by_simc(*LOOPS[name], has_derivative=False, slower=4.0)
    rig = single.Single(name, (-inverse, 1) if inverse else (1,), tuple(denominator), delay, 0.98, start, seed=seed)
    output, command = np.sqrt(rig.variances(single.response_of(start.law)))
    return replace(rig, noise=0.02 * output, R=0.01 * (output / command) ** 2)


def by_a_relay(rig):
    """Åström and Hägglund's (1984) test, with Ziegler and Nichols's PID. Returns it and the ticks that it took.

    The relay is three times the load's RMS, and its hysteresis three times the sensor's noise.
    """
    plant, size, u, rises = single.Plant(rig), 3.0, 3.0, []
    while len(rises) <= CYCLES:
        if u * plant.reading > size * 3 * rig.noise:
            u = -u
            rises += [len(plant.outputs)] * (u > 0)
        plant.step(u)
    swing = np.mean([np.ptp(plant.outputs[first:last]) / 2 for first, last in pairwise(rises[1:])])
    ultimate_gain, period = 4 * size / (np.pi * swing), np.diff(rises[1:]).mean()
    return single.Pid(0.6 * ultimate_gain, period / 2, period / 8, period / 80), len(plant.outputs)


def learned(rig):
    """The last PID that was not on trial, and the tick at which the first was proven."""
    tables = plants.merged(rig.tables, learning={"history": "auto", "structure": "pid"}, safety={"margins": True})
    journal = Rig(tables, single.Plant(rig)).run(TICKS).journal
    (loop,) = observed.final_law(journal)["pid"]
    pid = single.Pid(loop["Kp"], loop["Ti"], loop["Td"], loop["Tf"])
    return pid, next((line["tick"] for line in journal if line["verdict"] == "proven"), "none")


def row(name, seed):
    rig = rig_of(name, seed)

    def cell(pid):
        if not rig.holds(pid.law):
            return "unstable"
        return "{:.2f}; {:.0f} dB, {:.0f}°".format(rig.cost(pid.law) / rig.cost(rig.start.law), *rig.margins(pid.law))

    (ours, our_ticks), (relay, relay_ticks) = learned(rig), by_a_relay(rig)
    return [name, cell(ours), our_ticks, cell(relay), relay_ticks, cell(by_simc(*LOOPS[name]))]


def main():
    first = campaign.options(__doc__, 1).first
    rows = campaign.each(row, LOOPS, range(first, first + len(LOOPS)))
    campaign.print_table(["loop", "mflqr", "ticks", "a relay", "ticks", "SIMC on the true model"], rows)


if __name__ == "__main__":
    main()
