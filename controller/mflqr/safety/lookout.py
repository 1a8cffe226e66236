"""What looks at each tick: the watch while the gain in use has a certificate, or else the guard on the state."""

from collections import deque

from mflqr.learning.transition import Transition
from mflqr.safety.baseline import Certificate
from mflqr.safety.growth import GrowthGuard
from mflqr.safety.watch import Alarm, Watch, batch_size
from mflqr.theory.model import Known

RECENT_TICKS = 32  # kept to judge a fallback on


class Lookout:
    def __init__(self, known: Known, period: float | None) -> None:
        self.guard, self._batch = GrowthGuard(known), batch_size(period)
        self._watch: Watch | None = None
        self._recent: deque[Transition] = deque(maxlen=RECENT_TICKS)

    @property
    def watching(self) -> bool:
        return self._watch is not None

    @property
    def due(self) -> bool:
        """Whether enough ticks are waiting for the watch's test."""
        return self._watch is not None and len(self._watch.untested) >= self._batch

    @property
    def uneasy(self) -> bool:
        return self._watch is not None and self._watch.uneasy

    def follow(self, certificate: Certificate | None) -> None:
        if certificate is None:
            self._watch = None
            self.guard.restart()
        else:
            self._watch = self._watch or Watch()
            self._watch.renew(certificate, self._recent)

    def add(self, transition: Transition) -> bool:
        """Returns whether the watch's test cannot wait."""
        self._recent.append(transition)
        if self._watch is not None:
            return self._watch.add(transition)
        self.guard.observe(transition.errors(transition.x_next)[transition.valid], transition.u[transition.valid])
        return False

    def test(self) -> Alarm | None:
        return None if self._watch is None else self._watch.test()

    def latest(self, ticks: int) -> list[Transition]:
        recent = list(self._recent)[-ticks:] if ticks else []
        return [each for each in recent if each.version == recent[-1].version]
