"""What the campaigns share: running seeds side by side, and where figures go."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def each(function, *arguments):
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        return list(pool.map(function, *arguments))


def options(summary, default, *flags):
    parser = argparse.ArgumentParser(description=summary)
    parser.add_argument("--runs", type=int, default=default)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    for flag in flags:
        parser.add_argument(f"--{flag}", action="store_true")
    given = parser.parse_args()
    given.seeds = range(given.first, given.first + given.runs)
    return given


def runs(summary, default):
    return options(summary, default).runs


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def pyplot():
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    pyplot.rcParams.update(
        {"axes.spines.top": False, "axes.spines.right": False, "figure.constrained_layout.use": True}
    )
    FIGURES.mkdir(exist_ok=True)
    return pyplot
