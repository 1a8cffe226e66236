"""Draws of the plant over frequency, and their loops under a law. A dead time adds no state here.

    x = P u + (what the sources do),        u = C [x; u; d; r; 1].

Arrays have the axes (draws, halves, frequencies, rows, columns). With the return difference D = I − C [P; I], the loop
at the plant's input has T = −D⁻¹ C P and S = I − T.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mflqr.design.filters import OverFrequency, register
from mflqr.identify.belief import Draws
from mflqr.identify.equation import Response
from mflqr.identify.layout import Layout
from mflqr.identify.spectra import Grid
from mflqr.theory.model import Array, Mask, Numbers, adjoint, diagonal
from mflqr.theory.registers import Kind

REMEMBERED = 6  # gains whose loops are kept
FEW = 4  # columns, up to which a product is quicker written out than by numpy's own


def times(A: NDArray[Any], B: NDArray[Any]) -> Response:
    """A @ B, for many small matrices."""
    if A.shape[-1] > FEW:
        return A @ B  # type: ignore[no-any-return]
    product = A[..., :, :1] * B[..., :1, :]
    for k in range(1, A.shape[-1]):
        product += A[..., :, k, None] * B[..., None, k, :]
    return product  # type: ignore[no-any-return]


def determinant(M: Response) -> Response:
    if M.shape[-1] > 2:
        return np.asarray(np.linalg.det(M))
    return M[..., 0, 0] if M.shape[-1] == 1 else M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]


def inverse(M: Response) -> Response:
    if M.shape[-1] > 2:
        return np.linalg.inv(M)
    return 1 / M if M.shape[-1] == 1 else M[..., ::-1, ::-1].mT * [[1, -1], [-1, 1]] / determinant(M)[..., None, None]


def never_winds(characteristic: Response) -> Mask:
    """Nyquist's test on a grid: a function with no unstable zero begins positive, and does not wind about 0."""
    f = characteristic[..., 1:]
    return np.asarray((f[..., 0].real > 0) & (np.abs(np.angle(f[..., 1:] * f[..., :-1].conj()).sum(axis=-1)) < 1))


@dataclass(frozen=True, eq=False)
class Readings:
    """Each column of a gain, as a response to the signals."""

    layout: Layout
    grid: Grid

    @cached_property
    def _parts(self) -> tuple[Response, Numbers]:
        """The responses to its own signal and to that signal's setpoint, and the places of those two."""
        layout, registers = self.layout, self.layout.registers
        own, setpoint = np.eye(2)[:, None] * np.ones((len(self.grid), 1))
        filters = OverFrequency(self.grid.back)
        responses = np.stack([register(filters, registers, slot, own, setpoint) for slot in registers.slots], axis=1)
        places = []
        for group, number in layout.columns:
            slot = registers.slots[number]
            signal = layout.one if slot.kind is Kind.CONSTANT else layout.places[group][slot.signal]
            places.append((signal, layout.setpoints.start + signal % layout.n))
        return np.tile(responses, (1, len(layout.groups), 1)), np.array(places)

    def of(self, rows: Array) -> Response:
        """Rows of a gain, as (..., frequencies, rows, signals)."""
        used = np.flatnonzero(rows.reshape(-1, rows.shape[-1]).any(axis=0))
        responses, places = self._parts
        on_signals = (responses[:, used, :, None] * np.eye(self.layout.one + 1)[places[used]]).sum(axis=2)
        return np.asarray(rows[..., None, :, used] @ on_signals)


@dataclass(frozen=True, eq=False)
class Plants:
    readings: Readings
    P: Response
    free: Response  # the signals with no input, for each source
    by_noise: Response  # x with no input, for an error in each state's equation
    poles: Response  # a function whose zeros are the plant's poles
    acting: Response  # the input that acts, over the one that is commanded
    _latest: dict[bytes, "Closed"] = field(default_factory=dict)

    @classmethod
    def of(cls, readings: Readings, draws: Sequence[Draws]) -> "Plants":
        parts = zip(*(_responses(readings.layout, readings.grid, each) for each in draws if len(each)), strict=True)
        P, free, by_noise, poles, acting = (_by_entry(np.concatenate(part)) for part in parts)
        return cls(readings, P, free, by_noise, poles, acting)

    def __len__(self) -> int:
        return len(self.P)

    def at(self, draws: Mask | Numbers | slice) -> "Plants":
        P, free, by_noise, poles, acting = (
            _by_entry(part[draws]) for part in (self.P, self.free, self.by_noise, self.poles, self.acting)
        )
        return Plants(self.readings, P, free, by_noise, poles, acting)

    def under(self, gain: Array) -> "Closed":
        if (key := gain.tobytes()) not in self._latest:
            if len(self._latest) >= REMEMBERED:
                del self._latest[next(iter(self._latest))]
            self._latest[key] = Closed(replace(self, _latest={}), gain)  # a copy, so that no cycle holds the memory
        return self._latest[key]


