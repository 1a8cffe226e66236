"""When to probe, and how hard. A size that the user gives rules; otherwise the budget does."""

from typing import NamedTuple

import numpy as np

from mflqr.episode import reasons
from mflqr.episode.jobs import Evidence
from mflqr.learning import probing
from mflqr.learning.budget import IDLE, Budget, first_sizes
from mflqr.learning.grouping import probe_factors
from mflqr.learning.probe_effect import ProbeEffect
from mflqr.loop.memory import Memory
from mflqr.loop.view import View
from mflqr.setup import Setup
from mflqr.theory.model import DEVIATION, MEAN, Array

MOST_AHEAD = 4000  # agents times ticks, for which probes are drawn at once
HOLD, HELD_SHARE = 20, 0.6  # under a model with memory, that share of the variance is held for so many ticks
FIRST_TICKS = 10  # without probes, which show the cost and the inputs to start from
QUICK, SLOW = 20, 50  # ticks between measurements of the effect: while the size is growing, and after
PATIENCE = 8  # episodes on the full budget, after which probes must be paid for by what was saved
WORTHWHILE = 0.05  # a saving that the full budget is spent on
RATE_SHARE = 0.25  # of an input's rate limit, that a chosen probe may take


class Probe(NamedTuple):
    whole: Array  # (N, m)
    own: Array  # the part that is drawn for each agent alone


