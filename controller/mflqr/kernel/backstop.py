"""The backstop. It is on in every mode that drives, and needs no model, certificate, reported input or learner.

| When | Then, on that tick |
|---|---|
| the smoothed cost under a learned gain has passed the `ceiling` | the start takes over |
| the state's `growth` passes a hundredfold, and again at three hundredfold | the next fallback takes over |
| it nears a thousandfold | the controller lets go |

Where a few agents alone are the cause, and the rest are calm, only those are set aside or let go.
"""

import numpy as np

from mflqr.kernel.ceiling import EXCESS, Ceiling
from mflqr.kernel.findings import CeilingPassed, Costly, Growing, KernelFinding, LevelPassed
from mflqr.kernel.growth import Growth
from mflqr.kernel.memory import KernelMemory
from mflqr.kernel.meter import Measured, Reading
from mflqr.kernel.policy import Law, Policy
from mflqr.theory.model import Array, Known, Mask, diagonal

# Factors on the state's usual size.
PLAIN = 10.0  # a wandering load seldom explains so much. It is only told
LEVELS = (100.0, 300.0)  # the start may well be thirty times as restless as a learned gain, and is not left for that
# A thousandfold is promised. Two measures of the usual size were up to 1.43 times apart in benchmarks.backstop.
LET_GO = 700.0

STANDS_OUT = 10.0  # times the other agents' median cost, at which a few agents are the one cause


class Backstop:
    def __init__(self, known: Known, memory: KernelMemory, findings: list[KernelFinding]) -> None:
        self.growth = Growth(diagonal(known.weights).max(axis=0)[: known.n])
        self._ceiling = Ceiling(memory)
        self._findings = findings
        self._levels_passed = 0
        self._is_growing = False
        self._reading: Reading | None = None  # the latest

    def observe(self, squares: Array, is_forced: bool = False) -> None:
        """Takes the fleet's mean square of each state's error, before the tick is answered."""
        growth = self.growth
        growth.observe(squares, is_forced)
        if growth.is_renewed:
            self._levels_passed = 0
        is_growing = not growth.is_renewed and (self._is_growing or growth.size > PLAIN**2)
        if is_growing != self._is_growing:
            self._is_growing = is_growing
            self._findings.append(Growing(is_growing))

    def runaways(self, squares: Array) -> Mask:
        """Of these agents, or gateways, those to let go. Unless most are calm, it is all of them or none."""
        sizes = self.growth.sizes(squares)
        if np.partition(sizes, (len(sizes) - 1) // 2)[(len(sizes) - 1) // 2] <= PLAIN**2:
            return sizes > LET_GO**2
        return np.full(len(sizes), self.growth.sizes(squares.mean(axis=0)) > LET_GO**2)

    def law_for(self, policy: Policy) -> Law:
        """What drives on this tick."""
        if self._levels_passed < len(LEVELS) and self.growth.size > (level := LEVELS[self._levels_passed]) ** 2:
            if self._blames_some_agents(0.0, calm=PLAIN**2 * self.growth.usual_cost):
                return policy.law
            self._levels_passed += 1
            if policy.fallbacks:
                self._findings.append(LevelPassed(level))
                return policy.fallbacks[0]

        if policy.at_the_ceiling is None or self._reading is None or (ceiling := self._ceiling.levels) is None:
            return policy.law
        highest = self._reading.highest
        if highest.agent > ceiling.agent and self._blames_some_agents(ceiling.agent, calm=ceiling.fleet / EXCESS):
            return policy.law
        if highest.fleet > ceiling.fleet:
            self._findings.append(CeilingPassed())
            return policy.at_the_ceiling
        return policy.law

    def answered(self, tick: Measured, is_under_the_start: bool) -> None:
        """Takes what a tick has cost, with the inputs that were sent."""
        self._reading = tick.reading
        self._ceiling.observe(tick, is_under_the_start)

    def forgive(self) -> None:
        """An operator has cleared a stop, and so accepts the state as it now is."""
        self.growth.expect_a_jump()
        self._levels_passed = 0
        self._reading = None

    def _blames_some_agents(self, past: float, calm: float) -> bool:
        """Their cost must be `past` this, and far above the median agent's, which must be below `calm`."""
        if (reading := self._reading) is None:
            return False
        counted = np.ones(len(reading.levels), dtype=bool) if reading.counted is None else reading.counted
        median = float(np.quantile(reading.levels[counted], 0.5, method="lower"))
        costly = counted & (reading.levels > max(past, STANDS_OUT * median))
        if not costly.any() or median > calm:
            return False
        self._findings.append(Costly(tuple(sorted(reading.numbers[costly].tolist()))))
        return True
