"""A large kick, on a plant whose input has limits.

A limit on the input lowers the loop's gain, and a limit on its rate adds lag. Both grow with the kick, so no margin
covers them, and the kick is simulated on the likeliest plant. In the mean's half all agents are kicked alike, and in
the deviations' half as many one way as the other.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.design.response import measured_states
from mflqr.learning.posterior import Posterior
from mflqr.theory.iteration import value
from mflqr.theory.lyapunov import MomentLoop
from mflqr.theory.model import Array, diagonal, energy
from mflqr.theory.registers import Kind

SIZES = (10, 30, 100)  # times a state's RMS under the start
TICKS = 400
ADDED_BY_A_LIMIT = 1.5  # times a law's own cost. A limit that sets a loop swinging makes it five times or more
TOLERATED = 1.05  # times the start's cost, as in the promise that a run ends at most 5% worse


@dataclass(frozen=True, eq=False)
class Room:
    """How far each signal of the most confined agent can go either way, in the plant's units. Infinite is no limit."""

    inputs: Array
    rates: Array  # in a tick
    states: Array


class Kicks:
    """Each state in turn is kicked by each size, but not past its limits. A store cannot jump."""

    def __init__(self, posterior: Posterior, room: Room, start: Array) -> None:
        space = posterior.space
        n = space.registers.n
        units = posterior.main.units.sizes
        self._posterior = posterior
        self._most, self._fastest = (
            np.tile(each / units[n : n + len(each)], len(space.groups)) for each in (room.inputs, room.rates)
        )
        self._integrators = space.places(lambda slot: slot.kind is Kind.INTEGRATOR)

        x = measured_states(space)
        signals = np.array([slot.signal for _, slot in space.states])
        x = x[~np.isin(signals[x], posterior.stores)]
        moments = MomentLoop.adjoint_to(posterior.loop(start)).solve(posterior.disturbance, 1e-6)
        rms = np.sqrt(np.abs(diagonal(moments)).sum(axis=0))[x]
        sizes = np.minimum(np.outer(SIZES, rms), (room.states / units[:n])[signals[x]])
        self._kicks = (sizes[..., None] * np.eye(space.size)[x]).reshape(-1, space.size)
        self._under_the_start = self._costs(start)[0]
        self._found = dict[bytes, bool]()

    def are_borne_by(self, gain: Array) -> bool:
        """Whether no limit makes a kick cost more than it does under the start.

        A law that is made for a slow load can answer a lone kick worse than the start does, with no limit at all. The
        trial weighs that against what the law saves, and the limit then only must not add much.
        """
        if (key := gain.tobytes()) not in self._found:
            limited, unlimited = self._costs(gain)
            start = self._under_the_start
            allowed = np.where(unlimited > start, ADDED_BY_A_LIMIT * unlimited, TOLERATED * start)
            self._found[key] = bool((limited <= allowed).all())
        return self._found[key]

    def _costs(self, gain: Array) -> tuple[Array, Array]:
        """For each half and kick, with the limits and without. What is left at the end is taken to meet none."""
        plant = self._posterior.plant
        K = self._posterior.feedback(gain)
        state = np.stack([self._kicks] * 2)
        u = np.zeros((*state.shape[:2], plant.m))
        course = []
        for _ in range(TICKS):
            asked = state @ K.mT
            u = asked.clip(u - self._fastest, u + self._fastest).clip(-self._most, self._most)
            is_limited = (u != asked).any(axis=-1)
            course.append(np.concatenate([state, u], axis=-1))
            following = course[-1] @ plant.drift.mT
            if len(held := self._integrators):  # they stop at a limit
                following[..., held] = np.where(is_limited[..., None], state[..., held], following[..., held])
            state = following
        P = value(self._posterior.under(plant, gain), gain, 1e-6)
        limited = energy(np.array(course), plant.weights).sum(axis=0) + energy(state, P)
        return np.nan_to_num(limited, nan=np.inf), energy(self._kicks, P)
