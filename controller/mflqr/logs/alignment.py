"""Is a log's input in the right row?

A state and an input in one row move together if the controller answered that state, and also if the row has the input
that led to it. A general model fits both alike. Two things tell them apart.

- **Simplicity.** Most controllers are a PID with dither. So each shift of the input is scored by the likelihood of an
  ARX plant together with such a controller, and the shifts are compared by Vuong's test. A PID can also mimic the
  inverse of a plant of first order, so that two shifts tie. They are then scored again with a PI controller.
- **Sign.** Feedback opposes what the input then goes on to do. The plant's first response agrees with it.

Where the two disagree, the gain that the user brought says which way feedback acts.

All of that is guesswork about the controller, which may be none of these. And a state that echoes the input, such as
a coil's current, passes for feedback. So they only choose the reading that is fitted first, and name its *rivals*. The
rows as they stand are always a rival to a shift. `rivals.py` then tries the gain on each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mflqr.identify.feedback_fit import feedback_fit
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
    is_pinned: bool = True  # False if no feedback shows the row. The gain must then bear a tick more or less of delay
    may_be_early: bool = False

    @property
    def rivals(self) -> list[int]:
        return [shift for shift in (0, -1)[: 1 + self.may_be_early] if shift != self.shift]


def alignment(spells: Sequence[Array], n: int, m: int, start: Array) -> Alignment:
    """A spell's row holds [x; the input that led to x by the convention; d; r]. `start` is a gain F that works."""
    for depth in DEPTHS:
        halves = [(half, _whole(half, depth)) for half in halves_of(spells, depth + 3)]
        needed = 5 * depth * spells[0].shape[-1]
        if halves := [(half, rows) for half, rows in halves if rows.sum() > max(needed, rows.size / 10)]:
            break
    else:
        return Alignment(0, is_pinned=False)
    for shift in SHIFTS:  # a controller with no dither would pass for a plant with no noise
        if all(_follows_exactly(*half, n, m, shift) for half in halves):
            return Alignment(shift, is_clear=not shift)  # a row off, it may be a state that echoes the input
    least = MATERIAL * sum(rows.sum() for _, rows in halves)
    as_pi, with_derivative = (
        {shift: np.sum([_scores(*half, n, m, shift, depth, has_it) for half in halves], axis=0) for shift in SHIFTS}
        for has_it in (False, True)
    )
    # A PI controller is a PID too, and its fit converges more surely.
    as_pid = _Scores({shift: max(as_pi[shift], with_derivative[shift], key=np.sum) for shift in SHIFTS}, least)
    for shift in (0, -1):  # under a dither of sines, late inputs can win by rounding alone
        if all(as_pid.lead(shift, other) > 0 for other in SHIFTS if other != shift):
            return Alignment(shift)
    found = _by_sign(_Scores(as_pi, least), halves, n, m, depth, start * _ratios(spells, n, m))
    # Early inputs that are not put right seem to cause the states that they answered, and that model is the worst.
    early = as_pid.lead(-1, found.shift)
    may_be_early = early > 0 or (early == 0 and (found.shift == 1 or _loop(halves, n, m, -1, depth).may_be_feedback))
    return found._replace(may_be_early=may_be_early)


class _Scores(NamedTuple):
    of: dict[int, Array]  # each tick's log-likelihood, under each shift
    least: float  # lead that matters

    def lead(self, shift: int, other: int) -> int:
        """1 if it is surely likelier than the other, and −1 if it is surely less so."""
        lead = self.of[shift] - self.of[other]
        return int(np.sign(lead.sum())) * bool(abs(z_score(lead)) > SURE and abs(lead.sum()) > self.least)


def _ratios(spells: Sequence[Array], n: int, m: int) -> Array:
    """They bring a gain into the units of the halves."""
    scale = np.nanstd(np.concatenate(spells)[..., : n + m], axis=(0, 1)) + 1e-300
    return np.asarray(scale[:n] / scale[n:, None])


def _by_sign(scores: _Scores, halves: list[tuple[Array, Mask]], n: int, m: int, depth: int, known: Array) -> Alignment:
    """By these scores, the sign of the loop, and the gain that is `known` to work."""
    early = scores.lead(-1, 0)
    late = scores.lead(1, 0)
    in_the_row = _loop(halves, n, m, 0, depth)
    if early > 0 and scores.of[-1].sum() > scores.of[1].sum():
        return Alignment(-1)
    if early == 0 and late <= 0 and _loop(halves, n, m, -1, depth).sign < 0:
        return Alignment(-1)
    if late < 0 or (late == 0 and in_the_row.sign <= 0):
        return Alignment(0, is_pinned=in_the_row.gain is not None and (late < 0 or in_the_row.sign < 0))
    if in_the_row.gain is None:
        return Alignment(1)
    if (in_the_row.gain * known).sum() > ALIKE * np.linalg.norm(in_the_row.gain) * np.linalg.norm(known):
        return Alignment(0)
    return Alignment(
        1, is_clear=bool(known.any()) or in_the_row.sign > 0 or not (in_the_row.sign or in_the_row.is_exact)
    )


def _whole(half: Array, depth: int) -> Mask:
    return np.asarray(lagged(np.isfinite(half).all(axis=-1, keepdims=True), range(-2, depth + 2)).all(axis=-1))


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


def _scores(half: Array, rows: Mask, n: int, m: int, shift: int, depth: int, with_derivative: bool) -> Array:
    w = _answering(half, n, m, shift)
    errors = [residuals(w[..., :n], lagged(w, range(1, depth + 1)), rows)]
    x = w[..., :n]
    w = np.concatenate([w, x.cumsum(axis=0), *[x - np.roll(x, 1, axis=0)] * with_derivative], axis=-1)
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

    @property
    def may_be_feedback(self) -> bool:
        return self.gain is not None and self.sign <= 0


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
