"""What checkpoints before version 6 had learned, as a record.

They kept sums and the model that was fitted to those, and no ticks. So that model is run for as many ticks as it rested
on, with its own noise, and with inputs of the size that gives its own error bars. The belief from that record is then
the stored one, to within its bars. New ticks that disagree with it make it count for less, as with any old data.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mflqr.identify.direction import noise_gains
from mflqr.identify.record import LEAST_TICKS, Record, recorded
from mflqr.identify.transition import SAMPLED_AGENTS, Sample, Transition
from mflqr.store.migration import Stored
from mflqr.theory.model import Array, Known
from mflqr.theory.registers import AVERAGE_POLES, Registers

MOST_AGENTS = 32  # of a class
FAR = 30.0  # times the size that the data had. The run of an unstable model begins again there
SIZES = 0.03, 1.0  # the least and the most of the inputs, against the size that they had


@dataclass(frozen=True, eq=False)
class _Model:
    """Of one class, in working units: x⁺ = Θ [deviation | each class's mean | 1], each with its taps of [x; u; d]."""

    theta: Array  # (n, blocks, taps, signals). The taps are the lags, and then any moving averages
    constant: Array
    input_errors: Array  # (draws, n, 2, m): of each input's first effect, in the deviation and in the mean
    lags: int
    dead_time: int
    stored: Stored

    @cached_property
    def roots(self) -> list[Array]:
        """Of the own noise's covariance, and of the common one's."""
        found = (np.linalg.eigh(self.stored[part]["covariance"]) for part in ("own", "common"))
        return [vectors * np.sqrt(np.maximum(values, 0.0)) for values, vectors in found]

    @cached_property
    def input_sizes(self) -> Array:
        """An effect's standard error is the noise over the input's size, and over the root of the samples."""
        agents = self.stored["known"]["agents"]
        own, common = (np.trace(self.stored[part]["blend"]) for part in ("own", "common"))
        noise = np.array([[own / min(agents, SAMPLED_AGENTS)], [common]]) / self.stored["ticks"]
        sizes = np.sqrt(noise / ((self.input_errors**2).sum(axis=1).mean(axis=0) + 1e-300))
        return np.asarray(np.clip(sizes, *SIZES) * [[agents > 1], [1]])


def as_a_record(learned: Stored, version: int) -> Record | None:
    """None if there was no model, or one of data in which some input never moved on its own."""
    if version < 3:
        models = {} if learned["estimate"] is None else {0: _of_version_2(learned["estimate"], learned["arx_model"])}
    else:
        models = {group: _of_version_3(group, estimate) for group, estimate in learned["estimates"]}
    return _replayed(models) if models and all(each.stored["unexcited"] is None for each in models.values()) else None


def _of_version_3(group: int, estimate: Stored) -> _Model:
    shape, theta = estimate["regressors"], estimate["theta"]
    n, m = shape["n"], shape["m"]
    blocks = n, 1 + shape["classes"], -1, n + m + shape["disturbances"]
    errors = estimate["errors"][..., :-1].reshape(len(estimate["errors"]), *blocks)[:, :, [0, 1 + group], 0, n : n + m]
    return _Model(
        theta[:, :-1].reshape(blocks), theta[:, -1], errors, shape["lags"], shape.get("dead_time", 0), estimate
    )


def _of_version_2(estimate: Stored, second: Stored | None) -> _Model:
    """It had a first-order estimate and, for any other plant, a second model with a row of taps for each lag."""
    theta = estimate["theta"]
    n, signals = len(theta), theta.shape[1] // 2
    errors = estimate["errors"][..., :-1].reshape(-1, n, 2, signals)[..., n:]
    if second is None:
        return _Model(theta[:, :-1].reshape(n, 2, 1, signals), theta[:, -1], errors, 0, 0, estimate)
    by_lag = np.swapaxes(second["theta"], 0, 1)
    taps = np.concatenate([by_lag[..., :signals], by_lag[..., 0, signals:].reshape(n, 2, -1, signals)], axis=2)
    return _Model(taps, np.zeros(n), errors, by_lag.shape[2] - 1, 0, estimate)


def _replayed(models: dict[int, _Model]) -> Record | None:
    """The second half has the first one's inputs and the opposite noise, so that the noise leaves the fit as it was."""
    first = next(iter(models.values())).stored
    known, sizes, ticks = Known(**first["known"]), first["units"]["sizes"], min(first["ticks"], LEAST_TICKS)
    n, m, classes = known.n, known.m, max(each.theta.shape[1] - 1 for each in models.values())
    labels = np.repeat(list(models), [min(each.stored["known"]["agents"], MOST_AGENTS) for each in models.values()])
    sample = Sample(np.arange(len(labels)), labels.astype(np.uint8), 0) if classes > 1 else None
    steps = []
    for sign in (1.0, -1.0):
        fleet = _Fleet(models, labels, classes, known, sign)
        for _ in range((ticks + (sign > 0)) // 2):
            v, means, x_next = (each * sizes[: each.shape[-1]] for each in fleet.step())
            (x, u, d), mean = np.split(v, [n, n + m], axis=1), v.mean(axis=0)
            step = Transition(x, u, u, x_next, labels >= 0, mean[:n], mean[n : n + m], np.zeros(0), fleet.tick)
            steps.append(step._replace(agents=len(v), probe=u, d=d, means=means, sample=sample))
    return recorded(None, steps, Registers(n, m, disturbances=len(sizes) - n - m), classes)


class _Fleet:
    def __init__(self, models: dict[int, _Model], labels: np.ndarray, classes: int, known: Known, sign: float) -> None:
        self._models, self._labels, self._known, self._sign = models, labels, known, sign
        self._members = (labels == np.arange(classes)[:, None]) / np.bincount(labels)[labels]
        self._rng, self.tick = np.random.default_rng(0), 0
        self._begin_again()

    def _begin_again(self) -> None:
        signals = next(iter(self._models.values())).theta.shape[-1]
        depth = 1 + max(each.lags + each.dead_time for each in self._models.values())
        self._past = np.zeros((depth, len(self._labels), signals))
        self._averages = np.zeros((len(AVERAGE_POLES), *self._past.shape[1:]))
        self.tick -= 10**6  # so that it follows no other

    def step(self) -> tuple[Array, Array, Array]:
        """[x u d], each class's mean of it, and x⁺."""
        n, m = self._known.n, self._known.m
        if np.abs(self._past[0, :, :n]).max() > FAR:
            self._begin_again()
        v = self._past[0]
        for group, model in self._models.items():
            own = self._labels == group
            white = self._rng.standard_normal((1 + own.sum(), v.shape[1] - n))
            sizes = np.pad(model.input_sizes, [(0, 0), (0, v.shape[1] - n - m)], constant_values=0.5)
            v[own, n:] = sizes[0] * white[1:] + sizes[1] * white[0]
        gains = noise_gains(self._known, v[None, :, : n + m], v[None, :, : n + m].mean(axis=1))[0]
        x_next, acting, common = np.zeros((len(v), n)), self._past.copy(), self._sign * self._rng.standard_normal(n)
        for group, model in self._models.items():
            own = self._labels == group
            acting[..., n : n + m] = np.roll(self._past[..., n : n + m], -model.dead_time, axis=0)
            taps = np.concatenate([acting[: 1 + model.lags], self._averages])[: model.theta.shape[2]]
            means = (self._members @ taps)[:, : model.theta.shape[1] - 1]
            noise = self._sign * self._rng.standard_normal((own.sum(), n + gains.shape[1]))
            x_next[own] = np.einsum("ilj,laj->ai", model.theta[:, 0], taps[:, own] - means[:, group, None])
            x_next[own] += (
                np.einsum("iklj,lkj->i", model.theta[:, 1:], means) + model.constant + model.roots[1] @ common
            )
            x_next[own] += noise[:, :n] @ model.roots[0].T + np.einsum("ac,aci->ai", noise[:, n:], gains[own])
        self._averages += (1 - np.array(AVERAGE_POLES))[:, None, None] * (acting[0] - self._averages)
        self._past = np.roll(self._past, 1, axis=0)
        self._past[0, :, :n], self.tick = x_next, self.tick + 1
        return v, self._members @ v, x_next
