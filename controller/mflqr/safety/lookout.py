"""What looks at each tick: the watch while the gain in use has a certificate, or else the guard on the state."""

from collections import deque

from mflqr.advisers.watch.steps import Steps
from mflqr.advisers.watch.watch import Alarm, Watch, batch_size
from mflqr.learning.transition import Transition
from mflqr.safety.baseline import Certificate
from mflqr.safety.growth import GrowthGuard
from mflqr.theory.model import Known

RECENT_TICKS = 32  # kept to fill the taps of a new certificate's model


class Lookout:
    def __init__(self, known: Known, period: float | None, is_fast: bool) -> None:
        self.guard = GrowthGuard(known)
        self._batch = batch_size(period)
        self.is_fast = is_fast
        self._watch: Watch | None = None
        self._test: Steps[Alarm | None] | None = None  # one that has begun
        self._is_urgent = False
        self._recent: deque[Transition] = deque(maxlen=RECENT_TICKS)

    @property
    def watching(self) -> bool:
        return self._watch is not None

    @property
    def due(self) -> bool:
        """Whether the watch has a test to go on with, or to begin."""
        if self._watch is None:
            return False
        return self._test is not None or self._is_urgent or len(self._watch.untested) >= self._batch

    @property
    def uneasy(self) -> bool:
        return self._watch is not None and self._watch.uneasy

    def follow(self, certificate: Certificate | None) -> None:
        if certificate is None:
            self._watch = None
            self._test = None
            self._is_urgent = False
            self.guard.restart()
        else:
            self._watch = self._watch or Watch()
            self._watch.renew(certificate, self._recent)

    def add(self, transition: Transition) -> bool:
        """Returns whether the watch's test cannot wait."""
        self._recent.append(transition)
        if self._watch is not None:
            is_urgent = self._watch.add(transition)
            self._is_urgent |= is_urgent and self.is_fast
            return len(self._watch.untested) >= RECENT_TICKS if self.is_fast else is_urgent
        self.guard.observe(transition.errors(transition.x_next)[transition.valid], transition.u[transition.valid])
        return False

    def step(self) -> Alarm | None:
        """One short step of the test that is due."""
        if self._watch is None:
            return None
        if self._test is None:
            self._test = self._watch.test()
            self._is_urgent = False
        try:
            next(self._test)
        except StopIteration as end:
            alarm: Alarm | None = end.value
            self._test = None
            return alarm
        return None

    def test(self) -> Alarm | None:
        """Every tick that is waiting."""
        while self._watch is not None and (self._test is not None or self._watch.untested):
            if (alarm := self.step()) is not None:
                return alarm
        return None
