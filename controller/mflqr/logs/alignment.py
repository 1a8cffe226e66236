"""Is a log's input in the right row?

A state and an input in one row move together if the controller answered that state, and also if the row has the input
that led to it. A general model fits both alike. Two things tell them apart.

- **Simplicity.** Most controllers are simple: u = F x + G Σ x + dither. So each shift of the input is scored by the
  likelihood of an ARX plant together with such a controller, and the shifts are compared by Vuong's test.
- **Sign.** Feedback opposes what the input then goes on to do. The plant's first response agrees with it.

Where the two disagree, the gain that the user brought says which way feedback acts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mflqr.learning.feedback_fit import feedback_fit
from mflqr.logs.series import halves_of, lagged, residuals, z_score
from mflqr.theory.model import Array, Mask

SHIFTS = (0, 1, -1)  # rows by which the input is late
DEPTHS = (8, 2)  # lags; the second is for a log that is short or has many gaps
SURE = 4.0  # standard errors
MATERIAL = 0.01  # of log-likelihood for each sample; less can come from the lags that one shift has and another lacks
FLOOR = 1e-8  # of a residual's variance, against its signal's
ALIKE = 0.3  # the cosine between two gains, from which they act the same way
EXACT = 1e-4  # of an input's variance: with less unexplained, it has no dither


class Alignment(NamedTuple):
    shift: int
    is_clear: bool = True
    is_pinned: bool = True  # False if no feedback shows the row, so that a shift would only look like another delay


def alignment(spells: Sequence[Array], n: int, m: int, start: Array) -> Alignment:
    """A spell's row holds [x; the input that led to x by the convention; d; r]. `start` is a gain F that works."""
    for depth in DEPTHS:
        halves = [(half, _whole(half, depth)) for half in halves_of(spells, depth + 2)]
        needed = 5 * depth * spells[0].shape[-1]
        if halves := [(half, rows) for half, rows in halves if rows.sum() > max(needed, rows.size / 10)]:
            break
    else:
        return Alignment(0, is_pinned=False)
    for shift in SHIFTS:  # a controller with no dither would pass for a plant with no noise
        if all(_follows_exactly(*half, n, m, shift) for half in halves):
            return Alignment(shift)
    scores = {shift: np.sum([_scores(*half, n, m, shift, depth) for half in halves], axis=0) for shift in SHIFTS}
    least = MATERIAL * sum(rows.sum() for _, rows in halves)

    def against_no_shift(shift: int) -> int:
        """1 if it is surely likelier, and −1 if it is surely less so."""
        lead = scores[shift] - scores[0]
        return int(np.sign(lead.sum())) * (abs(z_score(lead)) > SURE and abs(lead.sum()) > least)

    early = against_no_shift(-1)
    late = against_no_shift(1)
    in_the_row = _loop(halves, n, m, 0, depth)
    if early > 0 and scores[-1].sum() > scores[1].sum():
        return Alignment(-1)
    if early == 0 and late <= 0 and _loop(halves, n, m, -1, depth).sign < 0:
        return Alignment(-1)
    if late < 0 or (late == 0 and in_the_row.sign <= 0):
        return Alignment(0, is_pinned=in_the_row.gain is not None)
    if in_the_row.gain is None:
        return Alignment(1)

    scale = np.nanstd(np.concatenate(spells)[..., : n + m], axis=(0, 1)) + 1e-300
    known = start * scale[:n] / scale[n:, None]
    if (in_the_row.gain * known).sum() > ALIKE * np.linalg.norm(in_the_row.gain) * np.linalg.norm(known):
        return Alignment(0)
    return Alignment(
        1, is_clear=bool(start.any()) or in_the_row.sign > 0 or not (in_the_row.sign or in_the_row.is_exact)
    )


def _whole(half: Array, depth: int) -> Mask:
    return np.asarray(lagged(np.isfinite(half).all(axis=-1, keepdims=True), range(-2, depth + 1)).all(axis=-1))


