"""The learner's data: a bounded record of ticks, with a few agents of each class and the mean of every class.

A live run, shadow mode and a log all give the same record. When it is full, the ticks on which the inputs moved least
go first, since they say least about the plant.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mflqr.identify.transition import Transition
from mflqr.theory.model import Array, Mask, Numbers
from mflqr.theory.registers import Registers

KEPT_AGENTS, LEAST_KEPT = 32, 4  # of the fleet; and of each class, however many classes or signals there are
MOST_VALUES, MOST_TICKS = 400_000, 8000
LEAST_TICKS = 1000  # that there is room for. A plant with many signals has fewer agents kept instead
SPELL = 200  # ticks that are dropped together
NOBODY = -1
BY_TICK = ("stamps", "rows", "valid", "agents", "labels", "means", "counts", "probed")


@dataclass(frozen=True, eq=False)
class Record:
    """T ticks of k agents, in the plant's units. u is the input that acted."""

    n: int
    stamps: NDArray[np.int64]  # (T, 2): a serial number, and the plant's tick
    rows: Array  # (T, k, [x u d r x⁺])
    valid: Mask  # (T, k): x, u and x⁺ were all measured
    agents: NDArray[np.int32]  # (T, k): their numbers
    labels: NDArray[np.uint8]  # (T, k): their classes
    means: Array  # (T, classes, [x u d r]), over all agents. NaN for a class that did not exist yet
    counts: NDArray[np.int64]  # (T,): how many agents those are
    probed: Mask  # (T,)
    changed: int = 0  # the serial number from which the plant is suspected to be another; 0 for none

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def ticks(self) -> int:
        """All that it has been given."""
        return int(self.stamps[-1, 0]) + 1

    @cached_property
    def signals(self) -> Array:
        """[x u d r]."""
        return self.rows[..., : -self.n]

    @cached_property
    def x_next(self) -> Array:
        return self.rows[..., -self.n :]

    def at(self, ticks: Mask | slice) -> "Record":
        return replace(self, **{name: getattr(self, name)[ticks] for name in BY_TICK})

    def scaled(self, sizes: Array) -> "Record":
        """In units of these sizes of [x u d]."""
        sizes = np.concatenate([sizes, sizes[: self.n], sizes[: self.n]])
        return replace(self, rows=self.rows / sizes, means=self.means / sizes[: -self.n])

    def moved(self, change: Array) -> "Record":
        """Measured from setpoints of [x u] that are higher by so much. The agents' own setpoints keep their offset."""
        shift = np.zeros(self.rows.shape[-1])
        shift[: len(change)], shift[-self.n :] = change, change[: self.n]
        return replace(self, rows=self.rows - shift, means=self.means - shift[: -self.n])

    def suspected(self) -> "Record":
        """The plant may be another from now on."""
        return replace(self, changed=self.ticks)

    def without(self, agents: Numbers) -> "Record":
        """These agents are unlike the rest. They have been in the means, so those are of another plant."""
        return replace(self, valid=self.valid & ~np.isin(self.agents, agents)).suspected()


