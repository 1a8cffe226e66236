"""The law as a linear system, with its registers for states and without its limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mflqr.errors import ProblemError
from mflqr.export.law import WholeLaw
from mflqr.theory.classes import blocks_of
from mflqr.theory.model import DEVIATION, MEAN
from mflqr.theory.registers import Kind, Slot

HALVES = {"deviation": DEVIATION, "mean": MEAN}


def python_control() -> Any:
    try:
        import control
    except ImportError:
        raise ProblemError("a system needs python-control: pip install control") from None
    return control


def labels(signals: Sequence[str], classes: Sequence[str]) -> list[str]:
    owners = [f"{name}: " for name in classes] if len(classes) > 1 else [""]
    return [(owner + signal).replace(".", "_") for owner in owners for signal in signals]


def as_system(law: WholeLaw, part: str) -> Any:
    control = python_control()
    if part not in HALVES:
        raise ProblemError(f'the part of a law is "mean" or "deviation", and not {part!r}')
    setup = law.setup
    registers = law.setup.registers
    count = law.classes.count
    given = [
        *registers.parts["F"],
        *registers.parts["F_r"],
        *registers.parts["F_d"],
        *registers.parts["offset"] * ("offset" in law.line),
    ]
    kept = [*registers.parts["G"], *registers.parts["H"]]
    commands = [Slot(Kind.SAMPLE, j) for j in range(registers.n, registers.n + registers.m)]

    # Each slot of each class is a row over [registers; inputs].
    unit = iter(np.eye(count * (len(kept) + len(given))))
    rows = {(group, slot): next(unit) for slots in (kept, given) for group in range(count) for slot in slots}
    nothing = 0 * next(iter(rows.values()))
    errors = {
        (group, x): rows[group, x] - rows[group, x._replace(kind=Kind.SETPOINT)]
        for group in range(count)
        for x in registers.parts["F"]
    }
    filters = {
        (group, f): rows[group, f] - rows[group, f._replace(kind=Kind.SETPOINT)]
        for group in range(count)
        for f in registers.slots[registers.filters]
    }
    read = [
        (errors | filters).get((group, slot), rows.get((group, slot), nothing))
        for group in range(count)
        for slot in registers.slots
    ]
    u = blocks_of(law.K, registers.m)[HALVES[part]].reshape(count * registers.m, -1) @ np.array(read)
    rows |= dict(zip([(group, slot) for group in range(count) for slot in commands], u, strict=True))

    def following(group: int, slot: Slot) -> Any:
        if slot.kind is Kind.SAMPLE:
            return rows[group, slot._replace(age=slot.age - 1)]
        if slot.kind is Kind.INTEGRATOR:
            return rows[group, slot] + errors[group, Slot(Kind.SAMPLE, slot.signal)] / registers.hold_ticks
        pole, rate = registers.recursion(slot)
        return pole * rows[group, slot] + rate * rows[group, registers.tap(slot.signal, 0)]

    step = np.reshape([following(group, slot) for group in range(count) for slot in kept], (-1, len(nothing)))
    states = count * len(kept)
    names = [
        *setup.states.names,
        *(f"{name} setpoint" for name in setup.states.names),
        *setup.disturbances.names,
        "one",
    ]

    matrices = step[:, :states], step[:, states:], u[:, :states], u[:, states:]
    return control.ss(
        *matrices,
        setup.timing.period or True,
        inputs=labels(names[: len(given)], law.classes.names),
        outputs=labels(setup.inputs.names, law.classes.names),
    )
