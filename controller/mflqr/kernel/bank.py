"""Each agent's registers, as the rows that a gain acts on. `theory.registers` has the order of their columns."""

import numpy as np

from mflqr.kernel.state import LawState
from mflqr.kernel.view import View
from mflqr.settings.setup import Signals
from mflqr.theory.model import Array, Mask
from mflqr.theory.registers import AVERAGE_POLES, Registers

SMOOTHING = 0.05  # of the slow copy of the rows, which stands for the operating point


class RegisterBank:
    """They are kept up under every gain, so that one with a history finds them filled when it takes over."""

    def __init__(self, registers: Registers, states: Signals, state: LawState) -> None:
        self._registers = registers
        self._states = states
        self._state = state
        columns = registers.columns
        self._inputs = slice(registers.n, registers.n + registers.m)
        self._pending = slice(registers.filters.stop, columns["G"].stop)
        self._averages = slice(columns["H"].start, columns["H"].start + len(AVERAGE_POLES) * registers.signals)
        self._rates = np.repeat(1 - np.array(AVERAGE_POLES), registers.signals)
        self._taps = len(AVERAGE_POLES) + registers.history
        self.is_plain = not (registers.held or registers.filtered or registers.delay or registers.has_offset)

    def read(self, view: View, applied: Array) -> Array:
        """The rows for this tick."""
        registers, state = self._registers, self._state
        rows, columns = state.rows, registers.columns
        if registers.filtered:
            filters = rows[:, registers.filters]
            filters += (1 - registers.filter_pole) * (rows[:, registers.filtered] - filters)
            if view.moved is not None:
                filters -= view.moved[:, registers.filtered]
        rows[:, columns["F"]] = view.error
        if view.r is not None:
            rows[:, columns["F_r"]] = view.r
        if view.d is not None:
            rows[:, columns["F_d"]] = view.d
        now = np.concatenate([view.x, applied, rows[:, columns["F_d"]]], axis=1)
        if registers.history:
            self._remember(view.x, applied)
        state.last = now

        if not state.has_a_past.all():
            rows[~state.has_a_past, self._pending] = np.tile(applied[~state.has_a_past], registers.delay)
            self._begin_again(~state.has_a_past)
        if not view.follows:
            self._begin_again(slice(None))
        if view.rejoined is not None:
            self._begin_again(view.rejoined)
        state.has_a_past = view.present.copy()
        if registers.held:
            self._follow_the_operating_point(view)
        return rows

    def commanded(self, sent: Array) -> None:
        registers, state = self._registers, self._state
        queue = np.concatenate([sent, state.rows[:, self._pending]], axis=1)
        state.rows[:, self._pending] = queue[:, : -registers.m]
        state.last[:, self._inputs] = queue[:, -registers.m :]

    def _remember(self, x: Array, applied: Array) -> None:
        """Take the tick before into the averages and the past samples."""
        state, n = self._state, self._registers.n
        v = state.last
        if state.trusts_reports:
            v[:, self._inputs] = applied
        averages = state.rows[:, self._averages]
        past = state.rows[:, self._averages.stop :]
        averages += self._rates * (np.concatenate([v] * len(AVERAGE_POLES), axis=1) - averages)
        past[:] = np.concatenate([v, past[:, : -v.shape[1]]], axis=1)
        if self._states.turns is not None:  # the past of an angle is counted from the same turn as its present
            turns = np.zeros(v.shape)
            turns[:, :n] = self._states.whole_turns(x - v[:, :n])
            state.rows[:, self._averages.start :] += np.tile(turns, self._taps)

    def _begin_again(self, agents: Mask | slice) -> None:
        """Take these agents' past to have been as their present is. Their integrators keep their value."""
        registers, rows = self._registers, self._state.rows
        rows[agents, registers.columns["offset"]] = 1.0
        rows[agents, registers.filters] = rows[agents][:, registers.filtered]
        if registers.history:
            rows[agents, registers.columns["H"]] = np.tile(self._state.last[agents], self._taps)

    def _follow_the_operating_point(self, view: View) -> None:
        """That of an agent which is set aside, or far from the rest, stays where it was."""
        registers, rows, slow = self._registers, self._state.rows, self._state.slow
        if (is_new := np.isnan(slow[:, 0])).any():
            slow[is_new] = rows[is_new]
        ordinary = view.ordinary if view.has_the_law else np.zeros(len(rows), dtype=bool)
        slow += (SMOOTHING if ordinary is None else SMOOTHING * ordinary[:, None]) * (rows - slow)
        at_once = slice(registers.n, registers.columns["F_r"].stop)
        slow[:, at_once] = rows[:, at_once]
        slow[:, registers.filters] = slow[:, registers.filtered]
