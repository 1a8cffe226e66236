"""The most that a learned gain may cost: twice the worst that the start has shown. No model enters."""

from mflqr.kernel.memory import KernelMemory
from mflqr.kernel.meter import SMOOTHING, Measured, Worst

EXCESS = 2.0  # a steady plant almost never doubles its own record
ONE_AGENT = 4.0  # the same for a single agent, whose cost scatters more
SPAN = 2 * SMOOTHING  # ticks, so that the smoothed cost has caught up
FORGETTING = 0.98  # of the record, for each span under the start: it halves in 700 ticks
INHERITED = 60  # ticks in which the start still clears up after another gain. No trial allows longer for settling
JUMP = 4.0  # times the recent peak. A cost that comes so suddenly is one that any gain would have met
FADE = 0.98  # of such a cost on each tick, which is slower than a loop that settles within INHERITED ticks

NOTHING = Worst(0.0, 0.0)


class Ceiling:
    def __init__(self, memory: KernelMemory) -> None:
        self._memory = memory
        self._is_cold = memory.start_worst is None  # the run has only begun, and has no record yet
        self._begin_the_record(0)
        self._excused = NOTHING
        self._peak = 0.0
        self._since_a_jump = 0

    @property
    def levels(self) -> Worst | None:
        """On the smoothed cost of the fleet, and of any one agent. None until the start has driven."""
        if (worst := self._memory.start_worst) is None:
            return None
        return Worst(EXCESS * worst.fleet, ONE_AGENT * worst.agent).or_above(self._excused)

    def observe(self, tick: Measured, is_under_the_start: bool) -> None:
        reading = tick.reading
        worst = self._memory.start_worst
        if tick.stepped and worst is not None:  # the start would have met this step of the setpoints too
            self._memory.start_worst = worst.or_above(reading.costliest)
        if is_under_the_start:
            self._record(reading.highest)
            self._excused = reading.highest.times(EXCESS)  # what the next gain inherits is not its fault
        else:
            self._is_cold = False
            self._begin_the_record(INHERITED)
            self._excused = self._excused.times(FADE)

        if tick.is_forced:
            self._excused = self._excused.or_above(reading.costliest.or_above(reading.highest).times(EXCESS))
        self._since_a_jump += 1
        if reading.cost > JUMP * self._peak and self._since_a_jump > SMOOTHING:
            self._since_a_jump = 0
            self._excused = self._excused.or_above(reading.costliest)
        self._peak = max(reading.cost, (1 - 1 / SMOOTHING) * self._peak)

    def _begin_the_record(self, after: int) -> None:
        self._ticks = -after
        self._span = NOTHING
        self._last_span: Worst | None = None
        self._is_settled = False

    def _record(self, levels: Worst) -> None:
        """A cost that is still falling, from a cold start or from what another gain left, says nothing of the start."""
        self._ticks += 1
        if self._ticks <= 0:
            return
        span = self._span = self._span.or_above(levels)
        if self._ticks % SPAN:
            return
        self._is_settled |= self._last_span is not None and span.fleet >= self._last_span.fleet
        self._last_span = span
        self._span = NOTHING
        worst = self._memory.start_worst
        if self._is_settled:
            self._memory.start_worst = span if worst is None else span.or_above(worst.times(FORGETTING))
        elif self._is_cold:
            self._memory.start_worst = span
