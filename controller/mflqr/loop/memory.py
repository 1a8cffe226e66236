"""What a run has learned and decided so far."""

from dataclasses import dataclass, field

from mflqr.episode.jobs import Knowledge
from mflqr.safety.baseline import Baseline
from mflqr.theory.model import Array

EARLIER_GAINS = 6  # kept to fall back on, beside the starting gain


@dataclass(eq=False)
class Memory:
    K: Array  # the gain in use
    policy: int = 0  # its number in the journal
    baseline: Baseline | None = None  # None while it has no certificate
    earlier: tuple[Array, ...] = ()
    knowledge: Knowledge = field(default_factory=Knowledge)
    entries: int = 0  # lines in the journal
    jobs: int = 0
    episodes: int = 0  # since the data were last dropped
    probe: Array | None = None  # before fading
    fade: float = 1.0
    first_uncertainty: float = 0.0
    coloured: bool = False  # the plant has failed the audit at some time, so it may have a slow load
    origin: str = "from the problem file; not certified"  # of the starting gain
    latched: str | None = None  # why the controller has let go

    def use(self, K: Array, policy: int, baseline: Baseline | None) -> None:
        if K is not self.K and self.baseline is not None:
            self.earlier = (*self.earlier, self.K)[-EARLIER_GAINS:]
        self.K, self.policy, self.baseline = K, policy, baseline

    def forget_the_plant(self) -> None:
        self.knowledge, self.baseline = Knowledge(), None
        self.episodes, self.fade, self.first_uncertainty = 0, 1.0, 0.0
