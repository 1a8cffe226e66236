"""One gain for many plants: minimise the weighted sum of the logarithms of their costs.

A plant's cost grows without bound at its edge of stability. So the sum is its own barrier, and a descent that begins
with every plant stable keeps them so. Logarithms let plants, and the two halves of each, count alike however their
costs differ in size. For one plant whose whole state is seen, the least sum is at the Riccati optimum.

Each step is that of Anderson and Moore (1971), corrected for the curvature that the last steps have shown (L-BFGS).
It finds a local minimum.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from mflqr.theory.form import Form
from mflqr.theory.iteration import dual
from mflqr.theory.lyapunov import ClosedLoop, MomentLoop
from mflqr.theory.model import Array, Mask, adjoint, diagonal, lift
from mflqr.theory.plants import Plants

MOST_STEPS, LEAST_STEPS = 60, 6
WORK = 2e7  # plants times the cube of their order, times steps, in one descent. That takes about a second
SETTLED = 1e-3  # the fall of the sum that a step must promise: a tenth of a percent of the cost
SHORTENINGS = 5  # each to a third, after which a step has failed
LEAST_DAMPING = 1e-3  # against the curvature's diagonal. With less, laws with history took more steps and ended dearer
REMEMBERED = 8  # steps, for the curvature
EASINGS, EASED_STEPS = 25, 6  # rounds in which unstable plants are brought in, and the steps of each
LEAST_PROGRESS = 0.02  # the share of the plants' instability that a round must remove, or they are given up


@dataclass(frozen=True, eq=False)
class Term:
    """Plants of one order, each with this weight. The costs of the parts add up: see `Posterior.driven`."""

    parts: tuple[Plants, ...]
    weight: float

    def are_held_by(self, gain: Array) -> Mask:
        return np.asarray(np.all([part.are_held_by(gain) for part in self.parts], axis=0))

    def at(self, chosen: Mask) -> "Term":
        return replace(self, parts=tuple(part.at(chosen) for part in self.parts))


@dataclass(frozen=True, eq=False)
class _Point:
    gain: Array
    total: float
    values: list[list[tuple[ClosedLoop, Array]]]  # the loop and P, for each part of each term
    costs: list[Array]  # (plants, 2), for each term


def least_cost(terms: Sequence[Term], guesses: Sequence[Array], form: Form) -> tuple[Array, list[Term]]:
    """The gain, and the terms without any plants that it was not possible to hold.

    It begins from the better of the first two guesses that hold them, and keeps to the law's `form`.
    """
    holding = (point for guess in guesses if (point := _evaluated(terms, guess)) is not None)
    points = list(islice(holding, 2))
    if not points:
        gain = _stabilised(terms, guesses, form)
        terms = [term.at(held) for term in terms if (held := term.are_held_by(gain)).any()]
        if not terms or (point := _evaluated(terms, gain)) is None:
            return gain, []
        points = [point]
    return _descended(terms, min(points, key=lambda point: point.total), form, MOST_STEPS), list(terms)


def cost_of_doubt(likeliest: Term, draws: Term, gain: Array, form: Form) -> float:
    """The share of the cost that knowing the plant would save on this gain, on average over the draws.

    It is what one step promises on each draw, beyond what it promises on the likeliest plant. A draw that the gain does
    not hold counts as 1.
    """
    if (point := _evaluated([likeliest], gain)) is None:
        return 1.0
    usual = _Slope.at([likeliest], point, form)
    shares = point.costs[0][0] / point.costs[0][0].sum()

    def saving(draw: Term) -> float:
        if (there := _evaluated([draw], gain)) is None:
            return 1.0
        change = (_Slope.at([draw], there, form).gradient - usual.gradient) * usual.free
        return float(-np.expm1(-(change * usual.solved(change, LEAST_DAMPING)).sum(axis=(1, 2)) @ shares / 2))

    count = len(draws.parts[0])
    return float(np.mean([saving(replace(draws, weight=likeliest.weight).at(one)) for one in np.eye(count) > 0]))


def _evaluated(terms: Sequence[Term], gain: Array) -> _Point | None:
    """None unless every plant is held. The terms that were added last are the likeliest not to be."""
    values: list[list[tuple[ClosedLoop, Array]]] = []
    costs: list[Array] = []
    for term in reversed(terms):
        values.insert(0, [])
        costs.insert(0, np.zeros(2))
        for part in term.parts:
            loop, P, is_held = part.values(gain)
            if not (is_held.all() and np.isfinite(P).all()):
                return None
            values[0].append((loop, P))
            costs[0] = costs[0] + np.abs((P.real * part.disturbance).sum(axis=(-2, -1))) + 1e-300
    total = sum(term.weight * float(np.log(each).sum()) for term, each in zip(terms, costs, strict=True))
    return _Point(gain, total, values, costs)


@dataclass(frozen=True, eq=False)
class _Slope:
    """The gradient, and Anderson and Moore's curvature, which acts on a change of the gain from both sides."""

    gradient: Array
    on_inputs: Array
    on_signals: Array
    free: Mask

    @classmethod
    def at(cls, terms: Sequence[Term], point: _Point, form: Form) -> "_Slope":
        """For a plant with the dual X and the state's second moment S, the gradient of its cost is 2 X₂. [I; K] S."""
        free = form.free
        gradient = np.zeros(point.gain.shape)
        on_inputs = np.zeros((2, len(free[0]), len(free[0])))
        on_signals = np.zeros((2, free.shape[-1], free.shape[-1]))
        for term, values, costs in zip(terms, point.values, point.costs, strict=True):
            for part, (loop, P) in zip(term.parts, values, strict=True):
                n = part.model.n
                weighted = part.disturbance * (term.weight / costs)[..., None, None]
                S = MomentLoop.adjoint_to(loop).solve(weighted, 1e-8)
                X = dual(part.model, P)
                gradient += 2 * (X[..., n:, :] @ lift(point.gain @ part.sees) @ S).real.sum(axis=0) @ adjoint(part.sees)
                seen = part.sees @ S.real @ part.sees.mT
                on_signals += seen.sum(axis=0)
                on_inputs += (X[..., n:, n:].real * _trace(seen)).sum(axis=0)
        if form.is_tied:
            counts = free.any(axis=(1, 2), keepdims=True)  # a lone agent has no deviations
            gradient, on_inputs, on_signals = (
                np.stack([(part * counts).sum(axis=0)] * 2) for part in (gradient * free, on_inputs, on_signals)
            )
        on_inputs *= 2 / (_trace(on_signals) + 1e-300)
        free = form.without_the_blocked(point.gain, gradient).free
        return cls(gradient * free, on_inputs, on_signals, free)

    def solved(self, change: Array, damping: float) -> Array:
        left = _inverse(self.on_inputs, self.free.any(axis=-1), LEAST_DAMPING)
        return np.asarray(left @ change @ _inverse(self.on_signals, self.free.any(axis=-2), damping) * self.free)


