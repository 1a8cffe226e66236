"""Which of the watch's tests and signs are needed? Each is left out in turn, on the changes of `benchmarks.alarms`."""

from copy import deepcopy
from unittest import mock

import numpy as np

from benchmarks import alarms, campaign
from mflqr.advisers.watch import watch
from mflqr.advisers.watch.increments import FINDINGS
from mflqr.advisers.watch.steps import finished


def without_test(place):
    add_up = watch._ClassWatch._add_up

    def blind(self, gains, growth):
        return add_up(self, [-1.0 if at == place else gain for at, gain in enumerate(gains)], growth)

    return mock.patch.object(watch._ClassWatch, "_add_up", blind)


def without_sign(owner, name):
    return mock.patch.object(owner, name, return_value=False)


def variants():
    return {
        "nothing": without_test(None),
        **{finding: without_test(place) for place, finding in enumerate(FINDINGS)},
        "the sign in time": without_sign(watch.ResidualGrowth, "add"),
        "the sign by size": without_sign(watch, "is_beyond_any_disturbance"),
    }


def caught(seed):
    """For each variant, whether it raises an alarm before the state has grown tenfold. None acts on the run."""
    if (changing := alarms.changing_rig(seed)) is None:
        return None
    rig, tick, _ = changing
    usual = np.mean([np.mean(rig.run(1).devices.x ** 2) for _ in range(tick)][-50:])
    monitor = rig.loop.advisers.monitor
    monitor.work()
    if not monitor.watching:
        return None
    watches = {name: deepcopy(monitor._watch) for name in variants()}
    monitor.follow(None)
    monitor.follow = lambda certificate: None
    found = dict.fromkeys(watches, False)
    while np.mean(rig.devices.x**2) < 100 * usual and rig.devices.tick < tick + 150 and not all(found.values()):
        transition = rig.run(1).last_tick.transition
        for name, patch in variants().items():
            if transition is not None and not found[name]:
                watches[name].add(transition)
                with patch:
                    found[name] = finished(watches[name].test()) is not None
    return found


def main():
    seeds = campaign.options(__doc__, 50).seeds
    runs = {seed: run for seed, run in zip(seeds, campaign.each(caught, seeds), strict=True) if run}
    rows = [
        [
            name,
            sum(run[name] for run in runs.values()),
            [seed for seed, run in runs.items() if run["nothing"] > run[name]],
        ]
        for name in variants()
    ]
    campaign.print_table(["left out", f"caught, of {len(runs)}", "seeds that need it"], rows)


if __name__ == "__main__":
    main()
