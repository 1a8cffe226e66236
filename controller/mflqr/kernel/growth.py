"""How far the state has grown past its usual size. No model enters, and no change of mode or gain resets it.

Each state's mean square over the fleet is held against its own usual one, and the largest ratio is the `size`. What is
usual changes in two ways only, and steady exponential growth meets neither:

- A window of ticks becomes the usual one if no state has grown over it, or growth is slowing.
- A jump, such as a kick or a step of the setpoints, raises it by the jump's own factor. So does a rise that the
  fleet's total forces.
"""

from collections import deque
from math import log

import numpy as np

from mflqr.theory.model import Array

WINDOW = 100  # ticks. Growth of 2% in a tick makes a window's mean square 52 times that of the last
FIRST_WINDOW = 12  # ticks. They double from there, since a run that has just begun knows only its first tick
GENTLE = log(4)  # the most that the mean square may rise over a window that is called usual: 0.7% in a tick
JUMP = log(10**2)  # ten times the recent peak in one tick, which no steady noise reaches
FIRST_JUMP = log(2**2)  # the same on the first four ticks, since the very first may have been small by chance
# The response to a jump may grow as a power of the time. Its rate then falls by a fifth or more on each of the first
# five ticks, or windows. The rate of an exponential does not fall.
SLOWING = 0.8
FADE = 0.98  # of the recent peak on each tick, so that a swing through zero and back is no jump
LEAST_SHARE = 0.01  # of the usual cost, that each state is allowed. One that has been still may then begin to move
AT_REST = 1e-6  # of the first tick's cost. However still a plant becomes, its first size is no runaway
TINY = 1e-100


class Growth:
    def __init__(self, prices: Array) -> None:
        """`prices` is the diagonal of Q. A state that costs nothing is left out."""
        self._prices = prices
        self._unit_squares = np.divide(1.0, prices, out=np.full(len(prices), np.inf), where=prices > 0)
        self._usual = TINY * self._unit_squares
        self._least_cost = 0.0
        self._window = np.zeros(len(prices))
        self._ticks = 0  # in this window
        self._length = FIRST_WINDOW
        self._last_window: tuple[Array, float] | None = (
            None  # its mean squares, and the logarithm of their largest rise
        )
        self.size = 0.0
        self.is_renewed = False  # what is usual was measured again on this tick
        self.expect_a_jump()

    def expect_a_jump(self) -> None:
        self._peak = 1.0
        self._rises: deque[float] = deque([0.0], maxlen=4)  # logarithms, on the last few ticks
        self._is_jumping = False

    @property
    def usual_cost(self) -> float:
        return float(self._usual[self._prices > 0] @ self._prices[self._prices > 0])

    def sizes(self, squares: Array) -> Array:
        """Of each row."""
        return np.asarray((squares / self._usual).max(axis=-1))

    def observe(self, squares: Array, is_forced: bool = False) -> None:
        """Takes the fleet's mean square of each state's error, and whether a limit on the total has forced it."""
        size = max((squares / self._usual).tolist())
        rise = log(size / self._peak) if size > self._peak else 0.0
        self._is_jumping = rise > 0 and (is_forced or self._is_a_jump(rise))
        if self._is_jumping:
            self._least_cost = self._least_cost or AT_REST * float(squares @ self._prices)
            self._usual = self._usual * (size / self._peak)
            size = self._peak
        self._rises.append(rise)
        self._peak = max(size, FADE * self._peak, 1.0)
        self.size = size

        self._window += squares
        self._ticks += 1
        self.is_renewed = self._ticks == self._length and self._close_the_window()

    def _is_a_jump(self, rise: float) -> bool:
        """A rise that keeps coming at much the same size is growth, however fast."""
        if self._is_jumping and rise < SLOWING * self._rises[-1]:
            return True
        if self._length == FIRST_WINDOW and self._ticks <= len(self._rises) and rise > FIRST_JUMP:
            return True
        return rise > JUMP and not any(rise / 2 < earlier < 2 * rise for earlier in self._rises)

    def _close_the_window(self) -> bool:
        squares = self._window / self._ticks
        self._ticks = 0
        self._length = min(2 * self._length, WINDOW)
        self._window = np.zeros(len(squares))
        least = max(LEAST_SHARE * float(squares @ self._prices), self._least_cost, TINY)
        squares = np.maximum(squares, least * self._unit_squares)
        last = self._last_window
        priced = self._prices > 0
        rise = GENTLE if last is None else log((squares[priced] / last[0][priced]).max(initial=TINY))
        self._last_window = squares, rise
        if last is None or rise > max(min(SLOWING * last[1], GENTLE), 0.0):
            return False
        self._usual = squares
        return True
