"""A law is rehearsed on the likeliest plant: the change to it, and a large kick under the input's limits.

A limit on the input lowers the loop's gain, and a limit on its rate adds lag. Both grow with the kick, so no margin
covers them. In the mean's half all agents are kicked alike, and in the deviations' half as many one way as the other.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.design import realisation
from mflqr.design.plausible import Plausible
from mflqr.design.realisation import Realised
from mflqr.theory.iteration import value
from mflqr.theory.lyapunov import ClosedLoop, MomentLoop
from mflqr.theory.model import Array, diagonal, energy

KICKS = (10, 30, 100)  # times a state's RMS under the start
TICKS = 300
ADDED_BY_A_LIMIT = 1.5  # times a law's own cost. A limit that sets a loop swinging makes it five times or more
TOLERATED = 1.05  # times the start's cost, as in the promise that a run ends at most 5% worse
FADES, SPARE = (0, 3, 8, 20, 50), 20  # ticks: that a change may take, and that are rehearsed after it
BUMP = 1.5  # times the RMS of the input's move in a tick under the livelier law: a larger move is a bump
SETTLED = 0.92  # of a disturbance's cost: two and a half time constants
LEAST_SETTLING, MOST_SETTLING = 10, 60  # ticks


@dataclass(frozen=True, eq=False)
class Room:
    """How far each signal of the most confined agent can go either way, in the plant's units. Infinite is no limit."""

    inputs: Array
    rates: Array  # in a tick
    states: Array


def bears_kicks(plausible: Plausible, gain: Array, room: Room | None) -> bool:
    """Whether no limit makes a kick cost more than under the start. A store cannot jump, nor a state past its limits.

    A law that is made for a slow load can answer a lone kick worse than the start does, with no limit at all. The trial
    weighs that against what the law saves, and the limit then only must not add much.
    """
    layout, start = plausible.belief.layout, plausible.likeliest.under(plausible.start)
    if room is None or not start.holds[0]:
        return True
    n, units = layout.registers.n, layout.units.sizes
    most = np.zeros(layout.n)
    for places in layout.places.values():
        most[places[:n]] = np.where(np.isin(np.arange(n), layout.stores), 0.0, room.states / units[:n])
    rms = np.sqrt(diagonal(start.moments(start.errors(start.signals), start.grid.noise_widths)).sum(axis=(0, 1)))
    kicks = (np.minimum(np.outer(KICKS, rms[: layout.n]), most)[..., None] * np.eye(layout.n)).reshape(-1, layout.n)
    limits = [np.tile(each / units[n : n + len(each)], len(layout.groups)) for each in (room.inputs, room.rates)]
    (limited, unlimited), (of_the_start, _) = (
        _kicked(_plant(plausible, each), each, kicks, *limits) for each in (gain, plausible.start)
    )
    return bool(
        (limited <= np.where(unlimited > of_the_start, ADDED_BY_A_LIMIT * unlimited, TOLERATED * of_the_start)).all()
    )


def _plant(plausible: Plausible, *gains: Array) -> Realised:
    return realisation.realised(plausible.belief.layout, plausible.centre, np.asarray(np.any(gains, axis=(0, 2))))


def _kicked(plant: Realised, gain: Array, kicks: Array, most: Array, fastest: Array) -> tuple[Array, Array]:
    """The cost of each half and kick, with the limits and without. What is left at the end is taken to meet none."""
    model, K = plant.first.without_noise(), gain @ plant.sees
    first = state = np.stack([np.pad(kicks, [(0, 0), (0, model.n - kicks.shape[1])])] * 2)
    u, course = np.zeros((*state.shape[:2], model.m)), []
    for _ in range(TICKS):
        asked = state @ K.mT
        u = asked.clip(u - fastest, u + fastest).clip(-most, most)
        course.append(np.concatenate([state, u], axis=-1))
        is_stopped = (u != asked).any(axis=-1, keepdims=True) & plant.integrators[:, None]
        state = np.where(is_stopped, state, course[-1] @ model.drift.mT)
    P = np.nan_to_num(value(model, K, 1e-6))  # a store that no feedback reaches is never kicked
    limited = energy(np.array(course), model.weights).sum(axis=0) + energy(state, P)
    return np.nan_to_num(limited, nan=np.inf), energy(first, P)


def fade(plausible: Plausible, before: Array, after: Array) -> int:
    """The fewest ticks over which the step between two laws' inputs must be spread, for the input to make no bump.

    The change is made from each state that the first law leaves the plant in, all at once through their covariance.
    """
    plant, n = _plant(plausible, before, after), plausible.belief.layout.n
    model = plant.first.without_noise()
    old, new = (each @ plant.sees for each in (before, after))
    loops = [ClosedLoop.of(model, each) for each in (old, new)]
    entry = np.eye(model.n, n) @ _equation_noise(plausible)
    moments = [MomentLoop.adjoint_to(loop).solve(entry @ entry.mT, 1e-6) for loop in loops]
    if not np.isfinite(moments).all():  # the first law does not hold the plant, or has no integral action
        return 0
    moves = [K @ (loop.a - np.eye(model.n)) for K, loop in zip((old, new), loops, strict=True)]
    usual = np.max(
        [
            diagonal(M @ S @ M.mT + K @ entry @ entry.mT @ K.mT)
            for M, S, K in zip(moves, moments, (old, new), strict=True)
        ],
        axis=0,
    )
    values, vectors = np.linalg.eigh(moments[0])
    first = vectors * np.sqrt(np.abs(values))[:, None]
    jump = (new - old) @ first
    bias = (new - old) @ (first * plant.integrators[..., None])  # the kernel keeps this part for good
    for ticks in FADES[:-1]:
        state, last, largest = first, old @ first, 0 * usual
        for tick in range(ticks + SPARE):
            u = new @ state - bias - (jump - bias) * max(1 - (tick + 1) / (ticks + 1), 0.0)
            largest, last = np.maximum(largest, ((u - last) ** 2).sum(axis=-1)), u
            state = model.drift @ np.concatenate([state, u], axis=1)
        if (largest.sum(axis=0) <= BUMP**2 * usual.sum(axis=0)).all():
            return ticks
    return FADES[-1]


def settling(plausible: Plausible, gain: Array) -> int:
    """The ticks in which a disturbance runs up most of its cost. A slow mode that costs little does not count."""
    plant = _plant(plausible, gain)
    model, K = plant.first, gain @ plant.sees
    state, costs = np.eye(model.n, plausible.belief.layout.n) @ _equation_noise(plausible), []
    for _ in range(2 * MOST_SETTLING):
        signals = np.concatenate([state, K @ state], axis=1)
        costs.append((signals * (model.weights @ signals)).sum())
        state = model.drift @ signals
    return int(np.clip(np.searchsorted(np.cumsum(costs), SETTLED * sum(costs)), LEAST_SETTLING, MOST_SETTLING))


def _equation_noise(plausible: Plausible) -> Array:
    """The RMS of the error in each state's equation, as a pair of diagonal matrices."""
    layout, sizes = plausible.belief.layout, np.zeros((2, plausible.belief.layout.n))
    squares = (np.abs(plausible.centre.sources[:, :, : layout.n]) ** 2).sum(axis=-1)
    sizes[layout.halves] = np.sqrt(plausible.belief.grid.noise_widths @ squares)
    return sizes[..., None] * np.eye(layout.n)
