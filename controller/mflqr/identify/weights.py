"""How much each row of a series counts.

- A row counts for less while the residuals about it are large, as they are when a load steps.
- Each sweep weighs stretches of time at random (a Bayesian bootstrap). So the draws disagree where one event decides.
- Rows from before a change of the plant count for as much as the later rows can agree with. While a
  change is only possible, that is so in some of the sweeps.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.ndimage import uniform_filter1d

from mflqr.identify.regression import Fit, Weights
from mflqr.theory.model import Array, Mask, diagonal

SPELL = 9  # ticks over which the size of the residuals is taken
USUAL, LEEWAY = 0.7, 1.5  # the quantile of that size which counts as usual, and the factor up to which none is large
STRETCHES, LEAST_STRETCH = 24, 4  # and ticks in each
EVENNESS = 2.0  # of the stretches' weights (Dirichlet's parameter). This adds half to the variance of steady data
KEPT = 10.0 ** -np.arange(0.5, 7, 0.5)  # shares that the rows before a change may count for
SINCE = (3 / 4, 5 / 8, 1 / 2, 3 / 8, 1 / 4, 1 / 8, 1 / 16, 1 / 32)  # shares of the record that may lie after a change
CHANGE_ODDS = -25.0  # the log odds beforehand of a change that no alarm has shown
DOUBTED_ODDS = -4.0  # the same, for a change that some of the draws allow for. Steady noise seldom gives over 2
CONFIRMED = 2.0  # after an alarm, earlier rows say at most so many times as much as later ones, of any term


def precisions(innovations: Array, valid: Mask, floor: Array, declared: Array | None) -> tuple[Array, Array | float]:
    """For each row, the inverse of its noise against the usual; and the share of that noise which is additive.

    `declared` is the variance that the multiplicative noise has on each row, summed over the states.
    """
    squares, precision, additive = innovations**2 * valid[..., None], valid * 1.0, np.array(1.0)
    if declared is not None:
        least = 0.1 * np.median(declared[valid]) + floor.sum()
        variance = squares.sum(axis=-1)[valid].mean()
        for _ in range(6):  # the method of moments, with the weights that suit a variance
            trust = valid / (declared + variance) ** 2
            variance = max((trust * (squares.sum(axis=-1) - declared)).sum() / trust.sum(), least)
        additive = variance / (declared + variance)
        precision = precision * additive / additive[valid].mean()
    squares = squares * precision[..., None]
    usual = np.quantile(squares[valid], USUAL, axis=0) + 0.05 * squares[valid].mean(axis=0) + floor
    heard = np.maximum(uniform_filter1d(valid * 1.0, SPELL, axis=0), 1 / SPELL)
    local = uniform_filter1d((squares / usual).mean(axis=-1), SPELL, axis=0) / heard
    return precision / np.maximum(local / LEEWAY, 1.0), additive


def weighed(fit: Fit, precision: Array, share: Array) -> Weights:
    """With their scatter, which the last fit's residuals show."""
    weight, white = precision * share, fit.innovations @ np.linalg.inv(np.linalg.cholesky(fit.noise)).T
    sums = [np.tensordot(each, white**2, 2) + 1e-300 for each in (weight**2, weight)]
    return Weights(precision, share, max(float((sums[0] / sums[1]).mean() * share.sum() / weight.sum()) - 1, 0.0))


def stretches(ticks: int) -> np.ndarray:
    """The stretch of each tick."""
    return np.arange(ticks) * int(np.clip(ticks // LEAST_STRETCH, 1, STRETCHES)) // ticks


def bootstrap(ticks: int, rng: np.random.Generator) -> Array:
    """A random weight for each tick, with a mean of 1."""
    which = stretches(ticks)
    return np.asarray(rng.dirichlet(np.full(which[-1] + 1, EVENNESS))[which] * (which[-1] + 1))


def kept(fit: Fit, weights: Weights, suspected: int) -> tuple[Array, Array]:
    """For each row, the share that it counts for under the likeliest hypothesis of a change, and under a doubted one.

    That is a time and a share κ. The rows before it come from a plant of their own, and are a prior for the later ones
    with their likelihood to the power κ. `suspected` is the first row after an alarm, or 0.
    """
    rows, terms = len(fit.columns), len(fit.scales)
    whitened = fit.columns.copy()
    whitened[..., terms:] = fit.innovations @ np.linalg.inv(np.linalg.cholesky(fit.noise)).T
    whitened *= np.sqrt(weights.precision * weights.share)[..., None]
    # Two opposite effects cancel in one fit, whose prior then has no room for either.
    whitened[..., :terms] /= np.sqrt((whitened[..., :terms] ** 2).mean(axis=(0, 1))).clip(1e-100, 1.0)

    def products(some: slice) -> Array:
        flat = whitened[some].reshape(-1, whitened.shape[-1])
        return np.asarray(flat.T @ flat)

    def evidence(sums: Array) -> Array:
        normal = sums[..., :terms, :terms]
        factor = np.linalg.cholesky(normal + np.eye(terms) * (1 + 1e-13 * diagonal(normal))[..., None])
        explained = (np.linalg.solve(factor, sums[..., :terms, terms:]) ** 2).sum(axis=(-2, -1))
        # The bootstrap allows for half as much again as the variance of white noise, and so must this test.
        return np.asarray(explained / 2 / (1 + 1 / EVENNESS) - len(fit.theta) * np.log(diagonal(factor)).sum(axis=-1))

    def split_at(time: int, shares: Array) -> tuple[float, Array]:
        old, new = products(slice(time)), products(slice(time, None))
        scores = evidence(old) + evidence(shares[:, None, None] * old + new) - evidence(shares[:, None, None] * old)
        return scores.max(), np.where(np.arange(rows) < time, shares[scores.argmax()], 1.0)[:, None]

    best = float(evidence(products(slice(None))))
    found: Array = np.ones((rows, 1))
    if suspected:
        old, new = (products(some)[:terms, :terms] for some in (slice(suspected), slice(suspected, None)))
        most = CONFIRMED / max(
            float(eigh(old, new + np.diag(1 + 1e-13 * diagonal(new)), eigvals_only=True)[-1]), CONFIRMED
        )
        best, found = split_at(suspected, most * np.append(1.0, KEPT))
    times = (rows - int(rows * since) for since in SINCE if rows * min(since, 1 - since) > 2 * SPELL)
    splits = [split_at(time, KEPT) for time in times if time > suspected]
    score, shares = max(splits, key=lambda each: each[0], default=(-np.inf, found))
    changed = shares * found
    return changed if score + CHANGE_ODDS > best else found, changed if score + DOUBTED_ODDS > best else found
