"""The regressors of the ARX model, which predicts an agent's next state from recent samples:

    x⁺ = Θ z + e,        z = [ δ | m₁ | … | m_K | 1 ],        e white.

An agent's signals are v = [x; u; d]: its states, the input that acts, and its measured disturbances. The block δ is
about the agent's deviation from its class's mean, and m_k about the mean of class k. Every block has the same taps:

    [ v(t) | v(t − 1) | … | v(t − lags) | quick average of v | slow average of v ]

The paper's model is the smallest case, z = [v − v̄; v̄; 1]: one class, no lags and no averages.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mflqr.theory.model import Array
from mflqr.theory.registers import AVERAGE_POLES

FORGOTTEN = 0.05  # the share of an average that must be left, for its earlier value to be worked out from the present


@dataclass(frozen=True)
class Regressors:
    n: int
    m: int
    disturbances: int = 0
    classes: int = 1
    lags: int = 0
    averaged: bool = False
    dead_time: int = 0  # ticks by which the input in v is older than the one that was applied

    @cached_property
    def signals(self) -> int:
        return self.n + self.m + self.disturbances

    @cached_property
    def taps(self) -> int:
        return 1 + self.lags + self.averaged * len(AVERAGE_POLES)

    @cached_property
    def block(self) -> int:
        return self.taps * self.signals

    @cached_property
    def size(self) -> int:
        return (1 + self.classes) * self.block + 1

    @cached_property
    def has_memory(self) -> bool:
        return self.taps > 1

    @cached_property
    def is_the_papers(self) -> bool:
        return self == Regressors(self.n, self.m)

    @cached_property
    def lasting_poles(self) -> tuple[float, ...]:
        """Those of the averages that a model may use. One that forgets within the dead time cannot be traced back."""
        return tuple(pole for pole in AVERAGE_POLES * self.averaged if pole**self.dead_time > FORGOTTEN)

    def blocks(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Rows over z, without the constant, as (..., 1 + classes, taps, signals)."""
        return rows[..., :-1].reshape(*rows.shape[:-1], 1 + self.classes, self.taps, self.signals)

    def sizes(self, of_signals: Array) -> Array:
        """The unit of each regressor."""
        return np.append(np.tile(of_signals, (1 + self.classes) * self.taps), 1.0)

    def present(self, group: int) -> NDArray[np.intp]:
        """The columns of [v − v̄; v̄; 1] for this class, with v = [x; u]."""
        now = np.arange(self.n + self.m)
        return np.concatenate([now, (1 + group) * self.block + now, [self.size - 1]])

    def places_in(self, wider: "Regressors") -> NDArray[np.intp]:
        """Where each of these regressors stands among those with more classes or taps."""
        taps = [*range(1 + self.lags), *range(1 + wider.lags, wider.taps)][: self.taps]
        places = wider.blocks(np.arange(wider.size))[: 1 + self.classes, taps]
        return np.append(places.ravel(), wider.size - 1)

    def widened(self, rows: Array, wider: "Regressors") -> Array:
        """Rows over z, with zeros for the regressors that only the wider set has."""
        wide = np.zeros((*rows.shape[:-1], wider.size))
        wide[..., self.places_in(wider)] = rows
        return wide

    def joined(self, other: "Regressors") -> "Regressors":
        return replace(
            self,
            classes=max(self.classes, other.classes),
            lags=max(self.lags, other.lags),
            averaged=self.averaged or other.averaged,
        )

    def needed_by(self, rows: NDArray[Any]) -> "Regressors":
        """The fewest taps that hold all that is not zero in these rows."""
        used = np.asarray(self.blocks(rows).reshape(-1, self.taps, self.signals).any(axis=(0, 2)))
        lags = int(np.flatnonzero(used[: 1 + self.lags]).max(initial=0))
        return replace(self, lags=lags, averaged=bool(used[1 + self.lags :].any()))

    def earlier_average(self, pole: float, age: int) -> Array:
        """The moving average as it was `age` ticks ago, as a row over the taps.

        It undoes the average's recursion, tick by tick. With a pole of zero, the average is the sample before.
        """
        row = np.zeros(self.taps)
        if pole == 0:
            row[age + 1] = 1.0
            return row
        row[1 + self.lags + AVERAGE_POLES.index(pole)] = 1.0
        for lag in range(1, age + 1):
            row[lag] -= 1 - pole
            row /= pole
        return row

    def with_late_inputs(self, theta: Array, late: int) -> tuple["Regressors", Array]:
        """Θ on the input that was commanded, if the one that acts is `late` ticks older."""
        if not late:
            return self, theta
        wider = replace(self, lags=self.lags + late)
        theta = self.widened(theta, wider)
        shift = np.zeros((wider.taps, wider.taps))
        shift[: 1 + self.lags] = np.eye(1 + self.lags, wider.taps, k=late)
        for tap, pole in enumerate(AVERAGE_POLES * self.averaged, 1 + wider.lags):
            shift[tap] = wider.earlier_average(pole, late)
        blocks = wider.blocks(theta).copy()
        inputs = slice(self.n, self.n + self.m)
        blocks[..., inputs] = shift.T @ blocks[..., inputs]
        return wider, np.concatenate([blocks.reshape(*theta.shape[:-1], -1), theta[..., -1:]], axis=-1)
