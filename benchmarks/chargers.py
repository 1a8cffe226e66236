"""EV2Gym's public chargers on a power target: mflqr beside the package's round robin.

It needs: pip install ev2gym==2.0.0 multicopula numba pyyaml 'setuptools<81'.

A charger's state is the charge that its car lacks, and 0 without a car. mflqr cannot be told that an empty charger
takes nothing, and has only its report to go by.
"""

from contextlib import chdir
from pathlib import Path

import ev2gym
import numpy as np
from ev2gym.baselines.heuristics import RoundRobin
from ev2gym.models.ev2gym_env import EV2Gym

import mflqr
from benchmarks import campaign


def days(site, seeds):
    for seed in seeds:
        site.reset(seed=seed)
        yield site


def squared_error(day, decide):
    for _ in range(day.simulation_length):
        day.step(decide(day))
    return float(((day.power_setpoints - day.current_power_usage) ** 2).sum())


def by_mflqr(site, seeds):
    """One controller serves all the days."""
    chargers = site.charging_stations
    power = chargers[0].get_max_power()
    controller = mflqr.Controller(
        mflqr.define(
            fleet={"agents": len(chargers), "states": ["lack"], "inputs": ["power"]},
            cost={"Q": 1, "R": 0.01},
            start={"F": power},
            learning={"history": 0},
            safety={"input_min": 0, "input_max": power},
            limits={"total": {"power": 1}},
        )
    )

    def decide(day):
        cars = [each.evs_connected[0] for each in day.charging_stations]
        lack = [0.0 if car is None else 1 - car.get_soc() for car in cars]
        applied = [each.current_power_output for each in day.charging_stations] if day.current_step else None
        return controller.step(lack, u=applied)[:, 0] / power

    errors = []
    for day in days(site, seeds):
        controller.reset()
        controller.plan(total_min=day.power_setpoints, total_max=day.power_setpoints)
        errors.append(squared_error(day, decide))
    return errors


def main():
    seeds = campaign.options(__doc__, 10).seeds
    with chdir(Path(ev2gym.__file__).parent.parent):  # its configuration names files from there
        site = EV2Gym(config_file="ev2gym/example_config_files/PublicPST.yaml", seed=seeds[0])
    theirs = [squared_error(day, RoundRobin(day).get_action) for day in days(site, seeds)]
    print(f"The squared error of a day, in kW²: mflqr {np.mean(by_mflqr(site, seeds)):,.0f}", end="")
    print(f"; round robin {np.mean(theirs):,.0f}")


if __name__ == "__main__":
    main()
