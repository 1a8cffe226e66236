"""`mflqr init --from LOG`: a first problem file, with the names, sizes and period that a log shows."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mflqr.errors import ProblemError
from mflqr.logs.guessing import Guess, Signal, guessed
from mflqr.logs.names import EVERY_AGENT
from mflqr.logs.reading import Log, read_logs
from mflqr.problem.problem import build_problem, naming
from mflqr.problem.schema import FORMAT, LogTable, validated
from mflqr.tables.table import Hints, on_disk, opened

TEMPLATE = """\
# A first problem for {log}. All that is in it was guessed from that log, so read it through.

version = {version}

[fleet]
agents = {agents}
states = {states}
state_units = {state_units}
state_setpoints = {state_setpoints}  # {about}
inputs = {inputs}  # chosen because {why}
input_units = {input_units}
input_setpoints = {input_setpoints}
{disturbances}
[cost]  # each signal costs 1 at its usual distance from the setpoint. A smaller R gives a livelier gain.
Q = {Q}
R = {R}

# [start]  # a gain that is known to work, as F, or as Kp and Ti. A live run needs it; F = 0 is no feedback.
# F = {zeros}

[link]
{period}

[safety]
# The least and the most in the log. Put the actuators' real limits here.
{limits}
{options}
[log.columns]  # where each signal is in the log, with a name for each agent if they have their own
{columns}
"""


def first_problem(path: Path, inputs: Sequence[str], period: float | None, options: dict[str, Any]) -> tuple[str, str]:
    """The file's text, and a sentence on what was found. `options` are keys of [log]."""
    with on_disk(path) as copy:
        with naming(path), opened(copy, Hints()) as table:
            guess = guessed(table, inputs, validated(LogTable, options, "log"))
            has_step = bool(table.heading.step)
        tables = _tables(guess, options)
        try:
            log = _read(copy, tables, period)
        except ProblemError as error:
            if "give link.period" not in str(error) or has_step:
                raise
            raise ProblemError(
                f"{path} has no column of times or ticks; give the seconds between rows with --period"
            ) from None
    found = ", ".join(
        f"the {kind}{'s' * (len(signals) > 1)} {' and '.join(_name(each, guess) for each in signals)}"
        for kind, signals in (("state", guess.states), ("input", guess.inputs), ("disturbance", guess.disturbances))
        if signals
    )
    sentence = f"{len(guess.labels)} agent{'s' * (len(guess.labels) > 1)}, with {found}"
    if log.assumes_seconds and not period:
        sentence += f".\nIts times have no unit, so a tick is taken to be {log.period:g} s. If not, give --time-unit"
    return _text(path, guess, tables, log, period or log.period), sentence


def _read(path: Path, tables: dict[str, Any], period: float | None) -> Log:
    problem = build_problem(tables | {"link": {"period": period}})
    return read_logs([path], problem.fleet_setup, problem.tables.log)


def _name(signal: Signal, guess: Guess) -> str:
    """A lone agent's signals keep the names of their columns."""
    label = guess.labels[0]
    return (
        f"{signal.name}{label}"
        if len(guess.labels) == 1 and signal.columns.get(label) == f"{signal.name}{label}"
        else signal.name
    )


def _tables(guess: Guess, options: dict[str, Any]) -> dict[str, Any]:
    def columns_of(signal: Signal) -> list[str]:
        return (
            [signal.columns[label] for label in guess.labels]
            if EVERY_AGENT not in signal.columns
            else [signal.columns[EVERY_AGENT]]
        )

    fleet: dict[str, Any] = {"agents": len(guess.labels)}
    for kind, signals in (("state", guess.states), ("input", guess.inputs), ("disturbance", guess.disturbances)):
        fleet |= {
            f"{kind}s": [_name(each, guess) for each in signals],
            f"{kind}_units": [each.unit for each in signals],
        }
    columns = {_name(each, guess): columns_of(each) for each in (*guess.states, *guess.inputs, *guess.disturbances)}
    columns |= {
        f"{_name(each, guess)} setpoint": columns_of(guess.setpoints[each.name])
        for each in guess.states
        if each.name in guess.setpoints
    }
    cost = {"Q": np.eye(len(guess.states)), "R": np.eye(len(guess.inputs))}
    return {"fleet": fleet, "cost": cost, "log": options | {"columns": columns}}


