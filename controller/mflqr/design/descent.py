"""One gain for many plants: Gauss and Newton's descent on the mean logarithm of their costs.

For each draw the slope is the paper's, 2 X [I; K] S, with the dual X and the second moment S written over frequency. A
cost grows without bound at the edge of stability, so a descent that begins with every draw held keeps them so.

| The sum also has | So that the law |
|---|---|
| the square of each excess of T over the margins' discs | keeps its margins |
| the same over the bounds of `resonance` | bears a resonance that the data may have missed |
| a little of the cost of a step of the load, if a state is held | keeps its integral action |
| a little of the cost of foreign past inputs, if it has a history | bears the past that another law leaves it |
| a little of its own ringing, likewise | is stable by itself, as it must be while the input is at a limit |
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mflqr.design.form import Form
from mflqr.design.margins import discs, eigenvalues
from mflqr.design.response import Closed, Plants, determinant, inverse, never_winds, times
from mflqr.identify.equation import Response
from mflqr.settings.margins import Margins
from mflqr.theory.model import Array, Mask, adjoint, diagonal

FIRMNESS = 10.0  # the price on each frequency's squared excess
LOAD_STEPS, SWITCHING, RINGING = 0.1, 0.1, 0.03  # the weights of the other three terms, against 1 for the cost
SWITCH_POLE = 0.9  # of the error that a change of law leaves
MOST_STEPS, SETTLED = 25, 4e-3  # the descent ends when a step promises less than this share of the cost
DAMPING, SHORTEST = 1e-7, 4e-3  # against the curvature's diagonal; and the least share of a step that is tried


@dataclass(frozen=True, eq=False)
class Problem:
    plants: Plants
    form: Form
    fixed: Array  # the part of the gain that is outside the form
    margins: Margins | None = None
    excused: Array | None = None  # (draws, halves, 2): factors on the discs' radii, where the start needs larger ones
    bounds: Array | None = None  # on each input's own |T|, against a resonance that the data may have missed

    def at(self, values: Array) -> "Point":
        return Point(self, values)

    @cached_property
    def directions(self) -> Response:
        return self.plants.readings.of(self.form.directions)


class Term(NamedTuple):
    """A mean square, whose logarithm is in the sum."""

    weight: float
    signals: Response
    widths: Array
    weights: Array  # on [x − r; u], over that mean square
    size: Array  # (draws, halves)


class OwnTerm(NamedTuple):
    """The mean square of a response of the law alone. A change dC of the law changes it by left · dC · right."""

    weight: float
    response: Response
    left: Response
    right: Response
    size: Array  # for each half


class Point:
    def __init__(self, problem: Problem, values: Array) -> None:
        self._problem, self.values = problem, values
        self.gain = problem.fixed + problem.form.gain(values)
        self.closed = problem.plants.under(self.gain)

    @cached_property
    def total(self) -> float:
        """Infinite unless every draw is held."""
        if not self.closed.holds.all() or (
            self._problem.form.has_history and not never_winds(determinant(self._alone)).all()
        ):
            return np.inf
        total = np.log(self.closed.costs_by_half).sum() + sum(
            term.weight * np.log(term.size).sum() for term in self._extras
        )
        total = (total + FIRMNESS * (self._excesses[-1] ** 2).sum()) / len(self._problem.plants)
        total += sum(each.weight * np.log(each.size).sum() for each in self._own_terms)
        return float(np.nan_to_num(total, nan=np.inf))

    def step(self) -> tuple[Array, float]:
        """Gauss and Newton's, and the fall that it promises. A term that presses on its bound stays there."""
        form = self._problem.form
        slope, curvature = self._derivatives()
        free = ~((self.values == form.bounds) & (form.signs * slope > 0)) & (diagonal(curvature) > 0)
        size = np.sqrt(diagonal(curvature)[free])
        scaled = curvature[np.ix_(free, free)] / size / size[:, None] + DAMPING * np.eye(len(size))
        step = np.zeros(len(slope))
        step[free] = -np.linalg.solve(scaled, slope[free] / size) / size
        return step, float(-step @ slope)

    def _derivatives(self) -> tuple[Array, Array]:
        """Half of the slope and of the curvature."""
        closed, problem = self.closed, self._problem
        directions, unknowns = problem.directions, problem.form.unknowns[closed.layout.halves]
        read = np.flatnonzero(directions.any(axis=(0, 1)))
        weights = closed.weights(1 / closed.costs_by_half)
        terms = [Term(1.0, closed.signals, closed.grid.widths, weights, closed.costs_by_half), *self._extras]
        if closed.noise is not None:
            terms.append(terms[0]._replace(signals=closed.noise.signals, widths=closed.grid.noise_widths))

        # Summed over the draws, these are the dual X and the second moment S at each frequency.
        pulls: Response = np.zeros((), dtype=complex)
        both = pulls
        for term in terms:
            weighed = times(adjoint(closed.push), term.weights[:, :, None]) * (term.weight * term.widths)[:, None, None]
            signals = _rows(term.signals, read)
            pulls = pulls + times(times(weighed, closed.errors(term.signals)), adjoint(signals)).sum(axis=0)
            X, S = (
                each.reshape(*each.shape[:3], -1)
                for each in (times(weighed, closed.push), times(signals, adjoint(signals)))
            )
            both = both + np.ascontiguousarray(np.moveaxis(X, 0, -1)) @ np.ascontiguousarray(np.moveaxis(S, 0, -2))
        filters, (_, m, count) = directions[..., read], unknowns.shape
        slopes = np.einsum("hwip,wcp->hic", pulls, filters.conj()).real
        # The second moment of two directions' signals is F S F*.
        right = np.reshape(both, (*np.shape(both)[:2], -1, len(read))) @ adjoint(filters)
        right = right.reshape(*right.shape[:2], m, m, len(read), count)
        curvatures = np.tensordot(right, filters, ((1, 4), (0, 2))).real.transpose(0, 2, 4, 1, 3)
        slopes, curvatures = slopes.reshape(len(slopes), -1), curvatures.reshape(len(slopes), m * count, -1)

        slope, curvature = np.zeros(len(self.values) + 1), np.zeros((len(self.values) + 1,) * 2)
        for half, numbers in enumerate(unknowns.reshape(len(slopes), -1)):
            rows, excess = self._on_the_discs(half)
            own = (slopes[half] + FIRMNESS * excess @ rows, curvatures[half] + FIRMNESS * rows.T @ rows)
            own = (own[0] / len(problem.plants), own[1] / len(problem.plants))
            for each in self._own_terms:
                changes, values = self._on_an_own_term(each, half)
                own = (own[0] + (values.conj() @ changes).real, own[1] + (adjoint(changes) @ changes).real)
            slope[numbers] += own[0]
            curvature[np.ix_(numbers, numbers)] += own[1]
        return slope[:-1], curvature[:-1, :-1]

    @cached_property
    def _extras(self) -> list[Term]:
        closed, layout = self.closed, self.closed.layout
        weights, back, widths = layout.weights[layout.halves], closed.grid.back, closed.grid.noise_widths
        found = []
        if layout.registers.held:
            held = [places[state] for places in layout.places.values() for state in layout.registers.held]
            on_held = weights * np.diag(np.isin(np.arange(weights.shape[-1]), held))
            found.append((LOAD_STEPS, closed.load, widths / np.abs(1 - back) ** 2, on_held))
        if self._problem.form.has_history:
            found.append((SWITCHING, closed.push, widths / np.abs(1 - SWITCH_POLE * back) ** 2, weights))
        sizes = [(closed.moments(signals, widths) * on).sum(axis=(-2, -1)) + 1e-200 for _, signals, widths, on in found]
        return [Term(*each[:3], each[3] / size[..., None, None], size) for each, size in zip(found, sizes, strict=True)]

    @cached_property
    def _excesses(self) -> tuple[np.ndarray, Response, Response, Response, Array]:
        """Where a locus of T is outside a disc: its draw, half and frequency; the l and r with which it is l'T r;
        the factor that takes its change to that of the excess; and the excess, as a share of the radius.
        """
        T, problem = self.closed.T, self._problem
        m = T.shape[-1]
        if problem.margins is None:
            none = np.zeros((0, m), dtype=complex)
            return np.zeros((3, 0), dtype=int), none, none, none[:, 0], np.zeros(0)
        centres, radii = discs(problem.margins, self.closed.grid.frequencies)
        radii = radii * (np.ones((*T.shape[:2], 2)) if problem.excused is None else problem.excused)[..., None]
        found: list[tuple[Any, ...]] = []
        for centre, radius in zip(centres, np.moveaxis(radii, 2, 0), strict=True):
            offsets = diagonal(T) - centre
            *where, j = np.nonzero(np.abs(offsets) > radius[..., None])
            found.append((where, np.eye(m)[j], np.eye(m)[j], offsets[*where, j], radius[*where]))
            if m > 1:
                where, left, right, offsets = _eigenloci_outside(T - centre * np.eye(m), radius)
                found.append((where, left, right, offsets, radius[*where]))
        if problem.bounds is not None:
            *where, j = np.nonzero(np.abs(diagonal(T)) > problem.bounds)
            found.append((where, np.eye(m)[j], np.eye(m)[j], diagonal(T)[*where, j], problem.bounds[*where, j]))
        places, left, right, offset, radius = (
            np.concatenate(part, axis=-(number == 0)) for number, part in enumerate(zip(*found, strict=True))
        )
        return places, left, right, offset.conj() / np.abs(offset) / radius, np.abs(offset) / radius - 1

    def _on_the_discs(self, half: int) -> tuple[Array, Array]:
        """The excesses' slopes, from dT = −D⁻¹ dC · (the signals' response to a load); and the excesses."""
        places, *parts = self._excesses
        left, right, factor, excess = (part[places[1] == half] for part in parts)
        where, closed = tuple(places[:, places[1] == half]), self.closed
        on_inputs = -factor[:, None] * (left[:, None] @ closed.inverse[where])[:, 0]
        signals = closed.load[where] @ right[..., None]
        on_directions = (self._problem.directions[where[2], :, : signals.shape[1]] @ signals)[..., 0]
        rows = (on_inputs[..., None] * on_directions[:, None]).real
        return rows.reshape(len(rows), rows.shape[1] * rows.shape[2]), excess

    @cached_property
    def _alone(self) -> Response:
        """The law's own return difference, through its past inputs."""
        return np.asarray(np.eye(self.closed.layout.m) - self.closed.C[0, ..., self.closed.layout.inputs])

    @cached_property
    def _own_terms(self) -> list[OwnTerm]:
        """Its ringing; and the error that foreign inputs leave in its sum, which `_extras` prices for a size of 1."""
        if not self._problem.form.has_history:
            return []
        octaves, alone, ringing = self.closed.grid.octaves, self._alone, inverse(self._alone)
        unit = np.broadcast_to(np.eye(alone.shape[-1], dtype=complex), alone.shape)
        terms = (RINGING, ringing, ringing, ringing), (SWITCHING + RINGING, alone, -unit, unit)
        return [
            OwnTerm(weight, response, left, right, (np.abs(response) ** 2).sum(axis=(-2, -1)) @ octaves)
            for weight, response, left, right in terms
        ]

    def _on_an_own_term(self, term: OwnTerm, half: int) -> tuple[Response, Response]:
        scale = np.sqrt(term.weight * self.closed.grid.octaves / term.size[half])[:, None, None]
        through = self._problem.directions[..., self.closed.layout.inputs] @ term.right[half]
        rows = np.einsum("wai,wcb->wabic", term.left[half] * scale, through)
        return rows.reshape(term.left[half].size, -1), (term.response[half] * scale).ravel()


