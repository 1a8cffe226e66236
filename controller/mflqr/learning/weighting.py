"""One pass of weighted least squares over a batch, with either of two weightings.

    Θ minimises Σ r'W r,        r = x⁺ − Θ z.

The noise of a sample is its own (covariance Σ g g' + Σₑ, with g known) plus a disturbance common
to the tick (Σ꜀). So each tick splits into differences *within* the fleet, which the common part
cannot touch, and one weighted mean, which is compared *between* ticks.

`by_direction` weighs by the inverse covariance: generalised least squares. The directions across
g are almost clean, which is where its accuracy comes from. `by_size` weighs by one number for each
sample, at a cost that suits large plants. Both also improve the estimates of Σₑ and Σ꜀.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from mflqr.learning.batch import Batch
from mflqr.theory.model import Array, Known, diagonal, symmetric

FLOOR = 1e-9  # the least noise variance, against a tick's mean square; it bounds the condition number
OWN_OUTLIER, COMMON_OUTLIER = 30.0, 6.0  # squared residuals, against their variance, past which weight falls


@dataclass(frozen=True, eq=False)
class Disturbance:
    """An estimate of one additive covariance. Its error is that of `count` samples of covariance `blend`."""

    covariance: Array
    blend: Array
    count: float

    def pooled_with(self, other: "Disturbance") -> "Disturbance":
        count = self.count + other.count
        share = other.count / count if count else 0.0
        return Disturbance(
            self.covariance + share * (other.covariance - self.covariance),
            self.blend + share * (other.blend - self.blend),
            count,
        )


@dataclass(frozen=True, eq=False)
class Pass:
    """The normal equations at Θ: `information` · ΔΘ = Σ `scores`."""

    theta: Array
    information: Array  # (p, p) by size, the same for each row of Θ; (n p, n p) by direction
    scores: Array  # (T, n, p), one for each tick
    own: Disturbance
    common: Disturbance


@dataclass(frozen=True, eq=False)
class Weighed:
    """A batch's samples with one weight each, and each tick's weighted mean with a weight of its own."""

    weight: Array  # (T, k)
    tick_weight: Array  # (T,)
    residual: Array  # (T, k, n): less the tick's mean
    deviation: Array  # the regressors' block, likewise
    mean_residual: Array
    mean_deviation: Array
    g: Array
    own_extra: Array  # (T, n, n): what an uncertain mean adds to the own covariance
    common_extra: Array


def shrinkage(batch: Batch) -> tuple[float, float]:
    """By how much a fit to this batch alone shrinks the squared residuals, within and between ticks."""
    width = batch.mean.shape[-1]
    within = float((batch.counts - 1).sum())
    return max(within - width, 1) / max(within, 1), max(batch.ticks - width - 1, 1) / batch.ticks


def _known_noise(batch: Batch, known: Known, theta: Array) -> tuple[Array, Array, Array]:
    """g, and for each tick what is added to its own and to its common covariance."""
    own, common = batch.blur_effects(known, theta)
    squares = (batch.present[..., :-1] ** 2).sum(axis=(1, 2)) + (batch.masked(batch.x_next) ** 2).sum(axis=(1, 2))
    floor = FLOOR * (squares / batch.counts / batch.present.shape[-1] + FLOOR)
    return batch.noise_gains(known), own + floor[:, None, None] * np.eye(known.n), common


def tamed(squared: Array, limit: Array | float) -> Array:
    """The factor on an outlier's weight."""
    return np.asarray(limit / np.maximum(squared, limit))


def _semidefinite(M: Array, blend: Array, least: Array | None = None) -> Array:
    """The nearest matrix to M that is at least `least` (or 0), measured in the units of `blend`."""
    if least is not None:
        return least + _semidefinite(M - least, blend)
    values, vectors = eigh(symmetric(M), blend)
    root = blend @ vectors
    return np.asarray((root * np.maximum(values, 0)) @ root.T)


def _regular(M: Array) -> Array:
    return symmetric(M) + (1e-12 * float(np.trace(M)) + 1e-300) * np.eye(len(M))


def second_moment(weights: Array, rows: Array) -> Array:
    flat = (rows * np.sqrt(weights)[..., None]).reshape(-1, rows.shape[-1])
    return np.asarray(flat.T @ flat)


