"""Some ticks of one class, with what its baseline predicts of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from mflqr.episode.baseline import Baseline
from mflqr.identify.transition import Transition
from mflqr.theory.model import Array, Mask


@dataclass(frozen=True, eq=False)
class Batch:
    """T ticks of k agents."""

    v: Array  # (T, k, n+m): [x; u]
    mean: Array  # (T, n+m): the whole fleet's
    x_next: Array  # (T, k, n)
    predicted: Array  # (T, k, models, n)
    shortfall: Array  # (T, k, m): the law's input that was not applied. A probe that was cut off is no loss
    setpoints: Array  # (T, k, n)
    blur: Array  # (T, n+m, n+m)
    valid: Mask  # (T, k)

    @classmethod
    def of(cls, steps: Sequence[Transition], baseline: Baseline) -> "Batch":
        x, u, asked, x_next, valid, x_mean, u_mean, blur = map(np.array, islice(zip(*steps, strict=True), 8))
        classes, signals = baseline.on_the_means.shape[-2:]
        mean, cut_off, setpoints = np.concatenate([x_mean, u_mean], axis=-1), asked - u, 0 * x
        probes = np.array([0 * each.u if each.probe is None else each.probe for each in steps])
        shortfall = (cut_off - probes).clip(np.minimum(cut_off, 0.0), np.maximum(cut_off, 0.0))
        d = [np.array([each.d for each in steps])] if signals > mean.shape[1] else []
        v = np.concatenate([x, u, *d], axis=-1)
        if steps[-1].r is not None:
            setpoints = np.array([0 * each.x if each.r is None else each.r for each in steps])
        means = mean[:, None] if steps[0].means is None else np.array([each.means for each in steps])[:, :classes]
        if means.shape[1] < classes:  # a class that was added after these ticks
            means = np.pad(means, [(0, 0), (0, classes - means.shape[1]), (0, 0)])
        if (sample := steps[0].sample) is not None or baseline.group:
            own = np.zeros(valid.shape[1], dtype=bool) if sample is None else sample.labels == baseline.group
            v, x_next, shortfall, valid, setpoints = (part[:, own] for part in (v, x_next, shortfall, valid, setpoints))
        predicted = np.tensordot(v - means[:, baseline.group, None], baseline.on_the_deviation, (2, 2))
        predicted += (np.tensordot(means, baseline.on_the_means, ((1, 2), (2, 3))) + baseline.constants)[:, None]
        return cls(v[..., : mean.shape[1]], mean, x_next, predicted, shortfall, setpoints, blur, valid)

    @property
    def ticks(self) -> int:
        return len(self.valid)

    @cached_property
    def counts(self) -> Array:
        """The number of valid agents on each tick."""
        return np.asarray(self.valid.sum(axis=1), dtype=float)

    @cached_property
    def residuals(self) -> Array:
        return self.masked(self.x_next - self.predicted[:, :, 0])

    def masked(self, rows: Array) -> Array:
        """With zeros for the agents that are not valid."""
        return rows if self.valid.all() else np.where(self.valid[..., None], rows, 0.0)

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Each valid agent's difference from its tick's mean over valid agents, and that mean."""
        mean = self.masked(rows).sum(axis=1) / self.counts[:, None]
        return self.masked(rows - mean[:, None]), mean

    def at(self, ticks: Mask | slice) -> "Batch":
        return replace(self, **{name: getattr(self, name)[ticks] for name in self.__dataclass_fields__})

    def heard(self) -> "Batch":
        """The ticks that have a valid agent. All that is worked out of a batch assumes those."""
        return self if self.counts.all() else self.at(self.counts > 0)
