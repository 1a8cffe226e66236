"""Do past samples explain what the first-order estimate leaves over?

On the assumed plant they do not. Sensor noise, a coloured disturbance, a hidden state and a delay
all make them do so, and each of these biases a plain regression in closed loop. The test is robust
to noise of changing size, and each batch has its own fit, so a drifting plant does not fail it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from mflqr.learning.batch import Batch
from mflqr.learning.estimate import Estimate
from mflqr.theory.model import DEVIATION, MEAN, Array, Mask, diagonal
from mflqr.theory.registers import SLOW_POLES

MOST_LAGS, MOST_COLUMNS = 8, 120
MOST_AVERAGED = 8  # n + m
FIRST_AVERAGE = 20  # ticks whose mean starts a moving average
USABLE = 0.25  # the share of samples that must have an unbroken past of the chosen length
OUTLIER = 60.0  # times the median squared residual; one glitch would look like sensor noise
IMMATERIAL = 1e-4  # a residual's variance, against that of the state's change in a tick
FALSE_FINDING = 1e-3  # on one look at a plant that fits
TEST_MEMORY = 2000  # ticks


@dataclass(frozen=True, eq=False)
class Windows:
    """Each half's samples as [x⁺; v(t); v(t−1); …; 1], in working units. v goes on with its moving averages."""

    stacks: tuple[Array, Array]  # (T, k, columns) and (T, 1, columns)
    weights: tuple[Array, Array]  # zero where the past is broken
    noise: Array  # (2, n, n): the weighted sum of the multiplicative noise's covariance
    worth: tuple[float, float]  # independent samples for each one that is there
    lags: int
    width: int  # n + m

    @classmethod
    def of(cls, batch: Batch, estimate: Estimate, lags: int | None) -> "Windows | None":
        known, n, valid = estimate.known, estimate.known.n, batch.valid
        g, (own, common) = batch.noise_gains(known), batch.blur_effects(known, estimate.theta)
        floor = 1e-9 * ((batch.mean**2).sum(axis=1) + (batch.deviation**2).sum(axis=(1, 2)) / batch.counts) + 1e-18
        variance = (g**2).sum(axis=(2, 3)) + (diagonal(estimate.own.covariance + own).sum(axis=1) + floor)[:, None]
        agents = known.agents or 1
        mean_variance = (variance * valid).sum(axis=1) / batch.counts / agents
        mean_variance += diagonal(estimate.common.covariance + common).sum(axis=1)

        r, r_mean = batch.split(batch.residuals(estimate.theta))
        spread, mean_spread = (r**2).sum(axis=2) / variance, (r_mean**2).sum(axis=1) / mean_variance
        valid = valid & (spread <= OUTLIER * max(float(np.median(spread[valid])), 0.1))
        usual = (mean_spread <= OUTLIER * max(float(np.median(mean_spread)), 0.1))[:, None]
        most = int(np.clip(MOST_COLUMNS // (n + known.m) - 1, 2, MOST_LAGS))
        lags = lags or next(
            (L for L in range(most, 1, -1) if _unbroken(batch, valid, L).sum() >= USABLE * valid.sum()), 1
        )
        if batch.ticks < lags + 2:
            return None

        now, share = slice(lags, -1), 1 - 1 / agents
        mean_weight = _unbroken(batch, usual, lags) / mean_variance[now, None]
        weights = _unbroken(batch, valid, lags) / variance[now] * (share > 0), mean_weight
        noise = []
        for weight in (weights[DEVIATION] * share, weights[MEAN] / batch.counts[now, None] / agents):
            flat = (g[now] * np.sqrt(weight)[..., None, None]).reshape(-1, n)
            noise.append(flat.T @ flat)
        stacks = _stacked(batch.deviation, n, lags, 0.0), _stacked(batch.mean[:, None], n, lags, 1.0)
        return cls(stacks, weights, np.array(noise), (share, 1.0), lags, n + known.m)


def _unbroken(batch: Batch, valid: Mask, lags: int) -> Mask:
    if batch.ticks < lags + 2:
        return valid[:0]
    follows = (np.diff(batch.stamps, axis=0) == (1, 0)).all(axis=1)
    chained = np.asarray(sliding_window_view(follows, lags + 1).all(axis=-1))
    return np.asarray(sliding_window_view(valid, lags + 2, axis=0).all(axis=-1) & chained[:, None])


def _stacked(v: Array, n: int, lags: int, constant: float) -> Array:
    if v.shape[-1] <= MOST_AVERAGED:
        poles, averages = np.array(SLOW_POLES)[:, None], np.repeat(v[:, :, None], 1 + len(SLOW_POLES), axis=2)
        averages[0, :, 1:] = v[:FIRST_AVERAGE].mean(axis=0)[:, None]
        for tick in range(1, len(v)):
            averages[tick, :, 1:] = poles * averages[tick - 1, :, 1:] + (1 - poles) * v[tick - 1, :, None]
        v = averages.reshape(*v.shape[:2], -1)
    past = [v[lags - lag : len(v) - 1 - lag] for lag in range(lags + 1)]
    return np.concatenate([v[lags + 1 :, :, :n], *past, np.full((*past[0].shape[:2], 1), constant)], axis=-1)


@dataclass(frozen=True, eq=False)
class History:
    """Sums over windows, as pairs."""

    lags: int
    width: int  # n + m
    gram: Array  # (2, columns, columns)
    noise: Array  # (2, n, n)
    weight: Array  # (2,)
    count: Array  # (2,): independent samples
    scores: Array  # Σ residual · past sample or average
    squares: Array  # the sum of those products' squares
    plain_squares: Array  # what that would be if the noise were of one size
    tested: float  # ticks

    @classmethod
    def of(cls, windows: Windows) -> "History":
        n, halves = windows.noise.shape[-1], []
        for stack, weight, worth in zip(windows.stacks, windows.weights, windows.worth, strict=True):
            rows = stack[weight > 0] * np.sqrt(weight[weight > 0])[:, None]
            gram = rows.T @ rows
            halves.append((gram, weight.sum(), worth * len(rows), *_test(rows, gram, n, windows, worth)))
        gram, *rest = map(np.array, zip(*halves, strict=True))
        return cls(windows.lags, windows.width, gram, windows.noise, *rest, len(windows.stacks[MEAN]))  # type: ignore[call-arg, arg-type]

    def after(self, old: "History | None", keep: Array | float) -> "History":
        """These sums added to older ones, of which the fit keeps a share for each half."""
        if old is None:
            return self
        keep, recalled = np.broadcast_to(keep, 2), min(1.0, TEST_MEMORY / max(old.tested, 1))
        sums = {
            name: (keep * getattr(old, name).T).T + getattr(self, name) for name in ("gram", "noise", "weight", "count")
        }
        tests = {
            name: recalled**power * getattr(old, name) + getattr(self, name)
            for name, power in (("scores", 1), ("squares", 2), ("plain_squares", 2))
        }
        return replace(self, **sums, **tests, tested=recalled * old.tested + self.tested)

    @property
    def misfit(self) -> Mask:
        """For each half, whether the test finds against the first-order model."""
        limit = float(-ndtri(FALSE_FINDING / 2 / self.scores.size))
        return np.asarray((np.abs(self.scores) > limit * np.sqrt(self.squares)).any(axis=(1, 2)))

    @property
    def inflation(self) -> Array:
        """For each half, the factor by which noise of changing size raises the variance of a fit."""
        ratios = (self.squares / (self.plain_squares + 1e-300)).mean(axis=2)
        return np.asarray(np.maximum(ratios.max(axis=1), 1.0))


def immaterial(gram: Array, n: int) -> Array:
    """For each state, the sum of squared residuals that is too small to matter."""
    change = diagonal(gram)[:n] + diagonal(gram)[n : 2 * n] - 2 * np.diagonal(gram, n)[:n]
    return np.asarray(IMMATERIAL * np.abs(change) + 1e-12 * diagonal(gram)[:n].max() + 1e-200)


def _test(rows: Array, gram: Array, n: int, windows: Windows, worth: float) -> tuple[Array, Array, Array]:
    """The residuals and the past samples are both freed of what the present sample explains."""
    lags, width = windows.lags, windows.width
    columns = np.arange(n, len(gram) - 1).reshape(lags + 1, -1)
    present, others = np.r_[columns[0, :width], -1], np.r_[:n, columns[1:, :width].ravel(), columns[0, width:]]
    freedom = worth * len(rows) - len(present)
    if freedom < 2 * len(present):
        return (np.zeros((n, len(others) - n)),) * 3
    size = np.sqrt(diagonal(gram)[present] + 1e-300)[:, None]
    inverse = np.linalg.pinv(gram[np.ix_(present, present)] / size / size.T, 1e-12, hermitian=True)
    r, past = np.split(
        rows[:, others] - rows[:, present] @ (inverse @ (gram[np.ix_(present, others)] / size) / size), [n], 1
    )
    scores, r, past = (
        r.T @ past,
        r**2 + immaterial(gram, n) / len(rows),
        past**2 + 1e-12 * diagonal(gram)[others[n:]] / len(rows),
    )
    repeats = len(rows) / freedom
    return scores, repeats * r.T @ past, repeats * np.outer(r.sum(axis=0), past.sum(axis=0)) / len(rows)
