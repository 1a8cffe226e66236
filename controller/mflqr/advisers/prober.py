"""When to probe, and how hard. A size that the user gives rules; otherwise the budget does."""

import numpy as np

from mflqr.episode import reasons
from mflqr.episode.jobs import Evidence
from mflqr.kernel.probes import ProbePlan
from mflqr.learning import probing
from mflqr.learning.budget import IDLE, Budget, first_sizes
from mflqr.learning.grouping import probe_factors
from mflqr.learning.probe_effect import ProbeEffect
from mflqr.loop.memory import Memory
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array

FIRST_TICKS = 10  # without probes, which show the cost and the inputs to start from
QUICK, SLOW = 20, 50  # ticks between measurements of the effect: while the size is growing, and after
PATIENCE = 8  # episodes on the full budget, after which probes must be paid for by what was saved
WORTHWHILE = 0.05  # a saving that the full budget is spent on
RATE_SHARE = 0.25  # of an input's rate limit, that a chosen probe may take


class Prober:
    def __init__(self, setup: Setup, memory: Memory) -> None:
        self._setup = setup
        self._memory = memory
        self._budget = Budget()
        self.given = setup.learning.probe is not None
        self._phase = self._unprobed = self.unmeasured = 0
        self._inputs: list[Array] = []  # squared, on the first ticks
        self._colour = memory.knowledge.has_memory
        self._ceiling = _ceiling(setup)
        if setup.learning.probe is not None:
            self._given_sizes: Array = np.array([setup.learning.probe * np.sqrt(0.5)] * 2)
        self._factors_for: tuple[object, object] = None, None

    @property
    def allowance(self) -> float:
        """The share that probes may now add to the cost."""
        learning = self._setup.learning
        memory = self._memory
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

    def next(self, restarted: bool) -> ProbePlan | None:
        """For this tick, if it is to be probed."""
        learning = self._setup.learning
        phase = 0 if restarted else self._phase
        self._phase = (phase + 1) % learning.window
        if (sizes := self._sizes()) is None:
            return None
        self.unmeasured += 1
        if learning.method == "paper":  # only a window's first input is free
            return ProbePlan(sizes * (phase == 0), self._factors())
        return ProbePlan(sizes, self._factors(), self._colour)

    def note_inputs(self, squares: Array) -> None:
        """The mean squares of a tick's inputs, which the first probes are sized by."""
        self._inputs = [*self._inputs[1 - FIRST_TICKS :], squares]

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
        was_coloured = self._colour
        self._colour = memory.knowledge.has_memory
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

    def _sizes(self) -> Array | None:
        memory = self._memory
        given = self._setup.learning.probe
        if given is not None:
            return self._given_sizes * memory.fade
        if self._unprobed < FIRST_TICKS or self._budget.paused:
            return None
        if memory.probe_sizes is None and self._budget.quiet * self.allowance > 0:
            input_rms = np.sqrt(np.median(self._inputs, axis=0))
            self._resize(first_sizes(self._setup.known, self._budget.quiet, input_rms, self.allowance))
        return memory.probe_sizes

    def _factors(self) -> Array | None:
        """On each class's probes."""
        classes = self._memory.classes
        responses = self._memory.knowledge.responses
        if self.given or classes.labels is None:
            return None
        if self._factors_for[0] is not classes or self._factors_for[1] is not responses:
            self._factors_for = classes, responses
            self._by_class: Array = probe_factors(responses, classes, self._setup.known.m)
        return self._by_class

    def _resize(self, sizes: Array) -> None:
        self._memory.probe_sizes = sizes * np.minimum(1.0, self._ceiling / (np.hypot(*sizes) + 1e-300))


def _ceiling(setup: Setup) -> Array:
    """A probe that the limits cut off shows nothing more, and takes the feedback's room."""
    ceiling = np.full(setup.known.m, np.inf)
    limits = setup.safety.inputs
    rate = setup.safety.rate
    if limits is not None:
        ceiling = probing.RANGE_SHARE * np.median(limits.high - limits.low, axis=0)
    return ceiling if rate is None else np.minimum(ceiling, RATE_SHARE * np.median(np.atleast_2d(rate), axis=0))