def weighed(batch: Batch, known: Known, theta: Array, own: Array, common: Array) -> Weighed:
    """Each weight is the inverse of the sample's whole variance, and less for an outlier."""
    g, own_extra, common_extra = _known_noise(batch, known, theta)
    r = batch.residuals(theta)
    variance = (g**2).sum(axis=(2, 3)) + diagonal(own + own_extra).sum(axis=1)[:, None]
    weight = batch.valid / variance
    spread = ((r - _mean_by_size(weight, r)[:, None]) ** 2).sum(axis=2) * weight
    weight = weight * tamed(spread, OWN_OUTLIER * max(1.0, float(np.median(spread[batch.valid]))))
    share = weight / weight.sum(axis=1, keepdims=True)
    r_mean = _mean_by_size(weight, r)
    z_mean = _mean_by_size(weight, batch.deviation)

    mean_variance = (share**2 * variance).sum(axis=1) + diagonal(common + common_extra).sum(axis=1)
    spread = (r_mean**2).sum(axis=1) / mean_variance
    tick_weight = tamed(spread, 4 * COMMON_OUTLIER * max(1.0, float(np.median(spread)))) / mean_variance
    within = r - r_mean[:, None], batch.deviation - z_mean[:, None]
    return Weighed(weight, tick_weight, *within, r_mean, z_mean, g, own_extra, common_extra)


def by_size(batch: Batch, known: Known, theta: Array, own: Array, common: Array) -> Pass:
    samples = weighed(batch, known, theta, own, common)
    n = known.n
    block = batch.regressors.block
    weight = samples.weight
    tick_weight = samples.tick_weight
    share = weight / weight.sum(axis=1, keepdims=True)
    paired = (batch.counts > 1)[:, None]
    shrunk_within, shrunk_between = shrinkage(batch)

    def own_noise(weights: Array) -> Array:
        """Σ weights · (g g' + Σₑ + extra) over the batch."""
        declared = second_moment(weights[..., None], samples.g)
        return np.asarray(declared + np.tensordot(weights.sum(axis=1), own + samples.own_extra, 1))

    # Moments: weight² on each squared residual is the efficient choice, and favours the quiet samples.
    trust = weight**2 * paired
    new_own = Disturbance(own, np.eye(n), 0.0)
    if trust.any():
        effect = trust * (1 - 2 * share) + trust.sum(axis=1, keepdims=True) * share**2
        seen = second_moment(trust, samples.residual) / shrunk_within
        blend = _regular(seen / effect.sum())
        estimate = _semidefinite(own + (seen - own_noise(effect)) / effect.sum(), blend, own / 100)
        new_own = Disturbance(estimate, blend, float((batch.counts - 1).sum()))
    trust = tick_weight**2 / (tick_weight**2).sum()
    seen = _regular(second_moment(trust, samples.mean_residual) / shrunk_between)
    expected = own_noise(trust[:, None] * share**2) + np.tensordot(trust, samples.common_extra, 1)
    new_common = Disturbance(_semidefinite(seen - expected, seen), seen, float(batch.ticks))

    z_mean = np.hstack([samples.mean_deviation, batch.common])
    information = second_moment(tick_weight, z_mean)
    information[:block, :block] += second_moment(weight, samples.deviation)
    scores = (tick_weight[:, None] * samples.mean_residual)[:, :, None] * z_mean[:, None, :]
    scores[..., :block] += (weight[..., None] * samples.residual).mT @ samples.deviation
    return Pass(theta, information, scores, new_own, new_common)


def _mean_by_size(weight: Array, rows: Array) -> Array:
    return np.asarray((weight[:, None, :] @ rows)[:, 0] / weight.sum(axis=1, keepdims=True))


