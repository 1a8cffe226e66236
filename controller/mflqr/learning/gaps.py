"""Sharpen the fleet's mean where an agent was missing for one tick.

The controller had to guess that agent's state from its past. The learner also knows its next state,
which leaves little room for the one between. Without this, a few lost frames on each tick would blur
the mean by far more than the additive noise does, and with it the mean's gain.
"""

import numpy as np

from mflqr.learning.batch import noise_gains, regressors
from mflqr.learning.estimate import Estimate
from mflqr.learning.transition import Transition
from mflqr.learning.weighting import apply
from mflqr.theory.model import Array

ROUNDS = 6  # of Gauss-Newton, since the noise gain depends on the unknown state
MISFIT = 8.0  # for each state; a guess that explains the next state worse than this is not used
CLEARER = 4.0  # by how much in 2·log-likelihood one story of the lost input must beat the other


def has_gaps(transitions: list[Transition]) -> bool:
    return any(each.guessed is not None for each in transitions)


def sharpened(transitions: list[Transition], estimate: Estimate) -> list[Transition]:
    """The transitions, with better means and less blur where the gaps of a tick can be bridged."""
    n = estimate.known.n
    sizes = estimate.units.sizes
    nobody = np.zeros(len(transitions[0].x), dtype=bool)
    guessed = np.array([nobody if each.guessed is None else each.guessed for each in transitions])
    unsure = np.array([nobody if each.unsure is None else each.unsure for each in transitions])
    valid = np.array([each.valid for each in transitions])
    ticks = np.array([each.tick for each in transitions])
    bridged = valid[:-3] & guessed[2:-1] & ~unsure[2:-1] & ~guessed[3:] & (ticks[3:] - ticks[:-3] == 3)[:, None]
    t, agent = np.nonzero(bridged)
    if not len(t):
        return transitions
    t += 2
    v = np.array([np.hstack([each.x, each.u]) for each in transitions]) / sizes
    old_mean = np.array([np.concatenate([each.x_mean, each.u_mean]) for each in transitions]) / sizes
    old_blur = estimate.units.moment(np.array([each.blur for each in transitions]))
    share = 1 / np.array([each.agents for each in transitions])

    # The input before the gap was never reported: it is the one that was sent, or the one held from before.
    before = np.stack([v[t - 1, agent]] * 2)
    before[1, :, n:] = v[t - 2, agent, n:]
    during = np.stack([v[t, agent]] * 2)
    following = v[t + 1, agent, :n]
    mean = old_mean
    blur = old_blur
    gaps = np.arange(len(t))
    for done in range(ROUNDS):
        during[..., :n], doubt, misfit, odds = _between(
            estimate, before, during, following, mean[t - 1], mean[t], blur[t - 1], blur[t], done == 0
        )
        story = odds.argmin(axis=0)
        clear = (np.abs(odds[0] - odds[1]) > CLEARER) | (before[0] == before[1]).all(axis=-1)
        sound = misfit[story, gaps] < MISFIT * n
        mean = old_mean.copy()
        np.add.at(mean[:, :n], t, (sound * share[t])[:, None] * (during[story, gaps] - v[t, agent])[:, :n])
        np.add.at(mean, t - 1, (sound * share[t - 1])[:, None] * (before[story, gaps] - v[t - 1, agent]))
        if done >= ROUNDS // 2:
            solved = np.bincount(t, sound & clear, len(mean) + 1)
            blur = old_blur.copy()
            blur[solved[:-1] == guessed.sum(axis=1), :n, :n] = 0.0
            blur[solved[1:] == unsure.sum(axis=1), n:, n:] = 0.0
            np.add.at(blur[:, :n, :n], t, doubt[story, gaps] * share[t, None, None] ** 2)
    mean = mean * sizes
    blur = estimate.units.inverse.moment(blur)
    return [each._replace(x_mean=mean[k, :n], u_mean=mean[k, n:], blur=blur[k]) for k, each in enumerate(transitions)]


def _between(
    estimate: Estimate,
    before: Array,
    during: Array,
    following: Array,
    mean_before: Array,
    mean_during: Array,
    blur_before: Array,
    blur_during: Array,
    first: bool,
) -> tuple[Array, Array, Array, Array]:
    """One step of an iterated Kalman smoother: the state, its covariance, the misfit and −2·log-likelihood."""
    known = estimate.known
    theta = estimate.theta
    n = estimate.known.n
    width = before.shape[-1]
    coupling = theta[:, width:-1] - theta[:, :width]
    noise = known.noise[:, 0, :, :n]

    def step(v: Array, mean: Array, blur: Array) -> tuple[Array, Array, Array]:
        z = regressors(v, mean)
        g = noise_gains(known, z)
        unknown = ((estimate.errors[:16, None, None] @ z[..., None]) ** 2).mean(axis=0) * np.eye(n)
        additive = estimate.own.covariance + estimate.common.covariance + 1e-12 * np.eye(n)
        return z @ theta.T, g, g.mT @ g + additive + unknown + 2 * coupling @ blur @ coupling.T

    prior, _, spread = step(before, mean_before, blur_before)
    x = prior if first else during[..., :n]
    predicted, g, scatter = step(np.concatenate([x, during[..., n:]], axis=-1), mean_during, blur_during)
    slope = np.broadcast_to(theta[:, :n], spread.shape)
    if first:  # the noise gain is itself uncertain
        scatter = scatter + (noise @ spread[..., None, :, :] @ noise.mT).sum(axis=-3)
    else:
        w = apply(g, np.linalg.solve(scatter, (following - predicted)[..., None])[..., 0])
        slope = slope + np.tensordot(w, noise, 1)
    surprise = following - predicted + apply(slope, x - prior)
    total = slope @ spread @ slope.mT + scatter
    inverse = np.linalg.inv(total)
    pull = spread @ slope.mT @ inverse
    misfit = (surprise * apply(inverse, surprise)).sum(axis=-1)
    return prior + apply(pull, surprise), spread - pull @ slope @ spread, misfit, misfit + np.linalg.slogdet(total)[1]
