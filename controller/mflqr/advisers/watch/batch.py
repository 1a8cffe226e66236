"""Some ticks of one class, with what its baseline predicts of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mflqr.episode.baseline import Baseline
from mflqr.identify.transition import Transition
from mflqr.theory.model import Array, Mask

ENOUGH_PAST = 64  # ticks, after which older taps hardly matter


@dataclass(frozen=True, eq=False)
class Past:
    """What the next batch goes on from."""

    series: Array  # (lags, agents and then classes, signals)
    stamp: tuple[int, int]  # the tick, and the first sampled agent
    depth: int  # how many ticks before that one are known


@dataclass(frozen=True, eq=False)
class Batch:
    """T ticks of k agents."""

    v: Array  # (T, k, n+m): [x; u]
    mean: Array  # (T, n+m): the whole fleet's
    x_next: Array  # (T, k, n)
    predicted: Array  # (T, k, models, n)
    shortfall: Array  # (T, k, m): the input asked for less the one applied
    setpoints: Array  # (T, k, n)
    blur: Array  # (T, n+m, n+m)
    valid: Mask  # (T, k). A tick with too short a past for the model has none

    @classmethod
    def of(cls, steps: Sequence[Transition], baseline: Baseline, past: Past | None = None) -> tuple["Batch", Past]:
        x, u, asked, x_next, valid, x_mean, u_mean, blur, ticks, firsts = map(
            np.array, islice(zip(*steps, strict=True), 10)
        )
        classes, signals = baseline.mean_taps.shape[-2:]
        mean = np.concatenate([x_mean, u_mean], axis=-1)
        v = np.concatenate(
            [x, u, *([np.array([each.d for each in steps])] if signals > mean.shape[1] else [])], axis=-1
        )
        setpoints = (
            np.array([0 * each.x if each.r is None else each.r for each in steps]) if steps[-1].r is not None else 0 * x
        )
        means = mean[:, None] if steps[0].means is None else np.array([each.means for each in steps])[:, :classes]
        means = np.pad(means, [(0, 0), (0, classes - means.shape[1]), (0, 0)]) if means.shape[1] < classes else means
        shortfall = asked - u
        if (sample := steps[0].sample) is not None or baseline.group:
            own = np.zeros(valid.shape[1], dtype=bool) if sample is None else sample.labels == baseline.group
            v, x_next, shortfall, valid, setpoints = (part[:, own] for part in (v, x_next, shortfall, valid, setpoints))

        series, lags, agents = (
            np.concatenate([v - means[:, baseline.group, None], means], axis=1),
            baseline.lags,
            valid.shape[1],
        )
        if past is None or past.series.shape != (lags, *series.shape[1:]):
            past = Past(np.repeat(series[:1], lags, axis=0), (-2, -1), 0)
        follows = (np.diff(np.column_stack([ticks, firsts]), axis=0, prepend=[past.stamp]) == (1, 0)).all(axis=1)
        depths = np.arange(len(v)) - np.maximum.accumulate(np.where(follows, -1 - past.depth, np.arange(len(v))))
        series = np.concatenate([past.series, series])
        windows = sliding_window_view(series, 1 + lags, axis=0)[..., ::-1]
        predicted = np.tensordot(windows[:, :agents], baseline.own_taps, ((2, 3), (3, 1)))
        predicted += (
            np.tensordot(windows[:, agents:], baseline.mean_taps, ((1, 2, 3), (3, 4, 1))) + baseline.constants
        )[:, None]
        valid = valid & (depths >= min(lags, ENOUGH_PAST))[:, None]
        batch = cls(v[..., : mean.shape[1]], mean, x_next, predicted, shortfall, setpoints, blur, valid)
        return batch, Past(series[len(series) - lags :], (int(ticks[-1]), int(firsts[-1])), int(depths[-1]))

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
