"""How a device answered its move: least squares on an ARX model, with the move as the input.

    x(t + 1) = c + A₁ x(t) + A₂ x(t − 1) + b₀ w(t) + b₁ w(t − 1) + …

The move w is random, so the feedback cannot be mistaken for it. The first b that stands clear of its standard error
gives the delay, the sign and the size.
"""

from typing import NamedTuple

import numpy as np

from mflqr.theory.model import Array

LAGS = 8  # ticks of delay that are looked for
SURE = 4.5  # standard errors; chance passes that about once in 20,000 coefficients
ROUND_OFF = 1e-6  # of a state's spread: the least noise that is assumed
MOST_COUPLED = 6  # with more states than that, each is fitted on its own past alone
SPARE_ROWS = 10  # beyond the number of coefficients


class Response(NamedTuple):
    state: int
    size: float  # of the state's first change, for one unit of the input
    error: float
    delay: int  # ticks; 0 if the next state shows it


def responses(x: Array, w: Array) -> list[Response] | None:
    """Of the states that answer, the soonest and surest first. x has NaN where a tick is missing.

    Returns None if too few ticks were heard to tell.
    """
    found = []
    n = x.shape[1]
    now = np.arange(LAGS, len(x) - 1)
    moves = np.column_stack([w[now - lag] for lag in range(LAGS)])
    for state in range(n):
        past = x if n <= MOST_COUPLED else x[:, [state]]
        Z, y = np.column_stack([moves, past[now], past[now - 1]]), x[now + 1, state]
        usable = np.isfinite(Z).all(axis=1) & np.isfinite(y)
        if usable.sum() < Z.shape[1] + SPARE_ROWS:
            return None
        b, errors = _least_squares(Z[usable], y[usable])
        if len(clear := np.flatnonzero(np.abs(b[:LAGS]) > SURE * errors[:LAGS])):
            found.append(Response(state, float(b[clear[0]]), float(errors[clear[0]]), int(clear[0])))
    return sorted(found, key=lambda each: (each.delay, each.error / abs(each.size)))


def _least_squares(Z: Array, y: Array) -> tuple[Array, Array]:
    Z, y = Z - Z.mean(axis=0), y - y.mean()
    scales = np.where(Z.any(axis=0), Z.std(axis=0), 1.0)
    inverse = np.linalg.pinv(Z / scales, rcond=ROUND_OFF) / scales[:, None]
    b = inverse @ y
    noise = np.linalg.norm(y - Z @ b) / np.sqrt(len(y) - len(b) - 1)
    return b, max(noise, ROUND_OFF * y.std()) * np.linalg.norm(inverse, axis=1)
