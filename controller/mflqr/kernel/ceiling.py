"""The most that a learned gain may cost: twice the worst that the start has shown. No model enters."""

import numpy as np

from mflqr.kernel.envelope import FADE
from mflqr.kernel.meter import SMOOTHING, Measured
from mflqr.kernel.state import CeilingState, Worst

EXCESS = 2.0  # a steady plant almost never doubles its own record
ONE_AGENT = 4.0  # the same for a single agent, whose cost scatters more
SPAN = 2 * SMOOTHING  # ticks, so that the smoothed cost has caught up
FORGETTING = 0.999  # of the record, on each tick: it halves in 700 ticks
KEPT_SPANS = 15
LASTING = 4.0  # times the worst of the start's median span. Under another gain, the record fades down to that
INHERITED = 60  # ticks in which the start still clears up after another gain. No trial allows longer for settling
JUMP = 4.0  # times the recent peak. A cost that comes so suddenly is one that any gain would have met


class Ceiling:
    def __init__(self, state: CeilingState) -> None:
        self._state = state
        self._lasting = self._lasting_record()

    @property
    def levels(self) -> Worst | None:
        """On the smoothed cost of the fleet, and of any one agent. None until the start has driven."""
        if (record := self._state.record) is None:
            return None
        return Worst(EXCESS * record.fleet, ONE_AGENT * record.agent).or_above(self._state.allowance)

    def observe(self, tick: Measured, is_under_the_start: bool) -> None:
        state, reading = self._state, tick.reading
        if is_under_the_start:
            self._record(reading.highest)
            state.allowance = reading.highest.times(EXCESS)  # what the next gain inherits is not its fault
        else:
            state.is_cold, state.is_settled = False, False
            state.ticks, state.span, state.last_span = -INHERITED, Worst(), None
            state.allowance = state.allowance.times(FADE)
            if (record := state.record) is not None:
                state.record = record.times(FORGETTING).or_above(Worst(*map(min, record, self._lasting)))

        # The start would have met these too: a limit that leaves no choice, a step of the setpoints, and a kick.
        if tick.is_forced or tick.stepped:
            state.allowance = state.allowance.or_above(reading.costliest.or_above(reading.highest).times(EXCESS))
        state.since_a_jump += 1
        if reading.cost > JUMP * state.peak and state.since_a_jump > SMOOTHING:
            state.since_a_jump = 0
            state.allowance = state.allowance.or_above(reading.costliest)
        state.peak = max(reading.cost, (1 - 1 / SMOOTHING) * state.peak)

    def _record(self, levels: Worst) -> None:
        """A cost that is still falling, from a cold start or from what another gain left, says nothing of the start."""
        state = self._state
        state.ticks += 1
        if state.ticks <= 0:
            return
        span = state.span = state.span.or_above(levels)
        if state.ticks % SPAN:
            return
        state.is_settled |= state.last_span is not None and span.fleet >= state.last_span.fleet
        state.last_span, state.span = span, Worst()
        if state.is_settled:
            state.record = span if state.record is None else span.or_above(state.record.times(FORGETTING**SPAN))
            state.spans = (*state.spans, span)[-KEPT_SPANS:]
        elif state.is_cold:
            state.record, state.spans = span, (span,)
        self._lasting = self._lasting_record()

    def _lasting_record(self) -> Worst:
        spans = self._state.spans
        return Worst(*(LASTING * np.median(spans, axis=0)).tolist()) if spans else Worst(np.inf, np.inf)
