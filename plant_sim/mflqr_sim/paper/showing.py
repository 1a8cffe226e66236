"""The paper's Table 1 and the six panels of its figure, from our own runs."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from rich.console import Console

from mflqr.commands.terminal import side_by_side
from mflqr.report.drawing import BLUE, GREY, RED
from mflqr.theory.model import DEVIATION, MEAN, Array
from mflqr_sim.paper.experiment import Findings

REPORTED, REPORTED_EPISODE = 0.1013, 5  # the paper's ‖F̂ − F̂*‖₂ for Algorithm 3


def show_table(console: Console, found: Findings) -> None:
    start = found.model_based[0]
    console.print("Table 1. The paper's row F̄* is F̂* = F* + F̄*", style="bold")
    console.print(side_by_side({"F⁰": start[DEVIATION], "F*": found.optimum[DEVIATION]}))
    console.print(side_by_side({"F̄⁰": start[MEAN] - start[DEVIATION], "F̂*": found.optimum[MEAN]}))
    episodes = sorted({min(REPORTED_EPISODE, len(found.default) - 1), len(found.default) - 1})
    console.print("\n‖F̂ − F̂*‖₂ after episode   " + "".join(f"{each:>10}" for each in episodes), style="bold")
    for name, errors in _errors(found).items():
        console.print(f"  {name:<24}" + "".join(f"{errors[each]:>10.1e}" for each in episodes))
    console.print(f"  The paper reports {REPORTED:.1e} for Algorithm 3, after episode {REPORTED_EPISODE}.")
    console.print("  Algorithm 3 aims at the optimum for infinitely many agents, and the default at that for these 30.")
    if found.stalls:
        console.print(f"  In {found.stalls} episodes the data gave Algorithm 3 no step, and its gain stayed.")


def draw_figure(found: Findings, path: Path) -> None:
    figure = Figure((12, 9.5), layout="constrained")
    plots = figure.subplots(4, 3, height_ratios=(1.5, 0.8, 0.8, 1.1))
    for plot in plots.flat:
        plot.xaxis.set_major_locator(MaxNLocator(integer=True))
        plot.spines[["top", "right"]].set_visible(False)

    distances = np.linalg.norm(_with_a_bar(found.model_based - found.optimum), 2, axis=(-2, -1))
    plots[0, 0].semilogy(np.maximum(distances, 1e-17), "o-", label=["‖F − F*‖₂", "‖F̄ − F̄*‖₂"])
    plots[0, 0].set(title="(a) Algorithm 2", xlabel="iteration")
    plots[0, 0].legend(frameon=False)
    for half, (plot, name) in enumerate(
        zip(plots[0, 1:], ("(b) The entries of F", "(c) The entries of F̄"), strict=True)
    ):
        for course, style in ((found.as_printed, "-"), (found.default, ":")):
            plot.set_prop_cycle(None)
            plot.plot(_with_a_bar(course)[:, half].reshape(len(course), -1), style, linewidth=1.2)
        plot.set(title=name, xlabel="episode")
        plot.legend(plot.lines[:: len(plot.lines) // 2], ["Algorithm 3", "the default method"], frameon=False)

    for state, letter in enumerate("def"):
        for row, (states, colour) in enumerate(zip(found.states, (GREY, BLUE), strict=True), 1):
            plots[row, state].plot(states[..., state], color=colour, linewidth=0.6)
        plots[1, state].set_title(f"({letter}) State {state + 1} of each agent, under the start")
        plots[2, state].set(title="and under the gain of Algorithm 3", xlabel="tick")

    for plot in plots[3]:
        plot.remove()
    whole = figure.add_subplot(plots[3, 0].get_gridspec()[3, :])
    for (name, errors), colour in zip(_errors(found).items(), (BLUE, RED), strict=True):
        whole.semilogy(errors, "o-", color=colour, markersize=3, label=name)
    whole.plot(REPORTED_EPISODE, REPORTED, "k*", markersize=10, label="as the paper reports it")
    whole.set(title="The two methods, on as many ticks", xlabel="episode", ylabel="‖F̂ − F̂*‖₂")
    whole.legend(frameon=False, ncols=3)
    figure.savefig(path, dpi=100)


def _errors(found: Findings) -> dict[str, Array]:
    courses = {
        "Algorithm 3, as printed": found.as_printed - found.optimum,
        "the default method": found.default - found.optimum_of_the_fleet,
    }
    return {name: np.linalg.norm(course[:, MEAN], 2, axis=(-2, -1)) for name, course in courses.items()}


def _with_a_bar(gains: Array) -> Array:
    """From (F, F̂) to (F, F̄)."""
    return np.stack([gains[:, DEVIATION], gains[:, MEAN] - gains[:, DEVIATION]], axis=1)
