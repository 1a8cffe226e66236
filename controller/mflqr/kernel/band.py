"""Each device's interval: the inputs after which it can still stay in its band.

The band is narrowed by a margin that rises while too many are outside, and falls while few are. That is dual ascent on
the risk, and holds the long-run share even where the model is wrong.
"""

from statistics import NormalDist

import numpy as np

from mflqr.kernel.state import BandState
from mflqr.kernel.steering import LookAhead
from mflqr.kernel.total import Interval
from mflqr.kernel.view import View
from mflqr.settings.safety import Limits
from mflqr.theory.model import Array

AIM = 0.5  # of the risk, so that the share's own scatter stays below it
ASCENT = 1.0  # standard deviations of margin, for a tick on which every agent is outside
WIDEST_MARGIN = 8.0  # standard deviations. It can only get there while something else breaks the band
MOST_NARROWING = 0.4  # of the band's width, from each side
DRIVE_TICKS, SCATTER_TICKS = 6, 50  # over which each is averaged. A load must be followed before the state is far off


def banded_states(band: Limits) -> list[int]:
    return list(np.flatnonzero(np.isfinite([band.low, band.high]).any(axis=(0, 1))))


def narrowed(low: Array, high: Array, margin: Array) -> Interval:
    margin = np.minimum(margin, MOST_NARROWING * (high - low))
    return low + margin, high - margin


class BandKeeper:
    def __init__(self, band: Limits, risk: float, states: int, state: BandState, model: LookAhead | None) -> None:
        """`model` is the one that the state was last kept by."""
        self._banded = banded_states(band)
        self._low, self._high = band.low[:, self._banded], band.high[:, self._banded]
        self._aim = AIM * risk
        self._state = state
        self._first_margin = max(-NormalDist().inv_cdf(self._aim), 0.0)
        self._states = states
        self._model = model
        self.outside = 0.0

    @property
    def margin(self) -> float:
        return self._first_margin if self._state.margin is None else self._state.margin

    @property
    def scatter(self) -> Array:
        """Of each banded state at the first look."""
        return np.zeros(self._states) if self._state.scatter is None else self._state.scatter

    def read(self, view: View, last_input: Array, model: LookAhead | None) -> None:
        state = self._state
        states = view.x[:, self._banded]
        is_outside = np.asarray(((states < self._low) | (states > self._high)).any(axis=1))
        self.outside = float((is_outside if view.counted is None else is_outside[view.counted]).mean())
        if model is None:
            self._model = state.known = None
            return
        state.margin = min(max(self.margin + ASCENT * (self.outside - self._aim), 0.0), WIDEST_MARGIN)
        n = view.x.shape[1]
        if state.known is None or state.known.shape != (len(view.x), model.step.shape[1]):
            state.known = state.drive = None
        if self._model is None or not (model is self._model or np.array_equal(model.ahead, self._model.ahead)):
            state.ticks = 0
        self._model = model
        if state.known is None or not view.follows:
            state.known = np.hstack([view.x, np.hstack([view.x, last_input]) @ model.at_rest])
            return
        known = state.known = np.hstack([state.known, last_input]) @ model.step
        self._follow_the_drive(view.x - known[:, :n], view, model)
        known[:, :n] = view.x

    def intervals(self, wishes: Array) -> tuple[Interval, Interval] | None:
        """For an input that can be changed on the next tick, and for one that must be held for the dwell.

        Each state is kept by the input that moves it most, with the other inputs as they are wished.
        """
        known, drive = self._state.known, self._state.drive
        if self._model is None or known is None or drive is None:
            return None
        ahead = self._model.ahead
        rows = np.hstack([known, wishes, drive])
        effects = ahead[..., known.shape[1] :][..., : wishes.shape[1]]
        lows, highs = narrowed(self._low, self._high, self.margin * self.scatter[self._banded])
        found = np.full((2, 2, *wishes.shape), np.inf)  # short and long; the negated low end, and the high end
        for state in range(len(self._banded)):
            lever = int(np.abs(effects[-1, state]).argmax())
            effect = effects[:, state, lever, None]
            if not effect.all():
                continue
            predicted = ahead[:, state] @ rows.T
            ends = (lows[:, state] - predicted) / effect, (highs[:, state] - predicted) / effect
            changes = -np.minimum(*ends), np.maximum(*ends)
            for kind, looks in enumerate((self._model.short_looks, len(ahead))):
                for end, change in enumerate(changes):
                    np.minimum(found[kind, end, :, lever], change[:looks].min(axis=0), out=found[kind, end, :, lever])
        short, long = ((wishes - down, wishes + up) for down, up in found)
        return _uncrossed(*short), long

    def _follow_the_drive(self, unexplained: Array, view: View, model: LookAhead) -> None:
        """A new model explains another part, so the drive is measured afresh."""
        state = self._state
        state.ticks += 1
        if state.drive is None or state.ticks == 1:
            state.drive = unexplained
            return
        surprise = (unexplained - state.drive) * view.fresh[:, None]
        state.drive = state.drive + surprise / min(state.ticks, DRIVE_TICKS)
        squares = view.ordinary_mean_of(surprise * surprise)
        state.variances = state.variances + (squares - state.variances) / (
            SCATTER_TICKS if np.any(state.variances) else 1
        )
        state.scatter = np.zeros(self._states)
        state.scatter[self._banded] = np.sqrt(model.scatter @ state.variances)


def _uncrossed(low: Array, high: Array) -> Interval:
    """Where no input serves all looks and states, it is the one half way between their demands."""
    if (is_crossed := low > high).any():
        low[is_crossed] = high[is_crossed] = (low[is_crossed] + high[is_crossed]) / 2
    return low, high
