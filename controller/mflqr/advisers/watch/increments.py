"""What each tick adds to the watch's CUSUMs.

Each test has a ratio ρ whose mean is at most 1 on a healthy plant, such as a squared innovation over its variance. It
adds e = log(1 − λ + λ ρ). Then eᵉ has a mean of at most 1 whatever the noise's distribution, which bounds the rate of
false alarms (this is known as testing by betting, and λ is the share that is staked).

Innovations are measured against the noise that the *present* state brings, and one agent's e is capped. That is why
the heavy tails of multiplicative noise do not count as evidence.

A drift error that is small against the certified decrease of V cannot threaten stability. It is
allowed for as if it were noise, which lets a slowly drifting plant pass.
"""

from typing import NamedTuple

import numpy as np

from mflqr.advisers.watch.batch import Batch
from mflqr.advisers.watch.steps import Steps
from mflqr.episode.baseline import Baseline
from mflqr.identify.direction import apply, inverse_by_woodbury, noise_gains, tamed, weighted_mean
from mflqr.theory.model import DEVIATION, MEAN, Array, energy

FINDINGS = (
    "the agents' residuals contradict the learned drift or the declared noise matrices",
    "the agents' noise is larger than the declared noise matrices allow",
    "the mean's residuals contradict the learned drift",
    "the state grows because inputs are saturated or not applied",
)
RESIDUAL_TESTS = [0, 1, 2]  # the places in FINDINGS of those that look at residuals
HARMLESS = 1 / 200  # the allowed error's energy, against (decrease of V)² / V; about 1/4 could destabilise
DOUBT = 3.0  # on the energy of the error that the draws give a prediction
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


class _Halves(NamedTuple):
    """Each is a pair: the agents' deviations, and their mean. V is that of the error from the setpoints."""

    x: tuple[Array, Array]
    x_next: tuple[Array, Array]
    predicted: tuple[Array, Array]
    doubt: tuple[Array, Array]  # the energy of the prediction's standard error


class _Noise(NamedTuple):
    """What the certificate expects on these ticks."""

    gains: Array  # g, along which the multiplicative noise acts
    own: Array  # the covariances of the additive noise
    common: Array
    allowance: Array  # and those that stand for a harmless error of the drift, for both halves


class _Residuals(NamedTuple):
    """As in the learner, each splits into the tick's weighted mean and the difference from it."""

    within: Array
    mean: Array
    mean_covariance: Array
    weights: Array  # the inverse of each agent's covariance
    variance_along_gains: Array


def evidence(baseline: Baseline, batch: Batch) -> Steps[Returns]:
    r = batch.residuals
    halves = _halves(baseline, batch, r)
    yield
    noise = _expected_noise(baseline, batch, halves)
    yield
    residuals = _split_residuals(batch, r, noise)
    yield
    surprise, along_gains, mean_surprise = _residual_ratios(batch, residuals, noise)
    yield

    def by_agents(ratio: Array, share: float) -> Array:
        return np.asarray((_bet(np.abs(ratio), share, MOST_FOR_AN_AGENT) * batch.valid * _worth(batch)).sum(axis=1))

    in_the_order_of_the_findings = [
        by_agents(surprise, 0.7),
        by_agents(along_gains, 0.4),
        # The mean gives one sample a tick, so its bet is bolder: it takes E|r|³ to be at most 2.
        _bet(np.abs(mean_surprise) ** 1.5 / 2, 0.8, MOST_FOR_THE_MEAN),
        _saturation(baseline, batch),
    ]
    unasked = (
        r - batch.shortfall @ baseline.drift[DEVIATION, :, baseline.known.n :].T
    )  # input that was not applied counts too
    sizes = (_fleet_energy(batch, each, baseline.P) for each in (halves.x, halves.x_next, batch.split(unasked)))
    return Returns(np.stack(in_the_order_of_the_findings, axis=1), *sizes)


def _halves(baseline: Baseline, batch: Batch, r: Array) -> _Halves:
    x, x_next = batch.v[..., : baseline.known.n] - batch.setpoints, batch.x_next - batch.setpoints
    errors = batch.predicted[:, :, 1:] - batch.predicted[:, :, :1]
    halves = batch.split(errors.reshape(*batch.valid.shape, -1))
    own, mean = (
        energy(each.reshape(*each.shape[:-1], *errors.shape[2:]), P) for each, P in zip(halves, baseline.P, strict=True)
    )
    doubt = DOUBT * own.mean(axis=-1), DOUBT * mean.mean(axis=-1)
    return _Halves(batch.split(x), batch.split(x_next), batch.split(x_next - r), doubt)


