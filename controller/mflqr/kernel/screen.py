"""Hold a wild reading back, so that it reaches no input, and believe a real jump once it has lasted.

A reading that jumps is believed when it comes for the third time in a row, or at once if most of the fleet jumps
with it. One that jumps far past its declared limits is never believed, nor one that stands still at an implausible
value, as a register's "no value" does. Each device is held against its own past, so that none can change what is
believed of another.
"""

import numpy as np

from mflqr.kernel.envelope import FADE, Envelope
from mflqr.kernel.state import DisturbanceState, ReadingState
from mflqr.settings.setup import Signals
from mflqr.theory.model import Array, Mask

LARGEST = 1e100  # squares of larger values would overflow in the learner
CONFIRMED = 3  # readings in a row
PACES = 10.0  # a state jumps if it changes by so many times its largest recent change,
SCALES = 30.0  # and by so many times its ordinary size
LARGEST_SO_FAR = 100.0  # a disturbance jumps if it is so many times the largest that its device has reported


class StateScreen:
    def __init__(self, states: Signals, envelope: Envelope, state: ReadingState) -> None:
        self._states = states
        self._envelope = envelope
        self._state = state

    def believed(self, x: Array, r: Array | None, heard: Mask | None, is_reset: bool) -> Mask | None:
        """Which of the agents that were heard are believed. None stands for all, in and out."""
        state, envelope = self._state, self._envelope
        step = np.abs(self._states.wrapped(np.clip(x, -2 * LARGEST, 2 * LARGEST) - state.believed))
        ordinary = SCALES * envelope.scale if envelope.is_set else envelope.width
        is_near = step <= np.maximum(np.maximum(PACES * state.pace, ordinary), envelope.room_for_moves)
        if heard is None and is_near.all() and not state.doubted.any():
            state.believed, state.received, state.pace = x, x, np.maximum(FADE * state.pace, step)
            return None

        given = np.ones(len(x), dtype=bool) if heard is None else heard
        is_a_number = given & (np.abs(x) <= LARGEST).all(axis=1)
        values = np.where(is_a_number[:, None], x, 0.0)
        jumps = ~is_near & ~np.isnan(state.believed) & (state.doubted[:, None] > 0 if is_reset else True)
        is_implausible = jumps & (envelope.excess(values, r) > 0)
        believed = _confirmed(state, x, given, is_a_number, jumps, is_implausible)
        declared = envelope.declared
        is_impossible = np.maximum(declared.low - values, values - declared.high) > envelope.width
        believed &= ~(is_impossible & ~is_near).any(axis=1)
        state.believed = np.where(believed[:, None], x, state.believed)
        state.pace = np.fmax(FADE * state.pace, np.where(believed[:, None], step, 0.0))
        return heard if (believed == given).all() else believed


def screen_disturbances(state: DisturbanceState, d: Array) -> Mask:
    """Take in those that are believed. Returns the agents whose disturbance is held back. NaN is none given."""
    sizes = np.abs(d)
    given = np.asarray((sizes <= LARGEST).all(axis=1))
    jumps = (sizes > LARGEST_SO_FAR * state.largest) & (state.largest > 0)
    believed = _confirmed(state, d, given, given, jumps, jumps)
    state.d = np.where(believed[:, None], d, state.d)
    state.largest = np.maximum(state.largest, np.abs(state.d))
    state.has_come |= bool(believed.any())
    return given & ~believed


def _confirmed(
    state: ReadingState | DisturbanceState,
    values: Array,
    given: Mask,
    is_a_number: Mask,
    jumps: Mask,
    is_implausible: Mask,
) -> Mask:
    """The agents whose values did not jump, or whose jump is confirmed. The last two masks have an entry a signal."""
    has_jumped = is_a_number & jumps.any(axis=1)
    stands_still = (is_implausible & (values == state.received)).any(axis=1)
    state.received = np.where(given[:, None], values, state.received)
    if not has_jumped.any():
        state.doubted = state.doubted * ~is_a_number
        return is_a_number.copy()
    is_common = has_jumped.sum() > max(given.sum() / 2, 1)
    is_confirmed = (is_common | (state.doubted + 1 >= CONFIRMED)) & ~stands_still
    believed = is_a_number & (~has_jumped | is_confirmed)
    state.doubted = np.where(believed, 0, np.minimum(state.doubted + has_jumped, CONFIRMED))
    return np.asarray(believed)
