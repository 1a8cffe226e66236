"""What a log's columns are, when no problem says so: which are states and inputs, and how many agents it has."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas

from mflqr.errors import ProblemError
from mflqr.logs.layout import OURS, Keys
from mflqr.logs.names import EVERY_AGENT, SETPOINT_WORDS, label_of, natural
from mflqr.problem.schema import LogTable
from mflqr.tables import units
from mflqr.tables.columns import ROLES, plain, readings_of
from mflqr.tables.table import Floats, Table, Unit

INPUT_WORDS = (  # the surest first
    ("u", "input", "command", "cmd", "control", "op", "mv", "cv", "pwm", "duty", "valve", "throttle", "actuator"),
    ("q", "heater", "heat", "heating", "force", "torque", "thrust", "pump", "fan", "damper", "dimmer", "hvac"),
)
DISTURBANCE_WORDS = ("outdoor", "outdoors", "outside", "ambient", "load", "sun", "solar", "pv", "wind", "disturbance")
MOST_SIGNALS = 30  # of one agent; a log with more needs a problem file that picks some
CLEARLY = 2.0  # times as jumpy as the only other signal, from which one is taken for the input
SAMPLED_ROWS = 5000  # of each column


@dataclass(eq=False)
class Signal:
    name: str
    unit: str = ""
    columns: dict[str, str] = field(default_factory=dict)  # by the agent's label
    samples: dict[str, Floats] = field(default_factory=dict)

    @property
    def words(self) -> set[str]:
        return set(re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name))))


@dataclass(frozen=True)
class Guess:
    labels: list[str]
    states: list[Signal]
    inputs: list[Signal]
    disturbances: list[Signal]
    setpoints: dict[str, Signal]  # by the state's name
    why: str  # the inputs were chosen


def guessed(table: Table, inputs: Sequence[str], options: LogTable) -> Guess:
    """`inputs` are names that the user gave."""
    keys = Keys.of(table, options, set())
    columns, agents = _single_readings(table, keys) if keys.name else _columns(table, keys)
    signals = _grouped(columns, agents is None)
    labels = agents or sorted({label for each in signals for label in each.columns} - {EVERY_AGENT}, key=natural)
    if not 2 <= len(signals) <= MOST_SIGNALS:
        found = f"has {len(signals)} signals with numbers"
        raise ProblemError(f"{found}, and a first problem takes 2 to {MOST_SIGNALS}; write one with `mflqr init`")

    named = [
        each for each in signals if {plain(each.name), *map(plain, each.columns.values())} & set(map(plain, inputs))
    ]
    if inputs and not named:
        raise ProblemError(f"has no signal {inputs[0]}; it has {', '.join(each.name for each in signals)}")
    targets = [
        each
        for each in signals
        if each not in named and any(f" {w} " in f" {plain(each.name)} " for w in SETPOINT_WORDS)
    ]
    if any(plain(each.name) == "current temperature" for each in signals):  # a thermostat's, beside its setpoint
        targets += [each for each in signals if plain(each.name) == "temperature" and each not in named]
    measured = [each for each in signals if each not in named + targets and each.words & set(DISTURBANCE_WORDS)]
    rest = [each for each in signals if each not in targets + measured]
    chosen, why = (named, "you named them") if named else _inputs(rest, targets)
    states = [each for each in rest if each not in chosen and any(np.ptp(part) for part in each.samples.values())]
    if not states:
        raise ProblemError(f"has no state that moves, beside the input {chosen[0].name}")
    targets = [each for each in targets if each not in chosen]
    return Guess(_driven(labels, chosen, agents is None), states, chosen, measured, _paired(targets, states), why)


def _columns(table: Table, keys: Keys) -> tuple[list[Signal], list[str] | None]:
    """Each column of numbers; and in long form the agents' labels."""
    heading = table.heading
    found = list[Signal]()
    labels = set[str]()
    first = None
    for chunk, _ in table.chunks():
        first = chunk if first is None else first
        if keys.agent is None:
            break
        labels |= {label_of(str(cell)) for cell in chunk[keys.agent].dropna().unique()}
    if first is None:
        raise ProblemError("has no rows below its header")
    if keys.agent is not None:
        first = first[first[keys.agent] == first[keys.agent].iloc[0]]
    for column, cell in enumerate(heading.names):
        is_key = column in keys.columns or plain(cell) in (*ROLES["time"], "", "index", "unnamed 0")
        if not (is_key or cell.startswith(OURS)):
            found += _if_numbers(table, cell, heading.units[column], first[column][:SAMPLED_ROWS])
    return found, sorted(labels, key=natural) if keys.agent is not None else None


