"""After an alarm: which of the gains that were used before still holds?

Only the few ticks that raised the alarm show the changed plant. So the old estimate is moved by the
smallest change that explains them, and what they leave open is taken to have changed as much.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mflqr.learning.batch import Batch
from mflqr.learning.estimate import Estimate
from mflqr.learning.posterior import Posterior
from mflqr.safety.gate import holds
from mflqr.theory.model import Array, energy


def changed_estimate(estimate: Estimate, batch: Batch, rng: np.random.Generator) -> Estimate:
    """An estimate of the paper's model, after a sudden change. The batch is in working units."""
    known = estimate.known
    width = batch.mean.shape[-1]
    draws = len(estimate.errors)
    r, r_mean = batch.split(batch.residuals(estimate.theta))
    d, d_mean = batch.split(batch.deviation)
    noise = energy(batch.noise_gains(known), np.eye(known.n)).sum(axis=-1) + np.trace(estimate.own.covariance)
    mean_noise = (noise * batch.valid).sum(axis=1) / batch.counts**2 + np.trace(estimate.common.covariance)

    # A change within each device acts on the deviation and on the mean alike; one in the coupling, on the mean.
    own, own_errors = _change(d[batch.valid], r[batch.valid], noise[batch.valid], draws, rng)
    left = r_mean - (batch.mean + d_mean) @ own.T
    unsure = (batch.mean @ own_errors.mT).var(axis=0).sum(axis=-1)
    coupling, coupling_errors = _change(batch.mean, left, mean_noise + unsure, draws, rng)

    theta = estimate.theta.copy()
    errors = estimate.errors.copy()
    for target, device, bus in ((theta, own, coupling), (errors, own_errors, coupling_errors)):
        target[..., :width] += device
        target[..., width:-1] += device + bus

    # What no change of the drift explains is put down to noise that has grown.
    left = (((r - d @ own.T) ** 2).sum(axis=-1) / (noise + 1e-300))[batch.valid]
    share = (1 - np.trace(estimate.own.covariance) / (noise + 1e-300))[batch.valid].mean()
    excess = left.mean() - 1
    if excess > 3 * np.sqrt(2 / len(left)) and share > 0:
        known = replace(known, noise=known.noise * np.sqrt(1 + 2 * excess / share))
    return replace(estimate, known=known, theta=theta, errors=errors, plant=theta, plant_errors=errors)


def _change(z: Array, r: Array, noise: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The posterior mean of Δ in r = Δ z + noise, and draws of its error. The residuals give the prior's size."""
    n = r.shape[-1]
    width = z.shape[-1]
    scale = np.sqrt(noise + 1e-9 * (z**2).sum(axis=-1) + 1e-300)[:, None]
    z, r = z / scale, r / scale
    excess = (r**2).sum() - len(r) - 3 * np.sqrt(2 * len(r))
    if excess <= 0 or not z.any():
        return np.zeros((n, width)), np.zeros((draws, n, width))
    # Each row of the state gets the share of the noise and of the change that its residuals show.
    shares = (r**2).sum(axis=0) / (r**2).sum()
    covariance = np.linalg.inv(z.T @ z + (z**2).sum() / excess * np.eye(width))
    errors = rng.standard_normal((draws, n, width)) @ np.linalg.cholesky(covariance).T
    return r.T @ z @ covariance, errors * np.sqrt(shares)[:, None]


def best_that_holds(posterior: Posterior, gains: Sequence[Array], risk: float) -> int | None:
    """The index of the cheapest gain that passes the gate's test of stability."""
    prices = [float(posterior.costs(posterior.under(posterior.predictor, K), K)) for K in gains]
    ranked = sorted(range(len(gains)), key=prices.__getitem__)
    return next((i for i in ranked if np.isfinite(prices[i]) and holds(posterior, gains[i], risk)), None)
