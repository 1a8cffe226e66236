"""Does a column that the problem lacks move both the input and the state?

A controller's feedforward from such a column would pass for dither, and the column's own effect for the input's.
"""

from collections.abc import Sequence

import numpy as np

from mflqr.logs.series import halves_of, lagged, residuals, z_score
from mflqr.theory.model import Array, Mask

LAGS = 3
SURE = 5.0  # standard errors
MATERIAL = 0.25  # the share by which the column changes the input's estimated effect


def is_confounder(spells: Sequence[Array], n: int, m: int) -> bool:
    """A spell's row holds [x; the input that led to x; d; the column]."""
    return any(_confounds(half, n, m) for half in halves_of(spells, LAGS + 1))


def _confounds(half: Array, n: int, m: int) -> bool:
    rows = np.asarray(np.isfinite(lagged(half, range(LAGS + 2))).all(axis=-1))
    if rows.sum() < 10 * LAGS * half.shape[-1] or not half[rows][:, -1].std() > 1e-9:
        return False
    x, u, d, column = np.split(np.nan_to_num(half), [n, n + m, -1], axis=-1)
    before = range(1, LAGS + 1)
    past = lagged(np.concatenate([x, d], axis=-1), before)
    earlier_inputs = lagged(u, before)
    then = lagged(column, before)
    cause = np.roll(column, 1, axis=0)
    known = np.concatenate([past, earlier_inputs], axis=-1)

    # A column that earlier inputs move is a part of the plant, and no disturbance.
    its_own_past = np.concatenate([past, then[..., 1:]], axis=-1)
    is_an_effect = _explains(earlier_inputs, cause, its_own_past, rows)
    moves_the_state = _explains(then, x, np.concatenate([known, u], axis=-1), rows)
    if is_an_effect or not (moves_the_state and _explains(then, u, known, rows)):
        return False
    without, with_it = (_effect(x, u, each, rows) for each in (known, np.concatenate([known, then], axis=-1)))
    return bool(np.linalg.norm(without - with_it) > MATERIAL * np.linalg.norm(with_it))


def _explains(causes: Array, targets: Array, known: Array, rows: Mask) -> bool:
    causes = residuals(causes, known, rows)
    targets = residuals(targets, known, rows)
    scores = np.einsum("tai,taj->ijt", causes, targets).reshape(-1, len(rows))
    return max(abs(z_score(each)) for each in scores) > SURE


def _effect(x: Array, u: Array, known: Array, rows: Mask) -> Array:
    return np.asarray(np.linalg.lstsq(residuals(u, known, rows)[rows], x[rows], rcond=1e-6)[0])
