"""ANDES's IEEE 14-bus case: learn over the wire with no model, then measure on fresh disturbances. Needs the extra."""

import tempfile
from pathlib import Path

import numpy as np

import mflqr
from benchmarks import campaign
from benchmarks.microgrid import FRESH, trial
from kit import oracle, plants
from kit.processes import Processes, journal
from mflqr.examples import example
from mflqr_sim.trial import cost_of

TABLES = plants.merged(plants.read(example("andes")), learning={"history": 0})
TRIALS, TRIAL_TICKS = 2, 800


def learned(seed):
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        link, learning = f"ipc://{folder}/link", TABLES["learning"]
        ticks = 10 * learning["windows_per_episode"] * learning["episodes"] + 1
        controller = processes.run(
            plants.merged(TABLES, sim={"seed": seed}, learning={"seed": seed}), "--link", link, "--ticks", ticks
        )
        processes.simulator("problem.toml", "--link", link, "--exit-on-stop").wait()
        controller.finish()
        return [line for line in journal(Path(folder, "run")) if line["applied"]]


def measure(seed, K):
    return trial(TABLES, FRESH + seed, K, TRIAL_TICKS)


def main():
    runs, setup = campaign.each(learned, range(campaign.runs(__doc__, 4))), mflqr.define(**TABLES).setup
    gains = {"start": runs[0][0]} | {f"seed {seed}, {run[-1]['verdict']}": run[-1] for seed, run in enumerate(runs)}
    figure, axes = campaign.pyplot().subplots(figsize=(7.5, 2.6))
    rows = []
    colours = iter(("#9aa4ae", "#1f6fb2"))
    for name, line in gains.items():
        K = oracle.gain_of(line)
        trials = campaign.each(measure, range(TRIALS), [K] * TRIALS)
        rms = np.sqrt(np.mean([x[..., 0] ** 2 for x, _ in trials]))
        costs = ", ".join(f"{cost_of(setup, *each):.3f}" for each in trials)
        rows.append([name, ", ".join(f"{entry:.3g}" for entry in K[1, 0]), costs, f"{1e3 * rms:.1f}"])
        if colour := next(colours, None):
            axes.plot(np.arange(TRIAL_TICKS) / 8, 60 + trials[0][0][:, 0, 0], color=colour, label=name)
    campaign.print_table(["gain", "F̂", "cost on each fresh disturbance", "frequency RMS (mHz)"], rows)
    axes.set(xlabel="seconds", ylabel="frequency (Hz)")
    axes.legend(frameon=False)
    figure.savefig(campaign.FIGURES / "ieee14.png", dpi=110)


if __name__ == "__main__":
    main()
