"""The logged controller held the plant. So a model on which it would not have is wrong.

The controller is fitted in the most general linear form, on its own past as well as the state's. That covers P, PI and
PID alike, and no feedback at all. Its loop with the model is then simulated from a kick.
"""

from collections.abc import Sequence

import numpy as np

from mflqr.learning.estimate import Estimate
from mflqr.learning.feedback_fit import inverse_root
from mflqr.logs.series import halves_of, lagged
from mflqr.theory.model import Array
from mflqr.theory.registers import AVERAGE_POLES

DEPTH = 4  # of the controller's past
ROWS_PER_TERM = 10
TICKS = 100  # after which the loop's size is taken, and again after as many more
# The growth in that span from which a loop has run away: 3% a tick. An integrator, in the plant or the controller, and
# a sine in the dither are each fitted a little to either side of no growth.
MOST_GROWTH = 20.0


def runaway(estimate: Estimate, dead_time: int, spells: Sequence[Array]) -> float | None:
    """By what share the logged loop would grow on each tick, if it would run away on this model.

    The spells have the states, inputs and disturbances of one class, in the law's units.
    """
    n, m = estimate.regressors.n, estimate.regressors.m
    terms = estimate.regressors.blocks(estimate.plant)[..., : n + m]
    halves = list(halves_of(spells, DEPTH + 1, estimate.units.sizes[: spells[0].shape[-1]]))
    for block, half in enumerate(halves, 2 - len(halves)):
        controller = _controller(half, n, m)
        if controller is not None:
            growth = _growth(terms[:, block], estimate.regressors.lags, dead_time, controller)
            if growth > MOST_GROWTH:
                return float(growth ** (1 / TICKS) - 1)
    return None


def _controller(half: Array, n: int, m: int) -> Array | None:
    """As (m, lags, n + m): the input on a tick, from each row's state and the input that led to it."""
    past = lagged(half, range(DEPTH + 1))
    answers = np.roll(half[..., n : n + m], -1, axis=0)
    rows = np.isfinite(past).all(axis=-1) & np.isfinite(answers).all(axis=-1)
    if rows.sum() < ROWS_PER_TERM * past.shape[-1]:
        return None
    z, u = (part[rows] - part[rows].mean(axis=0) for part in (past, answers))
    root = inverse_root(z.T @ z)
    return np.asarray((u.T @ z @ root @ root.T).reshape(m, DEPTH + 1, -1)[..., : n + m])


def _growth(terms: Array, lags: int, dead_time: int, controller: Array) -> float:
    """`terms` are one block of the model, as (n, taps, n + m)."""
    n = len(terms)
    rates = 1 - np.array(AVERAGE_POLES[: terms.shape[1] - 1 - lags])[:, None]
    taps = np.zeros(terms.shape[1:])
    rows = np.zeros(controller.shape[1:])
    rows[0, :n] = np.random.default_rng(0).standard_normal(n)
    on_their_way = [np.zeros(len(controller))] * dead_time
    sizes = []
    with np.errstate(all="ignore"):
        for _ in range(2 * TICKS):
            u = np.einsum("itj,tj->i", controller, rows)
            on_their_way.append(u)
            taps[0] = np.r_[rows[0, :n], on_their_way.pop(0)]
            x = np.einsum("itj,tj->i", terms, taps)
            taps[1 + lags :] += rates * (taps[0] - taps[1 + lags :])
            taps[1 : 1 + lags] = taps[:lags].copy()
            rows = np.vstack([np.r_[x, u], rows[:-1]])
            sizes.append(np.abs(x).max())
        return float(np.nan_to_num(np.max(sizes[TICKS:]) / (np.max(sizes[:TICKS]) + 1e-300), nan=np.inf))
