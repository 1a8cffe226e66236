"""What a run has learned and decided so far."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from mflqr.advisers.comparison import Ratio
from mflqr.advisers.trial import Plan
from mflqr.episode.jobs import Knowledge
from mflqr.kernel.meter import Worst
from mflqr.safety.baseline import Certificate
from mflqr.theory.classes import Classes
from mflqr.theory.model import Array

EARLIER_GAINS = 6  # kept to fall back on, beside the starting gain


@dataclass(frozen=True, eq=False)
class Proven:
    """The gain that a trial compares with, and goes back to."""

    K: Array
    policy: int  # its number in the journal
    figures: dict[str, Any] = field(default_factory=dict)  # of its certificate, as the journal has them
    measured: Ratio | None = None  # its cost against the start's


@dataclass(frozen=True, eq=False)
class Waiting:
    """A certified gain that waits for an operator's approval."""

    K: Array
    policy: int  # the number of its line in the journal
    figures: dict[str, Any]
    plan: Plan
    reason: str


@dataclass(eq=False)
class Memory:
    K: Array  # the gain in use
    policy: int = 0  # its number in the journal
    figures: dict[str, Any] = field(default_factory=dict)
    baseline: Certificate | None = None  # None while it has no certificate
    earlier: tuple[Array, ...] = ()  # proven gains
    origin: str = "from the problem file; not certified"  # of the first gain
    latched: str | None = None  # why the controller has let go
    odd: tuple[int, ...] = ()  # agents that are kept on the start for how they behave
    classes: Classes = field(default_factory=Classes)
    setpoints: Array | None = None  # each agent's, if any has moved, measured from the nominal ones
    nominal: Array | None = None  # the problem file's setpoints for [x; u], about which the sums were taken

    knowledge: Knowledge = field(default_factory=Knowledge)
    entries: int = 0  # lines in the journal
    jobs: int = 0
    episodes: int = 0  # since the data were last dropped
    learning_ticks: int = 0  # likewise

    # Probation
    plan: Plan | None = None  # while the gain in use is on trial
    proven: Proven | None = None  # likewise
    compared: Array | None = None  # the last gain that was compared with another; None is the start
    failures: int = 0  # of trials, since a gain was last surely better
    next_trial: int = 0  # the first episode whose candidate may be compared
    measured: Ratio | None = field(default_factory=Ratio)  # the last proven gain's cost against the start's
    worst: Worst | None = None  # under the last proven gain
    start_worst: Worst | None = None
    start_holds: bool = True  # False once the start has proved unstable
    spent: float = 0.0  # the cost of all ticks so far
    unlearned: float | None = 0.0  # and what they would have cost under the start; None if that is not known

    # An operator's orders
    paused: bool = False  # the probes are
    held: bool = False  # after a rollback, candidates wait
    waiting: Waiting | None = None
    released: tuple[int, ...] = ()  # agents that are let go

    # Probes
    probe_sizes: Array | None = None  # (2, m): standard deviations of each agent's own part, and of the common one
    mean_share: float = 0.5  # of the budget, for the common part
    fade: float = 1.0  # on a size that the user gave, or else on the budget
    first_uncertainty: float = 0.0

    def change_gains(self, change: Callable[[Array], Array]) -> None:
        self.K, self.earlier = change(self.K), tuple(map(change, self.earlier))
        self.compared = None if self.compared is None else change(self.compared)
        self.proven = self.proven and replace(self.proven, K=change(self.proven.K))
        self.waiting = self.waiting and replace(self.waiting, K=change(self.waiting.K))

    def regroup(self, classes: Classes, start: Array) -> None:
        """Every gain stays the same law. `start` is for one class."""
        self.classes = classes
        self.change_gains(lambda K: classes.spread(K, start))

    def remember(self, K: Array) -> None:
        self.earlier = (*self.earlier, K)[-EARLIER_GAINS:]

    def forget_the_plant(self) -> None:
        self.knowledge = Knowledge()
        self.baseline = None
        self.failures = 0
        self.next_trial = 0
        self.episodes = 0
        self.learning_ticks = 0
        self.fade = 1.0
        self.first_uncertainty = 0.0
