"""The setpoints and the measured disturbances that come with the states. Each keeps its value until the next comes."""

import numpy as np

from mflqr.kernel.memory import KernelMemory
from mflqr.kernel.screen import LARGEST, Screen
from mflqr.kernel.view import Gathered
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask


class References:
    def __init__(self, setup: Setup, memory: KernelMemory) -> None:
        self._setup = setup
        self._memory = memory
        count = setup.registers.disturbances
        self.d: Array | None = np.zeros((setup.agents, count)) if count else None
        self.lacks_d = bool(count)  # no agent has sent any yet
        self._in_force: Array | None = None  # so that a restart counts as a step
        self._heard: Array | float = np.nan  # the last setpoints on the wire
        self._screen = Screen(setup.agents, count, None)
        self._doubted = np.zeros(setup.agents, dtype=bool)
        self.wild_d: Mask | None = None  # agents whose disturbance is believed, but for them alone

    @property
    def r(self) -> Array | None:
        """Measured from the problem file's setpoints; None until one has moved."""
        return self._memory.setpoints

    def read(self, gathered: Gathered, states: Screen) -> Array | None:
        """Returns by how much the setpoints have moved, if they have."""
        if gathered.d is not None and self.d is not None:
            self._read_disturbances(self._setup.disturbances.from_plant(gathered.d), self.d)
        if gathered.r is not None:
            self._read_setpoints(self._setup.states.from_plant(gathered.r), states)
        before = self._in_force
        if self.r is None or self.r is before:
            return None
        self._in_force = self._memory.setpoints = r = self._setup.states.wrapped(self.r)
        return self._setup.states.wrapped(r - (0.0 if before is None else before))

    def _read_setpoints(self, given: Array, states: Screen) -> None:
        """Only a value that differs from the sender's last is news, so that repeats do not undo an operator's order."""
        is_given = np.abs(given) <= LARGEST
        limits = self._setup.safety.states
        if shared := list(self._setup.shared):  # all would follow it, so a wild one from a few agents is not taken
            is_given[:, shared] &= ~states.beyond_reach(np.where(is_given, given, 0.0))[:, shared]
        is_new = is_given & (given != self._heard)
        if not is_new.any():
            return
        self._heard = np.where(is_given, given, self._heard)
        before = np.zeros(given.shape) if self.r is None else self.r
        r = np.where(is_new, given if limits is None else limits.clip(given), before)
        if shared:  # the agents that give one speak for all
            counted = is_new[:, shared] | ~is_new[:, shared].any(axis=0)
            r[:, shared] = np.nanmedian(np.where(counted, r[:, shared], np.nan), axis=0)
        if not np.array_equal(r, before):
            self._memory.setpoints = r

    def _read_disturbances(self, d: Array, held: Array) -> None:
        """A wild value is believed once it comes twice in a row, since a load can switch on at any size."""
        given = np.asarray((np.abs(d) <= LARGEST).all(axis=1))
        if not given.any():
            return
        usable = self._screen.usable(d, given)
        assert usable is not None
        believed = usable | (given & self._doubted)
        self._doubted = given & ~usable
        wild = np.where(believed, ~usable, False if self.wild_d is None else self.wild_d)
        self.wild_d = wild if wild.any() else None
        self.d = np.where(believed[:, None], d, held)
        self.lacks_d = False
