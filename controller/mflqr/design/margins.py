"""A loop's gain, phase and delay margins at the plant's input.

If the input is multiplied by δ, the loop has a pole on the unit circle where δ = 1 − 1/T. So the gain margin is found
where T is real, and the phase and the delay margins where its real part is ½. Unlike L, T is bounded for a stable loop.

With several inputs, a margin is the least of those for each input alone (T's diagonal) and for all of them together
(T's eigenvalues).
"""

from typing import NamedTuple

import numpy as np

from mflqr.design.response import Loops
from mflqr.settings.margins import Margins
from mflqr.theory.model import Array, Mask, diagonal

MOST_DB, MOST_DEGREES, MOST_TICKS = 60.0, 180.0, 1000.0  # a margin that has no limit is stated as this
POINTS, POINTS_FOR_MANY_INPUTS = 96, 32  # of the even grid. The first finds a margin to about 0.05 dB and 0.3°
MANY_INPUTS = 3
SLACK = 0.97  # the share of a margin that counts as all of it, since the grid errs on both sides of a comparison


class LoopMargins(NamedTuple):
    """Each is (..., 2): for the loop of the deviations and that of the mean. An unstable loop has zeros."""

    rise_db: Array  # by which the input's gain may rise
    fall_db: Array  # and fall
    phase_deg: Array
    delay_ticks: Array

    @classmethod
    def asked(cls, margins: Margins) -> "LoopMargins":
        sizes = margins.gain_db, margins.gain_db, margins.phase_deg, margins.delay_ticks
        return cls(*(np.full(2, size) for size in sizes))

    @property
    def gain_db(self) -> Array:
        return np.minimum(self.rise_db, self.fall_db)

    def at_most(self, other: "LoopMargins") -> "LoopMargins":
        return LoopMargins(*np.minimum(self, other))

    def reach(self, wanted: "LoopMargins") -> bool:
        return bool((np.array(self) >= SLACK * np.array(wanted)).all())


def grid_for(loops: Loops) -> Array:
    return loops.frequencies(POINTS if loops.plants.m < MANY_INPUTS else POINTS_FOR_MANY_INPUTS)


def margins_of(loops: Loops, frequencies: Array | None = None) -> LoopMargins:
    frequencies = grid_for(loops) if frequencies is None else frequencies
    return margins_from(loops, frequencies, loops.sensitivity(frequencies))


def margins_from(loops: Loops, frequencies: Array, sensitivity: Array) -> LoopMargins:
    before, after = _segments(np.eye(loops.plants.m) - sensitivity)
    with np.errstate(divide="ignore", invalid="ignore"):
        found = (*_gain_margins(before, after), *_phase_margins(before, after, frequencies))
    is_stable = np.abs(np.linalg.eigvals(loops.closed.a)).max(axis=-1) < 1
    return LoopMargins(*(margin * is_stable for margin in found))


def _segments(T: Array) -> tuple[Array, Array]:
    """The ends of each straight piece of each locus, as (..., frequencies − 1, loci)."""
    alone = diagonal(T)
    before, after = alone[..., :-1, :], alone[..., 1:, :]
    if T.shape[-1] == 1:
        return before, after
    together = np.linalg.eigvals(T)
    first, second = together[..., :-1, :], together[..., 1:, :]
    nearest = np.abs(first[..., None] - second[..., None, :]).argmin(axis=-1)
    return np.concatenate([before, first], -1), np.concatenate([after, np.take_along_axis(second, nearest, -1)], -1)


def _gain_margins(before: Array, after: Array) -> tuple[Array, Array]:
    share = before.imag / (before.imag - after.imag)
    crossings = np.where((share >= 0) & (share <= 1), (before + share * (after - before)).real, np.nan)
    ends = np.concatenate([before[..., :1, :], after[..., -1:, :]], axis=-2)  # at 0 and at π
    is_real = np.abs(ends.imag) <= 1e-2 * np.abs(ends)
    factors = 1 - 1 / np.concatenate([crossings, np.where(is_real, ends.real, np.nan)], axis=-2)
    decibels = 20 * np.log10(factors)
    return _least(decibels, decibels > 0, MOST_DB), _least(-decibels, decibels < 0, MOST_DB)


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
