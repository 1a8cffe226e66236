"""A recording as a log in long form, which `reading` takes back."""

import csv
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

from mflqr.logs.names import signal_names
from mflqr.settings.setup import Setup
from mflqr.tables.columns import ROLES, plain

FORMULA = ("=", "+", "-", "@", "\t", "\r")


def write_log(
    file: TextIO, setup: Setup, series: Iterable[Iterable[dict[str, Any]]], with_setpoints: bool = False
) -> int:
    """Each series is the /agents messages of one start of the controller. Returns the number of ticks."""
    signals = signal_names(setup)[: None if with_setpoints else -setup.known.n]
    taken = set(map(plain, signals))
    keys = [next((word for word in ROLES[role] if word not in taken), role) for role in ("run", "tick", "agent")]
    names = [*keys, *signals, *(f"mflqr's {name}" for name in setup.inputs.names)]
    writer = csv.writer(file, lineterminator="\n")
    nothing = [None] * setup.known.m
    # A spreadsheet would take such a name for a formula.
    writer.writerow("'" + name if name.lstrip().startswith(FORMULA) else name for name in names)
    count = 0
    for run, tick, applied in _with_next(series):
        for agent, x in enumerate(tick["x"]):
            u, answer = (rows[agent] if rows else nothing for rows in (applied, tick["u"]))
            d = tick["d"][agent] if "d" in tick else [None] * setup.registers.disturbances
            r = tick["r"][agent] if "r" in tick else [None] * len(x)
            writer.writerow([run, tick["tick"], agent, *x, *u, *d, *r * with_setpoints, *answer])
        count += 1
    return count


def _with_next(series: Iterable[Iterable[dict[str, Any]]]) -> Iterator[tuple[int, dict[str, Any], Any]]:
    """Each tick with its run, and the inputs that the next tick reports. A run ends when the ticks start again."""
    run = 0
    for ticks in series:
        run = run + 1
        last = None
        for tick in ticks:
            if last is not None:
                yield run, last, tick["applied"] if tick["follows"] and tick["tick"] == last["tick"] + 1 else None
                run += tick["tick"] <= last["tick"]
            last = tick
        if last is not None:
            yield run, last, None
