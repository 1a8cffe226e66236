"""The table [fleet]: the signals, their ratings, the classes and the law's registers."""

from dataclasses import replace
from typing import Literal

import numpy as np

from mflqr.errors import ProblemError
from mflqr.identify.transition import SAMPLED_AGENTS
from mflqr.problem.matrices import MatrixReader
from mflqr.problem.schema import FleetTable, ProblemTables
from mflqr.settings.setup import Signals
from mflqr.theory.classes import Classes
from mflqr.theory.model import DEVIATION, MEAN, Array, Known
from mflqr.theory.registers import Registers

MOST_SEARCHED = 8  # signals of an agent, up to which a dead time is looked for
MOST_REMEMBERED = 100_000  # signals of a whole fleet. A history makes the tick of a large one three times as long
MOST_CLASSES = 16  # the model of each has terms for the means of all
TURNS = {
    **dict.fromkeys(("", "rad", "radian", "radians"), 2 * np.pi),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), 360.0),
    **dict.fromkeys(("turn", "turns", "rev"), 1.0),
}


def read_signals(read: MatrixReader, fleet: FleetTable, n: int, m: int) -> tuple[Signals, Signals, Signals]:
    """The states, the inputs and the measured disturbances."""
    kinds = {"state": n, "input": m, "disturbance": len(fleet.disturbances)}
    states, inputs, disturbances = (_signals(read, fleet, kind, count) for kind, count in kinds.items())
    names = [name.casefold() for name in (*states.names, *inputs.names, *disturbances.names)]
    if len(set(names)) < len(names):
        raise ProblemError("the names in fleet.states, fleet.inputs and fleet.disturbances must all differ")
    states = replace(states, turns=_turns(fleet, states))
    if fleet.ratings is None:
        if fleet.rated is not None:
            raise ProblemError("fleet.rated names the signals that scale with fleet.ratings, which is missing")
        return states, inputs, disturbances

    ratings = read.each("fleet.ratings", fleet.ratings, _agents(fleet, "ratings"))
    if (ratings <= 0).any():
        raise ProblemError("fleet.ratings must all be positive")
    every = (*states.names, *inputs.names, *disturbances.names)
    rated = chosen("rated", list(inputs.names) if fleet.rated is None else fleet.rated, every, "signals")
    if shared := set(rated) & set(chosen("shared", fleet.shared, states.names)):
        raise ProblemError(f"fleet.rated names {every[shared.pop()]}, which is shared, and so the same for all agents")
    if angles := set(rated) & set(chosen("angles", list(fleet.angles), states.names)):
        raise ProblemError(f"fleet.rated names {every[angles.pop()]}, which is an angle, and so has no rating")
    sizes = np.split(np.where(np.isin(np.arange(len(every)), rated), ratings[:, None], 1.0), [n, n + m], axis=1)
    states, inputs, disturbances = (
        replace(each, ratings=size if (size != 1).any() else None)
        for each, size in zip((states, inputs, disturbances), sizes, strict=True)
    )
    return states, inputs, disturbances


def read_classes(fleet: FleetTable) -> Classes:
    if fleet.classes is None:
        return Classes()
    if len(fleet.classes) != _agents(fleet, "classes"):
        raise ProblemError(
            f"fleet.classes has {len(fleet.classes)} labels, and needs one for each of the {fleet.agents} agents"
        )
    if not all(label.strip() and label.isprintable() for label in set(fleet.classes)):
        raise ProblemError("fleet.classes holds a label that is empty or cannot be printed")
    if (count := len(set(fleet.classes))) > MOST_CLASSES:
        raise ProblemError(
            f"fleet.classes has {count} classes, and the most is {MOST_CLASSES}; "
            "devices that differ only in size can be one class with fleet.ratings"
        )
    return Classes.declared(fleet.classes)


def read_history(tables: ProblemTables, known: Known) -> int | Literal["auto"]:
    """Left out, it is "auto", except for the paper's method and for a fleet whose past is too large to keep."""
    learning = tables.learning
    if learning.structure == "pid":
        return 0
    if "history" in learning.model_fields_set:
        return learning.history
    signals = known.n + known.m + len(tables.fleet.disturbances)
    is_huge = max(known.agents or 1, known.m) * signals > MOST_REMEMBERED
    return 0 if learning.method == "paper" or is_huge else learning.history


