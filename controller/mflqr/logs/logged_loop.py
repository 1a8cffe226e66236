"""The logged controller held the plant. So a model on which it would not have is wrong.

The controller is fitted in the most general linear form, on its own past as well as the state's. That covers P, PI and
PID alike, and no feedback at all. Its loop with the model is then simulated from a kick.
"""

from collections.abc import Sequence

import numpy as np

from mflqr.design.systems import System, plant_systems
from mflqr.identify.belief import Draws
from mflqr.identify.feedback_fit import inverse_root
from mflqr.identify.fitted import Fitted
from mflqr.logs.series import halves_of, lagged
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array

DEPTH = 4  # of the controller's past
ROWS_PER_TERM = 10
TICKS = 100  # after which the loop's size is taken, and again after as many more
# The growth in that span from which a loop has run away: 3% a tick. An integrator, in the plant or the controller, and
# a sine in the dither are each fitted a little to either side of no growth.
MOST_GROWTH = 20.0


def runaway(model: Fitted, setup: Setup, spells: Sequence[Array]) -> float | None:
    """By what share the logged loop would grow on each tick, if it would run away on this model.

    The spells have the states, inputs and disturbances of one class, in the law's units.
    """
    layout, sizes = model.layout(setup), model.units.sizes
    n, m = layout.n, layout.m
    halves = list(halves_of(spells, DEPTH + 1, sizes[: spells[0].shape[-1]]))
    for half, rows in enumerate(halves, 2 - len(halves)):
        if half in layout.halves and (controller := _controller(rows, n, m)) is not None:
            A, B, C, D = plant_systems(layout, [Draws(model.equations, np.zeros(0, dtype=complex))], half)[0]
            growth = _growth(System(A, B * sizes[n : n + m], C / sizes[:n, None], D), controller)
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


def _growth(plant: System, controller: Array) -> float:
    state = np.linalg.pinv(plant.C) @ np.random.default_rng(0).standard_normal(len(plant.C))
    rows, u, sizes = np.zeros(controller.shape[1:]), np.zeros(len(controller)), []
    with np.errstate(all="ignore"):
        for _ in range(2 * TICKS):
            rows = np.vstack([np.r_[plant.C @ state, u], rows[:-1]])
            u = np.einsum("itj,tj->i", controller, rows)
            state = plant.A @ state + plant.B @ u
            sizes.append(np.abs(plant.C @ state).max())
        return float(np.nan_to_num(np.max(sizes[TICKS:]) / (np.max(sizes[:TICKS]) + 1e-300), nan=np.inf))
