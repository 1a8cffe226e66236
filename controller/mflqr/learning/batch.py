"""Observed transitions of the fleet, one tick at a time and stacked."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mflqr.theory.model import Array, Known, Mask
from mflqr.theory.units import Units


class Census(NamedTuple):
    """One step of all agents from `first` on, for the test of likeness. It has those that are set aside too."""

    first: int
    x: Array
    u: Array
    x_next: Array
    probe: Array  # each agent's own part; NaN when another controller drives
    usable: Mask
    counted: Mask  # in the fleet's mean


class Transition(NamedTuple):
    """One step of k sampled agents, with the input that was really applied."""

    x: Array  # (k, n)
    u: Array  # (k, m)
    u_asked: Array  # (k, m): what the law and the probe asked for, before any limit
    x_next: Array  # (k, n)
    valid: Mask  # (k,): agents for which x, u and x⁺ were all measured
    x_mean: Array  # (n,), over the whole fleet
    u_mean: Array  # (m,)
    blur: Array  # (n+m, n+m): the covariance of the error that unheard agents leave in those means
    tick: int = 0  # of x⁺
    first: int = 0  # the first sampled agent
    agents: int = 0  # how many the means are over
    guessed: Mask | None = None  # agents whose x is a prediction; None unless all are sampled and some are
    unsure: Mask | None = None  # and those whose u is
    late: float = 0.0  # the share of agents on which an earlier command acted
    age: int = 0  # by how many ticks, most often
    probe: Array | None = None  # (k, m), within u
    census: Census | None = None


@dataclass(frozen=True, eq=False)
class Batch:
    """T transitions. Each agent's x⁺ is regressed on z = [v − v̄; v̄; 1], where v = [x; u]."""

    z: Array  # (T, k, 2(n+m) + 1), zero where not valid
    x_next: Array  # (T, k, n), zero where not valid
    shortfall: Array  # (T, k, m): the input asked for less the one applied, zero where not valid
    valid: Mask  # (T, k); every tick has a valid agent
    mean: Array  # (T, n+m): v̄
    blur: Array  # (T, n+m, n+m)
    stamps: Array  # (T, 2): the tick and the first sampled agent

    @classmethod
    def of(cls, transitions: Sequence[Transition]) -> "Batch":
        columns = map(np.array, islice(zip(*transitions, strict=True), 10))
        x, u, u_asked, x_next, valid, x_mean, u_mean, blur, *stamps = columns
        mean = np.concatenate([x_mean, u_mean], axis=-1)
        z = regressors(np.concatenate([x, u], axis=-1), mean[:, None])
        shortfall = u_asked - u
        if not valid.all():
            z[~valid], x_next[~valid], shortfall[~valid] = 0.0, 0.0, 0.0
        return cls(z, x_next, shortfall, valid, mean, blur, np.transpose(stamps))

    @property
    def ticks(self) -> int:
        return len(self.valid)

    @cached_property
    def counts(self) -> Array:
        """The number of valid agents on each tick."""
        return np.asarray(self.valid.sum(axis=1), dtype=float)

    @property
    def deviation(self) -> Array:
        """v − v̄."""
        return self.z[..., : self.mean.shape[-1]]

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Each valid agent's difference from its tick's mean over valid agents, and that mean."""
        mean = rows.sum(axis=1) / self.counts[:, None]
        return (rows - mean[:, None]) * self.valid[..., None], mean

    def followed_by(self, later: "Batch") -> "Batch":
        return Batch(*(np.concatenate([getattr(self, f.name), getattr(later, f.name)]) for f in fields(self)))

    def at(self, ticks: NDArray[np.intp]) -> "Batch":
        return Batch(*(getattr(self, f.name)[ticks] for f in fields(self)))

    def in_units(self, units: Units) -> "Batch":
        sizes = units.sizes
        return Batch(
            self.z / regressor_sizes(units),
            self.x_next / sizes[: units.n],
            self.shortfall / sizes[units.n :],
            self.valid,
            self.mean / sizes,
            units.moment(self.blur),
            self.stamps,
        )

    def residuals(self, theta: Array) -> Array:
        return self.x_next - self.z @ theta.T

    def noise_gains(self, known: Known) -> Array:
        """g = [A2 B2](v − v̄) + [Â2 B̂2] v̄ for each sample, as (T, k, channels, n)."""
        return noise_gains(known, self.z)

    def blur_effects(self, known: Known, theta: Array) -> tuple[Array, Array]:
        """What an uncertain mean adds to each tick's noise: to each agent's own, and to the common one."""
        drift = drift_of(theta)
        drift_bar, noise_bar = drift[1] - drift[0], known.noise[:, 1] - known.noise[:, 0]
        own = (noise_bar @ self.blur[:, None] @ noise_bar.mT).sum(axis=1)
        return own, drift_bar @ self.blur @ drift_bar.T


def regressors(v: Array, mean: Array) -> Array:
    width = v.shape[-1]
    z = np.ones((*v.shape[:-1], 2 * width + 1))
    z[..., :width], z[..., width:-1] = v - mean, mean
    return z


def regressor_sizes(units: Units) -> Array:
    return np.concatenate([units.sizes, units.sizes, [1.0]])


def noise_gains(known: Known, z: Array) -> Array:
    channels, _, n, width = known.noise.shape
    stacked = known.noise.transpose(0, 2, 1, 3).reshape(channels * n, 2 * width)
    return (z[..., :-1] @ stacked.T).reshape(*z.shape[:-1], channels, n)


def drift_of(theta: Array) -> Array:
    """The drift pair within Θ = [A1 B1  Â1 B̂1  b], the matrix with x⁺ = Θ z + noise."""
    width = theta.shape[-1] // 2
    return np.stack([theta[..., :width], theta[..., width:-1]], axis=-3)
