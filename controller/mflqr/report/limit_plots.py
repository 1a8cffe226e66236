"""The report's plot of a fleet against its limits."""

import numpy as np
from matplotlib.figure import Figure

from mflqr.report.drawing import BLUE, GREY, RED, new_figure
from mflqr.report.facts import Facts


def limits_figure(facts: Facts) -> Figure:
    """The total with the room about it, and the share of the devices outside their band."""
    limits = facts.setup.limits
    assert limits is not None
    places = [place for place, _ in facts.limits.items]
    outside, total, floor, cap, down, up, shortfall = (
        np.array([fields[key] for _, fields in facts.limits.items], dtype=float)
        for key in ("outside", "total", "floor", "cap", "room_down", "room_up", "shortfall")
    )
    count = max((limits.total is not None) + (limits.band is not None), 1)
    figure, axes = new_figure(0.9 + 1.9 * count, count, 1, sharex=True)
    if limits.total is not None:
        plot = axes[0, 0]
        plot.fill_between(places, total - down, total + up, color=BLUE, alpha=0.12, linewidth=0, label="its room")
        plot.plot(places, total, color=BLUE, linewidth=1, label="the total")
        for bound, label in ((cap, "its limits"), (floor, None)):
            plot.step(places, bound, where="mid", color=RED, linewidth=1.4, alpha=0.7, label=label)
        plot.set_title(f"The total. It missed its limits on {(shortfall > 0).mean():.1%} of the ticks")
        figure.legend(*plot.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    if limits.band is not None:
        plot = axes[-1, 0]
        plot.plot(places, 100 * outside, color=BLUE, linewidth=1)
        plot.axhline(100 * limits.risk, color=GREY, linewidth=0.8, linestyle="--")
        title = f"Devices outside their band: {outside.mean():.2%} of the time, against a risk of {limits.risk:.2%}"
        plot.set(title=title, ylabel="%")
    axes[-1, 0].set_xlabel("recorded ticks")
    return figure
