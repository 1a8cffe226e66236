"""The loop's work for a fleet with limits, once a tick has been answered: report how it stands, and plan."""

from collections import Counter

from mflqr.kernel.limits import coming_limits
from mflqr.kernel.steering import Position, Steering
from mflqr.kernel.view import View
from mflqr.loop.events import Output
from mflqr.loop.memory import Memory
from mflqr.planning.planner import Planner
from mflqr.planning.standing import Shortfalls, Standing, standing
from mflqr.settings.limits import FleetLimits
from mflqr.settings.setup import Setup
from mflqr.supervision.messages import Notice
from mflqr.supervision.modes import Mode
from mflqr.supervision.state import State
from mflqr.theory.model import Array

PLANNER_FAILED = "the planner has failed, and begins again; the total is still kept"
USELESS = "the devices' own model does not predict the fleet's mean, so the starting gain steers that, with no plan"
PATIENCE = 200  # ticks before that is said, since the first models are often rough


class AfterTheTick:
    def __init__(
        self, setup: Setup, limits: FleetLimits, memory: Memory, counts: Counter[str], out: list[Output]
    ) -> None:
        self._setup = setup
        self._limits = limits
        self._memory = memory
        self._counts = counts
        self._out = out
        self._planner = Planner(setup, limits, memory.kernel, memory.history)
        self._shortfalls = Shortfalls(limits.risk)
        self._failures = self._ticks = 0
        self._outside = 0.0
        self._useless_ticks = 0
        self.standing: Standing | None = None

    def figures(self) -> dict[str, float | None] | None:
        """How the latest tick stood; and of all since the run began, the share outside the band and the shortfalls."""
        if self.standing is None:
            return None
        so_far = {"outside_so_far": self._outside / self._ticks, "short_ticks": self._counts["short"]}
        so_far["risk"] = self._limits.risk
        return self.standing._asdict() | so_far

    def see(self, position: Position, sent: Array, view: View, state: State) -> Steering:
        """Returns the steering for the next tick. The mean has no plan while the state is growing."""
        setup, memory = self._setup, self._memory
        limits = None if self._limits.total is None else coming_limits(setup, memory.kernel)
        self.standing = standing(position, limits)
        self._counts["short"] += bool(self.standing.shortfall)
        self._out.append(self.standing)
        self._ticks += 1
        self._outside += self.standing.outside
        self._out.extend(self._shortfalls.see(self.standing, view.tick, position.reach))
        may_steer = not state.is_growing and state.mode is not Mode.FALLBACK
        try:
            steering = self._planner.see(position, sent, memory.study.knowledge.model, may_steer)
        except Exception as error:
            self._failures += 1
            if self._failures.bit_count() == 1:
                self._out.append(Notice("warning", f"{PLANNER_FAILED} ({error!r})"))
            memory.history.fitted_at = memory.history.known = None
            memory.kernel.limits.steering = Steering()
            self._planner = Planner(setup, self._limits, memory.kernel, memory.history)
            return Steering()
        self._useless_ticks = (self._useless_ticks + 1) * memory.history.is_useless
        if self._useless_ticks == PATIENCE:
            self._out.append(Notice("warning", USELESS))
        return steering
