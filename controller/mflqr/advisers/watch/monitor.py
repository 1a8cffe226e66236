"""Runs the watch while there is a certificate to hold the plant against: at once, or on a fast loop in short steps."""

from mflqr.advisers.watch.steps import Steps
from mflqr.advisers.watch.watch import Surprise, Watch
from mflqr.episode.baseline import Certificate
from mflqr.identify.transition import Transition

MOST_UNTESTED = 128  # ticks


class Monitor:
    def __init__(self, is_fast: bool) -> None:
        self._is_fast = is_fast
        self.certificate: Certificate | None = None
        self._watch: Watch | None = None
        self._test: Steps[Surprise | None] | None = None  # one that has begun

    @property
    def watching(self) -> bool:
        return self.certificate is not None

    @property
    def has_work(self) -> bool:
        return self._watch is not None and (self._test is not None or bool(self._watch.untested))

    @property
    def uneasy(self) -> bool:
        return self._watch is not None and self._watch.uneasy

    def follow(self, certificate: Certificate | None) -> None:
        self.certificate = certificate
        if not certificate:
            self._watch = self._test = None
        else:
            self._watch = self._watch or Watch()
            self._watch.renew(certificate)

    def add(self, transition: Transition) -> None:
        if self._watch is not None:
            self._watch.add(transition)

    def work(self) -> Surprise | None:
        """Test the ticks that are waiting. On a fast loop it takes only one step, unless it has fallen behind."""
        while self._watch is not None and self.has_work:
            self._test = self._test or self._watch.test()
            try:
                next(self._test)
            except StopIteration as end:
                self._test = None
                if end.value is not None:
                    surprise: Surprise = end.value
                    return surprise
            if self._is_fast and len(self._watch.untested) < MOST_UNTESTED:
                break
        return None