def _single_readings(table: Table, keys: Keys) -> tuple[list[Signal], None]:
    names = keys.series_names(table)
    rows = dict[str, pandas.DataFrame]()
    for chunk, _ in table.chunks():
        codes, series = keys.series_of(chunk)
        for code, own in chunk.groupby(codes):
            rows.setdefault(names[series[code]], own[:SAMPLED_ROWS])
    stated = {name: "" if keys.units is None else str(own[keys.units].fillna("").iloc[0]) for name, own in rows.items()}
    return [
        each for name, own in rows.items() for each in _if_numbers(table, name, stated[name], own[keys.value])
    ], None


def _if_numbers(table: Table, cell: str, stated: str, cells: pandas.Series) -> list[Signal]:
    name, in_name = readings_of(cell)[-1]
    unit = Unit()
    if len(in_name) == 1 and in_name.isalpha() and not cell.endswith((")", "]")):  # the a in speed_a is no ampere
        name = cell
        in_name = ""
    try:
        values = table.values(cells, cell, unit.of_column(in_name or stated))
    except ProblemError as error:
        if "is not a number" not in str(error):
            raise
        return []
    values = values[np.isfinite(values)]
    return [Signal(name, units.tidy(unit.name), {EVERY_AGENT: cell}, {EVERY_AGENT: values})] * (len(values) > 0)


def _grouped(columns: list[Signal], may_have_labels: bool) -> list[Signal]:
    """Columns are one signal of several agents if they differ in one word, and two such groups have the same words."""
    groups: dict[str, dict[str, Signal]] = {}
    for column in columns if may_have_labels else ():
        parts = re.findall(r"\d+|[^\W\d_]+", column.name)
        for at, part in enumerate(parts):
            words = [word for word in parts[:at] + parts[at + 1 :] if word.lower() not in ("agent", "device", "unit")]
            groups.setdefault(" ".join(words), {})[label_of(part)] = column
    sets = [frozenset(group) for name, group in groups.items() if name and len(group) > 1]
    best = max(
        sets,
        key=lambda each: (sets.count(each) > 1, all(map(str.isdigit, each)), len(each) * sets.count(each)),
        default=None,
    )
    if best is None or sets.count(best) < 2:
        return columns
    signals = []
    taken = set[int]()
    for name, group in groups.items():
        if frozenset(group) == best and not taken & set(map(id, group.values())):
            cells, samples = (
                {label: getattr(each, key)[EVERY_AGENT] for label, each in group.items()}
                for key in ("columns", "samples")
            )
            signals.append(Signal(name, next(iter(group.values())).unit, cells, samples))
            taken |= set(map(id, group.values()))
    return signals + [column for column in columns if id(column) not in taken]


def _inputs(signals: list[Signal], targets: list[Signal]) -> tuple[list[Signal], str]:
    for words in INPUT_WORDS:
        if (
            0
            < len(found := [each for each in signals if each.words & set(words) and each.unit not in ("°C", "°F")])
            < len(signals)
        ):
            return found, "of their names"
    if bare := [each for each in targets if plain(each.name) in SETPOINT_WORDS and len(signals) != 2]:
        return bare[:1], "no other column has the name of an input"
    if not signals:
        raise ProblemError("has no column that could be an input; name one with --input")

    def jumpiness(signal: Signal) -> float:
        """An input jumps, where a state must move through the values in between."""
        steps = max(signal.samples.values(), key=np.ptp)
        return float(np.quantile(np.abs(np.diff(steps, prepend=steps[0])), 0.995) / (steps.std() + 1e-300))

    # Sunshine jumps too, and so does a cell's voltage with its current. So jumps decide only between a lone pair.
    moving = sorted(filter(jumpiness, signals), key=jumpiness, reverse=True)
    if len(moving) != 2 or jumpiness(moving[0]) < CLEARLY * jumpiness(moving[1]):
        names = ", ".join(each.name for each in signals)
        raise ProblemError(f"does not show which of its signals is the input; name it with --input, among {names}")
    return moving[:1], "its values jump, and the state's do not; if that is wrong, give --input NAME"


def _driven(labels: list[str], inputs: list[Signal], is_wide: bool) -> list[str]:
    """An agent whose input is never used is no part of the fleet."""
    for is_used in (np.ptp, np.any) if is_wide else ():
        if used := [label for label in labels if any(is_used(each.samples.get(label, [0])) for each in inputs)]:
            return used
    return labels or [EVERY_AGENT]


def _paired(targets: list[Signal], states: list[Signal]) -> dict[str, Signal]:
    words = {word for each in SETPOINT_WORDS for word in each.split()}
    pairs: dict[str, Signal] = {}
    for target in targets:
        owners = [state for state in states if target.words - words == state.words] or states[: len(states) == 1]
        pairs |= {owner.name: target for owner in owners[:1]}
    return pairs