def _expected_noise(baseline: Baseline, batch: Batch, halves: _Halves) -> _Noise:
    n = baseline.known.n
    doubt, mean_doubt = halves.doubt
    own, common = _of_a_guessed_mean(baseline, batch)
    decrease = _fleet_energy(batch, halves.x, baseline.D) + _fleet_energy(batch, halves.predicted, baseline.D)
    size = _fleet_energy(batch, halves.x, baseline.P) + _fleet_energy(batch, halves.predicted, baseline.P)
    harmless = HARMLESS * decrease * (decrease / size) + 1e-9 * size + 1e-200
    energies = np.stack([harmless + doubt.sum(axis=1) / batch.counts / n, harmless + mean_doubt / n])
    allowance = energies[..., None, None] * baseline.P_inverse[:, None]
    return _Noise(
        noise_gains(baseline.known, batch.masked(batch.v), batch.mean) * batch.valid[..., None, None],
        BLUR * own + baseline.own,
        BLUR * common + baseline.common,
        allowance,
    )


def _of_a_guessed_mean(baseline: Baseline, batch: Batch) -> tuple[Array, Array]:
    """What an uncertain mean adds to each tick's noise: to each agent's own, and to the common one."""
    if not batch.blur.any():
        return (np.zeros((batch.ticks, *baseline.own.shape)),) * 2
    drift_bar, noise_bar = (
        pair[..., MEAN, :, :] - pair[..., DEVIATION, :, :] for pair in (baseline.drift, baseline.known.noise)
    )
    return (noise_bar @ batch.blur[:, None] @ noise_bar.mT).sum(axis=1), drift_bar @ batch.blur @ drift_bar.T


def _split_residuals(batch: Batch, r: Array, noise: _Noise) -> _Residuals:
    """The mean is taken twice, the second time with outliers weighed down."""
    W = inverse_by_woodbury(noise.own + noise.allowance[DEVIATION], noise.gains) * batch.valid[..., None, None]
    r_mean, mean_covariance = weighted_mean(W, r)
    within = r - r_mean[:, None]
    Wg = noise.gains @ W
    g_variance = ((Wg * noise.gains).sum(axis=-1) - energy(Wg, mean_covariance[:, None])).sum(axis=-1)
    squared = (within * apply(W, within)).sum(axis=-1) / r.shape[-1]
    limit = np.maximum(OUTLIER, 4 * np.median(squared, axis=1, keepdims=True))
    r_mean, mean_covariance = weighted_mean(W * tamed(squared, limit)[..., None, None], r)
    return _Residuals(r - r_mean[:, None], r_mean, mean_covariance, W, g_variance)


def _residual_ratios(batch: Batch, residuals: _Residuals, noise: _Noise) -> tuple[Array, Array, Array]:
    """Normalised innovations squared, r'Σ⁻¹r / n: of each agent, of each along g alone, and of the mean."""
    n = residuals.mean.shape[-1]
    pull = apply(residuals.weights, residuals.within)
    surprise = (residuals.within * pull).sum(axis=-1) / (n * _worth(batch) * SLACK)
    along_gains = (apply(noise.gains, pull) ** 2).sum(axis=-1) / (SLACK * np.abs(residuals.variance_along_gains) + 1e-9)
    covariance = residuals.mean_covariance + noise.common + noise.allowance[MEAN]
    mean_pull = np.linalg.solve(covariance, residuals.mean[..., None])[..., 0]
    return surprise, along_gains, (residuals.mean * mean_pull).sum(axis=-1) / n


def _worth(batch: Batch) -> Array:
    """k differences from their own mean are worth k − 1 independent ones."""
    return np.maximum(1 - 1 / batch.counts, 1e-9)[:, None]


def _saturation(baseline: Baseline, batch: Batch) -> Array:
    """The growth of V that is expected from the applied input, and would not be from the one asked for.

    One tick shows that only where V is the whole value: under the paper's model, about setpoints that stand still.
    """
    if not (baseline.is_the_papers and batch.shortfall.any()) or batch.setpoints.any():
        return np.full(batch.ticks, -1.0)
    known = baseline.known
    drift = baseline.drift
    X = drift.mT @ baseline.P @ drift
    X += (known.noise.mT @ (known.shares * baseline.P).sum(axis=0) @ known.noise).sum(axis=0)

    n = known.n
    applied = batch.masked(batch.v - batch.mean[:, None])
    asked = applied.copy()
    asked_mean = batch.mean.copy()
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
