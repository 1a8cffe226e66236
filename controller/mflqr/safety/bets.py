"""The evidence that one tick gives against the certificate.

Each test is a bet on a ratio whose mean is at most 1 on a healthy plant: it multiplies its stake
by 1 − λ + λ·ratio, so that the stake does not grow on average. Residuals are measured against the
noise that the *present* state brings, and no agent's winnings on a tick are unlimited. That is why
the heavy tails of multiplicative noise do not count as evidence.

A drift error that is small against the certified decrease of V cannot threaten stability. It is
allowed for as if it were noise, which lets a slowly drifting plant pass.
"""

from typing import NamedTuple

import numpy as np

from mflqr.learning.batch import Batch
from mflqr.learning.weighting import apply, inverse_by_woodbury, tamed, weighted_mean
from mflqr.safety.baseline import Baseline
from mflqr.theory.model import DEVIATION, MEAN, Array, energy

FINDINGS = (
    "the agents' residuals contradict the learned drift or the declared noise matrices",
    "the agents' noise is larger than the declared noise matrices allow",
    "the agents drift apart faster than certified",
    "the mean's residuals contradict the learned drift",
    "the fleet's mean grows faster than certified",
    "the state grows because inputs are saturated or not applied",
)
RESIDUAL_TESTS = [0, 1, 3]
HARMLESS = 1 / 200  # the allowed error's energy, against (decrease of V)² / V; about 1/4 could destabilise
SLACK = 1.1  # on the variance of the noise
BLUR = 25.0  # on that of a guessed mean, whose one error would win every agent's bet at once
MOST_FOR_AN_AGENT, MOST_FOR_THE_MEAN = 3.0, 6.0  # the logarithm of the largest return on one tick
OUTLIER = 5.0  # an agent whose squared residual is past this does not move the mean of the others
SATURATION_WEIGHT = 4.0  # evidence for each factor of e by which unapplied input lets V grow


class Returns(NamedTuple):
    """For each tick."""

    logarithms: Array  # of each bet's return, as (ticks, findings)
    before: Array  # V
    after: Array
    residuals: Array  # their energy in the measure of V


