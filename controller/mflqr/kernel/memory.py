"""What the kernel keeps through a restart."""

from dataclasses import dataclass, field

from mflqr.kernel.meter import Worst
from mflqr.kernel.plan import FleetPlan
from mflqr.theory.model import Array


@dataclass(eq=False)
class KernelMemory:
    setpoints: Array | None = None  # each agent's, if any has moved, measured from those of the problem file
    start_worst: Worst | None = None  # the record that sets the backstop's ceiling
    plan: FleetPlan = field(default_factory=FleetPlan)
    clock: int = -1  # the run's own count of ticks, which goes on when the plant's begins again
    tick: int | None = None  # the plant's, at that moment
    idle: float = 0.0  # seconds since then, for a run that carries on

    def __post_init__(self) -> None:
        self._seen_at: float | None = None  # by a clock that does not outlive the process

    def advance(self, tick: int, now: float, period: float) -> None:
        """Where the plant's count says nothing, the time does. `period` is 0 in lockstep."""
        if self.tick is not None and tick > self.tick:
            self.clock += tick - self.tick
        else:
            seconds = self.idle if self._seen_at is None else now - self._seen_at
            self.clock += max(round(seconds / period), 1) if period and self.tick is not None else 1
        self.tick, self.idle, self._seen_at = tick, 0.0, now
