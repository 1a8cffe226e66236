"""Try a model on samples that it was not fitted to.

The fit is MATLAB's `compare` figure, 1 − ‖x − prediction‖ / ‖x − its average‖. It is low for any model of a plant that
is mostly driven by noise, so it is shown and not judged. The model fails if the new samples ask for another model
(Chow's test), by more than chance and its own error bars allow, and by enough to matter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mflqr.learning.batch import Batch
from mflqr.learning.estimate import Estimate
from mflqr.learning.estimator import with_whole_past
from mflqr.learning.feedback_fit import inverse_root
from mflqr.theory.model import Array
from mflqr.theory.registers import AVERAGE_POLES

HORIZON, MOST_GROWTH = 20, 3.0  # ticks ahead; fewer if an error grows by more than that factor in those
LEAST_TICKS = 10
MOST_AGENTS = 32
BEYOND_CHANCE = 8.0  # times what chance explains. Errors that lie along one direction pass that once in 200 tries
MATERIAL = 0.3  # the share of the residuals that another model must explain, beyond that
WRONG_STRENGTH, SURE = 0.5, 4.0  # an error of the inputs' effect that eats an optimal gain's margin; standard errors
WORSE = 2.0  # times the squared errors of a guess that needs no model


@dataclass(frozen=True, eq=False)
class Validation:
    ticks: int
    horizon: int
    fits: Array  # (4, n): one tick ahead and `horizon` ticks ahead; then the same for a guess that nothing changes
    failure: str | None
    measured: Array  # (ticks, n): of the first agent, in working units; NaN for a gap
    predicted: Array  # `horizon` ticks ahead


def validation(estimate: Estimate, batch: Batch, warming: int) -> Validation | None:
    """The batch is in working units, and its first `warming` ticks only fill the taps. None if too few are left."""
    batch = batch.at(slice(warming, None))
    if batch.ticks < LEAST_TICKS or (batch := with_whole_past(batch).heard()).ticks < LEAST_TICKS:
        return None
    errors = estimate.residuals(batch)
    x = batch.x_next
    ahead, horizon = _errors_ahead(estimate, batch, errors)
    spread = np.linalg.norm(batch.masked(x - x[batch.valid].mean(axis=0)), axis=(0, 1))
    steps = batch.masked(x - batch.deviation[..., : x.shape[-1]] - batch.class_mean[:, None, : x.shape[-1]])
    misses = errors, ahead, steps, _summed(batch, horizon, lambda lag, then: steps[then])
    fits = np.array([1 - np.linalg.norm(each, axis=(0, 1)) / np.maximum(spread, 1e-12) for each in misses])
    shown = np.where(batch.valid[:, :1], x[:, 0], np.nan)
    return Validation(batch.ticks, horizon, fits, _failure(estimate, batch, errors, steps), shown, shown - ahead[:, 0])


def _summed(batch: Batch, horizon: int, term: Callable[[int, slice], Array]) -> Array:
    """For each sample, the sum of a term from each of the last `horizon` ticks. No term reaches across a gap."""
    total = np.zeros(batch.x_next.shape)
    ticks = batch.stamps[:, 0]
    for lag in range(min(horizon, batch.ticks)):
        then = slice(batch.ticks - lag)
        total[lag:] += term(lag, then) * (ticks[lag:] - ticks[then] == lag)[:, None, None]
    return batch.masked(total)


def _errors_ahead(estimate: Estimate, batch: Batch, errors: Array) -> tuple[Array, int]:
    """The error of a prediction from k ticks back is the sum of the model's response to the last k residuals."""
    own, mean = batch.split(errors)
    terms = estimate.regressors.blocks(estimate.theta)
    responses = np.array([_impulse_response(terms[:, block], estimate) for block in (0, 1 + batch.group)])
    growth = np.abs(np.linalg.eigvals(responses)).max(axis=(0, 2))
    horizon = int(np.append(growth > MOST_GROWTH, True).argmax())

    def response(lag: int, then: slice) -> Array:
        return np.asarray(own[then] @ responses[0, lag].T + (mean[then] @ responses[1, lag].T)[:, None])

    return _summed(batch, horizon, response), horizon