def _answering(half: Array, n: int, m: int, shift: int) -> Array:
    """With the input that answered each row's state, if the log's are so many rows late."""
    w = np.nan_to_num(half)
    w[..., n : n + m] = np.roll(w[..., n : n + m], -1 - shift, axis=0)
    return w


def _follows_exactly(half: Array, rows: Mask, n: int, m: int, shift: int) -> bool:
    """Whether some input moves, and is a fixed gain on what is measured."""
    w = _answering(half, n, m, shift)
    u = w[..., n : n + m]
    left = residuals(u, np.delete(w, slice(n, n + m), axis=-1), rows)
    return bool((left[rows].var(axis=0) < EXACT * u[rows].var(axis=0)).any())


def _scores(half: Array, rows: Mask, n: int, m: int, shift: int, depth: int) -> Array:
    """Each tick's log-likelihood."""
    w = _answering(half, n, m, shift)
    errors = [residuals(w[..., :n], lagged(w, range(1, depth + 1)), rows)]
    w = np.concatenate([w, w[..., :n].cumsum(axis=0)], axis=-1)
    stacked = lagged(w, range(depth + 1))
    stacked = (stacked - (stacked * rows[..., None]).sum(axis=0) / np.maximum(rows.sum(axis=0), 1)[:, None]) * rows[
        ..., None
    ]
    sums = stacked[rows].T @ stacked[rows]
    causes = np.r_[:n, n + m : w.shape[-1]]
    fits = [feedback_fit(sums, float(rows.sum()), w.shape[-1], n + j, causes) for j in range(m)]
    errors.append(stacked @ np.transpose([fit.whitener for fit in fits]))

    total = np.zeros(rows.shape)
    for e in errors:
        covariance = e[rows].T @ e[rows] / rows.sum() + FLOOR * np.eye(e.shape[-1])
        total -= (np.linalg.slogdet(covariance)[1] + (e @ np.linalg.inv(covariance) * e).sum(axis=-1)) / 2
    return np.asarray((total * rows).sum(axis=1))


class _Loop(NamedTuple):
    """If the input answered the state that it moves together with."""

    gain: Array | None  # (m, n); None if they do not move together
    sign: int  # of the first response that stands out, in the direction that this gain looks at
    is_exact: bool  # nothing else moves the input: a controller with no dither, or a plant with no noise


def _loop(halves: list[tuple[Array, Mask]], n: int, m: int, shift: int, depth: int) -> _Loop:
    products = np.zeros((n, m, len(halves[0][0])))
    responses = np.zeros((depth, len(halves[0][0])))
    left = 1.0
    gains = []
    for half, rows in halves:
        w = _answering(half, n, m, shift)
        past = np.concatenate([w[..., n + m :], lagged(w, range(1, depth + 1))], axis=-1)
        x, u = np.split(residuals(w[..., : n + m], past, rows), [n], axis=-1)
        gains.append(np.linalg.lstsq(x[rows], u[rows], rcond=1e-6)[0].T)
        products += np.einsum("tai,taj->ijt", x, u) * (u[rows].var() > FLOOR)
        own = u - x @ gains[-1].T
        known = np.concatenate([w[..., :n], past], axis=-1)
        later = lagged(half[..., :n] @ gains[-1].T, range(-1, -1 - depth, -1))
        usable = rows & np.isfinite(later).all(axis=-1)
        later = residuals(np.nan_to_num(later), known, usable if usable.any() else rows)
        responses += np.einsum("takj,taj->kt", later.reshape(*rows.shape, depth, m), own)
        left = min(left, float(own[rows].var(axis=0).min()))
    if max(abs(z_score(each)) for each in products.reshape(n * m, -1)) < SURE:
        return _Loop(None, 0, left < EXACT)
    first = next((z for z in map(z_score, responses) if abs(z) > SURE), 0.0)
    return _Loop(max(gains, key=lambda gain: float(np.linalg.norm(gain))), int(np.sign(first)), left < EXACT)
