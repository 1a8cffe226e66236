"""The transitions of one class, stacked as the regressors and targets of its ARX model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from mflqr.learning.transition import Transition
from mflqr.theory.arx import Regressors
from mflqr.theory.model import Array, Known, Mask
from mflqr.theory.registers import AVERAGE_POLES

FOR_EACH_AGENT = ("deviation", "x_next", "shortfall", "valid", "setpoints")
FOR_EACH_TICK = (*FOR_EACH_AGENT, "common", "mean", "blur", "stamps", "depth")


@dataclass(frozen=True, eq=False)
class Batch:
    """T ticks of k agents. Each x⁺ is regressed on z = [deviation; common], as `theory.arx` lays it out."""

    regressors: Regressors
    group: int  # the class
    deviation: Array  # (T, k, one block)
    common: Array  # (T, the blocks of the class means, and 1)
    x_next: Array  # (T, k, n)
    shortfall: Array  # (T, k, m): the input asked for less the one applied
    valid: Mask  # (T, k)
    setpoints: Array  # (T, k, n)
    mean: Array  # (T, n+m): the whole fleet's mean of [x; u]
    blur: Array  # (T, n+m, n+m)
    stamps: Array  # (T, 2): the tick and the first sampled agent
    depth: Array  # (T,): how many ticks before it are known. Older taps repeat the oldest of those

    @classmethod
    def of(
        cls,
        transitions: Sequence[Transition],
        regressors: Regressors | None = None,
        group: int = 0,
        before: "Batch | None" = None,
    ) -> "Batch":
        """The taps go on from the last tick of `before`. Without `regressors`, it has the paper's."""
        columns = map(np.array, islice(zip(*transitions, strict=True), 10))
        x, u, u_asked, x_next, valid, x_mean, u_mean, blur, *stamped = columns
        regressors = regressors or Regressors(x.shape[-1], u.shape[-1])
        stamps = np.transpose(stamped)
        mean = np.concatenate([x_mean, u_mean], axis=-1)
        shortfall = u_asked - u
        disturbances = [np.array([each.d for each in transitions])] if regressors.disturbances else []
        v = np.concatenate([x, u, *disturbances], axis=-1)
        setpoints = np.zeros(x.shape)
        if transitions[-1].r is not None:
            setpoints = np.array([0 * each.x if each.r is None else each.r for each in transitions])
        means = mean[:, None]
        if transitions[0].means is not None:
            means = np.array([each.means for each in transitions])[:, : regressors.classes, : regressors.signals]
        if means.shape[1] < regressors.classes:  # a class that was added after these ticks
            means = np.pad(means, [(0, 0), (0, regressors.classes - means.shape[1]), (0, 0)])
        if (sample := transitions[0].sample) is not None or group:
            own = np.zeros(valid.shape[1], dtype=bool) if sample is None else sample.labels == group
            v, x_next, shortfall, valid, setpoints = (part[:, own] for part in (v, x_next, shortfall, valid, setpoints))

        series = np.concatenate([v - means[:, group, None], means], axis=1)
        depth: Array = np.zeros(len(v))
        if regressors.has_memory:
            before = before if before is not None and before.valid.shape[1] == valid.shape[1] else None
            depth = _depths(stamps, before)
            series = _tapped(series, depth, regressors, before)
        agents = valid.shape[1]
        common = np.concatenate([series[:, agents:].reshape(len(v), -1), np.ones((len(v), 1))], axis=1)
        deviation = series[:, :agents]
        return cls(regressors, group, deviation, common, x_next, shortfall, valid, setpoints, mean, blur, stamps, depth)

    @property
    def ticks(self) -> int:
        return len(self.valid)

    @cached_property
    def counts(self) -> Array:
        """The number of valid agents on each tick."""
        return np.asarray(self.valid.sum(axis=1), dtype=float)

    @property
    def class_mean(self) -> Array:
        """The class's own mean of [x; u]."""
        first = self.group * self.regressors.block
        return self.common[:, first : first + self.mean.shape[-1]]

    @cached_property
    def present(self) -> Array:
        """[v − v̄; v̄; 1] about the whole fleet's mean, on which the multiplicative noise depends."""
        v = self.deviation[..., : self.mean.shape[-1]] + self.class_mean[:, None]
        return self.masked(regressors(v, self.mean[:, None]))

    @cached_property
    def shared(self) -> tuple[int, ...]:
        """The signals whose mean is the same in all classes, as that of the weather is. For several classes only."""
        if self.regressors.classes == 1:
            return ()
        means = self.common[:, :-1].reshape(self.ticks, self.regressors.classes, -1)[..., : self.regressors.signals]
        is_same = np.ptp(means, axis=1).max(axis=0) <= 1e-9 * np.abs(means).max(axis=(0, 1))
        is_same[self.regressors.n : self.regressors.n + self.regressors.m] = False
        return tuple(np.flatnonzero(is_same).tolist())

    def masked(self, rows: Array) -> Array:
        """With zeros for the agents that are not valid."""
        return rows if self._all_valid else np.where(self.valid[..., None], rows, 0.0)

    @cached_property
    def _all_valid(self) -> bool:
        return bool(self.valid.all())

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Each valid agent's difference from its tick's mean over valid agents, and that mean."""
        mean = self.masked(rows).sum(axis=1) / self.counts[:, None]
        return self.masked(rows - mean[:, None]), mean

    def at(self, ticks: NDArray[np.intp] | Mask | slice) -> "Batch":
        return replace(self, **{name: getattr(self, name)[ticks] for name in FOR_EACH_TICK})

    def heard(self) -> "Batch":
        """The ticks that have a valid agent. All that is worked out of a batch assumes those."""
        return self if self.counts.all() else self.at(self.counts > 0)

    def followed_by(self, later: "Batch") -> "Batch":
        """The one with fewer agents is filled up with some that are not valid."""
        agents = max(self.valid.shape[1], later.valid.shape[1])

        def filled(batch: Batch, name: str) -> Array:
            part: Array = getattr(batch, name)
            missing = agents - batch.valid.shape[1] if name in FOR_EACH_AGENT else 0
            return np.pad(part, [(0, 0), (0, missing), (0, 0)][: part.ndim]) if missing else part

        joined = {name: np.concatenate([filled(self, name), filled(later, name)]) for name in FOR_EACH_TICK}
        return replace(self, **joined)  # type: ignore[arg-type]

    def with_regressors(self, other: Regressors) -> "Batch":
        """With fewer regressors, or with zeros for those that it lacks."""
        if other == self.regressors:
            return self
        both = self.regressors.joined(other)
        sources = np.full(both.size, -1)
        sources[self.regressors.places_in(both)] = np.arange(self.regressors.size)
        own, common = np.split(sources[other.places_in(both)], [other.block])
        return replace(
            self,
            regressors=other,
            deviation=self.deviation[..., own] * (own >= 0),
            common=self.common[:, np.maximum(common - self.regressors.block, 0)] * (common >= 0),
        )

    def scaled(self, factors: Array) -> "Batch":
        """With each signal multiplied by its factor: a change of units."""
        n = self.regressors.n
        block = self.regressors.block
        now = factors[: self.mean.shape[-1]]
        for_regressors = self.regressors.sizes(factors)
        return replace(
            self,
            deviation=self.deviation * for_regressors[:block],
            common=self.common * for_regressors[block:],
            x_next=self.x_next * now[:n],
            shortfall=self.shortfall * now[n:],
            setpoints=self.setpoints * now[:n],
            mean=self.mean * now,
            blur=self.blur * now * now[:, None],
        )

    def predictions(self, theta: Array) -> Array:
        block = self.regressors.block
        return self.deviation @ theta[:, :block].T + (self.common @ theta[:, block:].T)[:, None]

    def residuals(self, theta: Array) -> Array:
        return self.masked(self.x_next - self.predictions(theta))

    def noise_gains(self, known: Known) -> Array:
        """g = [A2 B2](v − v̄) + [Â2 B̂2] v̄ for each sample, as (T, k, channels, n)."""
        return noise_gains(known, self.present) if len(known.noise) else np.zeros((*self.valid.shape, 0, known.n))

    def drift(self, theta: Array) -> Array:
        """The pair [A1 B1], [Â1 B̂1] within Θ: its terms on the class's own present sample."""
        return drift_of(theta[:, self.regressors.present(self.group)])

    def blur_effects(self, known: Known, theta: Array) -> tuple[Array, Array]:
        """What an uncertain mean adds to each tick's noise: to each agent's own, and to the common one."""
        if not self.blur.any():
            return (np.zeros((self.ticks, known.n, known.n)),) * 2
        drift = self.drift(theta)
        drift_bar = drift[1] - drift[0]
        noise_bar = known.noise[:, 1] - known.noise[:, 0]
        own = (noise_bar @ self.blur[:, None] @ noise_bar.mT).sum(axis=1)
        return own, drift_bar @ self.blur @ drift_bar.T


