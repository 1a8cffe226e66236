"""What the campaigns share: running seeds side by side, turning the gate off, and where figures go."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from threadpoolctl import threadpool_limits

from mflqr.design import step
from mflqr.safety import gate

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


@contextmanager
def gate_off():
    """Every optimum is applied as it comes. The product has no such setting."""

    def apply(plausible, candidate, to_beat):
        stable = plausible.posterior.loop(candidate).is_stable()  # or there is nothing to watch it by
        return gate.Ruling(gate.Verdict.CERTIFIED if stable else gate.Verdict.UNSTABLE, "gate off", candidate)

    with (
        mock.patch.object(gate, "rule", apply),
        mock.patch.object(step, "designed", lambda _, best, *failed: step.Design(best, best)),
    ):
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
