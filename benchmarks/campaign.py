"""What the campaigns share: running seeds side by side, turning the gate off, and where figures go."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from threadpoolctl import threadpool_limits

from mflqr.safety import gate

FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def each(function, *arguments):
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        return list(pool.map(function, *arguments))


def options(summary, default, *flags):
    parser = argparse.ArgumentParser(description=summary)
    parser.add_argument("--runs", type=int, default=default)
    for flag in flags:
        parser.add_argument(f"--{flag}", action="store_true")
    return parser.parse_args()


def runs(summary, default):
    return options(summary, default).runs


@contextmanager
def gate_off():
    """Every candidate is applied as it comes. The product has no such setting."""

    def apply(posterior, current, candidate, risk, reach):
        stable = posterior.loop(candidate).is_stable()  # or there is nothing to watch it by
        return gate.Ruling(gate.Verdict.CERTIFIED if stable else gate.Verdict.UNSTABLE, "gate off", candidate, 1.0)

    with mock.patch.object(gate, "rule", apply):
        yield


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