def _by_entry(M: Response) -> Response:
    """The same array. Each entry of small matrices lies together in memory, which makes their products fast."""
    return (
        M
        if M.ndim < 5 or M.shape[-1] > FEW
        else np.ascontiguousarray(M.transpose(3, 4, 0, 1, 2)).transpose(2, 3, 4, 0, 1)
    )


def _responses(layout: Layout, grid: Grid, draws: Draws) -> tuple[Response, ...]:
    """Each equation is (1 − q⁻¹) x = q⁻¹ (G [x; u; d; r; 1] + w)."""
    n, back = layout.n, grid.back[:, None, None]
    G = np.zeros((len(draws), len(layout.halves), len(grid), n, layout.one + 1), dtype=complex)
    for equation in draws.equations:
        own = G[:, layout.halves.index(equation.half)]
        own[..., equation.states, equation.states] = 1.0
        for chain, theta in equation.parts():
            own[..., equation.states, chain.signal] += chain.response(grid.back) @ theta.mT
    A = _by_entry(np.eye(n) - back * G[..., :n])
    by_noise, acting = inverse(A) * back, np.broadcast_to(back**draws.late, (len(draws), 1, *back.shape))
    free = np.zeros((*G.shape[:3], *draws.sources.shape[-2:]), dtype=complex)
    if draws.sources.shape[1] == len(grid):  # and not a finer grid, on which only the loop is wanted
        outside = slice(layout.inputs.stop, layout.setpoints.start)
        free[:] = draws.sources
        drive = free[..., :n, :] + G[..., outside] @ free[..., outside, :] + G[..., -1:] * free[..., -1:, :]
        free[..., :n, :] = times(by_noise, drive)
    return times(by_noise, G[..., layout.inputs]) * acting, free, by_noise, determinant(A), acting


class Closed:
    """Each draw's loops under one gain."""

    def __init__(self, plants: Plants, gain: Array) -> None:
        self.plants = plants
        self.layout, self.grid = layout, _ = plants.readings.layout, plants.readings.grid
        self.C = _by_entry(plants.readings.of(gain[layout.halves])[None])
        self._through_the_plant = times(self.C[..., : layout.n], plants.P)
        self._difference = np.eye(layout.m) - self.C[..., layout.inputs] - self._through_the_plant
        self.inverse = inverse(self._difference)

    @cached_property
    def holds_the_drift(self) -> Mask:
        """For each draw. This is no proof, since a grid can miss a sharp resonance."""
        return np.asarray(never_winds(self.plants.poles * determinant(self._difference)).all(axis=1))

    @cached_property
    def T(self) -> Response:
        return -times(self.inverse, self._through_the_plant)

    @cached_property
    def push(self) -> Response:
        """[x; u], for something that is added to the law's own sum, as a probe is."""
        return _by_entry(np.concatenate([times(self.plants.P, self.inverse), self.inverse], axis=-2))

    def closing(self, free: Response) -> Response:
        """The signals in closed loop, from those with no input. The first rows may stand for all."""
        rows = free.shape[-2]
        moved = times(self.push, times(self.C[..., :rows], free))
        if rows < moved.shape[-2]:
            moved[..., :rows, :] += free
            return moved
        signals = free.copy(order="K")
        signals[..., : moved.shape[-2], :] += moved
        return signals

    @cached_property
    def signals(self) -> Response:
        """For each source."""
        return self.closing(self.plants.free)

    @cached_property
    def load(self) -> Response:
        """[x; u], for a load at the plant's input."""
        return self.closing(self.plants.P)

    def errors(self, signals: Response) -> Response:
        """[x − r; u], which the cost weighs."""
        layout = self.layout
        errors = signals[..., : layout.inputs.stop, :]
        if signals.shape[-2] > layout.inputs.stop:
            errors = errors.copy(order="K")
            errors[..., : layout.n, :] -= signals[..., layout.setpoints, :]
        return errors

    def moments(self, response: Response, widths: Array) -> Array:
        """The second moments of some signals, as (draws, halves, signals, signals)."""
        flat = np.moveaxis(response * np.sqrt(widths)[:, None, None], -2, 2).reshape(
            *response.shape[:2], response.shape[-2], -1
        )
        return np.asarray((flat @ adjoint(flat)).real)

    @cached_property
    def noise(self) -> "Multiplicative | None":
        return Multiplicative(self) if self.layout.known.noise.any() else None

    @cached_property
    def holds(self) -> Mask:
        """In mean square."""
        return self.holds_the_drift if self.noise is None else self.holds_the_drift & self.noise.is_bounded

    @cached_property
    def costs_by_half(self) -> Array:
        """Of a tick, as (draws, halves)."""
        S = self.moments(self.errors(self.signals), self.grid.widths)
        if self.noise is not None:
            S = S + self.moments(self.noise.signals, self.grid.noise_widths)
        return np.asarray(np.abs((S * self.layout.weights[self.layout.halves]).sum(axis=(-2, -1))) + 1e-200)

    @cached_property
    def costs(self) -> Array:
        """Infinite on a draw that is not held."""
        return np.where(self.holds, np.nan_to_num(self.costs_by_half.sum(axis=1), nan=np.inf), np.inf)

    def weights(self, shares: Array) -> Array:
        """On [x − r; u], for a cost that counts each half by these shares. They price the noise that signals bring."""
        direct = self.layout.weights[self.layout.halves] * shares[..., None, None]
        return direct if self.noise is None else direct + self.noise.price(direct)