def read_registers(tables: ProblemTables, known: Known, states: Signals, held_by_the_start: list[int]) -> Registers:
    """Without `fleet.hold`, the held states are those on which a PI start acts."""
    fleet = tables.fleet
    learning = tables.learning
    history = read_history(tables, known)
    held = chosen("hold", fleet.hold, states.names)
    shared = chosen("shared", fleet.shared, states.names)
    if not held and len(held_by_the_start) > known.m:
        raise ProblemError("start.Kp acts on more states than there are inputs; name those to integrate in fleet.hold")
    key = "fleet.hold names" if held else "start.Ti integrates"
    held = held or held_by_the_start
    if len(held) > known.m:
        raise ProblemError(f"fleet.hold names {len(held)} states, and each needs an input of its own")
    for state in held:
        if not known.weights[MEAN, state, state] or not (known.weights[DEVIATION, state, state] or state in shared):
            raise ProblemError(f"{key} {states.names[state]}, which needs a weight in cost.Q")
    if learning.method == "paper" and (held or fleet.delay):
        raise ProblemError('fleet.hold and fleet.delay need learning.method = "pooled"')
    if learning.method == "paper" and (history or fleet.disturbances or len(set(fleet.classes or ())) > 1):
        raise ProblemError('classes, disturbances and a history need learning.method = "pooled"')
    if learning.method == "paper" and (learning.structure or (tables.start and tables.start.Td is not None)):
        raise ProblemError('start.Td and learning.structure need learning.method = "pooled"')
    registers = Registers(known.n, known.m, fleet.delay, tuple(held), fleet.hold_ticks, len(fleet.disturbances))
    is_small = (fleet.agents or 1) <= SAMPLED_AGENTS and registers.signals <= MOST_SEARCHED
    registers = replace(registers, finds_dead_time=is_small and learning.method != "paper")
    return registers.with_history(history)


def chosen(key: str, given: list[str], names: tuple[str, ...], kind: str = "states") -> list[int]:
    folded = [name.casefold() for name in names]
    for name in given:
        if name.casefold() not in folded:
            raise ProblemError(f"fleet.{key} names {name!r}, and the {kind} are {', '.join(names)}")
    return sorted({folded.index(name.casefold()) for name in given})


def _turns(fleet: FleetTable, states: Signals) -> Array | None:
    turns = np.zeros(len(states.names))
    for name, given in fleet.angles.items():
        (state,) = chosen("angles", [name], states.names)
        unit = states.units[state]
        if given is None and unit.strip().lower() not in TURNS:
            raise ProblemError(
                f"fleet.angles names {name}, whose unit {unit} is not rad, deg or turn; "
                f"give a whole turn of it, as in angles = {{ {name} = 4096 }}"
            )
        turns[state] = given or TURNS[unit.strip().lower()]
    return turns if turns.any() else None


def _agents(fleet: FleetTable, key: str) -> int:
    if fleet.agents is None:
        raise ProblemError(f"fleet.agents is missing, and fleet.{key} needs it")
    return fleet.agents


def _signals(read: MatrixReader, fleet: FleetTable, kind: str, count: int) -> Signals:
    letter = "x" if kind == "state" else "u"
    names = getattr(fleet, f"{kind}s") or [f"{letter}{i + 1}" for i in range(count)]
    units = getattr(fleet, f"{kind}_units") or [""] * count
    for key, words in ((f"{kind}s", names), (f"{kind}_units", units)):
        if len(words) != count:
            source = "fleet.disturbances" if kind == "disturbance" else "the cost"
            raise ProblemError(f"fleet.{key} has {len(words)} entries, but {source} has {count} {kind}s")
    if not all(name.strip() and name.isprintable() for name in names):
        raise ProblemError(f"fleet.{kind}s holds a name that is empty or cannot be printed")
    key = f"{kind}_setpoints"
    setpoints = np.zeros(count) if kind == "disturbance" else read.each(f"fleet.{key}", getattr(fleet, key), count)
    return Signals(tuple(names), tuple(units), setpoints)
