"""Classes of like agents, and gains for them.

With K classes a gain is still a pair. Each half has a row of blocks for each class's inputs, and a column of blocks for
each class's registers:

    deviations:  ⎡F₁      ⎤      means:  ⎡F̂₁₁  F̂₁₂⎤          u = F_k (x − m_k) + Σ F̂_kl m_l
                 ⎣      F₂⎦              ⎣F̂₂₁  F̂₂₂⎦

for an agent of class k, where m_l is the mean of class l. One class gives the paper's pair (F, F̂).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mflqr.theory.model import DEVIATION, MEAN, Array, Mask, column_mean

Labels = NDArray[np.uint8]

FROM_ASIDE = -1  # the parent of a class of devices that had been set aside on the start


@dataclass(frozen=True, eq=False)
class Classes:
    """Classes are only ever added, so that a gain for the earlier ones can be written for the later ones."""

    names: tuple[str, ...] = ("all",)
    labels: Labels | None = None  # each agent's class; None if there is only one
    parents: tuple[int, ...] = (0,)  # the class from which each was split off
    sizes: tuple[int, ...] = (1,)  # when the last class was added; they weigh the class means in the fleet's
    version: int = 0  # counts the changes of the labels

    @classmethod
    def declared(cls, labels: list[str]) -> "Classes":
        """In the order of their first agents."""
        numbers = {name: number for number, name in enumerate(dict.fromkeys(labels))}
        if len(numbers) < 2:
            return cls(tuple(numbers))
        numbered = np.array([numbers[name] for name in labels], dtype=np.uint8)
        return cls(tuple(numbers), numbered, (0,) * len(numbers), tuple(np.bincount(numbered).tolist()))

    @cached_property
    def count(self) -> int:
        return len(self.names)

    @cached_property
    def members(self) -> list[NDArray[np.intp]]:
        assert self.labels is not None
        return [np.flatnonzero(self.labels == group) for group in range(self.count)]

    def of_agents(self, agents: int) -> Labels:
        return np.zeros(agents, dtype=np.uint8) if self.labels is None else self.labels

    def tally(self, counted: Mask) -> tuple[int, ...]:
        """How many of these agents each class has."""
        return tuple(np.bincount(self.of_agents(len(counted))[counted], minlength=self.count).tolist())

    def means(self, rows: Array, counted: Mask | None) -> Array:
        """A row for each class. One with no agent that is counted gets the fleet's mean."""
        if self.labels is None:
            return column_mean(rows if counted is None else rows[counted])[None]
        groups = self.members if counted is None else [agents[counted[agents]] for agents in self.members]
        everyone = slice(None) if counted is None else counted
        return np.array([rows[agents if len(agents) else everyone].mean(axis=0) for agents in groups])

    def with_class(self, agents: Mask, parent: int) -> "Classes":
        labels = np.where(agents, self.count, self.of_agents(len(agents))).astype(np.uint8)
        names = ("class 1",) if self.names == Classes.names else self.names
        number = next(k for k in range(self.count + 1, 2 * self.count + 2) if f"class {k}" not in names)
        sizes = tuple(np.bincount(labels, minlength=self.count + 1).tolist())
        return Classes((*names, f"class {number}"), labels, (*self.parents, parent), sizes, self.version + 1)

    def with_labels(self, labels: Labels) -> "Classes":
        return replace(self, labels=labels, version=self.version + 1)

    def spread(self, K: Array, start: Array) -> Array:
        """A gain for fewer classes, as the same law for these. `start` is the starting gain, for one class.

        Devices that had been set aside stay on the start, and stay out of the others' means.
        """
        m, width = start.shape[-2:]
        before = K.shape[-2] // m
        count = self.count
        if before == count:
            return K
        old = K.reshape(2, before, m, before, width)
        new = np.zeros((2, count, m, count, width))
        sources = np.array([self.ancestor(group, before) for group in range(count)])
        shares = (sources == np.arange(before)[:, None]) * np.array(self.sizes)  # of each new mean in each old one
        shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)
        for group, source in enumerate(sources):
            if source == FROM_ASIDE:
                own = start[DEVIATION]
                in_the_fleet = (sources != FROM_ASIDE) * np.array(self.sizes)
                on_means = (start[MEAN] - own)[:, None] * (in_the_fleet / in_the_fleet.sum())[:, None]
            else:
                own = old[DEVIATION, source, :, source]
                on_old_means = old[MEAN, source].copy()
                on_old_means[:, source] -= own
                on_means = shares.T @ on_old_means
            new[MEAN, group] = on_means
            new[:, group, :, group] += own
        return new.reshape(2, count * m, count * width)

    def ancestor(self, group: int, among: int) -> int:
        """The class to which these agents belonged when there were only `among` classes."""
        while group >= among:
            group = self.parents[group]
        return group


def blocks_of(K: Array, m: int) -> Array:
    """A gain as (2, classes, m, classes, columns)."""
    count = K.shape[-2] // m
    return K.reshape(2, count, m, count, -1)
