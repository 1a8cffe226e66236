"""Devices that switch between levels. Those that their dwell does not lock are queued by their wish.

Of two with the same wish, the one that has had less than it wished for comes first. So all share the duty.
"""

import numpy as np

from mflqr.kernel.state import SwitchState
from mflqr.kernel.total import Interval
from mflqr.kernel.view import View
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask

# A debt only breaks ties. With more weight it is a second integrator behind a store's, and the devices swing apart.
DEBT_WEIGHT, DEBT_TICKS = 1e-5, 500


class Switches:
    def __init__(self, setup: Setup, levels: Array, dwell: int, state: SwitchState) -> None:
        shape = setup.agents, setup.known.m
        self._physical = np.broadcast_to(levels.T[:, :, None], (levels.shape[1], *shape))
        self._levels = np.array([setup.inputs.from_plant(level) for level in self._physical])
        self._dwell = dwell
        self._delay = setup.registers.delay
        self._state = state

    def forget(self, agents: Mask) -> None:
        """They may have been switched since the state was saved."""
        self._state.level = np.where(agents[:, None], np.nan, self._state.level)

    def read(self, view: View, clock: int, applied: Array, reports: Mask, was_away: Mask) -> Interval:
        """The levels that the dwell allows. It also counts from a switch that a device reports late, or made itself."""
        state = self._state
        reported = self.nearest(applied)
        locked_for = np.minimum(state.locked_for, self._dwell) - max(clock - state.clock, 1)
        locked_for = np.maximum(locked_for, (reported != state.reported) * (self._dwell - 1 - self._delay))
        if (is_new := np.isnan(state.level)).any():  # one that is found running may just have switched
            locked_for = np.where(is_new, (reports & (view.tick > 0))[:, None] * (self._dwell - 1), locked_for)
        state.level = np.where(is_new | was_away[:, None], reported, self.nearest(state.level))
        state.reported, state.locked_for, state.clock = reported, locked_for, clock
        is_locked = locked_for > 0
        return np.where(is_locked, state.level, self._levels[0]), np.where(is_locked, state.level, self._levels[-1])

    def with_debts(self, wishes: Array) -> Array:
        return wishes + DEBT_WEIGHT * self._state.debt

    def nearest(self, inputs: Array, table: Array | None = None) -> Array:
        """The level of each input, or that level's entry in another table."""
        table = self._levels if table is None else table
        found = table[0]
        for below, above, value in zip(self._levels, self._levels[1:], table[1:], strict=False):
            found = np.where(2 * inputs > below + above, value, found)
        return np.asarray(found)

    def physical(self, inputs: Array) -> Array:
        """Exactly as the user wrote the levels."""
        return self.nearest(inputs, self._physical)

    def within(self, short: Interval, long: Interval) -> Interval:
        """The lowest and the highest level that keep the band. A new level must do so for the whole dwell."""
        levels = self._levels
        serves_now, serves_long = ((levels >= low) & (levels <= high) for low, high in (short, long))
        serves = serves_now & (serves_long | (levels == self._state.level))
        serves = np.where(serves.any(axis=0), serves, serves_now)
        if not (has_one := serves.any(axis=0)).all():
            serves |= ~has_one & (levels == self.nearest(short[0]))
        return np.where(serves, levels, np.inf).min(axis=0), np.where(serves, levels, -np.inf).max(axis=0)

    def with_foresight(self, allowed: Interval, queue: Array, weights: Array, coming: Array) -> Interval:
        """Only so many may switch as can be held for their dwell, under the limits of the `coming` ticks."""
        low, high = (end.copy() for end in allowed)
        ends = np.array([weights * self._levels[0], weights * self._levels[-1]])
        locked_for = np.clip(self._state.locked_for, 0, self._dwell).ravel()
        for sign, limits in ((1.0, coming[:, 1]), (-1.0, -coming[:, 0])):
            least, most = (sign * ends).min(axis=0), (sign * ends).max(axis=0)
            if limits.min(initial=np.inf) >= most.sum():
                continue
            held = sign * weights * self._state.level - least
            still_held = np.bincount(locked_for, held.ravel(), self._dwell + 1)[::-1].cumsum()[::-1][2:]
            room = (limits - least.sum() - still_held[: len(limits)]).min()
            could_rise = np.flatnonzero((locked_for == 0) & (held < most - least).ravel())
            could_rise = could_rise[np.argsort(-(sign * np.sign(weights) * queue).ravel()[could_rise])]
            refused = could_rise[(most - least).ravel()[could_rise].cumsum() > room]
            is_upwards = (sign * weights).ravel()[refused] > 0
            for end, inputs in ((high, refused[is_upwards]), (low, refused[~is_upwards])):
                end.flat[inputs] = self._state.level.flat[inputs]
        return low, high

    def rounded(self, inputs: Array, weights: Array, floor: float, cap: float) -> Array:
        """Those that lie between two levels take the one that adds more, the nearest first, until the sum is kept."""
        levels = self._levels
        below = np.where(levels <= inputs, levels, levels[0]).max(axis=0)
        above = np.where(levels >= inputs, levels, levels[-1]).min(axis=0)
        less, more = np.where(weights < 0, above, below), np.where(weights < 0, below, above)
        sent = np.where(weights == 0, self.nearest(inputs), less)
        open_ = np.flatnonzero((above > below) & (weights != 0))
        open_ = open_[np.argsort(-(inputs - less).flat[open_] / (more - less).flat[open_], kind="stable")]
        sums = np.vdot(weights, sent) + np.concatenate([[0.0], (weights * (more - less)).flat[open_].cumsum()])
        misses = np.abs(sums - np.vdot(weights, inputs))
        if (fits := (sums >= floor) & (sums <= cap)).any():
            misses[~fits] = np.inf
        taken = open_[: misses.argmin()]
        sent.flat[taken] = more.flat[taken]
        return sent

    def switched(self, sent: Array, wishes: Array, is_bound: bool) -> None:
        """What a limit on the total takes from all is no one's debt."""
        self._state.locked_for[sent != self._state.level] = self._dwell
        self._state.level = sent
        owed = np.clip(wishes, self._levels[0], self._levels[-1]) - sent
        self._state.debt += owed - is_bound * owed.mean(axis=0) - self._state.debt / DEBT_TICKS
