"""Fit another controller's law to its inputs, whatever dither it adds:

    u = θ'c + v,        D(q) v = e,        e white.

c are the causes, such as x − r, and v is the dither. A slow dither moves the state too, so a plain regression of u on
c would give a gain that nobody applied. The filter D takes out all of v that its past explains. What is left is new,
and cannot have moved the state yet. This is the method of Cochrane and Orcutt (1949).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mflqr.theory.model import Array, diagonal

ORDERS = (0, 1, 2, 4, 8)  # of D; 8 takes out four sine waves exactly
ROUNDS = 25
EXACT = 1e-10  # of the input's energy; less is rounding


@dataclass(frozen=True, eq=False)
class FeedbackFit:
    theta: Array
    root: Array  # of θ's covariance
    whitener: Array  # the row over [w(t); w(t − 1); …] that gives e
    squares: float  # Σ e²
    order: int
    misfit: float  # Schwarz's criterion (BIC)


def inverse_root(M: Array) -> Array:
    """Of a semidefinite matrix. Directions that never moved count for nothing."""
    size = np.sqrt(np.abs(diagonal(M)) + 1e-18 * np.abs(diagonal(M)).max(initial=0.0) + 1e-300)
    values, vectors = np.linalg.eigh(M / size / size[:, None])
    return np.asarray(vectors * np.where(values > 1e-12, 1 / np.sqrt(np.abs(values) + 1e-300), 0.0) / size[:, None])


def regression(sums: Array, target: int, causes: NDArray[np.intp]) -> tuple[Array, float]:
    """Least squares on sums of products: the coefficients, and the squares that are left."""
    root = inverse_root(sums[np.ix_(causes, causes)])
    explained = sums[target, causes] @ root
    return root @ explained, max(
        float(sums[target, target] - explained @ explained), EXACT * sums[target, target], 1e-300
    )


def feedback_fit(sums: Array, count: float, width: int, target: int, causes: NDArray[np.intp]) -> FeedbackFit:
    """`sums` are the products of [w(t); w(t − 1); …] about their means, where w has `width` signals."""
    past = np.arange(width, len(sums))
    guesses = [regression(sums, target, causes)[0], regression(sums, target, np.r_[causes, past])[0][: len(causes)]]
    orders = [order for order in ORDERS if order < len(sums) // width]
    fits = (
        _fit(sums, count, width, target, causes, order, guess) for order in orders for guess in guesses[: order + 1]
    )
    return min(fits, key=lambda fit: fit.misfit)


def _fit(
    sums: Array, count: float, width: int, target: int, causes: NDArray[np.intp], order: int, theta: Array
) -> FeedbackFit:
    taps = len(sums) // width
    lags = np.arange(1, order + 1)
    blocks = sums.reshape(taps, width, taps, width)
    D = np.eye(taps)[0]
    dither = np.eye(width)[target]
    squares = np.inf
    for _ in range(ROUNDS):
        dither[causes] = -theta
        before = squares
        D[lags] = -regression((dither @ (blocks @ dither)), 0, lags)[0]
        theta, squares = regression(np.tensordot(D, D @ blocks, 1), target, causes)
        if before - squares < 1e-3 * squares / count:
            break
    dither[causes] = -theta
    slopes = np.vstack([np.kron(D, np.eye(width)[causes]), np.kron(np.eye(taps)[lags], dither)])
    root = inverse_root(slopes @ sums @ slopes.T)[: len(causes)] * np.sqrt(squares / max(count - len(slopes) - 1, 1))
    return FeedbackFit(theta, root, np.kron(D, dither), squares, order, count * np.log(squares) + order * np.log(count))