class Prober:
    def __init__(self, setup: Setup, memory: Memory) -> None:
        self._setup, self._memory, self._budget = setup, memory, Budget()
        self._rng = np.random.default_rng([setup.learning.seed, 0, memory.entries])
        self.given = setup.learning.probe is not None
        self._phase = self._held_for = self._drawn_for = self._unprobed = self.unmeasured = 0
        self._ahead: list[Array] = []
        self._inputs: list[Array] = []  # squared, on the first ticks
        self._colour = memory.knowledge.has_memory
        self._ceiling = _ceiling(setup)
        self._factors_for: tuple[object, object] = None, None

    @property
    def allowance(self) -> float:
        """The share that probes may now add to the cost."""
        learning, memory = self._setup.learning, self._memory
        share = learning.budget * memory.fade
        if self.out_of_patience:
            saved = 0.0 if memory.measured is None else 1 / memory.measured.value - 1
            share = min(share, saved / 4)
        return min(max(share, IDLE), learning.budget)

    @property
    def out_of_patience(self) -> bool:
        """A user who sets the number of episodes has decided how long to pay."""
        learning = self._setup.learning
        return learning.episodes is None and self._memory.learning_ticks >= PATIENCE * learning.episode_ticks

    @property
    def at_ceiling(self) -> bool:
        sizes = self._memory.probe_sizes
        return sizes is not None and bool((np.hypot(*sizes) >= 0.99 * self._ceiling).any())

    @property
    def wants_measuring(self) -> bool:
        return self.unmeasured >= (QUICK if self._budget.growing and not (self.given or self._colour) else SLOW)

    def next(self, view: View, feedback: Array) -> Probe | None:
        """The probe to add to this tick's feedback, if there is one."""
        learning = self._setup.learning
        phase = 0 if view.restarted else self._phase
        self._phase = (phase + 1) % learning.window
        if (sizes := self._sizes(feedback)) is None:
            return None
        self.unmeasured += 1
        if learning.method == "paper" and phase:  # only a window's first input is free
            return Probe(*np.zeros((2, *feedback.shape)))
        labels, agents = self._memory.classes.labels, len(feedback)
        parts = self._drawn(agents + (0 if labels is None else self._memory.classes.count), len(sizes.T))
        own, common = parts[1 : 1 + agents] * sizes[DEVIATION], parts[:1] * sizes[MEAN]
        if labels is not None:  # the class means must move apart too, so each class shares half of the own variance
            own *= np.sqrt(0.5)
            common = common + parts[1 + agents :][labels] * sizes[DEVIATION] * np.sqrt(0.5)
            if not self.given:
                own, common = own * self._factors(), common * self._factors()
        if view.like is not None:  # a common probe on an odd agent would pass for the fleet's own response
            common = common * view.like[:, None]
        if view.let_go is not None:
            own[view.let_go] = 0.0
        if self.given or (limits := self._setup.safety.states) is None:
            return Probe(own + common, own)
        room = limits.room(view.x)
        return Probe((own + common) * room, own * room)

    def note_unprobed(self, level: float) -> bool:
        """Returns whether the probes are about to begin again."""
        self._unprobed += 1
        return self._budget.note_unprobed(level)

    def measured(self, effect: ProbeEffect | None, agents: int) -> float:
        """Size the probes on their effect. Returns what they add to a tick."""
        memory = self._memory
        if effect is None:
            return 0.0
        added = self._budget.charge(effect)
        if not self.given and memory.probe_sizes is not None:
            self._resize(self._budget.sizes(effect, memory.probe_sizes, self.allowance, memory.mean_share, agents))
        return added

    def start_again(self, factor: float) -> None:
        """The probes' price has changed, so they grow again from this share of their size."""
        self._budget.growing = True
        if self._memory.probe_sizes is not None:
            self._resize(factor * self._memory.probe_sizes)

    def follow(self, evidence: Evidence | None, passed: bool) -> bool:
        """After an episode, fade as there is less to learn. Returns whether the kind of probe has changed."""
        memory = self._memory
        if self.given and passed and evidence and evidence.uncertainty:
            memory.first_uncertainty = max(memory.first_uncertainty, evidence.uncertainty)
            memory.fade = probing.fading(evidence.uncertainty, memory.first_uncertainty)
        elif not self.given and evidence and evidence.prospect < WORTHWHILE:
            memory.fade = max(memory.fade / 4, IDLE)
        else:
            memory.fade = min(1.0, 2 * memory.fade)
        if evidence and evidence.doubts is not None:
            memory.mean_share = probing.mean_share(evidence.doubts, memory.mean_share)
        was_coloured, self._colour = self._colour, memory.knowledge.has_memory
        if self._colour and not was_coloured:
            self.start_again(0.3)
        return self._colour != was_coloured

    def shortfall(self, evidence: Evidence | None) -> str | None:
        """After an episode that gave no gain: why the budget will not be enough, if that is now clear."""
        if self.given or (evidence is not None and evidence.prospect < WORTHWHILE):
            return None
        if self._memory.probe_sizes is None:
            return reasons.no_budget(self._setup)
        if self.out_of_patience or self._setup.learning.spent(self._memory.episodes):
            return reasons.short_budget(self._setup, self.at_ceiling)
        return None

    def _sizes(self, feedback: Array) -> Array | None:
        memory, given = self._memory, self._setup.learning.probe
        if given is not None:
            return np.array([given * memory.fade * np.sqrt(0.5)] * 2)
        if memory.probe_sizes is None:
            self._inputs = [*self._inputs[1 - FIRST_TICKS :], (feedback**2).mean(axis=0)]
        if self._unprobed < FIRST_TICKS or self._budget.paused:
            return None
        if memory.probe_sizes is None and self._budget.quiet * self.allowance > 0:
            input_rms = np.sqrt(np.median(self._inputs, axis=0))
            self._resize(first_sizes(self._setup.known, self._budget.quiet, input_rms, self.allowance))
        return memory.probe_sizes

    def _factors(self) -> Array:
        """On each agent's probe, by its class."""
        classes, responses = self._memory.classes, self._memory.knowledge.responses
        if self._factors_for[0] is not classes or self._factors_for[1] is not responses:
            self._factors_for = classes, responses
            self._by_agent: Array = probe_factors(responses, classes, self._setup.known.m)[classes.labels]
        return self._by_agent

    def _resize(self, sizes: Array) -> None:
        self._memory.probe_sizes = sizes * np.minimum(1.0, self._ceiling / (np.hypot(*sizes) + 1e-300))

    def _drawn(self, agents: int, inputs: int) -> Array:
        """One tick's parts. White probes say little of the slow response that a slow load calls for."""
        if self._drawn_for != agents:
            self._drawn_for, self._ahead, self._held_for = agents, [], 0
        if not self._ahead:
            ticks = min(HOLD, max(MOST_AHEAD // agents, 1))
            parts = probing.parts(self._rng, agents, inputs, ticks)
            if self._colour and self._setup.learning.method != "paper":
                if self._held_for <= 0:
                    self._held, self._held_for = probing.parts(self._rng, agents, inputs, 1), HOLD
                self._held_for -= ticks
                parts = np.sqrt(1 - HELD_SHARE) * parts + np.sqrt(HELD_SHARE) * self._held
            self._ahead = list(parts[::-1])
        return self._ahead.pop()


def _ceiling(setup: Setup) -> Array:
    """A probe that the limits cut off shows nothing more, and takes the feedback's room."""
    ceiling, limits, rate = np.full(setup.known.m, np.inf), setup.safety.inputs, setup.safety.rate
    if limits is not None:
        ceiling = probing.RANGE_SHARE * np.median(limits.high - limits.low, axis=0)
    return ceiling if rate is None else np.minimum(ceiling, RATE_SHARE * np.median(np.atleast_2d(rate), axis=0))
