"""A change of units for states and inputs, so that solvers and estimators work on numbers near 1."""

from dataclasses import dataclass, replace

import numpy as np

from mflqr.theory.model import Array, Known, Model, diagonal

COUPLING_STEPS = 3  # how far a state's weight is traced through the plant before its unit is chosen


@dataclass(frozen=True, eq=False)
class Units:
    """The size of one working unit of each state and input. Powers of two, so nothing is rounded."""

    sizes: Array  # of the states, then the inputs, then any measured disturbances
    n: int

    @classmethod
    def near(cls, sizes: Array, n: int) -> "Units":
        usable = np.isfinite(sizes) & (sizes > 0)
        return cls(np.exp2(np.round(np.log2(np.where(usable, sizes, 1.0)))), n)

    @classmethod
    def balancing(cls, model: Model) -> "Units":
        """Units in which one unit of any state or input costs about the same."""
        n = model.n
        price = np.abs(diagonal(model.weights)).max(axis=0)
        reach = (model.drift**2 + (model.noise**2).sum(axis=0)).max(axis=0)
        reach[:, :n][np.diag_indices(n)] = 0
        for step in range(n + COUPLING_STEPS):
            traced = price[:n] @ reach / max(n, 1)
            unpriced = (price == 0) & (traced > 0)
            if step >= COUPLING_STEPS and not unpriced.any():
                break
            price = np.maximum(price, traced) if step < COUPLING_STEPS else np.where(unpriced, traced, price)
        price = np.where(price > 0, price, np.median(price[price > 0]) if price.any() else 1.0)
        return cls.near(price**-0.5, n)

    @property
    def inverse(self) -> "Units":
        """The change back: `units.inverse.gain(units.gain(K))` is K."""
        return Units(1 / self.sizes, self.n)

    def dynamics(self, G: Array) -> Array:
        return G * self.sizes[: G.shape[-1]] / self.sizes[: self.n, None]

    def gain(self, K: Array) -> Array:
        return K * self.sizes[: self.n] / self.sizes[self.n : self.n + K.shape[-2], None]

    def form(self, P: Array) -> Array:
        """A quadratic form in x or in [x; u]."""
        sizes = self.sizes[: P.shape[-1]]
        return P * sizes * sizes[:, None]

    def moment(self, S: Array) -> Array:
        """A second moment of x or of [x; u]."""
        return self.inverse.form(S)

    def known(self, known: Known) -> Known:
        return replace(known, weights=self.form(known.weights), noise=self.dynamics(known.noise))

    def model(self, model: Model) -> Model:
        return replace(
            model, weights=self.form(model.weights), noise=self.dynamics(model.noise), drift=self.dynamics(model.drift)
        )