def _impulse_response(terms: Array, estimate: Estimate) -> Array:
    """Of x to a residual, with the inputs given. `terms` are one block of Θ, as (n, taps, signals)."""
    n = estimate.regressors.n
    lags = estimate.regressors.lags
    taps = np.zeros((terms.shape[1], n, n))
    rates = 1 - np.array(AVERAGE_POLES[: terms.shape[1] - 1 - lags])
    taps[0] = np.eye(n)
    responses = []
    for _ in range(HORIZON):
        responses.append(taps[0].copy())
        following = np.einsum("itj,tjk->ik", terms[..., :n], taps)
        taps[1 + lags :] += rates[:, None, None] * (taps[0] - taps[1 + lags :])
        taps[1 : 1 + lags] = taps[:lags].copy()
        taps[0] = following
    return np.array(responses)


def _failure(estimate: Estimate, batch: Batch, errors: Array, steps: Array) -> str | None:
    """`steps` are the errors of a guess that nothing changes."""
    regressors = estimate.regressors
    some = slice(MOST_AGENTS)
    n = regressors.n
    block = regressors.block
    x = batch.x_next
    is_input = np.isin(np.arange(regressors.size - 1) % regressors.signals, np.arange(n, n + regressors.m))
    used = np.asarray(estimate.theta.any(axis=0) | estimate.errors.any(axis=(0, 1)))[:-1]
    own, mean = batch.split(errors)
    own_z, mean_z = batch.split(batch.deviation)
    common = np.hstack([mean_z, batch.common[:, :-1]])
    valid = batch.valid[:, some, None]
    halves = [(_about_their_averages(own[:, some], valid), _about_their_averages(own_z[:, some], valid), slice(block))]
    halves.append((mean - mean.mean(axis=0), common - common.mean(axis=0), slice(-1)))
    for r, z, columns in halves[int(batch.counts.max() < 2) :]:
        kept = used[columns] if columns.stop > 0 else used
        theta = estimate.theta[:, columns][:, kept]
        doubts = estimate.errors[..., columns][..., kept]
        if failure := _contradiction(r, z[:, kept], theta, doubts, is_input[: len(kept)][kept]):
            return failure
    guesses = [(each**2).sum(axis=(0, 1)) for each in (steps, batch.masked(x - x[batch.valid].mean(axis=0)))]
    unbiased = batch.masked(errors - errors[batch.valid].mean(axis=0))
    if ((unbiased**2).sum(axis=(0, 1)) > WORSE * np.minimum(*guesses) + 1e-9 * batch.valid.sum()).any():
        return "it predicts them worse than a guess that nothing changes"
    return None


def _about_their_averages(rows: Array, valid: Array | np.ndarray) -> Array:
    """Each agent may have a load of its own."""
    return np.asarray((rows - rows.sum(axis=0) / np.maximum(valid.sum(axis=0), 1))[valid[..., 0]])


def _contradiction(r: Array, z: Array, theta: Array, doubts: Array, is_input: np.ndarray) -> str | None:
    """For one half: its residuals and regressors, their terms in Θ, and draws of those terms' errors."""
    products = z.T @ z
    root = inverse_root(products)
    basis = z @ root
    explained = basis.T @ r
    left = r - basis @ explained
    leverage = (basis**2).sum(axis=1, keepdims=True)
    by_chance = (leverage * left**2 / np.maximum(1 - leverage, 0.1)).sum(axis=0)
    by_doubt = ((doubts @ products @ root) ** 2).sum(axis=-1).mean(axis=0)

    # The part of the state's motion that the model puts down to the inputs, and that nothing else could explain.
    others = z[:, ~is_input] @ inverse_root(products[np.ix_(~is_input, ~is_input)])
    driven = z[:, is_input] @ theta[:, is_input].T
    driven = driven - others @ (others.T @ driven)
    weighted = driven / ((left**2).mean(axis=0) + 1e-6 * (driven**2).mean(axis=0) + 1e-300)
    if (energy := float((weighted * driven).sum())) > 1e-9:
        error = float((weighted * r).sum()) / energy
        variance = ((weighted * left).sum(axis=1) ** 2).sum() + (
            ((weighted.T @ z) * doubts).sum(axis=(1, 2)) ** 2
        ).mean()
        if abs(error) > max(WRONG_STRENGTH, SURE * np.sqrt(variance) / energy):
            return f"there the inputs act {1 + error:.2g} times as strongly as the model says"
    excess = ((explained**2).sum(axis=0) - BEYOND_CHANCE * (by_chance + by_doubt)) / (
        (r**2).sum(axis=0) + 1e-9 * len(r)
    )
    if excess.max() > MATERIAL:
        return f"another model would take {excess.max():.0%} or more off its squared errors there"
    return None
