"""What a gateway sends up about a tick. Its size does not grow with the number of devices that are healthy."""

from collections import Counter
from typing import Any
from zlib import crc32

import numpy as np

from mflqr.identify.transition import Transition
from mflqr.kernel.feedback import Means
from mflqr.kernel.kernel import Kernel
from mflqr.kernel.meter import Measured
from mflqr.kernel.state import KernelState
from mflqr.kernel.view import Gathered, View
from mflqr.loop.gateways.messages import (
    NOMINEES,
    SHOWN_AGENTS,
    CensusRows,
    Cost,
    SampleRows,
    Setpoints,
    Shown,
    Step,
    Sums,
)
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Numbers

SETPOINT_TICKS = 20  # between reports of setpoints that keep moving; the controller needs them only to keep them
NONE: Numbers = np.zeros(0, dtype=np.intp)


class Summer:
    def __init__(self, setup: Setup, memory: KernelState, kernel: Kernel, counts: Counter[str]) -> None:
        self._setup = setup
        self._memory = memory
        self._kernel = kernel
        self.classes = setup.classes
        self._counts = counts
        self._shown = min(max(SHOWN_AGENTS - setup.first, 0), setup.agents)
        self._run = ""
        self._last_tick = -1
        self._checksum = 0
        self._quiet_ticks = SETPOINT_TICKS
        self._shape = setup.agents, setup.known.n
        self._briefed: Setpoints | None = None  # those that the controller has
        self.measures_the_envelope = True  # until the controller has set it
        self._cost: Cost | None = None
        self._last: View | None = None

    @property
    def is_briefed(self) -> bool:
        return bool(self._checksum)

    def sums(self, gathered: Gathered, view: View, transition: Transition | None) -> Sums:
        setup = self._setup
        classes = self.classes
        means = self._kernel.feedback.means(view, classes)
        step = self._step(transition)
        cost = self._cost
        self._last = view
        self._cost = None
        counts = {name: count for name, count in self._counts.items() if count}
        self._counts.clear()
        return Sums(
            self._run_of(gathered),
            view.tick,
            setup.first,
            setup.agents,
            self._checksum,
            classes.version,
            view.restarted,
            view.has_the_law,
            self._sizes(view),
            Means(np.pad(means.rows, ((0, 0), (0, setup.registers.width - means.rows.shape[1]))), means.slow),
            view.mean,
            NONE if view.agents == setup.agents else np.flatnonzero(~view.present),
            self._kernel.health.faults(),
            NONE if (agents := self._kernel.health.still_driven) is None else np.flatnonzero(agents),
            self._new_setpoints(),
            counts,
            step,
            cost,
            self._shown_rows(gathered, view) if self._shown else None,
            self._kernel.squares,
            view.median_error if self.measures_the_envelope and view.fresh.any() else None,
            None if self._kernel.limiter is None else self._kernel.limiter.position(),
        )

    def answered(self, view: View, u: Array, measured: Measured) -> None:
        """Its cost goes up with the next tick's sums."""
        assert measured.mean is not None
        reading = measured.reading
        shown = self._shown
        dearness = np.maximum(reading.costs[shown:], reading.levels[shown:])
        if reading.counted is not None:
            dearness[~reading.counted[shown:]] = -np.inf
        nominees = shown + (
            np.argpartition(dearness, -NOMINEES)[-NOMINEES:] if len(dearness) > NOMINEES else np.arange(len(dearness))
        )
        rows = np.concatenate([np.arange(shown), nominees])
        counted = np.ones(len(rows), dtype=bool) if reading.counted is None else reading.counted[rows]
        self._cost = Cost(
            view.tick,
            view.size,
            reading.cost,
            reading.level,
            measured.mean,
            measured.stepped,
            measured.input_squares,
            nominees,
            reading.costs[rows],
            reading.levels[rows],
            counted,
            u[:shown],
        )

    def briefed(self, checksum: int, theirs: Setpoints | None) -> bool:
        """Returns whether the setpoints have changed. One that the controller has yet to hear of stays."""
        memory = self._memory
        self._checksum, self._briefed = checksum, theirs
        if theirs is None:
            return False
        own = Setpoints.of(memory, self._shape)
        memory.wire_setpoints = np.where(np.isnan(own.on_the_wire), theirs.on_the_wire, own.on_the_wire)
        merged = np.where(own.news_to(theirs, self._setup.shared), own.in_force, theirs.in_force)
        if has_changed := not np.array_equal(merged, own.in_force):
            memory.setpoints = merged
        return has_changed

    def _new_setpoints(self) -> Setpoints | None:
        self._quiet_ticks += 1
        if self._memory.wire_setpoints is None or self._quiet_ticks < SETPOINT_TICKS:
            return None
        own = Setpoints.of(self._memory, self._shape)
        if self._briefed is not None and not own.news_to(self._briefed, ()).any():
            return None
        self._quiet_ticks = 0
        return own

    def _run_of(self, gathered: Gathered) -> str:
        """It changes only when the tick count goes back, which is the one restart that the controller must know of."""
        if not self._run or gathered.tick <= self._last_tick:
            self._run = " ".join(state.run for _, (_, state) in sorted(gathered.blocks.items()))
            self._run = f"{crc32(self._run.encode()):08x}"
        self._last_tick = gathered.tick
        return self._run

    def _sizes(self, view: View) -> Numbers:
        classes = self.classes
        return np.array([view.size] if classes.labels is None else view.tally(classes))

    def _step(self, step: Transition | None) -> Step | None:
        if step is None or self._last is None:
            return None
        means = np.concatenate([step.x_mean, step.u_mean])[None] if step.means is None else step.means
        sample = SampleRows(step.x, step.u, step.u_asked, step.x_next, step.valid, step.probe, step.d, step.r)
        census = None if step.census is None else CensusRows(*step.census[1:])
        return Step(
            self._sizes(self._last), means, step.blur, step.late, step.age, sample if len(step.x) else None, census
        )

    def _shown_rows(self, gathered: Gathered, view: View) -> Shown:
        def first_of(rows: Any) -> Any:
            return None if rows is None else rows[: self._shown]

        has_u = np.ones(self._shown, dtype=bool) if gathered.has_u is None else gathered.has_u
        return Shown(*map(first_of, (gathered.x, view.fresh, gathered.u, has_u, gathered.r, gathered.d)))