def _descended(terms: Sequence[Term], point: _Point, form: Form, steps: int) -> Array:
    """Signals that all but repeat each other make for wild steps. So a step that fails is damped (Marquardt)."""
    slope = _Slope.at(terms, point, form)
    past: deque[tuple[Array, Array]] = deque(maxlen=REMEMBERED)  # each step, and the change of the gradient over it
    length, damping = 1.0, LEAST_DAMPING
    for _ in range(min(steps, _affordable_steps(terms))):
        direction = _direction(slope, past, damping) * slope.free
        if not -np.vdot(direction, slope.gradient) > SETTLED:
            break
        length, trial = _line_search(terms, point, form, direction, min(1.0, 4 * length))
        if trial is None:
            if damping >= 1:
                break
            damping = min(1.0, 30 * damping)
            past.clear()
            continue
        following = _Slope.at(terms, trial, form)
        step, change = trial.gain - point.gain, following.gradient - slope.gradient
        if np.vdot(step, change) > 0:
            past.append((step, change))
        point, slope = trial, following
        damping = max(LEAST_DAMPING, damping / 4)
    return point.gain


def _affordable_steps(terms: Sequence[Term]) -> int:
    """A descent on large plants stops early, with a gain that is no worse than its guess."""
    work = sum(len(part) * part.model.n**3 for term in terms for part in term.parts)
    return max(LEAST_STEPS, int(WORK / work))


