"""The form of a law: the directions in which a design may move the gain."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mflqr.identify.belief import Belief
from mflqr.identify.layout import Layout
from mflqr.theory.model import MEAN, Array, Mask
from mflqr.theory.registers import Kind, Registers, Slot

LAGS = 8  # past ticks that a law uses at most, beside those of a dead time
MOST_TERMS = 400  # of one half's gain. A plant with many signals gets fewer lags
LEAST_KP = 0.01  # of the start's


@dataclass(frozen=True, eq=False)
class Form:
    """gain = terms @ directions, with a pair of terms for each input and direction."""

    directions: Array
    unknowns: NDArray[np.intp]  # (2, inputs, directions): the number of each term, or −1 for one that stays
    signs: Array  # (unknowns,): ±1 for each that must keep to that side of its bound, and 0 for the others
    bounds: Array
    has_history: bool = False

    @property
    def reads(self) -> Mask:
        """The columns of each half."""
        return np.asarray((self.unknowns >= 0).any(axis=1) @ np.abs(self.directions) > 0)

    def nearest(self, gain: Array) -> Array:
        """The unknowns of a gain of this form that is near this one."""
        terms, is_free = gain @ np.linalg.pinv(self.directions), self.unknowns >= 0
        return self.bounded(np.bincount(self.unknowns[is_free], terms[is_free]) / np.bincount(self.unknowns[is_free]))

    def bounded(self, values: Array) -> Array:
        return np.where(self.signs * (values - self.bounds) < 0, self.bounds, values)

    def gain(self, values: Array) -> Array:
        return np.asarray(np.append(values, 0.0)[self.unknowns] @ self.directions)


def free_form(belief: Belief, registers: Registers, also: Mask | None = None, feeds_back: bool = True) -> Form:
    """Any gain on the registers that can help, and on the columns of each half that are `also` given.

    It has a history only if the model has memory. With no `feeds_back`, it is the feedforward alone.
    """
    layout, equations = belief.layout, belief.likeliest.equations
    has_history = bool(registers.history) and not (belief.is_of_first_order and belief.centre.late == registers.delay)
    lags = min(LAGS, MOST_TERMS // (layout.m * len(layout.groups) * registers.signals) - 3)
    dead_time = belief.centre.late - registers.delay + max(chain.delay for each in equations for chain in each.chains)
    moves = np.zeros((2, layout.one + 1), dtype=bool)
    moves[layout.halves] = belief.centre.sources.any(axis=(1, 3))

    def helps(slot: Slot, half: int, group: int) -> bool:
        place = layout.places[group][slot.signal]
        if slot.kind is Kind.CONSTANT:
            return (
                registers.has_offset
                and not registers.held
                and bool(belief.centre.sources[-1, 0, :-1].any() or _has_a_constant(belief))
            )
        if slot.kind is Kind.SETPOINT:
            return bool(moves[half, layout.setpoints.start + place])
        if not (moves[half, place] if place >= layout.inputs.stop else feeds_back):
            return False
        if slot in present:
            return slot.kind is not Kind.FILTER
        if slot.kind is Kind.AVERAGE:
            return has_history and registers.averaged and lags >= 0
        lag = slot.age - registers.tap(slot.signal, 0).age
        return has_history and lag <= min(max(lags, 0) + dead_time * registers.is_input(slot.signal), registers.history)

    slots = layout.registers.slots
    present = set(slots[: layout.registers.columns["H"].start])
    reads = np.array([[helps(slots[slot], half, group) for group, slot in layout.columns] for half in range(2)])
    if also is not None:
        is_feedback = np.array([slots[slot].kind not in (Kind.SETPOINT, Kind.CONSTANT) for _, slot in layout.columns])
        reads |= also & is_feedback
    free = layout.acts & reads[:, None] & _is_the_first_copy(layout)
    columns = np.flatnonzero(free.any(axis=(0, 1)))
    unknowns = np.where(free[..., columns], free[..., columns].cumsum().reshape(2, layout.m, -1) - 1, -1)
    unbounded = np.zeros(free.sum())
    return Form(np.eye(len(layout.columns))[columns], unknowns, unbounded, unbounded, has_history and feeds_back)


def _has_a_constant(belief: Belief) -> bool:
    return any(chain.signal == belief.layout.one for each in belief.centre.equations for chain in each.chains)


def _is_the_first_copy(layout: Layout) -> Mask:
    """A class's constant stands in its own columns."""
    is_constant = np.array([layout.registers.slots[slot].kind is Kind.CONSTANT for _, slot in layout.columns])
    owners = np.array([group for group, _ in layout.columns])
    return np.asarray(~is_constant | (np.repeat(layout.groups, layout.registers.m)[:, None] == owners))


def blind_to_whole_turns(layout: Layout, gain: Array, is_angle: Mask) -> Array:
    """With the feedforward from each angle's setpoint that cancels its past samples, so that a turn changes nothing."""
    registers, gain = layout.registers, gain.copy()
    slots = [(group, registers.slots[number], number) for group, number in layout.columns]
    for column, (group, slot, _) in enumerate(slots):
        if slot.kind is Kind.SETPOINT and is_angle[slot.signal]:
            is_past = [
                (owner, each.signal) == (group, slot.signal) and number >= registers.columns["H"].start
                for owner, each, number in slots
            ]
            gain[..., column] = -gain[..., is_past].sum(axis=-1)
    return gain


def pid_form(layout: Layout, start: Array) -> Form:
    """Each device has a PID of its own, with the start's pairing of inputs with states, and with the start's signs.

    With no start, each input reads each state. The directions are those of Kp, Ki and Kd: see `theory.pid`.
    """
    registers = layout.registers
    unit = np.eye(registers.width)
    terms = [(state, -unit[state]) for state in range(registers.n)]
    terms += [(state, -row) for state, row in zip(registers.held, unit[registers.integrators], strict=True)]
    terms += [
        (state, row - unit[state]) for state, row in zip(registers.filtered, unit[registers.filters], strict=True)
    ]
    states, own = map(np.array, zip(*terms, strict=True))
    directions = np.kron(np.eye(len(layout.groups)), own)
    is_own = np.kron(np.eye(len(layout.groups)), np.ones((registers.m, len(own)))) > 0
    on_own = start[MEAN].reshape(layout.m, len(layout.groups), -1).sum(axis=1)
    Kp = np.tile((on_own @ np.linalg.pinv(own))[:, states], len(layout.groups)) * is_own
    Kp *= np.abs(Kp) > 1e-12 * np.abs(Kp).max()
    free = Kp != 0 if Kp.any() else is_own
    numbers = np.where(free, free.cumsum().reshape(free.shape) - 1, -1)
    unknowns = np.where(layout.acts @ np.abs(directions.T) > 0, numbers, -1)
    is_kp = np.tile(np.arange(len(own)) < registers.n, len(layout.groups))
    return Form(directions, unknowns, np.sign(Kp[free]), (LEAST_KP * Kp * is_kp)[free])
