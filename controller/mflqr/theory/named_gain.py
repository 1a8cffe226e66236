"""A gain as named matrices, the way that the journal and `mflqr solve` give it. docs/reference/law.md explains each."""

from typing import Any

import numpy as np

from mflqr.theory.classes import Classes, blocks_of
from mflqr.theory.model import DEVIATION, MEAN, Array
from mflqr.theory.registers import Registers

PARTS = ("F", "G", "F_r", "F_d", "offset", "H")
LEFT_OUT_IF_ZERO = ("F_r", "offset", "H")


def named_parts(K: Array, registers: Registers, classes: Classes) -> dict[str, Any]:
    """Each part M with its M_bar, as lists. With several classes those are the largest one's, and `classes` has all."""
    blocks = blocks_of(K, registers.m) + 0.0  # adding 0.0 turns −0.0 into 0.0
    parts = {name: blocks[..., columns] for name, columns in registers.columns.items()}
    parts = {name: part for name, part in parts.items() if part.any() or (part.size and name not in LEFT_OUT_IF_ZERO)}
    if "H" in parts:  # without the lags that nothing uses
        used = np.flatnonzero(parts["H"].any(axis=(0, 1, 2, 3)))[-1] // registers.signals + 1
        parts["H"] = parts["H"][..., : used * registers.signals]

    def of_class(group: int) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for name, part in parts.items():
            own = part[DEVIATION, group, :, group]
            on_means = part[MEAN, group]
            fields |= {name: own.tolist(), f"{name}_bar": (on_means.sum(axis=1) - own + 0.0).tolist()}
        return fields

    if classes.labels is None:
        return of_class(0)
    sizes = [len(agents) for agents in classes.members]
    every = []
    for group, name in enumerate(classes.names):
        own = {key: part[DEVIATION, group, :, group].tolist() for key, part in parts.items()}
        on_means = {f"{key}_means": part[MEAN, group].swapaxes(0, 1).tolist() for key, part in parts.items()}
        every.append({"name": name, "agents": sizes[group], **own, **on_means})
    return of_class(int(np.argmax(sizes))) | {"classes": every}


def from_named_parts(fields: dict[str, Any]) -> Array:
    """The way back. The history is as long as it was written; see `Registers.refitted`."""
    every = fields.get("classes", [fields])
    m, n = np.shape(fields["F"])
    count = len(every)
    columns = []
    for name in PARTS:
        width = len(fields[name][0]) if name in fields else {"F_r": n, "offset": 1}.get(name, 0)
        part = np.zeros((2, count, m, count, width))
        for group, each in enumerate(every if name in fields else []):
            part[DEVIATION, group, :, group] = each[name]
            on_means = each[f"{name}_means"] if count > 1 else [np.add(each[name], each[f"{name}_bar"])]
            part[MEAN, group] = np.swapaxes(on_means, 0, 1)
        columns.append(part)
    return np.concatenate(columns, axis=-1).reshape(2, count * m, -1)