def _depths(stamps: Array, before: Batch | None) -> Array:
    earlier = [(-2, -1)] if before is None else before.stamps[-1:]
    follows = (np.diff(stamps, axis=0, prepend=earlier) == (1, 0)).all(axis=1)
    ticks = np.arange(len(stamps))
    last_break = np.where(follows, -1 - (0 if before is None else before.depth[-1]), ticks)
    return np.asarray(ticks - np.maximum.accumulate(last_break), dtype=float)


def _tapped(series: Array, depth: Array, regressors: Regressors, before: Batch | None) -> Array:
    """From (T, k, signals) to (T, k, one block). After a break, an average starts as the mean of what is known."""
    lags = regressors.lags
    poles = np.array(AVERAGE_POLES[: regressors.taps - 1 - regressors.lags])
    taps = np.empty((len(series), regressors.taps, *series.shape[1:]))
    last = taps[0]
    if before is not None:
        blocks = np.concatenate([before.deviation[-1], before.common[-1, :-1].reshape(-1, regressors.block)])
        last = blocks.reshape(len(blocks), regressors.taps, -1).swapaxes(0, 1)
    rates = np.maximum(1 - poles, 1 / np.maximum(depth, 1)[:, None])[..., None, None]
    for now, sample, known, rate in zip(taps, series, depth, rates, strict=True):
        if known:
            now[0], now[1 : 1 + lags] = sample, last[:lags]
            now[1 + lags :] = last[1 + lags :] + rate * (last[0] - last[1 + lags :])
        else:
            now[:] = sample
        last = now
    return taps.swapaxes(1, 2).reshape(*series.shape[:2], -1)


def regressors(v: Array, mean: Array) -> Array:
    """The paper's: [v − v̄; v̄; 1]."""
    width = v.shape[-1]
    z = np.ones((*v.shape[:-1], 2 * width + 1))
    z[..., :width] = v - mean
    z[..., width:-1] = mean
    return z


def noise_gains(known: Known, z: Array) -> Array:
    channels, _, n, width = known.noise.shape
    stacked = known.noise.transpose(0, 2, 1, 3).reshape(channels * n, 2 * width)
    return (z[..., :-1] @ stacked.T).reshape(*z.shape[:-1], channels, n)


def drift_of(theta: Array) -> Array:
    """The drift pair within the paper's Θ = [A1 B1  Â1 B̂1  b]."""
    width = theta.shape[-1] // 2
    return np.stack([theta[..., :width], theta[..., width:-1]], axis=-3)
