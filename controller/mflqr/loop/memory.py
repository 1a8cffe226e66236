"""What a run has learned and decided so far. Each part has one owner."""

from dataclasses import dataclass, field, replace

from mflqr.advisers.memory import Account, Probing, Study
from mflqr.kernel.state import KernelState
from mflqr.planning.history import History
from mflqr.supervision.state import State
from mflqr.theory.model import Array


@dataclass(frozen=True, eq=False)
class Memory:
    state: State
    kernel: KernelState = field(default_factory=KernelState)
    study: Study = field(default_factory=Study)
    probing: Probing = field(default_factory=Probing)
    account: Account = field(default_factory=Account)
    nominal: Array | None = None  # the problem file's setpoints for [x; u], from which the record is measured
    history: History = field(default_factory=History)

    def copy(self) -> "Memory":
        """One that the run no longer changes."""
        return replace(
            self,
            kernel=self.kernel.copy(),
            study=replace(self.study),
            probing=replace(self.probing),
            account=replace(self.account),
            history=self.history.copy(),
        )
