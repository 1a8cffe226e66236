"""The watch: sequential tests that the plant still behaves as certified.

It keeps a CUSUM of each bet's log return. On a healthy plant one passes h less than about once in
eʰ ticks. The threshold is high while the state has its usual size, and comes down as it grows.

Every tick is tested. Quiet ticks may wait for a few more, since a batch costs little more than one
tick; a tick on which the state surges is tested at once, with all before it.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import log
from statistics import median

import numpy as np

from mflqr.learning.batch import Batch, Transition
from mflqr.safety.baseline import Baseline
from mflqr.safety.bets import FINDINGS, evidence
from mflqr.theory.model import MEAN, Array, energy

THRESHOLD, LOWEST_THRESHOLD = 16.0, 5.0
GROWN, FALL = 5.0, 8.0  # past this many times the usual V, the threshold falls by that much for each factor of e
USUAL_TICKS = 64  # the usual V is twice the median of these
LOAD_RATE = 0.2  # the share of a residual that is taken for a change of load
RISE = 1.05  # of the quiet level, on each tick
SURGE = 4.0  # the factor on the quiet sum of squares, in units that make all states alike
BATCH, LAG = 16, 0.02  # the most quiet ticks, and seconds, that wait for the test
ROOM = 2.5e-4  # seconds of the period for each tick of a batch, so that its test fits between two ticks


def batch_size(period: float | None) -> int:
    return BATCH if period is None else max(1, round(min(BATCH, LAG / period, max(period / ROOM, 4))))


@dataclass(frozen=True)
class Alarm:
    finding: str
    ticks: int  # how many of the latest ticks show it


class Watch:
    def __init__(self, baseline: Baseline) -> None:
        self.baseline, self._tracks_load = baseline, False
        self.untested: list[Transition] = []
        self._stakes, self._ages = [0.0] * len(FINDINGS), [0] * len(FINDINGS)
        self._sizes: deque[float] = deque(maxlen=USUAL_TICKS)
        self._squares: Array = np.full(baseline.known.n, np.inf)  # each state's quiet sum of squares
        self._scales: Array | None = None
        self._load: tuple[int, Array] | None = None  # the first sampled agent, and the slow part of each residual

    def renew(self, baseline: Baseline, tracks_load: bool, recent: Sequence[Transition]) -> None:
        """With `tracks_load`, the slow part of each residual is let pass."""
        self.baseline, self._tracks_load, self._load = baseline, tracks_load, None
        if tracks_load and recent:
            self._without_load(Batch.of(recent))

    @property
    def uneasy(self) -> bool:
        """Whether an alarm may be near, so that the latest data should not yet be trusted."""
        return max(self._stakes) > THRESHOLD / 4

    def add(self, transition: Transition) -> bool:
        """Returns whether the test cannot wait."""
        self.untested.append(transition)
        if self._scales is None or self.uneasy:
            return True
        scaled = transition.x_next * self._scales
        return not np.vdot(scaled, scaled) < SURGE

    def test(self) -> Alarm | None:
        """Test the waiting ticks in turn."""
        if not self.untested:
            return None
        batch, self.untested = Batch.of(self.untested), []
        returns, sizes = evidence(self.baseline, self._without_load(batch) if self._tracks_load else batch)
        usual = 2 * median(self._sizes) if self._sizes else np.inf
        for done, (gains, size) in enumerate(zip(returns.tolist(), sizes.tolist(), strict=True), 1):
            self._stakes = [
                stake + gain if stake + gain > 0 else 0.0 for stake, gain in zip(self._stakes, gains, strict=True)
            ]
            self._ages = [age + 1 if stake else 0 for age, stake in zip(self._ages, self._stakes, strict=True)]
            growth = log(size / usual / GROWN) if size > GROWN * usual else 0.0
            if (highest := max(self._stakes)) > max(THRESHOLD - FALL * growth, LOWEST_THRESHOLD):
                test = self._stakes.index(highest)
                return Alarm(FINDINGS[test], self._ages[test] + batch.ticks - done)
        self._sizes.extend(sizes.tolist())
        # The quiet level follows a fall at once, and a rise slowly.
        latest = (batch.x_next**2).sum(axis=1)[-4:].mean(axis=0) + 1e-200
        self._squares = np.minimum(self._squares * RISE**batch.ticks, latest if batch.ticks > 1 else 2 * latest)
        self._scales = 1 / np.sqrt(len(self._squares) * self._squares)
        return None

    def _without_load(self, batch: Batch) -> Batch:
        """The batch, changed so that its residuals under the baseline are only the quick part of the true ones."""
        baseline = self.baseline
        quick = batch.residuals(baseline.theta if baseline.unbiased is None else baseline.unbiased)
        # A sample with much noise of its own, or one so large that the drift's error shows, says little of the load.
        P = baseline.P[MEAN]
        noise = energy(batch.noise_gains(baseline.known), P).sum(axis=-1) + np.abs(
            energy(batch.z, baseline.doubt[MEAN])
        )
        quiet = float(((baseline.own + baseline.common) * P).sum()) + 1e-300
        trust = (batch.valid * quiet / (quiet + noise))[..., None]
        for tick, (r, first) in enumerate(zip(quick.copy(), batch.stamps[:, 1], strict=True)):
            load = self._load[1] if self._load and self._load[0] == first else trust[tick] * r
            quick[tick] = (r - load) * batch.valid[tick, :, None]
            self._load = first, load + LOAD_RATE * trust[tick] * (r - load)
        return replace(batch, x_next=batch.z @ baseline.theta.T + quick)
