"""What the advisers keep through a restart. Each part has one owner."""

from dataclasses import dataclass, field

from mflqr.episode.jobs import Knowledge
from mflqr.theory.model import Array


@dataclass(eq=False)
class Study:
    """The learner's."""

    knowledge: Knowledge = field(default_factory=Knowledge)
    jobs: int = 0
    episodes: int = 0  # since the last alarm
    ticks: int = 0  # likewise
    next_trial: int = 0  # the first episode whose candidate may be tried


@dataclass(eq=False)
class Probing:
    """The prober's."""

    sizes: Array | None = None  # as `ProbePlan` has them
    cost: float = 0.0  # of a tick without probes, of which their budget is a share
    fade: float = 1.0  # on a size that the user gave, or else on the budget. At 0 the probes have stopped
    first_uncertainty: float = 0.0


@dataclass(eq=False)
class Account:
    """The ledger's."""

    spent: float = 0.0  # the cost of all ticks so far
    unlearned: float | None = 0.0  # and what they would have cost under the start; None if that is not known