def evidence(baseline: Baseline, batch: Batch) -> Returns:
    n, counts, P, D = baseline.known.n, batch.counts, baseline.P, baseline.D
    g, r = batch.noise_gains(baseline.known), batch.residuals(baseline.theta)
    # V is that of the error from the setpoints.
    x = batch.split(batch.deviation[..., :n] + batch.class_mean[:, None, :n] - batch.setpoints)
    x_next, predicted = batch.split(batch.x_next - batch.setpoints), batch.split(batch.x_next - batch.setpoints - r)
    own, common = batch.blur_effects(baseline.known, baseline.theta)
    own, common = BLUR * own + baseline.own, BLUR * common + baseline.common

    decrease = _fleet_energy(batch, x, D) + _fleet_energy(batch, predicted, D)
    size = _fleet_energy(batch, x, P) + _fleet_energy(batch, predicted, P)
    (z, z_mean), block = batch.split(batch.deviation), batch.regressors.block
    doubt = [
        np.abs(energy(z, baseline.doubt[DEVIATION, :block, :block])),
        np.abs(energy(np.hstack([z_mean, batch.common]), baseline.doubt[MEAN])),
    ]
    harmless = HARMLESS * decrease * (decrease / size) + 1e-9 * size + 1e-200
    allowance = np.stack([harmless + doubt[DEVIATION].sum(axis=1) / counts / n, harmless + doubt[MEAN] / n])
    allowance = allowance[..., None, None] * baseline.P_inverse[:, None]

    # As in the learner, each residual splits into the tick's weighted mean and the difference from it.
    W = inverse_by_woodbury(own + allowance[DEVIATION], g) * batch.valid[..., None, None]
    r_mean, mean_covariance = weighted_mean(W, r)
    within, Wg = r - r_mean[:, None], g @ W
    g_variance = ((Wg * g).sum(axis=-1) - energy(Wg, mean_covariance[:, None])).sum(axis=-1)
    squared = (within * apply(W, within)).sum(axis=-1) / n
    limit = np.maximum(OUTLIER, 4 * np.median(squared, axis=1, keepdims=True))
    r_mean, mean_covariance = weighted_mean(W * tamed(squared, limit)[..., None, None], r)
    within = r - r_mean[:, None]
    pull = apply(W, within)

    # k differences from their own mean are worth k − 1 independent ones.
    worth = np.maximum(1 - 1 / counts, 1e-9)[:, None]
    surprise = (within * pull).sum(axis=-1) / (n * worth * SLACK)
    along_g = (apply(g, pull) ** 2).sum(axis=-1) / (SLACK * np.abs(g_variance) + 1e-9)
    noise = [energy(g, half).sum(axis=-1) + (own * half).sum(axis=(1, 2))[:, None] for half in P]

    def allowed(half: int, noise: Array) -> Array:
        """The expected V⁺, widened by three standard errors of the drift and half of the certified decrease."""
        reach = np.sqrt(np.abs(energy(predicted[half], P[half]))) + np.sqrt(3 * doubt[half])
        return np.asarray(reach**2 + noise + energy(x[half], D[half]) / 2 + 1e-300)

    spreading = energy(predicted[DEVIATION] + within, P[DEVIATION]) / allowed(DEVIATION, noise[DEVIATION])
    mean_noise = (noise[MEAN] * batch.valid).sum(axis=1) / counts**2 + (common * P[MEAN]).sum(axis=(1, 2))
    mean_pull = np.linalg.solve(mean_covariance + common + allowance[MEAN], r_mean[..., None])[..., 0]

    def by_agents(ratio: Array, share: float) -> Array:
        return np.asarray((_bet(np.abs(ratio), share, MOST_FOR_AN_AGENT) * batch.valid * worth).sum(axis=1))

    returns = [
        by_agents(surprise, 0.7),
        by_agents(along_g, 0.4),
        by_agents(spreading, 0.5),
        # The mean gives one sample a tick, so its bet is bolder: it takes E|r|³ to be at most 2.
        _bet(np.abs((r_mean * mean_pull).sum(axis=-1) / n) ** 1.5 / 2, 0.8, MOST_FOR_THE_MEAN),
        _bet(energy(x_next[MEAN], P[MEAN]) / allowed(MEAN, mean_noise), 0.8, MOST_FOR_THE_MEAN),
        _saturation(baseline, batch),
    ]
    unasked = (
        r - batch.shortfall @ baseline.theta[:, n : n + baseline.known.m].T
    )  # input that was not applied counts too
    sizes = (_fleet_energy(batch, halves, P) for halves in (x, x_next, batch.split(unasked)))
    return Returns(np.stack(returns, axis=1), *sizes)


def _saturation(baseline: Baseline, batch: Batch) -> Array:
    """The growth of V that is expected from the applied input, and would not be from the one asked for.

    One tick shows that only where V is the whole value: under the paper's model, about setpoints that stand still.
    """
    if not (batch.regressors.is_the_papers and batch.shortfall.any()) or batch.setpoints.any():
        return np.full(batch.ticks, -1.0)
    known, drift = baseline.known, batch.drift(baseline.theta)
    X = drift.mT @ baseline.P @ drift
    X += (known.noise.mT @ (known.shares * baseline.P).sum(axis=0) @ known.noise).sum(axis=0)

    n = known.n
    applied = batch.masked(batch.deviation)
    asked, asked_mean = applied.copy(), batch.mean.copy()
    short, short_mean = batch.split(batch.shortfall)
    asked[..., n:] += short
    asked_mean[:, n:] += short_mean
    wanted = _fleet_energy(batch, (asked, asked_mean), X)
    wanted = np.maximum(wanted, _fleet_energy(batch, (asked[..., :n], asked_mean[:, :n]), baseline.P))
    growth = np.clip(_fleet_energy(batch, (applied, batch.mean), X) / wanted, 1e-3, 3.0)
    return np.asarray(np.log(growth) * SATURATION_WEIGHT)


def _fleet_energy(batch: Batch, halves: tuple[Array, Array], form: Array) -> Array:
    spread = energy(halves[DEVIATION], form[DEVIATION]).sum(axis=1) / batch.counts
    return np.asarray(spread + energy(halves[MEAN], form[MEAN]) + 1e-300)


def _bet(ratio: Array, share: float, most: float) -> Array:
    return np.asarray(np.minimum(np.log1p(share * (ratio - 1)), most))
