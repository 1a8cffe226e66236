"""Draw each tick's probes, at the sizes that the policy gives."""

from typing import NamedTuple

import numpy as np

from mflqr.kernel.policy import ProbePlan
from mflqr.kernel.view import View
from mflqr.learning import probing
from mflqr.settings.setup import Setup
from mflqr.theory.classes import Classes
from mflqr.theory.model import DEVIATION, MEAN, Array

MOST_AHEAD = 4000  # agents times ticks, for which numbers are drawn at once
# White probes say little of the slow response that a slow load calls for. So under a model with memory, this share of
# their variance is held for so many ticks.
HOLD = 20
HELD_SHARE = 0.6


class Probe(NamedTuple):
    whole: Array  # (N, m)
    own: Array  # the part that is drawn for each agent alone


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
        agents = len(view.x)
        labels = classes.labels
        sizes = plan.sizes
        if self._setup.learning.method == "paper" and not sizes.any():
            return Probe(*np.zeros((2, agents, self._setup.known.m)))
        numbers = self.numbers(agents + (0 if labels is None else classes.count), plan.is_coloured)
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
        if view.like is not None:  # a common probe on an odd agent would pass for the fleet's own response
            common = common * view.like[:, None]
        if view.let_go is not None:
            own[view.let_go] = 0.0
        if self._setup.learning.probe is not None or (limits := self._setup.safety.states) is None:
            return Probe(own + common, own)
        room = limits.room(view.x)
        return Probe((own + common) * room, own * room)

    def numbers(self, rows: int, is_coloured: bool) -> Array:
        """One tick's numbers of unit variance: a row for the whole fleet, and then so many more."""
        if self._drawn_for != rows:
            self._drawn_for = rows
            self._ahead = []
            self._held_for = 0
        if not self._ahead:
            ticks = min(HOLD, max(MOST_AHEAD // rows, 1))
            inputs = self._setup.known.m
            parts = probing.parts(self._rng, rows, inputs, ticks)
            if is_coloured:
                if self._held_for <= 0:
                    self._held = probing.parts(self._rng, rows, inputs, 1)
                    self._held_for = HOLD
                self._held_for -= ticks
                parts = np.sqrt(1 - HELD_SHARE) * parts + np.sqrt(HELD_SHARE) * self._held
            self._ahead = list(parts[::-1])
        return self._ahead.pop()
