"""States beyond x: the registers that the controller keeps, and past samples that only the plant remembers.

The whole state is [x; z; u(t−1); u(t−2); …; past states; averages]. The integrators z and the inputs that are
still on their way are the registers. A gain acts on x and on them, as [F G], and on nothing after.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mflqr.theory.model import Array, Known, Mask, Model, diagonal
from mflqr.theory.units import Units

DEFAULT_HOLD_TICKS = 50.0
SLOW_POLES = (0.75, 0.95)  # of the moving averages of v that stand in for slow hidden states


@dataclass(frozen=True)
class Registers:
    delay: int = 0  # ticks from an input's state to the state from which it acts
    held: tuple[int, ...] = ()  # states with an integrator: z⁺ = z + x / hold_ticks
    hold_ticks: float = DEFAULT_HOLD_TICKS

    def size(self, m: int) -> int:
        return len(self.held) + self.delay * m

    def integrates(self, K: Array, n: int) -> bool:
        """Under a gain with no integral action, the integrators rest at zero."""
        return bool(K[..., n : n + len(self.held)].any())

    def units(self, units: Units) -> Units:
        """For x, the registers and u."""
        x, u = np.split(units.sizes, [units.n])
        return Units(np.concatenate([x, x[list(self.held)], *[u] * (self.delay + 1)]), units.n + self.size(len(u)))


@dataclass(frozen=True, eq=False)
class Layout:
    """Writes x⁺ = Σ Θₗ v(t − l) as a first-order model.

    v holds x and the input that acts. It may go on with their moving averages, for each of the slow poles.
    """

    n: int
    m: int
    registers: Registers
    integrating: Mask  # (2, n): whether a held state's integrator runs, in the deviation and in the mean
    reach: tuple[int, ...] = ()  # the largest l for each entry of v; empty for none
    late: int = 0  # ticks of delay that the registers do not cover
    averages: tuple[int, ...] = ()  # the entries of v that are averages and are used

    @cached_property
    def _places(self) -> dict[tuple[int, int], int]:
        """The column in [state; u] of each signal at each age. An input's age counts from its command."""
        n, m, reach = self.n, self.m, self.reach or (0,) * (self.n + self.m)
        oldest = self.registers.delay + self.late + max(reach[n:])
        later = [(j, age) for age in range(1, oldest + 1) for j in range(n, n + m)]
        later += [(j, age) for j in range(n) for age in range(1, reach[j] + 1)]
        later += [(j, 0) for j in (*self.averages, *range(n, n + m))]
        return {(j, 0): j for j in range(n)} | {key: at for at, key in enumerate(later, n + len(self.registers.held))}

    @property
    def size(self) -> int:
        return self._places[self.n, 0]

    def model(self, known: Known, lagged: Array) -> Model:
        """From Θ as (..., 2, n, lags, entries of v). The noise may have a batch's axes too."""
        n, size, places, held = self.n, self.size, self._places, self.registers.held
        if size == n:
            return known.with_drift(lagged[..., 0, : n + self.m])
        drift, noise = self._spread(lagged), self._spread(known.noise[..., None, :])
        for (j, age), at in places.items():
            if age:
                drift[..., at, places[j, age - 1]] = 1.0
        for entry in self.averages:
            at, (slow, j) = places[entry, 0], divmod(entry, n + self.m)
            drift[..., at, at], drift[..., at, places[j, self._age(j, 0)]] = (
                SLOW_POLES[slow - 1],
                1 - SLOW_POLES[slow - 1],
            )
        weights, now = np.zeros((2, size + self.m, size + self.m)), np.array([places[j, 0] for j in range(n + self.m)])
        weights[:, now[:, None], now] = known.weights
        for at, j in enumerate(held, n):
            drift[..., at, at], drift[..., at, j] = (
                self.integrating[:, j],
                self.integrating[:, j] / self.registers.hold_ticks,
            )
            weights[:, at, at] = diagonal(known.weights)[:, j]
        return Model(weights, noise, known.agents, drift)

    def _age(self, entry: int, lag: int) -> int:
        return lag + (self.n <= entry < self.n + self.m) * (self.registers.delay + self.late)

    def _spread(self, lagged: Array) -> Array:
        rows = np.zeros((*lagged.shape[:-3], self.size, self.size + self.m))
        for lag, j in np.ndindex(lagged.shape[-2:]):
            if (j, age := self._age(j, lag)) in self._places:
                rows[..., : self.n, self._places[j, age]] = lagged[..., lag, j]
        return rows