class Multiplicative:
    """Noise that grows with the signals is white. So it adds a covariance Σ to the equations' errors, with

        Σ = Σ over the channels of g g' = L(Σ) + (what the sources bring).

    That is the paper's primal equation on the noise alone, and the price of the noise solves the dual one.
    """

    def __init__(self, closed: Closed) -> None:
        layout, grid = closed.layout, closed.grid
        self._closed, n, halves = closed, layout.n, layout.halves
        channels, leaks = layout.space.noise(layout.known)
        self._channels, self._shares = channels[:, halves], np.stack([1 - leaks, leaks], axis=1)[:, halves]
        self._by_noise = closed.closing(closed.plants.by_noise)
        gains = self._channels[:, None, :, None] @ self._acting(self._by_noise)
        flat = np.moveaxis(gains.reshape(*gains.shape[:-2], -1), 0, -2) * np.sqrt(grid.noise_widths)[:, None, None]
        operator = np.zeros((len(flat), len(halves), n, n, len(halves), n, n))
        for to in range(len(halves)):
            some = (flat * np.sqrt(self._shares[:, to, None])).reshape(*flat.shape[:2], -1, n * n)
            operator[:, to] = (
                (some.mT @ some.conj()).real.reshape(*flat.shape[:2], n, n, n, n).transpose(0, 2, 4, 1, 3, 5)
            )
        self._system = np.eye(len(halves) * n * n) - np.nan_to_num(operator).reshape(len(flat), len(halves) * n * n, -1)
        S = closed.moments(self._acting(closed.signals), grid.widths)
        made = np.einsum("ct,cshab->stab", self._shares, self._channels[:, None] @ S @ self._channels[:, None].mT)
        both = np.stack([made, np.broadcast_to(np.eye(n), made.shape)], axis=-1)
        found = np.linalg.solve(self._system, both.reshape(len(made), -1, 2)).reshape(both.shape)
        self.is_bounded: Mask = (diagonal(found[..., 1]) >= 1 - 1e-6).all(axis=(1, 2)) & closed.holds_the_drift
        covariance = np.where(self.is_bounded[:, None, None, None], found[..., 0], 0.0)
        values, vectors = np.linalg.eigh(covariance)  # rounding can leave it indefinite, near the edge of stability
        self.signals = times(self._by_noise, (vectors * np.sqrt(values.clip(0))[..., None, :])[:, :, None])

    def price(self, weights: Array) -> Array:
        """What the noise adds to these weights."""
        closed = self._closed
        direct = (adjoint(self._by_noise) @ weights[:, :, None] @ self._by_noise).real
        direct = np.tensordot(direct, closed.grid.noise_widths, (2, 0))
        P = np.linalg.solve(self._system.mT, direct.reshape(len(direct), -1, 1)).reshape(direct.shape)
        mixed = np.einsum("ct,stab->csab", self._shares, P)[:, :, None]
        return np.asarray((self._channels[:, None].mT @ mixed @ self._channels[:, None]).sum(axis=0))

    def _acting(self, signals: Response) -> Response:
        layout = self._closed.layout
        return np.concatenate(
            [signals[..., : layout.n, :], signals[..., layout.inputs, :] * self._closed.plants.acting], axis=-2
        )