def _line_search(
    terms: Sequence[Term], point: _Point, form: Form, direction: Array, length: float
) -> tuple[float, _Point | None]:
    for _ in range(SHORTENINGS):
        trial = _evaluated(terms, form.clipped(point.gain + length * direction))
        if trial is not None and trial.total < point.total:
            return length, trial
        length /= 3
    return length, None


def _direction(slope: _Slope, past: Sequence[tuple[Array, Array]], damping: float) -> Array:
    """The two loops of L-BFGS (Nocedal, 1980)."""
    direction = -slope.gradient
    shares = []
    for step, change in reversed(past):
        shares.append(np.vdot(step, direction) / np.vdot(step, change))
        direction = direction - shares[-1] * change
    direction = slope.solved(direction, damping)
    for (step, change), share in zip(past, reversed(shares), strict=True):
        direction = direction + (share - np.vdot(change, direction) / np.vdot(step, change)) * step
    return direction


def _stabilised(terms: Sequence[Term], guesses: Sequence[Array], form: Form) -> Array:
    """Discount each unstable plant until it is just stable, descend, and do so again with less of a discount."""
    gain, radii = min(((guess, _radii(terms, guess)) for guess in guesses), key=lambda each: _instability(each[1]))
    for _ in range(min(EASINGS, _affordable_steps(terms) // 2)):
        eased = [each for term, radius in zip(terms, radii, strict=True) for each in _eased(term, radius)]
        if (point := _evaluated(eased, gain)) is None:
            break
        following = _descended(eased, point, form, EASED_STEPS)
        after = _radii(terms, following)
        if _instability(after) > (1 - LEAST_PROGRESS) * _instability(radii):
            break
        gain, radii = following, after
        if not _instability(radii):
            break
    return gain


def _radii(terms: Sequence[Term], gain: Array) -> list[Array]:
    """The mean-square radius of each plant that is not held, and zero for each that is."""
    found: list[Array] = []
    for term in terms:
        is_lost = ~term.parts[0].are_held_by(gain)
        found.append(np.zeros(len(is_lost)))
        if is_lost.any():
            found[-1][is_lost] = np.maximum(term.parts[0].at(is_lost).loop(gain).radius(), 1 + 1e-9)
    return found


def _instability(radii: Sequence[Array]) -> float:
    return float(np.log(np.maximum(np.concatenate(radii), 1)).sum())


def _eased(term: Term, radii: Array) -> list[Term]:
    """An unstable plant is put as far inside the edge as it was outside, is disturbed everywhere, and counts fully."""
    is_lost = radii > 0
    eased = [replace(term, parts=term.parts[:1]).at(~is_lost)] if not is_lost.all() else []
    if is_lost.any():
        inside = 1 - np.clip(radii[is_lost] - 1, 1e-3, 0.02)
        lost = term.parts[0].at(is_lost).discounted(inside / radii[is_lost])
        eased.append(Term((replace(lost, disturbance=np.stack([np.eye(lost.model.n)] * 2)),), 1.0))
    return eased


def _trace(M: Array) -> Array:
    return np.asarray(diagonal(M).sum(axis=-1)[..., None, None])


def _inverse(M: Array, used: ArrayLike, damping: float) -> Array:
    """Of a pair of symmetric matrices, on the rows that are used and are not zero, in any units."""
    size = np.sqrt(np.abs(diagonal(M)))
    scale = np.divide(used, size, out=np.zeros(size.shape), where=size > 0)
    scales = scale[..., None] * scale[..., None, :]
    return np.asarray(np.linalg.inv(M * scales + damping * np.eye(M.shape[-1])) * scales)
