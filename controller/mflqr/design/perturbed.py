"""Plants with something in front of their input: another gain, a turn of phase, or more delay.

A model's past inputs serve both the law and the plant. Here the plant gets a copy of its own, so that what reaches it,
v, can differ from what the law commands, u:

    state⁺ = A state + B_law u + B_plant v.

These plants have no noise that grows with the state, since margins are those of the drift.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np

from mflqr.design.margins import LoopMargins
from mflqr.design.response import measured_states, with_what_they_read
from mflqr.theory.model import Array
from mflqr.theory.plants import Plants
from mflqr.theory.statespace import StateSpace


@dataclass(frozen=True, eq=False)
class Changes:
    """Each is (changes, 2, inputs): one for each half and input. No change is a factor of 1 and a delay of 0."""

    factors: Array  # complex, for a turn of phase
    delays: Array  # in ticks

    @classmethod
    def at_the_margins(cls, margins: LoopMargins, inputs: int) -> "Changes":
        """Of all inputs together: the strongest, the weakest, the most turned and the latest that a law must bear."""
        one = np.ones(2)
        turned = np.exp(-1j * np.radians(margins.phase_deg))
        factors = [10 ** (margins.rise_db / 20), 10 ** (-margins.fall_db / 20), turned, one]
        delays = [0 * one, 0 * one, 0 * one, margins.delay_ticks]
        return cls(*(np.repeat(np.array(each)[..., None], inputs, axis=-1) for each in (factors, delays)))

    def by_kind(self) -> Iterator["Changes"]:
        """Those that turn the phase apart from the rest, which are real, and so four times as quick to work with."""
        turns = self.factors.imag.any(axis=(1, 2))
        if not turns.all():
            yield Changes(self.factors[~turns].real, self.delays[~turns])
        if turns.any():
            yield Changes(self.factors[turns], self.delays[turns])

    def one_input_at_a_time(self) -> "Changes":
        alone = np.eye(self.factors.shape[-1], dtype=bool)[:, None, None, :]
        shape = -1, *self.factors.shape[1:]
        return Changes(np.where(alone, self.factors, 1).reshape(shape), (alone * self.delays).reshape(shape))


@dataclass(frozen=True, eq=False)
class Opened:
    """Plants that are cut at their input."""

    plants: Plants  # whose input is u, which moves only the law's registers
    at_the_plant: Array  # B_plant

    @classmethod
    def of(cls, space: StateSpace, plants: Plants) -> "Opened":
        model = plants.model.without_noise()
        size = space.size
        x = measured_states(space)
        is_past_input = np.isin(np.arange(size), space.places(lambda slot: space.registers.is_input(slot.signal)))
        A = model.drift[..., :size]
        is_measured = np.isin(np.arange(size), x)
        of_the_plant = with_what_they_read(is_measured, A)
        is_read = np.asarray(plants.sees.any(axis=0) | model.weights[:, :size].any(axis=(0, 2)))
        of_the_law = with_what_they_read(is_read, A * ~is_measured[:, None])
        is_copied = of_the_plant & is_past_input
        kept = np.flatnonzero(of_the_law & (np.arange(size) < space.seen) | of_the_plant & ~is_past_input)

        # The new state is [kept; copies], without the registers that nothing reads.
        # The plant's rows, and the copies, read the copies in place of the originals.
        places = np.concatenate([kept, np.flatnonzero(is_copied)])
        is_a_copy = np.arange(len(places)) >= len(kept)
        is_plants = is_a_copy | is_measured[places]
        rows = model.drift[..., places, :]
        A = rows[..., places] * (~is_past_input[places] | (is_a_copy == is_plants[:, None]))
        B = rows[..., size:]
        old = np.zeros((size + model.m, len(places) + model.m))
        old[kept, np.arange(len(kept))] = 1.0
        old[size:, len(places) :] = np.eye(model.m)
        states = old[:size, : len(places)]
        for_the_law = model.rebuilt(np.concatenate([A, B * ~is_plants[:, None]], axis=-1), old)
        opened = Plants(for_the_law, plants.sees @ states, states.T @ plants.disturbance @ states)
        return cls(opened, B * is_plants[:, None])

    def changed(self, changes: Changes) -> Plants:
        """Each plant under each change.

        A delay is a chain of all-pass sections v = a u + w, w⁺ = u − a v with a = (1 − share) / (1 + share), each of
        which delays by its share of a tick (Thiran). A whole tick is exact.
        """
        model = self.plants.model
        size, m = model.n, model.m
        sections = ceil(changes.delays.max())
        whole = size + sections * m
        unit = np.eye(whole + m)
        drift = np.zeros((len(self.plants), *changes.factors.shape[:2], whole, whole + m), changes.factors.dtype)
        v = unit[whole:]  # as rows over [state; sections; u]
        for section in range(sections):
            own = slice(size + section * m, size + (section + 1) * m)
            share = np.clip(changes.delays - section, 0, 1)[..., None]
            a = (1 - share) / (1 + share)
            delayed = a * v + unit[own] * (share > 0)
            drift[..., own, :] = v - a * delayed
            v = delayed
        old = np.delete(unit, np.s_[size:whole], axis=0)
        drift[..., :size, :] = (model.drift @ old)[:, None] + self.at_the_plant[:, None] @ (
            changes.factors[..., None] * v
        )
        states = old[:size, :whole]
        changed = model.rebuilt(drift.reshape(-1, *drift.shape[2:]), old)
        return Plants(changed, self.plants.sees @ states, states.T @ self.plants.disturbance @ states)
