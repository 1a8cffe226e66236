"""Each state's envelope: the range in which the controller drives it, in the state's own units.

A limit of [safety] is the envelope on its side. Any other side lies at a width that the run's first ticks set:

    width = max(250 × the typical error then, 10 × the state's acceptable size, 10 × its declared limits and band).

The acceptable size is 1 / √Q, or one unit for a state with no weight. That width is counted from the range between the
problem file's setpoint and the one in force. A move of a setpoint widens it for a while. Nothing that the plant does
moves it.
"""

import numpy as np

from mflqr.kernel.state import EnvelopeState
from mflqr.settings.safety import Limits
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, diagonal

FIRST_TICKS = 32  # on which the typical error is measured. Until then, that of the ticks so far counts
TYPICAL_ERRORS = 250.0
ACCEPTABLE_SIZES = 10.0
LEAST_DISTANCE = 1 / 3  # of a state's acceptable size. Nothing that is nearer than that counts as far
MEDIAN_TO_RMS = 1.4826  # for Gaussian noise. A median is not moved by one device, or by one wild reading
OVERSHOOT = 2.0  # times a move of the setpoint
FADE = 0.995  # of every allowance, on each tick: it halves in 140 ticks


def acceptable_sizes(setup: Setup) -> Array:
    """Of [x; u]: the size at which each signal alone costs 1."""
    weights = diagonal(setup.known.weights).max(axis=0)
    return np.asarray(1 / np.sqrt(np.where(weights > 0, weights, 1.0)))


def finite_reach(limits: Limits | None) -> Array | float:
    """The farthest of these limits from the setpoint, for each signal."""
    if limits is None:
        return 0.0
    reach = np.abs(np.vstack([limits.low, limits.high]))
    return np.asarray(np.where(np.isfinite(reach), reach, 0.0).max(axis=0))


class Envelope:
    def __init__(self, setup: Setup, state: EnvelopeState) -> None:
        self._state = state
        self._states = setup.states
        n = setup.known.n
        self.acceptable = acceptable_sizes(setup)[:n]
        self.least_distance = LEAST_DISTANCE * self.acceptable
        self.declared = setup.safety.states or Limits(np.full((1, n), -np.inf), np.full((1, n), np.inf))
        band = None if setup.limits is None else setup.limits.band
        self._reach = np.maximum(finite_reach(self.declared), finite_reach(band))
        self._has_a_range = setup.has_a_declared_range
        self._widening: Array | float = 0.0  # of each agent's envelope, in widths
        self._size(self._typical_error())

    @property
    def is_set(self) -> bool:
        return self._state.typical_error is not None

    @property
    def room_for_moves(self) -> Array | float:
        """How far each state may go in following its setpoint's recent moves."""
        return self._state.moves

    def measure(self, median_error: Array) -> None:
        """Take the fleet's median of |x − r| on one of the first ticks."""
        self._state.samples += (median_error,)
        if len(self._state.samples) < FIRST_TICKS:
            self._size(self._typical_error())
        else:
            self.set(self._typical_error())

    def set(self, typical_error: Array) -> None:
        """A gateway is told the fleet's."""
        self._state.samples, self._state.typical_error = (), typical_error
        self._size(typical_error)

    def allow_for(self, moved: Array | None) -> None:
        """Take this tick's move of the setpoints. All of a device's states follow it, so all get room in proportion.

        The steps of a ramp add up, and those of a setpoint that jitters cancel.
        """
        state = self._state
        step = 0.0 if moved is None else moved
        state.drift = FADE * state.drift + step
        state.moves = np.maximum(FADE * state.moves, OVERSHOOT * np.maximum(np.abs(state.drift), np.abs(step)))
        self._widening = (state.moves / self.width).max(axis=1, keepdims=True)

    def distance(self, x: Array, r: Array | None) -> Array:
        """How far each state lies beyond what its setpoints account for."""
        if r is None:
            return x
        beyond = np.maximum(np.minimum(r, 0.0) - x, x - np.maximum(r, 0.0))
        return np.asarray(np.maximum(beyond - self._widening * self.width, 0.0))

    def excess(self, x: Array, r: Array | None) -> Array:
        """It is positive for each state that is outside, and then counts from the end without any allowance.

        Its unit is that end's distance from the setpoint.
        """
        low, high = self._ends if r is None else self._ends_about(r, 0.0)
        if not (self.is_set or self._state.samples):  # nothing is known yet of the state's size
            low, high = self.declared.low, self.declared.high
        excess = np.maximum((low - x) / self._units[0], (x - high) / self._units[1])
        if r is None or excess.max() <= 0:
            return np.asarray(excess)
        low, high = self._ends_about(r, self._widening)
        return np.where((x < low) | (x > high), excess, 0.0)

    def physical(self, r: Array | None) -> tuple[Array, Array]:
        """The lowest and the highest end that any agent has, without the allowance for a setpoint's move."""
        low, high = map(self._states.to_plant, self._ends if r is None else self._ends_about(r, 0.0))
        return low.min(axis=0), high.max(axis=0)

    def _typical_error(self) -> Array:
        state = self._state
        if state.typical_error is not None:
            return state.typical_error
        if not state.samples:
            return 0 * self.acceptable
        # A coarse sensor reads 0 for any error under half of its step. That step shows as a reading that repeats.
        errors = np.sort(state.samples, axis=0)
        step = errors[1:].min(axis=0, where=(errors[1:] == errors[:-1]) & (errors[1:] > 0), initial=np.inf)
        return np.asarray(
            MEDIAN_TO_RMS * np.median(np.where((errors == 0) & (step < np.inf), step / 2, errors), axis=0)
        )

    def _size(self, typical_error: Array) -> None:
        # The state's ordinary size. A plant at rest shows none, so its acceptable size gives the least.
        self.scale = np.maximum(typical_error, self.acceptable * ACCEPTABLE_SIZES / TYPICAL_ERRORS)
        self.width = np.maximum(TYPICAL_ERRORS * self.scale, ACCEPTABLE_SIZES * self._reach)
        if not self.is_set:  # a sensor that has read only 0 may have a step that is wider than that
            self.width = np.maximum(self.width, TYPICAL_ERRORS * self.acceptable * (typical_error == 0))
        # What counts as growth is measured from this. Within a declared range, nothing does.
        self.ordinary = np.maximum(self.scale, self._reach / ACCEPTABLE_SIZES * self._has_a_range)
        low, high = self._ends = self._ends_about(0 * self.width, 0.0)
        self._units = [np.maximum(np.minimum(np.abs(end), high - low), self.least_distance) for end in (low, high)]

    def _ends_about(self, r: Array, widening: Array | float) -> tuple[Array, Array]:
        width = self.width * (1 + widening)
        low, high = self.declared.low, self.declared.high
        return (
            np.where(np.isfinite(low), low, np.minimum(r, 0.0) - width),
            np.where(np.isfinite(high), high, np.maximum(r, 0.0) + width),
        )
