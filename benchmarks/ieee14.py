"""ANDES's IEEE 14-bus case: learn over the wire with no model, then measure on fresh disturbances. Needs the extra."""

import tempfile
from pathlib import Path

import numpy as np

import mflqr
from benchmarks import campaign, oracle, plants
from benchmarks.microgrid import FRESH, trial
from mflqr.examples import example
from mflqr_sim.trial import cost_of
from tests.processes import Processes, journal

TABLES = plants.read(example("andes"))
TRIAL_TICKS = 800


def learned():
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        link, learning = f"ipc://{folder}/link", TABLES["learning"]
        ticks = 10 * learning["windows_per_episode"] * learning["episodes"] + 1
        controller = processes.run(TABLES, "--link", link, "--ticks", ticks)
        processes.simulator("problem.toml", "--link", link, "--exit-on-stop").wait()
        controller.finish()
        print(controller.output)
        return [line for line in journal(Path(folder, "run")) if line["applied"]]


def measure(seed, K):
    return trial(TABLES, FRESH + seed, K, TRIAL_TICKS)


def main():
    seeds, lines, setup = range(campaign.runs(__doc__, 3)), learned(), mflqr.define(**TABLES).setup
    figure, axes = campaign.pyplot().subplots(figsize=(7.5, 2.6))
    rows = []
    for line, colour in ((lines[0], "#9aa4ae"), (lines[-1], "#1f6fb2")):
        K = oracle.gain_of(line)
        trials = campaign.each(measure, seeds, [K] * len(seeds))
        rms = np.sqrt(np.mean([x[..., 0] ** 2 for x, _ in trials]))
        costs = ", ".join(f"{cost_of(setup, *each):.3f}" for each in trials)
        rows.append([line["verdict"], ", ".join(f"{entry:.3g}" for entry in K[1, 0]), costs, f"{1e3 * rms:.1f}"])
        axes.plot(np.arange(TRIAL_TICKS) / 8, 60 + trials[0][0][:, 0, 0], color=colour, label=line["verdict"])
    campaign.print_table(["gain", "F̂", "cost on each fresh disturbance", "frequency RMS (mHz)"], rows)
    axes.set(xlabel="seconds", ylabel="frequency (Hz)")
    axes.legend(frameon=False)
    figure.savefig(campaign.FIGURES / "ieee14.png", dpi=110)


if __name__ == "__main__":
    main()