def _text(path: Path, guess: Guess, tables: dict[str, Any], log: Log, period: float | None) -> str:
    n = len(guess.states)
    m = len(guess.inputs)
    fleet = tables["fleet"]
    values = np.concatenate([spell.values for spell in log.spells]).reshape(-1, log.spells[0].values.shape[-1])
    given = [column[np.isfinite(column)] for column in values.T]
    centres, spreads = np.array([(np.median(column), column.std()) for column in given[: n + m]]).T
    spreads = np.where(spreads > 1e-9 * np.abs(centres), spreads, np.where(centres != 0, np.abs(centres) / 2, 1.0))
    about = "the medians in the log"
    for state, wanted in enumerate(given[n + m + len(guess.disturbances) :][:n]):
        if len(wanted) and abs(np.median(wanted) - centres[state]) < spreads[state]:
            centres[state] = np.median(wanted)
            about = "as in the log"
    digits = np.ceil(-np.log10(spreads)).astype(int) + 1
    centres = np.array(
        [round(centre, places) for centre, places in zip(centres.tolist(), digits.tolist(), strict=True)]
    )
    weights = [f"{1 / spread**2:.2g}" for spread in spreads]

    low, high = np.array([(column.min(), column.max()) for column in given[n : n + m]]).T
    low, high = np.where(low < high, low, -np.inf), np.where(low < high, high, np.inf)
    # The median of an input with two levels is one of them, which leaves no room on that side.
    averages = np.array([float(f"{column.mean():.10g}") for column in given[n : n + m]])
    inside = [round(mean, places + 1) for mean, places in zip(averages.tolist(), digits[n:].tolist(), strict=True)]
    averages = np.where((low < inside) & (inside < high), inside, averages)
    centres[n:] = np.where((low < centres[n:]) & (centres[n:] < high), centres[n:], averages)
    limits = f"input_min = {_numbers(low)}\ninput_max = {_numbers(high)}"
    options = [f"{key} = {_toml(value)}\n" for key, value in tables["log"].items() if key != "columns"]
    return TEMPLATE.format(
        **{key: _toml(value) for key, value in fleet.items() if key != "disturbances"},
        log="a log" if str(path) == "-" else _toml(path.name),
        version=FORMAT,
        state_setpoints=_numbers(centres[:n]),
        input_setpoints=_numbers(centres[n:]),
        about=about,
        why=guess.why,
        disturbances="".join(
            f"{key} = {_toml(fleet[key])}\n" for key in ("disturbances", "disturbance_units") if guess.disturbances
        ),
        Q=f'"diag([{" ".join(weights[:n])}])"',
        R=f'"diag([{" ".join(weights[n:])}])"',
        zeros=[[0] * n] * m,
        period=f"period = {_round(period):g}  # seconds"
        if period
        else "# period = 1  # seconds; the log only counts ticks",
        limits=limits,
        options="".join(["\n[log]\n", *options]) if options else "",
        columns="\n".join(
            f"{_toml(name)} = {_toml(each if len(each) > 1 else each[0])}"
            for name, each in tables["log"]["columns"].items()
        ),
    )


def _round(period: float) -> float:
    """With the fewest digits that are within 2% of it."""
    return next(rounded for digits in (1, 2, 3) if abs((rounded := float(f"{period:.{digits}g}")) / period - 1) < 0.02)


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _numbers(values: np.ndarray) -> str:
    return f"[{', '.join(f'{value:z.10g}' for value in values)}]"