def by_direction(batch: Batch, known: Known, theta: Array, own: Array, common: Array) -> Pass:
    n, p = theta.shape
    ticks = batch.ticks
    width = batch.regressors.block
    g, own_extra, common_extra = _known_noise(batch, known, theta)
    r, d = batch.residuals(theta), batch.deviation
    shrunk_within, shrunk_between = shrinkage(batch)

    W = inverse_by_woodbury(own + own_extra, g) * batch.valid[..., None, None]
    r_within = r - weighted_mean(W, r)[0][:, None]
    spread = (r_within * apply(W, r_within)).sum(axis=2) / n
    W *= tamed(spread, OWN_OUTLIER * max(1.0, float(np.median(spread[batch.valid]))))[..., None, None]
    r_mean, mean_covariance = weighted_mean(W, r)
    pull = apply(W, r - r_mean[:, None])

    V = np.linalg.inv(mean_covariance + common + common_extra)
    spread = (r_mean * apply(V, r_mean)).sum(axis=1) / n
    V *= tamed(spread, COMMON_OUTLIER * max(1.0, float(np.median(spread))))[:, None, None]
    mean_pull = apply(V, r_mean)

    # Z: how each tick's weighted mean moves with Θ.
    flat_W = W.reshape(ticks, -1, n * n)
    D = (flat_W.mT @ d).reshape(ticks, n, n * width)
    Z: Array = np.zeros((ticks, n, n, p))
    Z[..., :width] = (mean_covariance @ D).reshape(ticks, n, n, width)
    Z[:, range(n), range(n), width:] = batch.common[:, None]
    Z = Z.reshape(ticks, n, n * p)

    information = (Z.reshape(-1, n * p).T @ (V @ Z).reshape(-1, n * p)).reshape(n, p, n, p)
    within = _weighted_products(W.reshape(-1, n, n), d.reshape(-1, width))
    within -= D.reshape(-1, n * width).T @ (mean_covariance @ D).reshape(-1, n * width)
    information[:, :width, :, :width] += within.reshape(n, width, n, width)
    scores = apply(Z.mT, mean_pull).reshape(ticks, n, p)
    scores[..., :width] += pull.mT @ d

    paired = batch.counts > 1
    new_own = Disturbance(own, np.eye(n), 0.0)
    if paired.any():
        precision = (W - W @ mean_covariance[:, None] @ W)[paired]
        repeats = (batch.counts / np.maximum(batch.counts - 1, 1))[paired, None, None, None]
        count = float((batch.counts - 1).sum())
        new_own = _score_step(own, own / 100, precision, repeats, pull[paired] / np.sqrt(shrunk_within), count)
    new_common = _score_step(common, 0 * common, V, 1.0, mean_pull / np.sqrt(shrunk_between), float(ticks))
    return Pass(theta, symmetric(information.reshape(n * p, n * p)), scores, new_own, new_common)


def weighted_mean(W: Array, rows: Array) -> tuple[Array, Array]:
    """Each tick's mean of the rows under the precisions W, and that mean's covariance."""
    covariance = np.linalg.inv(W.sum(axis=1))
    return apply(covariance, apply(W, rows).sum(axis=1)), covariance


def apply(M: Array, rows: Array) -> Array:
    return np.asarray(np.einsum("...ab,...b->...a", M, rows))


def inverse_by_woodbury(base: Array, g: Array) -> Array:
    """(base + Σ g g')⁻¹ for each sample, one channel at a time."""
    ticks, agents, channels, n = g.shape
    if channels > 2 * n:
        return np.linalg.inv(base[:, None] + g.mT @ g)
    W = np.broadcast_to(np.linalg.inv(base)[:, None], (ticks, agents, n, n))
    for channel in range(channels):
        pull = apply(W, g[:, :, channel])
        pull /= np.sqrt(1 + np.abs((pull * g[:, :, channel]).sum(axis=-1, keepdims=True)))
        W = W - pull[..., :, None] * pull[..., None, :]
    return W


def _weighted_products(W: Array, z: Array) -> Array:
    """Σ W ⊗ z z' over all samples."""
    n = W.shape[-1]
    width = z.shape[-1]
    total = np.empty((n, width, n, width))
    for a, b in zip(*np.triu_indices(n), strict=True):
        total[a, :, b] = total[b, :, a] = (z * W[:, a, b, None]).T @ z
    return total.reshape(n * width, n * width)


def _kronecker_sum(left: Array, right: Array) -> Array:
    """Σ left ⊗ right over all samples, as one matrix product."""
    a, b = left.shape[-1], right.shape[-1]
    product = left.reshape(-1, a * a).T @ right.reshape(-1, b * b)
    return product.reshape(a, a, b, b).transpose(0, 2, 1, 3).reshape(a * b, a * b)


def _score_step(
    covariance: Array, least: Array, precision: Array, repeats: Array | float, pull: Array, count: float
) -> Disturbance:
    """One step of Fisher scoring on the likelihood of an additive covariance."""
    n = len(covariance)
    total = precision.reshape(-1, n, n).sum(axis=0)
    pull = pull.reshape(-1, n)
    values, vectors = np.linalg.eigh(_regular(total / count))
    values = np.maximum(values, 1e-12 * values[-1])
    white = vectors / np.sqrt(values)  # in these units the mean precision is I
    precision = white.T @ precision @ white
    gradient = white.T @ (pull.T @ pull - total) @ white
    step = np.linalg.lstsq(_kronecker_sum(repeats * precision, precision), gradient.ravel())[0].reshape(n, n)
    blend = white @ white.T
    return Disturbance(_semidefinite(covariance + white @ step @ white.T, blend, least), blend, count)
