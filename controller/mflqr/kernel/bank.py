"""Each agent's registers, as the rows that a gain acts on. `theory.registers` has the order of their columns."""

import numpy as np

from mflqr.kernel.view import View
from mflqr.settings.setup import Signals
from mflqr.theory.model import Array, Mask
from mflqr.theory.registers import AVERAGE_POLES, Kind, Registers

SMOOTHING = 0.05  # of the slow copy of the rows, which stands for the operating point
FOLLOWING = Kind.SAMPLE, Kind.AVERAGE, Kind.FILTER  # registers that come to rest at their signal's value


class RegisterBank:
    """They are kept up under every gain, so that one with a history finds them filled when it takes over."""

    def __init__(self, registers: Registers, agents: int, states: Signals) -> None:
        self._registers = registers
        self._agents = agents
        self._states = states
        columns = registers.columns
        self._pending = slice(registers.filters.stop, columns["G"].stop)
        self._averages = slice(columns["H"].start, columns["H"].start + len(AVERAGE_POLES) * registers.signals)
        self._rates = np.repeat(1 - np.array(AVERAGE_POLES), registers.signals)
        self.is_plain = not (registers.held or registers.filtered or registers.delay or registers.has_offset)
        self.restart()

    def restart(self) -> None:
        self.rows: Array = np.zeros((self._agents, self._registers.width))
        self.rows[:, self._registers.columns["offset"]] = 1.0
        self.slow: Array | None = None
        self._last: Array | None = None  # v on the last tick, with the command that was due to act

    @property
    def integrators(self) -> Array:
        return self.rows[:, self._registers.integrators]

    def read(self, view: View, applied: Array, trusts_reports: bool) -> Array:
        """The rows for this tick. After a break, the past is taken to have been as the present is."""
        registers = self._registers
        rows = self.rows
        columns = self._registers.columns
        if registers.filtered:
            self._filter(view)
        rows[:, columns["F"]] = view.error
        if view.r is not None:
            rows[:, columns["F_r"]] = view.r
        if view.d is not None:
            rows[:, columns["F_d"]] = view.d
        now = np.hstack([view.x, applied, rows[:, columns["F_d"]]])
        if self._last is None:
            rows[:, self._pending] = np.tile(applied, registers.delay)
        if registers.history and (self._last is None or not view.follows):
            rows[:, columns["H"]] = np.tile(now, len(AVERAGE_POLES) + registers.history)
        elif registers.history and self._last is not None:
            if trusts_reports:
                self._last[:, registers.n : registers.n + registers.m] = applied
            self._remember(self._last)
            if self._states.turns is not None:  # the past of an angle is counted from the same turn as its present
                turns = np.zeros(now.shape)
                turns[:, : registers.n] = self._states.whole_turns(view.x - self._last[:, : registers.n])
                rows[:, columns["H"]] += np.tile(turns, len(AVERAGE_POLES) + registers.history)
        self._last = now
        if view.agents < len(rows):
            rows[~view.present] = rows[view.counted].mean(axis=0)
        if view.rejoined is not None:
            self._forget(view.rejoined)
        if registers.held:
            self.slow = rows.copy() if self.slow is None else self.slow + SMOOTHING * (rows - self.slow)
            self.slow[:, registers.n : columns["F_r"].stop] = rows[:, registers.n : columns["F_r"].stop]
            self.slow[:, registers.filters] = self.slow[:, registers.filtered]
        return rows

    def without_the_held_errors(self, rows: Array) -> Array:
        """As at rest, where integral action has brought each held state to its setpoint."""
        rows = rows.copy()
        for state in self._registers.held:
            of_it = [slot.signal == state and slot.kind in FOLLOWING for slot in self._registers.slots]
            rows[:, of_it] -= rows[:, [state]]
        return rows

    def commanded(self, sent: Array) -> None:
        registers = self._registers
        queue = np.hstack([sent, self.rows[:, self._pending]])
        self.rows[:, self._pending] = queue[:, : -registers.m]
        if self._last is not None:
            self._last[:, registers.n : registers.n + registers.m] = queue[:, -registers.m :]

    def _filter(self, view: View) -> None:
        """Take in the tick before. After a break, the derivative begins at zero."""
        registers = self._registers
        filters = self.rows[:, registers.filters]
        if self._last is None or not view.follows:
            filters[:] = view.error[:, registers.filtered]
            return
        filters += (1 - registers.filter_pole) * (self.rows[:, registers.filtered] - filters)
        if view.moved is not None:
            filters -= view.moved[:, registers.filtered]

    def _forget(self, agents: Mask) -> None:
        """Their past was wild, and would move the fleet's means."""
        assert self._last is not None
        self.rows[agents, self._registers.integrators] = 0.0
        self.rows[agents, self._registers.filters] = self.rows[agents][:, self._registers.filtered]
        if self._registers.history:
            past = np.tile(self._last[agents], len(AVERAGE_POLES) + self._registers.history)
            self.rows[agents, self._registers.columns["H"]] = past
        if self.slow is not None:
            self.slow[agents] = self.rows[agents]

    def _remember(self, v: Array) -> None:
        averages = self.rows[:, self._averages]
        past = self.rows[:, self._averages.stop :]
        averages += self._rates * (np.tile(v, len(AVERAGE_POLES)) - averages)
        past[:] = np.hstack([v, past[:, : -v.shape[1]]])
