"""The watch: sequential tests that the plant still behaves as certified.

It keeps a CUSUM of each bet's log return. On a healthy plant one passes h less than about once in
eʰ ticks. The threshold is high while the state has its usual size, and comes down as it grows.
A disturbance passes it too, so an alarm also needs a sign that the plant has changed: see `runaway`.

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
from mflqr.safety.runaway import (
    ACROSS_TICKS,
    SIZE_TICKS,
    ResidualGrowth,
    is_beyond_any_disturbance,
    is_explained_by_the_states,
)
from mflqr.theory.model import DEVIATION, MEAN, Array, energy

THRESHOLD, LOWEST_THRESHOLD = 16.0, 5.0
GROWN, FALL = 5.0, 8.0  # past this many times the usual V, the threshold falls by that much for each factor of e
GREW = 1.5  # times the usual V; a change under which the state stays smaller is left to the learner
RAN_AWAY = 8.0  # the same for the sign in time, which a disturbance can mimic for a tick or two
AGAIN = 4.0  # the further growth of V after which an alarm that was put down to a gain or an agent comes again
LONE = 30.0  # times the median agent's squared residual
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
    agents: list[int] | None  # those that alone are the cause, if a few are


class Watch:
    def __init__(self, baseline: Baseline) -> None:
        self.baseline, self._tracks_load = baseline, False
        self.untested: list[Transition] = []
        self._stakes, self._ages = [0.0] * len(FINDINGS), [0] * len(FINDINGS)
        self._sizes: deque[float] = deque(maxlen=USUAL_TICKS)
        self._squares: Array = np.full(baseline.known.n, np.inf)  # each state's quiet sum of squares
        self._growth, self._latest = ResidualGrowth(), deque[Transition](maxlen=SIZE_TICKS)
        self._alarmed_at = 0.0  # V must pass this for another alarm on the same evidence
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
        return any(
            stake > THRESHOLD / 4 and age < USUAL_TICKS for stake, age in zip(self._stakes, self._ages, strict=True)
        )

    def add(self, transition: Transition) -> bool:
        """Returns whether the test cannot wait."""
        self.untested.append(transition)
        self._latest.append(transition)
        if self._scales is None or self.uneasy:
            return True
        scaled = transition.x_next * self._scales
        return not np.vdot(scaled, scaled) < SURGE

    def test(self) -> Alarm | None:
        """Test the waiting ticks in turn."""
        if not self.untested:
            return None
        batch, self.untested = Batch.of(self.untested), []
        returns = evidence(self.baseline, self._without_load(batch) if self._tracks_load else batch)
        usual = 2 * median(self._sizes) if self._sizes else np.inf
        for done, (gains, before, after, residual) in enumerate(
            zip(*(part.tolist() for part in returns), strict=True), 1
        ):
            finding, age = self._add_up(gains, after / usual)
            outgrown = self._growth.add(before, residual, age) and after > RAN_AWAY * usual
            grew = after > GREW * usual and done == batch.ticks
            if finding and after > self._alarmed_at and (outgrown or (grew and self._shows_a_change(age))):
                self._alarmed_at = AGAIN * after
                return Alarm(finding, age + batch.ticks - done, self._lone_causes(batch))
        self._sizes.extend(returns.after.tolist())
        self._alarmed_at *= max(self._stakes) > 0
        # The quiet level follows a fall at once, and a rise slowly.
        latest = (batch.x_next**2).sum(axis=1)[-4:].mean(axis=0) + 1e-200
        self._squares = np.minimum(self._squares * RISE**batch.ticks, latest if batch.ticks > 1 else 2 * latest)
        self._scales = 1 / np.sqrt(len(self._squares) * self._squares)
        return None

    def _add_up(self, gains: list[float], growth: float) -> tuple[str | None, int]:
        """One step of each CUSUM. Returns the finding that is past its threshold, and the age of the highest."""
        stakes = zip(self._stakes, gains, strict=True)
        self._stakes = [min(stake + gain, 2 * THRESHOLD) if stake + gain > 0 else 0.0 for stake, gain in stakes]
        self._ages = [age + 1 if stake else 0 for age, stake in zip(self._ages, self._stakes, strict=True)]
        threshold = max(THRESHOLD - FALL * log(max(growth / GROWN, 1.0)), LOWEST_THRESHOLD)
        test = self._stakes.index(highest := max(self._stakes))
        return FINDINGS[test] if highest > threshold else None, self._ages[test]

    def _shows_a_change(self, age: int) -> bool:
        """On a plant that failed the audit, a large state has large residuals at any time."""
        latest, baseline = list(self._latest)[-age - 1 :], self.baseline
        if self._tracks_load or len(latest) < 2:
            return False
        last = Batch.of(latest[-ACROSS_TICKS - 1 :])
        if is_explained_by_the_states(last, baseline.theta, baseline.P[DEVIATION]):
            return True
        return is_beyond_any_disturbance(Batch.of(latest), baseline)

    def _lone_causes(self, batch: Batch) -> list[int] | None:
        """A few agents whose residuals dwarf the others', on every one of the latest ticks."""
        latest = Batch.of(list(self._latest)[-3:])
        if latest.valid.shape[1] < 2 or self.baseline.known.noise.any():
            return None
        sizes = (energy(latest.residuals(self.baseline.theta), self.baseline.P[DEVIATION]) * latest.valid).sum(axis=0)
        lone = sizes > LONE * np.quantile(sizes[latest.valid.any(axis=0)], 0.5, method="lower")
        return (np.flatnonzero(lone) + int(batch.stamps[-1, 1])).tolist() if lone.any() else None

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
