"""The backstop. It is on in every mode that drives, and needs no model, certificate, reported input or learner.

| When | Then, on that tick |
|---|---|
| the smoothed cost under a learned gain has passed the `ceiling` | the start takes over |
| the fleet's RMS error passes a third of the `envelope`'s width, and the start's worst | the next fallback takes over |
| most devices are outside their envelope | the user's own next gain takes over |

Where a few agents alone are the cause, and the rest are calm, only those are set aside. `health` lets go of a device
that does not come back into its envelope.
"""

import numpy as np

from mflqr.kernel.ceiling import EXCESS, Ceiling
from mflqr.kernel.envelope import Envelope
from mflqr.kernel.findings import CeilingPassed, Costly, EnvelopeLeft, EnvelopeNeared, Growing, KernelFinding
from mflqr.kernel.health import Health
from mflqr.kernel.meter import Measured, Reading, levels_of
from mflqr.kernel.policy import Law, Policy
from mflqr.kernel.state import BackstopState
from mflqr.theory.model import Array

GROWN = 10.0  # times the state's ordinary size. A wandering load seldom explains so much. It is only told
CALM_TICKS = 100  # below that, after which the state has settled again
ALARM = 1 / 3  # of the envelope's width, which leaves a fallback room to act
STANDS_OUT = 10.0  # times the other agents' median cost, at which a few agents are the one cause


class Backstop:
    def __init__(self, state: BackstopState, envelope: Envelope, health: Health, findings: list[KernelFinding]) -> None:
        self._state = state
        self._envelope = envelope
        self._health = health
        self._ceiling = Ceiling(state.ceiling)
        self._findings = findings
        self._reading: Reading | None = levels_of(state)  # the latest
        self._is_told_as_grown = False
        self._nearness = 0.0
        self.growth = 0.0  # the largest mean square of any state, over the square of its typical error

    @property
    def level(self) -> float:
        """The fleet's smoothed cost, on the last tick."""
        return 0.0 if self._reading is None else self._reading.highest.fleet

    def observe(self, squares: Array) -> None:
        """Takes the fleet's mean square of each state's error, before the tick is answered."""
        state, envelope = self._state, self._envelope
        self.growth = max((squares / envelope.scale**2).tolist())
        has_grown = self.growth > GROWN**2 and max((squares / envelope.ordinary**2).tolist()) > GROWN**2
        state.growing_for = CALM_TICKS if has_grown else max(state.growing_for - 1, 0)
        self._nearness = max((squares / envelope.width**2).tolist()) ** 0.5 if has_grown else 0.0
        state.has_neared &= self._nearness > ALARM**2
        if (have_left := self._health.are_most_outside) and not state.have_left:
            self._findings.append(EnvelopeLeft())
        state.have_left = have_left
        if bool(state.growing_for) != self._is_told_as_grown:
            self._is_told_as_grown = not self._is_told_as_grown
            self._findings.append(Growing(self._is_told_as_grown))

    def law_for(self, policy: Policy) -> Law:
        """What drives on this tick."""
        state = self._state
        self._follow_the_excursion(policy.law.gain == policy.start)
        is_usual = policy.at_the_ceiling is not None and self._nearness <= min(state.nearest, 1.0)
        if self._nearness > ALARM and not (state.has_neared or is_usual):
            calm = float(np.sum((GROWN * self._envelope.ordinary / self._envelope.acceptable) ** 2))
            if self._blames_some_agents(0.0, calm):
                return policy.law
            state.has_neared = True
            if policy.fallbacks:
                self._findings.append(EnvelopeNeared())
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
        self._reading = tick.reading if tick.has_the_law else None
        if tick.has_the_law:
            self._ceiling.observe(tick, is_under_the_start)

    def forgive(self) -> None:
        """An operator has cleared a stop. The envelope stays as it is."""
        self._state.has_neared = self._state.have_left = False
        self._reading = None

    def _follow_the_excursion(self, is_under_the_start: bool) -> None:
        """A start that runs away sets no standard for a learned gain, and nor does one that clears up after it."""
        state = self._state
        if not self._nearness:
            state.nearest, state.nearing = max(state.nearest, state.nearing or 0.0), 0.0
        elif state.nearing is not None:
            state.nearing = max(state.nearing, self._nearness) if is_under_the_start else None

    def _blames_some_agents(self, threshold: float, calm: float) -> bool:
        """Flag agents whose cost exceeds `threshold` and ten times the median, if that median is below `calm`."""
        if (reading := self._reading) is None:
            return False
        counted = np.ones(len(reading.levels), dtype=bool) if reading.counted is None else reading.counted
        median = float(np.quantile(reading.levels[counted], 0.5, method="lower"))
        costly = counted & (reading.levels > max(threshold, STANDS_OUT * median))
        if not costly.any() or median > calm:
            return False
        self._findings.append(Costly(tuple(sorted(reading.numbers[costly].tolist()))))
        return True
