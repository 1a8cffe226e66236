"""When to probe, and how hard."""

import numpy as np

from mflqr.learning import probing
from mflqr.loop.memory import Memory
from mflqr.loop.roster import View
from mflqr.setup import Setup
from mflqr.theory.model import DEVIATION, MEAN, Array, energy

MOST_DOUBLINGS = 6
MOST_AHEAD = 4000  # agents times ticks, for which probes are drawn at once
HOLD, HELD_SHARE = 20, 0.6  # on a plant that failed the audit, that share of the variance is held for so many ticks


class Prober:
    def __init__(self, setup: Setup, memory: Memory) -> None:
        self._setup, self._memory = setup, memory
        self._rng = np.random.default_rng([setup.learning.seed, 0, memory.entries])
        self._phase = self._doublings = self._held_for = 0
        self._ahead: list[Array] = []
        self._unprobed: list[Array] = []  # the cost and the squared inputs of the first window's ticks
        if memory.probe is None:
            memory.probe = setup.learning.probe

    def next(self, view: View, feedback: Array) -> Array | None:
        """The probe to add to this tick's feedback, if there is one."""
        learning, size = self._setup.learning, self._memory.probe
        phase = 0 if view.restarted else self._phase
        self._phase = (phase + 1) % learning.window
        if size is None:
            self._measure(view.x, feedback)
            return None
        if learning.method == "paper":  # only a window's first input is free
            return None if phase else probing.probes(self._rng, size, len(feedback), 1)[0]
        if not self._ahead:
            self._ahead = list(self._drawn(size * self._memory.fade, len(feedback))[::-1])
        return self._ahead.pop()

    def _drawn(self, size: Array, agents: int) -> Array:
        """The next few ticks' probes. White ones say little of the slow response that a slow load calls for."""
        ticks = min(HOLD, max(MOST_AHEAD // agents, 1))
        white = probing.probes(self._rng, size, agents, ticks)
        if self._memory.knowledge.lagged is None:
            return white
        if self._held_for <= 0:
            self._held, self._held_for = probing.probes(self._rng, size, agents, 1), HOLD
        self._held_for -= ticks
        return np.asarray(np.sqrt(1 - HELD_SHARE) * white + np.sqrt(HELD_SHARE) * self._held)

    def follow(self, uncertainty: float) -> None:
        """Fade as the uncertainty falls below what it was at the first certificate."""
        memory = self._memory
        memory.first_uncertainty = max(memory.first_uncertainty, uncertainty)
        memory.fade = probing.fading(uncertainty, memory.first_uncertainty)

    def strengthen(self) -> None:
        """An episode was too weak. A size that the user chose is never exceeded."""
        memory = self._memory
        if memory.fade < 1:
            memory.fade = min(1.0, 2 * memory.fade)
        elif self._setup.learning.probe is None and memory.probe is not None and self._doublings < MOST_DOUBLINGS:
            self._doublings += 1
            memory.probe = self._within_limits(2 * memory.probe)

    def _measure(self, x: Array, u: Array) -> None:
        known, v = self._setup.known, np.hstack([x, u])
        mean = v.mean(axis=0)
        cost = energy(v - mean, known.weights[DEVIATION]).mean() + energy(mean, known.weights[MEAN])
        self._unprobed.append(np.append((u * u).mean(axis=0), cost))
        if len(self._unprobed) >= min(self._setup.learning.window, 10):
            typical = np.median(self._unprobed, axis=0)
            self._memory.probe = self._within_limits(probing.default_size(known, typical[-1], np.sqrt(typical[:-1])))

    def _within_limits(self, size: Array) -> Array:
        limits = self._setup.safety.inputs
        if limits is None:
            return size
        return np.minimum(size, probing.RANGE_SHARE * np.median(limits.high - limits.low, axis=0))
