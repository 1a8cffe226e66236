"""CityLearn's 17 real homes: how far do their batteries cut the daily peak of the total?

It needs the package's data alone: pip install --no-deps citylearn==2.1.2. The loads and the sun are theirs. The
batteries are ours, with the size, the power and the efficiency that their schema gives. No day after 120 is read.
"""

import json
from importlib.metadata import distribution

import numpy as np
import pandas

import mflqr
from benchmarks import campaign

DAYS, JUDGED_FROM, DAY = 120, 45, 24
DATA = "citylearn/data/citylearn_challenge_2022_phase_all"


def homes():
    """Each home's load less its solar power, in kW, with a row for each hour; the hour of each row; and a battery."""
    folder = distribution("citylearn").locate_file(DATA)
    buildings, loads = json.loads((folder / "schema.json").read_text())["buildings"].values(), []
    for each in buildings:
        table = pandas.read_csv(folder / each["energy_simulation"], nrows=DAYS * DAY)
        solar = table["Solar Generation [W/kW]"] * each["pv"]["attributes"]["nominal_power"] / 1000
        loads.append(table["Equipment Electric Power [kWh]"] - solar)
    return np.transpose(loads), table["Hour"].to_numpy(), each["electrical_storage"]["attributes"]


def peak(loads, battery, decide):
    """The mean daily peak. An input is decided on the loads of the hour before."""
    charge, applied, totals = np.full(loads.shape[1], 0.5), None, [loads[0].sum()]
    size, one_way = battery["capacity"], np.sqrt(battery["efficiency"])
    for hour in range(1, len(loads)):
        power = np.clip(decide(hour, charge, applied), -battery["nominal_power"], battery["nominal_power"])
        applied = np.clip(power, -charge * size * one_way, (1 - charge) * size / one_way)
        charge = charge + applied * np.where(applied > 0, one_way, 1 / one_way) / size
        totals.append((loads[hour] + applied).sum())
    return np.reshape(totals, (DAYS, DAY))[JUDGED_FROM - 1 :].max(axis=1).mean()


def by_mflqr(loads, battery, seed):
    power = battery["nominal_power"]
    fleet = {"agents": loads.shape[1], "states": ["charge"], "inputs": ["power"], "disturbances": ["load"]}
    controller = mflqr.Controller(
        mflqr.define(
            fleet=fleet | {"state_setpoints": 0.5, "stores": ["charge"], "cycle": DAY},
            cost={"Q": 0.1, "R": 0.01, "total": 1},
            start={"F": -1},
            learning={"seed": seed, "history": 0},
            safety={"input_min": -power, "input_max": power},
            limits={"state_min": 0.02, "state_max": 0.98, "total": {"power": 1, "load": 1}},
        )
    )

    def decide(hour, charge, applied):
        return controller.step(charge, u=applied, d=loads[hour - 1])[:, 0]

    return peak(loads, battery, decide)


def by_their_rule(loads, hours, battery):
    """BasicBatteryRBC, which charges by 11% of the capacity from 6 to 14 o'clock, and otherwise gives 6.7%."""

    def decide(hour, charge, applied):
        return np.full(len(charge), battery["capacity"] * (0.11 if 6 <= hours[hour - 1] <= 14 else -0.067))

    return peak(loads, battery, decide)


def main():
    seeds, (loads, hours, battery) = campaign.options(__doc__, 3).seeds, homes()
    without = peak(loads, battery, lambda hour, charge, applied: 0 * charge)
    ours = np.array([by_mflqr(loads, battery, seed) for seed in seeds]) / without
    print(f"The daily peak, as a share of that with no battery: mflqr {ours.min():.3f} to {ours.max():.3f}", end="")
    print(f"; CityLearn's rule {by_their_rule(loads, hours, battery) / without:.3f}")


if __name__ == "__main__":
    main()
