"""The setpoints and the measured disturbances that come with the states. Each keeps its value until the next comes."""

import numpy as np

from mflqr.kernel.envelope import Envelope
from mflqr.kernel.outliers import FAR, beyond, second_largest
from mflqr.kernel.screen import LARGEST, screen_disturbances
from mflqr.kernel.state import KernelState
from mflqr.kernel.view import Gathered
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask


class References:
    def __init__(self, setup: Setup, state: KernelState, envelope: Envelope) -> None:
        self._setup = setup
        self._state = state
        self._envelope = envelope
        self.doubted: Mask | None = None  # agents whose disturbance is held back on this tick

    @property
    def r(self) -> Array | None:
        """Measured from the problem file's setpoints; None until one has moved."""
        return self._state.setpoints

    @property
    def d(self) -> Array | None:
        return self._state.disturbances.d if self._setup.registers.disturbances else None

    @property
    def lacks_d(self) -> bool:
        """Disturbances are declared, and no agent has sent any yet."""
        return self.d is not None and not self._state.disturbances.has_come

    def read(self, gathered: Gathered) -> Array | None:
        """Returns by how much the setpoints have moved, if they have."""
        setup, state = self._setup, self._state
        self.doubted = None
        if gathered.d is not None and self.d is not None:
            doubted = screen_disturbances(state.disturbances, setup.disturbances.from_plant(gathered.d))
            self.doubted = doubted if doubted.any() else None
        if gathered.r is not None:
            self._read_setpoints(setup.states.from_plant(gathered.r))
        before = state.last_setpoints
        if self.r is None or self.r is before:
            return None
        state.last_setpoints = state.setpoints = r = setup.states.wrapped(self.r)
        moved = setup.states.wrapped(r - (0.0 if before is None else before))
        return moved if moved.any() else None

    def far_setpoints(self) -> Mask | None:
        """The agents whose setpoint lies beyond both the envelope's width and what most agents are asked for."""
        if self.r is None or (sizes := np.abs(self.r)).max() <= self._envelope.width.min():
            return None
        return beyond(sizes, np.maximum(self._envelope.width, FAR * np.quantile(sizes, 0.5, axis=0, method="lower")))

    def far_disturbances(self, sound: Mask | None) -> Mask | None:
        """The agent whose disturbance is far beyond any that another has ever reported.

        If all others have only ever reported zero, there is one meter for the fleet, and nothing to hold it against.
        """
        if self.d is None:
            return None
        others = second_largest(self._state.disturbances.largest, sound)
        return beyond(np.abs(self.d), np.where(others > 0, FAR * others, np.inf))

    def _read_setpoints(self, given: Array) -> None:
        """Only a value that differs from the sender's last is news, so that repeats do not undo an operator's order."""
        state = self._state
        earlier = np.full(given.shape, np.nan) if state.wire_setpoints is None else state.wire_setpoints
        is_new = (np.abs(given) <= LARGEST) & (given != earlier)
        if not is_new.any():
            return
        state.wire_setpoints = given = np.where(is_new, given, earlier)
        if shared := list(self._setup.shared):
            given = given.copy()
            given[:, shared] = [self._vote(given[:, each], each) for each in shared]
            is_new[:, shared] = [self._vote(earlier[:, each], each) for each in shared] != given[:, shared]
            is_new &= ~np.isnan(given)
        limits = self._setup.safety.states
        before = np.zeros(given.shape) if self.r is None else self.r
        r = np.where(is_new, given if limits is None else limits.clip(given), before)
        if not np.array_equal(r, before):
            state.setpoints = r

    def _vote(self, given: Array, state: int) -> float:
        """All agents follow one setpoint of a shared state: the median of those that were sent, and are plausible."""
        votes = given[~np.isnan(given)]
        if 2 * len(votes) <= len(given):
            votes = votes[np.abs(votes) <= self._envelope.width[state]]
        return float(votes[np.abs(votes).argsort()[(len(votes) - 1) // 2]]) if len(votes) else np.nan