def recorded(record: Record | None, steps: Sequence[Transition], registers: Registers, classes: int) -> Record | None:
    """The record with these steps added."""
    if not steps:
        return record
    width = registers.signals + 2 * registers.n
    kept = max(min(KEPT_AGENTS, MOST_VALUES // (LEAST_TICKS * width)), LEAST_KEPT * classes)
    new = _stacked(steps, registers, classes, kept, 0 if record is None else record.ticks)
    if record is not None:
        old, new = (widened(each, max(record.valid.shape[1], new.valid.shape[1]), classes) for each in (record, new))
        joined: dict[str, Any] = {name: np.concatenate([getattr(old, name), getattr(new, name)]) for name in BY_TICK}
        new = replace(old, **joined)
    room = int(np.clip(MOST_VALUES // new.rows[0].size, LEAST_TICKS, MOST_TICKS))
    if len(new) <= room:
        return new
    return new.at(np.isin(np.arange(len(new)), np.argsort(_worth(new, registers.m, room), kind="stable")[-room:]))


def _worth(record: Record, inputs: int, room: int) -> Array:
    """Of each tick, by its spell: whether that was probed, and else how much the inputs moved, to a factor of two."""
    spells = record.stamps[:, 0] // SPELL - record.stamps[0, 0] // SPELL
    moves = (np.diff(record.signals[..., record.n :][..., :inputs], axis=0, prepend=0.0) ** 2).mean(axis=1)
    moves, probed = (
        np.bincount(spells, each) / np.maximum(np.bincount(spells), 1)
        for each in ((moves / (moves.mean(axis=0) + 1e-300)).sum(axis=1), record.probed)
    )
    worth = np.where(probed > 0, np.inf, np.round(np.log2(moves + 1e-12) / 2))[spells]
    worth[-room // 4 :] = np.inf  # the latest show today's disturbances
    return np.asarray(worth)


def _stacked(steps: Sequence[Transition], registers: Registers, classes: int, kept: int, serial: int) -> Record:
    n, count = registers.n, min(kept, max(len(step.x) for step in steps))
    rows = np.zeros((len(steps), count, registers.signals + 2 * n))
    valid, labels = np.zeros(rows.shape[:2], dtype=bool), np.zeros(rows.shape[:2], dtype=np.uint8)
    agents = np.full(rows.shape[:2], NOBODY, dtype=np.int32)
    means = np.full((len(steps), classes, registers.signals + n), np.nan)
    turn = None
    for tick, step in enumerate(steps):
        if turn != (turn := (step.first, step.version, len(step.x))):
            of_all = np.zeros(len(step.x), dtype=np.uint8) if step.sample is None else step.sample.labels
            chosen = _chosen(of_all, count)
            numbers, own, some = step.sampled[chosen], of_all[chosen], slice(len(chosen))
            members = (of_all == np.arange(classes)[:, None]) / np.maximum(np.bincount(of_all), 1)[of_all]
        d = np.zeros((len(step.x), registers.disturbances)) if step.d is None else step.d
        r = np.zeros(step.x.shape) if step.r is None else step.r
        rows[tick, some] = np.hstack([step.x, step.u, d, r, step.x_next])[chosen]
        valid[tick, some], agents[tick, some], labels[tick, some] = step.valid[chosen], numbers, own
        given = np.concatenate([step.x_mean, step.u_mean])[None] if step.means is None else step.means[:classes]
        means[tick, : len(given)] = 0.0
        means[tick, : len(given), : given.shape[1]] = given
        means[tick, : len(given), -n:] = members[: len(given)] @ r
    stamps = np.column_stack([serial + np.arange(len(steps)), [step.tick for step in steps]])
    counts = np.array([step.agents for step in steps], dtype=np.int64)
    probed = np.array([step.probe is not None and bool(step.probe.any()) for step in steps])
    return Record(n, stamps, rows, valid, agents, labels, means, counts, probed)


def _chosen(labels: NDArray[np.uint8], count: int) -> Numbers:
    """As many of each class, spread over it. They are in an order in which the first few are spread too."""
    ranks = np.zeros(len(labels))
    for group in np.unique(labels):
        members = np.flatnonzero(labels == group)
        ranks[members[np.argsort(np.arange(len(members)) * (5**0.5 - 1) / 2 % 1)]] = np.arange(len(members))
    return np.argsort(ranks, kind="stable")[:count]


def widened(record: Record, agents: int, classes: int) -> Record:
    more = [(0, 0), (0, agents - record.valid.shape[1])]
    return replace(
        record,
        rows=np.pad(record.rows, [*more, (0, 0)]),
        valid=np.pad(record.valid, more),
        agents=np.pad(record.agents, more, constant_values=NOBODY),
        labels=np.pad(record.labels, more),
        means=np.pad(record.means, [(0, 0), (0, classes - record.means.shape[1]), (0, 0)], constant_values=np.nan),
    )
