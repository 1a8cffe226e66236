"""A figure of the scoreboard, made from the runs of one family. A run is a dict, in which None does not count."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

STRETCH, BUDGET = 200, 0.5  # ticks over which the probes' cost is taken, and the default share that they may add


@dataclass(frozen=True)
class Family:
    title: str
    run: Callable  # from a seed
    runs: int  # on the whole scoreboard
    cut: int  # and on its cut
    figures: dict  # by name, each a function of the runs


def values(runs, key):
    """A run may give a list, as it does for the laws that it tried."""
    return np.array([value for run in runs if run.get(key) is not None for value in np.ravel(run[key])], dtype=float)


def number(value):
    return "never" if np.isinf(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def quantiles(key, *shares):
    def figure(runs):
        found = values(runs, key)
        return "; ".join(number(np.quantile(found, share, method="higher")) for share in shares) if len(found) else "-"

    return figure


def count(key, passes=bool):
    def figure(runs):
        found = values(runs, key)
        return f"{sum(map(passes, found))} of {len(found)}"

    return figure


def over(key, limit):
    return count(key, lambda value: value > limit)


def dearest_stretch(shares):
    """From the share of the usual cost that probes added on each tick: the most over a stretch, against the budget."""
    return float(np.convolve(shares, np.ones(STRETCH) / STRETCH, "valid").max() / BUDGET)


PROBES = {
    "probes over their budget, in the dearest 200 ticks: median; worst": quantiles("probes", 0.5, 1),
    "runs in which that passes 1.2": over("probes", 1.2),
    "runs in which it passes 2": over("probes", 2),
}
