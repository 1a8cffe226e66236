"""Draw each tick's probes, at the sizes that the policy gives."""

from functools import cache
from typing import NamedTuple

import numpy as np

from mflqr.kernel.outliers import either
from mflqr.kernel.policy import QUICK_PROBE, ProbePlan
from mflqr.kernel.view import View
from mflqr.settings.setup import Setup
from mflqr.theory.classes import Classes
from mflqr.theory.model import DEVIATION, MEAN, Array

MOST_AHEAD, MOST_TICKS_AHEAD = 4000, 20  # agents times ticks, and ticks, for which numbers are drawn at once
HALF_WIDTH = np.sqrt(3)  # of a uniform number with unit variance
HELD_SHARE = 0.6  # of a slow probe's variance. The rest stays white, so that a fast mode still shows
# A quick probe has this share of its own moving average taken off. Its slow part, which a cautious gain lets through
# and which says little of a fast law, is then a fifth as large.
WASHED_OUT, WASHOUT_TICKS = 0.8, 8


class Probe(NamedTuple):
    whole: Array  # (N, m)
    own: Array  # the part that is drawn for each agent alone


def unit_numbers(rng: np.random.Generator, agents: int, inputs: int, ticks: int) -> Array:
    """Bounded numbers of unit variance, as (ticks, 1 + agents, inputs): a common part, and then each agent's own."""
    return rng.uniform(-HALF_WIDTH, HALF_WIDTH, (ticks, agents + 1, inputs))


@cache
def halves(agents: int) -> Array:
    """1 or −1 for each agent, as a column. The Thue–Morse sequence also halves a class of every second agent."""
    return np.where(np.bitwise_count(np.arange(agents)) % 2, -1.0, 1.0)[:, None]


class ProbeSource:
    def __init__(self, setup: Setup, seed: list[int]) -> None:
        self._setup = setup
        self._rng = np.random.default_rng(seed)
        self._held_for = self._drawn_for = 0
        self._ahead: list[Array] = []
        self._phase = 0

    def due(self, plan: ProbePlan | None, restarted: bool) -> ProbePlan | None:
        """The plan for this tick. Under the paper's method, only the first input of a window is probed."""
        learning = self._setup.learning
        if plan is None or learning.method != "paper":
            return plan
        phase = 0 if restarted else self._phase
        self._phase = (phase + 1) % learning.window
        return plan._replace(sizes=plan.sizes * (phase == 0))

    def probe(self, plan: ProbePlan, view: View, classes: Classes) -> Probe:
        """An agent that is outside its envelope gets none, so that the start alone brings it back."""
        agents = len(view.x)
        labels = classes.labels
        sizes = plan.sizes
        if self._setup.learning.method == "paper" and not sizes.any():
            return Probe(*np.zeros((2, agents, self._setup.known.m)))
        numbers = self.numbers(agents + (0 if labels is None else classes.count), plan.hold)
        of_fleet = numbers[:1]
        of_classes = numbers[1 + agents :]
        if plan.common is not None:
            of_fleet = plan.common[:1]
            of_classes = plan.common[1:]
        own = numbers[1 : 1 + agents] * sizes[DEVIATION]
        common = of_fleet * sizes[MEAN]
        if labels is not None:  # the class means must move apart too, so each class shares half of the own variance
            own *= np.sqrt(0.5)
            common = common + of_classes[labels] * sizes[DEVIATION] * np.sqrt(0.5)
            if plan.factors is not None:
                own = own * plan.factors[labels]
                common = common * plan.factors[labels]
        if self._setup.learns_deviations:  # see `loop.tick.contrast`
            common = common * halves(agents)
        if view.like is not None:  # a common probe on an odd agent would pass for the fleet's own response
            common = common * view.like[:, None]
        if (unprobed := either(view.let_go, view.outside)) is not None:
            own[unprobed] = 0.0
        if self._setup.learning.probe is not None or (limits := self._setup.safety.states) is None:
            return Probe(own + common, own)
        room = limits.room(view.x)
        return Probe((own + common) * room, own * room)

    def numbers(self, rows: int, hold: int) -> Array:
        """One tick's numbers of unit variance: a row for the whole fleet, and then so many more."""
        inputs = self._setup.known.m
        if self._drawn_for != rows:
            self._drawn_for = rows
            self._ahead = []
            self._held_for = 0
            self._average = np.zeros((1 + rows, inputs))
        if not self._ahead:
            ticks = min(MOST_TICKS_AHEAD, max(MOST_AHEAD // rows, 1))
            self._ahead = list(unit_numbers(self._rng, rows, inputs, ticks)[::-1])
        white = self._ahead.pop()
        if hold == 1:
            return white
        if hold == QUICK_PROBE:
            self._average += (white - self._average) / WASHOUT_TICKS
            return np.asarray(white - WASHED_OUT * self._average)
        if self._held_for <= 0:
            self._held = HELD_SHARE**0.5 * unit_numbers(self._rng, rows, inputs, 1)[0]
            self._held_for = hold
        self._held_for -= 1
        return np.asarray((1 - HELD_SHARE) ** 0.5 * white + self._held)
