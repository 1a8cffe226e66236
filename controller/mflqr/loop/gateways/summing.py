"""What a gateway sends up about a tick. Its size does not grow with the number of devices that are healthy."""

from collections import Counter
from typing import Any
from zlib import crc32

import numpy as np

from mflqr.kernel.feedback import Means
from mflqr.kernel.kernel import Kernel
from mflqr.kernel.memory import KernelMemory
from mflqr.kernel.meter import Measured
from mflqr.kernel.view import Gathered, View
from mflqr.learning.transition import Transition
from mflqr.loop.gateways.messages import NOMINEES, SHOWN_AGENTS, CensusRows, Cost, SampleRows, Shown, Step, Sums
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Numbers

SETPOINT_TICKS = 20  # between reports of setpoints that keep moving; the controller needs them only to keep them
NONE: Numbers = np.zeros(0, dtype=np.intp)


class Summer:
    def __init__(self, setup: Setup, memory: KernelMemory, kernel: Kernel, counts: Counter[str]) -> None:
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
        self._agreed: Array | None = None  # the setpoints that the controller has
        self._cost: Cost | None = None
        self._last: View | None = None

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
            view.like is None or bool((view.present & view.like).any()),
            self._sizes(view),
            Means(np.pad(means.rows, ((0, 0), (0, setup.registers.width - means.rows.shape[1]))), means.slow),
            view.mean,
            NONE if view.agents == setup.agents else np.flatnonzero(~view.present),
            self._kernel.health.faults(),
            self._new_setpoints(),
            counts,
            step,
            cost,
            self._shown_rows(gathered, view) if self._shown else None,
            self._kernel.squares,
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

    def briefed(self, checksum: int, setpoints: Array | None) -> None:
        """A setpoint from the wire that the controller has yet to hear of outranks the controller's."""
        own = self._memory.setpoints
        self._checksum = checksum
        if setpoints is None:
            self._agreed = None
            return
        merged = (
            setpoints
            if own is None
            else np.where(own != (0.0 if self._agreed is None else self._agreed), own, setpoints)
        )
        if own is None or not np.array_equal(merged, own):
            self._memory.setpoints = merged
        self._agreed = self._memory.setpoints if np.array_equal(merged, setpoints) else setpoints

    def _new_setpoints(self) -> Array | None:
        own = self._memory.setpoints
        self._quiet_ticks = self._quiet_ticks + 1
        if own is None or own is self._agreed or self._quiet_ticks < SETPOINT_TICKS:
            return None
        self._quiet_ticks = 0
        return np.where(own != (0.0 if self._agreed is None else self._agreed), own, np.nan)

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
