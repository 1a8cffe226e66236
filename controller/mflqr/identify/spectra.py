"""What drives the plant, over frequency: the disturbances that it really met, and the motion of its setpoints.

A quadratic cost depends on those through their spectra alone. So one smoothed periodogram serves for steady noise, rare
steps and daily cycles alike.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mflqr.identify.equation import Equation, Load, Response
from mflqr.theory.model import Array, adjoint, diagonal

OUTSIDE = 2e-5  # the grid lies so far outside the unit circle, so that an integrator has a finite response
WIDTH, LEAST_BINS = 0.35, 3.0  # of the smoothing window: against its frequency, and in the periodogram's bins
BAND = 0.04  # the width of a resonance, as a share of the frequencies up to Nyquist's
FINE, SLOWEST_MODE = 24, 0.01  # points of the search for resonances, for each of the grid's; and where it begins
MOST_TURN = 0.35  # radians of the poles' phase between two points. A resonance turns it by π
STORES_REST = 0.01  # radians a tick. A store cannot carry a load for ever, so a level counts as lasting about 100 ticks


@dataclass(frozen=True, eq=False)
class Grid:
    """Its first point is for the constant levels. The others go from 0 to π."""

    frequencies: Array

    @classmethod
    def of(cls, even: int, has_stores: bool) -> "Grid":
        """So many points are spread evenly, and those below them by ratio."""
        upper = np.linspace(0, np.pi, even + 1)[4:]
        slow = np.geomspace(1e-3, upper[0], even // 8 + 8, endpoint=False)
        return cls(np.r_[STORES_REST * has_stores, 0, np.geomspace(OUTSIDE, 1e-3, 6, endpoint=False), slow, upper])

    def __len__(self) -> int:
        return len(self.frequencies)

    def including(self, frequencies: Array) -> "Grid":
        return Grid(np.append(self.frequencies[0], np.union1d(self.frequencies[1:], frequencies)))

    def resolving(self, equations: Iterable[Equation]) -> "Grid":
        """With more points wherever these equations have a resonance that is too sharp for it."""
        grid, fine = self, Grid(np.linspace(SLOWEST_MODE, np.pi, FINE * len(self)))
        for equation in equations:
            poles = equation.characteristic(fine.back)
            turned = np.append(0.0, np.abs(np.angle(poles[1:] * poles[:-1].conj())).cumsum())
            interval = np.searchsorted(grid.frequencies[1:], fine.frequencies)
            since_its_beginning = turned - turned[np.searchsorted(interval, interval)]
            grid = grid.including(fine.frequencies[np.diff(since_its_beginning // MOST_TURN, prepend=0) > 0])
        return grid

    @cached_property
    def back(self) -> Response:
        """q⁻¹."""
        return np.asarray(np.exp(-1j * self.frequencies - OUTSIDE))

    @cached_property
    def widths(self) -> Array:
        """A mean square is the spectrum's sum with these weights."""
        edges = np.r_[0, (self.frequencies[1:-1] + self.frequencies[2:]) / 2, np.pi]
        return np.append(1.0, np.diff(edges) / np.pi)

    @cached_property
    def noise_widths(self) -> Array:
        """The same, for what has no constant level."""
        return np.append(0.0, self.widths[1:])

    @cached_property
    def octaves(self) -> Array:
        """Weights by which each octave counts alike."""
        return self.noise_widths / (self.frequencies + 1e-3)


class Periodogram:
    """For series of one length."""

    def __init__(self, grid: Grid, rows: int) -> None:
        self._grid = grid
        bins = 2 * np.pi * np.fft.rfftfreq(rows)
        spread = WIDTH * grid.frequencies + LEAST_BINS * 2 * np.pi / rows
        window = np.exp(-0.5 * ((bins - grid.frequencies[:, None]) / spread[:, None]) ** 2)
        self._window = window / window.sum(axis=1, keepdims=True)
        # The record says nothing of what is slower than itself, so a wandering signal is taken to wander no further.
        self._back = np.exp(-1j * np.maximum(grid.frequencies, 2 / rows))

    def root(self, white: Array, count: float, colours: list[Load]) -> Response:
        """A root of the spectrum of some signals, as (frequencies, signals, signals).

        `white` holds them as (rows, agents, signals), each whitened for its colour. They are worth `count` samples.
        """
        transform = np.fft.rfft(white, axis=0)
        products = transform.mT @ transform.conj() / count
        smooth = (self._window @ products.reshape(len(products), -1).view(float)).view(complex)
        return self.coloured(square_root(smooth.reshape(-1, *products.shape[1:])), colours)

    def coloured(self, root: Response, colours: list[Load]) -> Response:
        poles, zeros = np.transpose(colours)
        back = self._back[:, None]
        return np.asarray(
            root
            * ((1 - zeros * back) / (1 - poles * back))[..., None]
            * self._grid.noise_widths.astype(bool)[:, None, None]
        )


def energy(grid: Grid, values: Array, shares: Array) -> Array:
    """A signal's spectrum times its samples, in a `BAND` about each frequency. Both arrays are (rows, agents).

    The window is far narrower than a disturbance's, which would spread a slow sine over frequencies that it never had.
    """
    white, colour = whitened(values - values.mean())
    squares = (np.abs(np.fft.rfft(white * np.sqrt(shares), axis=0)) ** 2).sum(axis=1)
    bins = 2 * np.pi * np.fft.rfftfreq(len(values))
    window = np.exp(-np.pi * ((bins - grid.frequencies[:, None]) / max(np.pi * BAND, bins[1])) ** 2)
    return np.asarray(window @ squares / window.sum(axis=1) / np.abs(1 - colour.pole * grid.back) ** 2)


def square_root(M: NDArray[Any]) -> Response:
    """Of semidefinite matrices."""
    sizes = np.abs(diagonal(M))
    return np.linalg.cholesky((M + adjoint(M)) / 2 + np.eye(M.shape[-1]) * (1e-9 * sizes + 1e-200)[..., None])


def whitened(values: Array) -> tuple[Array, Load]:
    """A measured signal, less what its last value predicts; and that colour."""
    colour = Load(float(np.clip((values[1:] * values[:-1]).sum() / ((values**2).sum() + 1e-300), 0.0, 0.9999)))
    return colour.whitened(values), colour
