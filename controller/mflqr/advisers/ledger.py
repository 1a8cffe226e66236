"""What the run has cost so far, against what the start alone would have cost."""

from mflqr.advisers.trial import STEP_TICKS
from mflqr.loop.memory import Memory

LEAST_SHARE = 0.02  # of the cost; if the start's is put lower than this, it is the small difference of two guesses


class Ledger:
    """The start's cost for a tick is the measured one, less what the probes added, over the gain's measured ratio."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._trial: list[float] = []
        self._trusted: list[float] = []  # those of the trial's ticks that were under the proven gain

    @property
    def multiple(self) -> float | None:
        spent = self._memory.spent
        unlearned = self._memory.unlearned
        return spent / unlearned if unlearned is not None and unlearned > LEAST_SHARE * spent else None

    def add(self, cost: float, on_trial: bool, trusted: bool) -> None:
        if not on_trial:
            self._memory.spent += cost
            self._add_unlearned(cost)
            return
        self._trial.append(cost)
        if trusted:
            self._trusted.append(cost)

    def close_trial(self) -> None:
        usual = self._trusted if len(self._trusted) >= STEP_TICKS else self._trial
        self._memory.spent += sum(self._trial)
        self._add_unlearned(sum(usual) / max(len(usual), 1) * len(self._trial))
        self._trial = []
        self._trusted = []

    def charge_probes(self, added: float | None) -> None:
        """`added` is what they added to the ticks since the last charge, or None if that cannot be told."""
        self._add_unlearned(None if added is None else -added)

    def _add_unlearned(self, cost: float | None) -> None:
        memory = self._memory
        if cost is None or memory.unlearned is None or memory.measured is None:
            memory.unlearned = None
        else:
            memory.unlearned += cost / memory.measured.value
