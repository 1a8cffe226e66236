"""The watch: sequential tests that the plant still behaves as certified.

Each test adds up evidence that the plant has changed (a CUSUM): S ← max(0, S + e), with each tick's e from
`increments`. On a healthy plant S stays near zero, and passes a level h less than about once in eʰ ticks. The threshold
is high while the state has its usual size, and comes down as it grows. A disturbance passes it too, so an alarm also
needs a sign that the plant has changed: see `signs`.

Every tick is tested, after it has been answered.
"""

from collections import deque
from dataclasses import dataclass
from math import log
from statistics import median

import numpy as np

from mflqr.advisers.watch.batch import Batch
from mflqr.advisers.watch.increments import FINDINGS, evidence
from mflqr.advisers.watch.signs import (
    SIZE_TICKS,
    ResidualGrowth,
    is_beyond_any_disturbance,
)
from mflqr.advisers.watch.steps import Steps
from mflqr.episode.baseline import Baseline, Certificate
from mflqr.identify.transition import Transition
from mflqr.theory.model import DEVIATION, Array, energy

# A healthy plant passes the first about once in e¹⁶, or 9 million, ticks. The second is for a state that has grown.
THRESHOLD = 16.0
LOWEST_THRESHOLD = 5.0
GROWN, FALL = 5.0, 8.0  # past this many times the usual V, the threshold falls by that much for each factor of e
GREW = 1.5  # times the usual V; a change under which the state stays smaller is left to the learner
RAN_AWAY = 8.0  # the same for the sign in time, which a disturbance can mimic for a tick or two
AGAIN = 4.0  # the further growth of V after which an alarm that was put down to a gain or an agent comes again
LONE = 30.0  # times the median agent's squared residual
USUAL_TICKS = 64  # the usual V is twice the median of these
STEP_FADE = 0.98  # of the V that a step of the setpoints explains, on each tick; the usual V has caught up by then


@dataclass(frozen=True)
class Surprise:
    finding: str
    agents: list[int] | None  # those that alone are the cause, if a few are


class Watch:
    """For the whole fleet. Each class is tested against its own baseline."""

    def __init__(self) -> None:
        self.untested: list[Transition] = []
        self._classes: dict[int, _ClassWatch] = {}
        self._version = 0
        self.uneasy = False  # an alarm may be near, so that the latest data should not yet be trusted

    def renew(self, certificate: Certificate) -> None:
        """The evidence so far stands."""
        self._classes = {each.group: self._classes.get(each.group) or _ClassWatch(each) for each in certificate}
        for baseline in certificate:
            self._classes[baseline.group].baseline = baseline

    def add(self, transition: Transition) -> None:
        if transition.sample is not None and transition.version != self._version:
            self._version = transition.version
            self.untested = []
        self.untested.append(transition)

    def test(self) -> Steps[Surprise | None]:
        """Test the waiting ticks in turn."""
        if not self.untested:
            return None
        transitions = self.untested
        self.untested = []
        alarms = []
        for watch in list(self._classes.values()):
            alarms.append((yield from watch.test(transitions)))
        self.uneasy = any(watch.uneasy for watch in self._classes.values())
        return next(filter(None, alarms), None)


class _ClassWatch:
    def __init__(self, baseline: Baseline) -> None:
        self.baseline = baseline
        self._stakes = [0.0] * len(FINDINGS)
        self._ages = [0] * len(FINDINGS)
        self._sizes: deque[float] = deque(maxlen=USUAL_TICKS)
        self._growth = ResidualGrowth()
        self._latest = deque[Transition](maxlen=SIZE_TICKS)
        self._alarmed_at = 0.0  # V must pass this for another alarm on the same evidence
        self._setpoints: Array | None = None  # on the last tick
        self._step = 0.0  # the V that the latest moves of the setpoints explain

    @property
    def uneasy(self) -> bool:
        """Whether an alarm may be near, so that the latest data should not yet be trusted."""
        return any(
            stake > THRESHOLD / 4 and age < USUAL_TICKS for stake, age in zip(self._stakes, self._ages, strict=True)
        )

    def test(self, transitions: list[Transition]) -> Steps[Surprise | None]:
        baseline = self.baseline  # it may be renewed during a pause
        if self._latest and self._latest[-1].version != transitions[-1].version:
            self._latest.clear()
        self._latest.extend(transitions)
        batch = Batch.of(transitions, baseline)
        self._note_steps(batch)
        batch = batch.heard()
        if not batch.ticks:
            return None
        yield
        returns = yield from evidence(baseline, batch)
        yield
        usual = max(2 * median(self._sizes) if self._sizes else np.inf, self._step)
        for done, (gains, size, after, residual) in enumerate(
            zip(*(part.tolist() for part in returns), strict=True), 1
        ):
            finding, age = self._add_up(gains, after / usual)
            outgrown = self._growth.add(size, residual, age) and after > RAN_AWAY * usual
            grew = after > GREW * usual and done == batch.ticks
            if finding and after > self._alarmed_at and (outgrown or (grew and self._shows_a_change(age))):
                self._alarmed_at = AGAIN * after
                return Surprise(finding, self._lone_causes())
        self._sizes.extend(returns.after.tolist())
        self._alarmed_at *= max(self._stakes) > 0
        return None

    def _note_steps(self, batch: Batch) -> None:
        """A state that is as far from its setpoint as that has just moved has not grown."""
        self._step *= STEP_FADE**batch.ticks
        setpoints = batch.setpoints
        if self._setpoints is not None and self._setpoints.shape == setpoints.shape[1:]:
            setpoints = np.concatenate([self._setpoints[None], setpoints])
        self._setpoints = setpoints[-1]
        if setpoints.any():
            moves = energy(np.diff(setpoints, axis=0), self.baseline.P.max(axis=0) * np.eye(setpoints.shape[-1]))
            self._step = max(self._step, 2 * float(moves.mean(axis=1).max(initial=0.0)))

    def _add_up(self, gains: list[float], growth: float) -> tuple[str | None, int]:
        """One step of each CUSUM. Returns the finding that is past its threshold, and the age of the highest."""
        stakes = zip(self._stakes, gains, strict=True)
        self._stakes = [min(stake + gain, 2 * THRESHOLD) if stake + gain > 0 else 0.0 for stake, gain in stakes]
        self._ages = [age + 1 if stake else 0 for age, stake in zip(self._ages, self._stakes, strict=True)]
        threshold = max(THRESHOLD - FALL * log(max(growth / GROWN, 1.0)), LOWEST_THRESHOLD)
        test = self._stakes.index(highest := max(self._stakes))
        return FINDINGS[test] if highest > threshold else None, self._ages[test]

    def _shows_a_change(self, age: int) -> bool:
        latest = Batch.of(list(self._latest)[-age - 1 :], self.baseline).heard()
        return latest.ticks >= 2 and is_beyond_any_disturbance(latest, self.baseline)

    def _lone_causes(self) -> list[int] | None:
        """A few agents whose residuals dwarf the others', on every one of the latest ticks."""
        latest = Batch.of(list(self._latest), self.baseline).at(slice(-3, None))
        baseline = self.baseline
        newest = self._latest[-1]
        if latest.valid.any(axis=0).sum() < 2 or baseline.known.noise.any():
            return None
        sizes = energy(latest.residuals, baseline.P[DEVIATION]).sum(axis=0)
        lone = sizes > LONE * np.quantile(sizes[latest.valid.any(axis=0)], 0.5, method="lower")
        agents = newest.sampled if newest.sample is None else newest.sampled[newest.sample.labels == baseline.group]
        return agents[lone].tolist() if lone.any() else None