def _rows(signals: Response, read: np.ndarray) -> Response:
    """These rows. A response that has only [x; u] leaves the other signals at zero."""
    if read[-1] < signals.shape[-2]:
        return signals[..., : len(read), :] if read[-1] == len(read) - 1 else signals[..., read, :]
    return np.asarray(signals[..., np.minimum(read, signals.shape[-2] - 1), :] * (read < signals.shape[-2])[:, None])


def _eigenloci_outside(M: Response, radius: Array) -> tuple[list[np.ndarray], Response, Response, Response]:
    """The places, the left and right vectors and the values of M's eigenvalues that are larger than the radius."""
    may_be: Mask = np.abs(M).sum(axis=-1).max(axis=-1) > radius
    may_be[may_be] = np.abs(eigenvalues(M[may_be])).max(axis=-1, initial=0.0) > radius[may_be]
    values, vectors = np.linalg.eig(M[may_be])
    point, j = np.nonzero(np.abs(values) > radius[may_be][:, None])
    return (
        [each[point] for each in np.nonzero(may_be)],
        np.linalg.pinv(vectors)[point, j],
        vectors[point, :, j],
        values[point, j],
    )


def worst_ratios(closed: Closed, margins: Margins) -> Array:
    """For each draw, half and disc: the largest distance of a locus of T from the centre, over the radius."""
    T = closed.T
    loci = diagonal(T) if T.shape[-1] == 1 else np.concatenate([diagonal(T), eigenvalues(T)], axis=-1)
    centres, radii = discs(margins, closed.grid.frequencies)
    return np.stack(
        [
            (np.abs(loci - centre).max(axis=-1) / radius).max(axis=-1)
            for centre, radius in zip(centres, radii, strict=True)
        ],
        axis=-1,
    )


def descended(point: Point, problem: Problem, steps: int = MOST_STEPS) -> Point:
    """From a point at which every draw is held, to a local minimum."""
    length = 1.0
    for _ in range(steps):
        step, promised = point.step()
        if not promised > SETTLED:
            break
        length = min(1.0, 3 * length)
        while (
            length > SHORTEST
            and not (tried := problem.at(problem.form.bounded(point.values + length * step))).total < point.total
        ):
            length /= 2.5
        if length <= SHORTEST:
            break
        fall, point = point.total - tried.total, tried
        if fall < SETTLED * length:
            break
    return point
