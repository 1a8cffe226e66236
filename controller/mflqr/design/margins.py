"""A loop's gain, phase and delay margins at the plant's input.

If the input is multiplied by δ, the loop has a pole on the unit circle where δ = 1 − 1/T. So the gain margin is found
where T is real, and the phase and the delay margins where its real part is ½. Unlike L, T is bounded for a stable loop.

With several inputs, a margin is the least of those for each input alone (T's diagonal) and for all of them together
(T's eigenvalues).
"""

from typing import Any

import numpy as np

from mflqr.design.response import Closed, determinant
from mflqr.identify.equation import Response
from mflqr.settings.margins import Margins
from mflqr.theory.model import Array, Mask, diagonal

MOST_DB, MOST_DEGREES, MOST_TICKS = 60.0, 180.0, 1000.0  # a margin that has no limit is stated as this
LARGE = 0.15  # of |T|. Nearer to zero, 1/T is the one that curves


def margins_of(closed: Closed) -> Array:
    """In dB, degrees and ticks, as (3, draws, halves). The first is the lesser of those up and down.

    An unstable loop has zeros.
    """
    before, after = _segments(closed.T[:, :, 1:])
    with np.errstate(divide="ignore", invalid="ignore"):
        found = np.minimum(*_gain_margins(before, after)), *_phase_margins(before, after, closed.grid.frequencies[1:])
    return np.array(found) * closed.holds_the_drift[:, None]


def as_array(margins: Margins) -> Array:
    return np.reshape([margins.gain_db, margins.phase_deg, margins.delay_ticks], (3, 1, 1))


def discs(margins: Margins, frequencies: Array) -> tuple[Array, Array]:
    """Two discs, within which T gives these margins: their centres, and their radii at each frequency.

    T must miss the points 1 / (1 − δ) for each change δ of the input. The first disc misses those of the gains and the
    phases, as the disk margin does. The second misses those of the delays, whose phase grows with the frequency.
    """
    with np.errstate(divide="ignore"):
        gain = np.float64(10.0) ** (margins.gain_db / 20)
        of_gain_and_phase = np.minimum(
            (gain + 1) / (gain - 1), 1 / np.tan(np.radians(min(margins.phase_deg, 85.0)) / 2)
        )
        lag = np.minimum(frequencies * margins.delay_ticks, np.pi)
        of_delay = np.sqrt(9 + 1 / np.tan(lag / 2) ** 2)
    return np.array([0.5, -1.0]), np.stack([of_gain_and_phase + 0 * frequencies, of_delay]) / 2


def eigenvalues(T: Response) -> Response:
    if T.shape[-1] > 2:
        return np.asarray(np.linalg.eigvals(T))
    middle = diagonal(T).mean(axis=-1)
    return np.asarray(middle[..., None] + np.sqrt(middle**2 - determinant(T))[..., None] * [1, -1])


def _segments(T: Any) -> tuple[Array, Array]:
    """The ends of each straight piece of each locus, as (..., frequencies − 1, loci)."""
    alone = diagonal(T)
    before, after = alone[..., :-1, :], alone[..., 1:, :]
    if T.shape[-1] == 1:
        return before, after
    together = eigenvalues(T)
    first, second = together[..., :-1, :], together[..., 1:, :]
    nearest = np.abs(first[..., None] - second[..., None, :]).argmin(axis=-1)
    return np.concatenate([before, first], -1), np.concatenate([after, np.take_along_axis(second, nearest, -1)], -1)


def _gain_margins(before: Array, after: Array) -> tuple[Array, Array]:
    """About a sharp resonance T runs round a circle, which a chord would cut short. There 1/T is a straight line."""
    is_large = np.minimum(np.abs(before), np.abs(after)) > LARGE
    crossings = np.where(is_large, 1 / _on_the_real_axis(1 / before, 1 / after), _on_the_real_axis(before, after))
    ends = np.concatenate([before[..., :1, :], after[..., -1:, :]], axis=-2)  # at 0 and at π
    is_real = np.abs(ends.imag) <= 1e-2 * np.abs(ends)
    factors = 1 - 1 / np.concatenate([crossings, np.where(is_real, ends.real, np.nan)], axis=-2)
    decibels = 20 * np.log10(factors)
    return _least(decibels, decibels > 0, MOST_DB), _least(-decibels, decibels < 0, MOST_DB)


def _on_the_real_axis(before: Array, after: Array) -> Array:
    """Where each straight piece crosses it, or NaN."""
    share = before.imag / (before.imag - after.imag)
    return np.where((share >= 0) & (share <= 1), (before + share * (after - before)).real, np.nan)


def _phase_margins(before: Array, after: Array, frequencies: Array) -> tuple[Array, Array]:
    """And the delay margins: the lag that the loop can bear at each crossover, over that crossover's frequency."""
    share = (0.5 - before.real) / (after.real - before.real)
    crosses = (share >= 0) & (share <= 1)
    lags = -np.angle(1 - 1 / (before + share * (after - before)))
    crossovers = frequencies[:-1, None] + share * np.diff(frequencies)[:, None]
    delay = _least(lags % (2 * np.pi) / crossovers, crosses, MOST_TICKS)
    # Where |L| ≥ 1 at the Nyquist frequency, the loop gain never rolls off, and it bears no delay.
    never_rolls_off = (after[..., -1, :].real >= 0.5).any(axis=-1)
    return _least(np.degrees(np.abs(lags)), crosses, MOST_DEGREES), delay * ~never_rolls_off


def _least(values: Array, counted: Mask, most: float) -> Array:
    return np.asarray(values.min(axis=(-2, -1), where=counted, initial=most))
