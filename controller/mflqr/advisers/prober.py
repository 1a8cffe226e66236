"""When to probe, and how hard. A size that the user gives rules; otherwise the budget does."""

import operator
from collections import deque

import numpy as np

from mflqr.advisers.memory import Probing, Study
from mflqr.advisers.seen import Paid
from mflqr.episode import reasons
from mflqr.episode.jobs import Evidence
from mflqr.kernel.policy import ProbePlan
from mflqr.learning.budget import IDLE, Budget, first_sizes
from mflqr.learning.grouping import probe_factors
from mflqr.learning.probe_effect import ProbeEffect
from mflqr.learning.probing import RANGE_SHARE, fading, mean_share
from mflqr.learning.transition import Transition
from mflqr.settings.setup import Setup
from mflqr.supervision.state import State
from mflqr.theory.classes import Classes
from mflqr.theory.model import DEVIATION, MEAN, Array

FIRST_TICKS = 10  # without probes, which show the cost and the inputs to start from
QUICK, SLOW = 20, 50  # ticks between measurements of the effect: while the size is growing, and after
PATIENCE = 8  # episodes on the full budget, after which probes must be paid for by what was saved
WORTHWHILE = 0.05  # a saving that the full budget is spent on
COLOURED_START = 0.3  # of their size, from which probes grow again once they are held: a slow one costs more
RATE_SHARE = 0.25  # of an input's rate limit, that a chosen probe may take


class Prober:
    def __init__(self, setup: Setup, study: Study, probing: Probing) -> None:
        self._setup = setup
        self._study = study
        self._probing = probing
        self._budget = Budget()
        self.given = setup.learning.probe is not None
        self._unprobed = self._unmeasured = 0
        self._inputs: deque[Array] = deque(maxlen=FIRST_TICKS)  # their mean squares, which the first probes go by
        self._colour = study.knowledge.has_memory
        self._ceiling = _ceiling(setup)
        self._prices: Array | None = None  # of a unit of the probes' variance, under the accepted gain
        self._plan: ProbePlan | None = None
        self._planned_from: tuple[object, ...] = ()

    @property
    def wants_measuring(self) -> bool:
        return self._unmeasured >= self._interval

    @property
    def due(self) -> int:
        """In how many ticks the plan may change."""
        if not self.given and (waiting := max(FIRST_TICKS - self._unprobed, self._budget.pause)) > 0:
            return waiting
        return self._interval - self._unmeasured

    def plan(self, state: State) -> ProbePlan | None:
        """It is a new object only if it has changed. A trial keeps the probes that its record was taken under."""
        study = self._study
        if self._setup.learning.spent(study.episodes):
            return None
        if not self.given and self._sizes(state) is None:
            return None
        sources = (self._probing.sizes, self._probing.fade, self._colour, state.classes, study.knowledge.responses)
        is_same = all(map(operator.is_, sources, self._planned_from))
        if self._plan is None or not (is_same or (self.given and state.pending)):
            self._planned_from = sources
            self._plan = self._new_plan(state.classes)
        return self._plan

    def see(self, paid: Paid) -> bool:
        """Returns whether the probes are about to begin again, after a pause."""
        if paid.probes is not None:
            return False
        self._unprobed += 1
        if paid.input_squares is not None:
            self._inputs.append(paid.input_squares)
        return self._budget.note_unprobed(paid.level)

    def see_the_step(self, transition: Transition) -> None:
        self._unmeasured += transition.probe is not None

    def follow(self, before: State, state: State) -> bool:
        """Returns whether the loop has changed, so that the probes' price must be measured again."""
        if state.alarms != before.alarms:
            self._probing.fade = 1.0
            self._probing.first_uncertainty = 0.0
        tried = before.on_trial
        has_changed = state.accepted != before.accepted or (tried is not None and state.on_trial is None)
        if not has_changed or (tried is not None and tried.plan.refines and state.accepted == tried.number):
            return False
        ratio = state.measured.value / before.measured.value if state.measured and before.measured else 1.0
        self._start_again(np.sqrt(min(ratio, 1.0)) / 2)
        return True

    def take_unmeasured(self) -> int:
        """The probed ticks since their effect was last measured."""
        ticks, self._unmeasured = self._unmeasured, 0
        return ticks

    def measured(self, effect: ProbeEffect | None, agents: int, state: State) -> float:
        """Size the probes on their effect. Returns what they add to a tick."""
        probing = self._probing
        if effect is None:
            return 0.0
        added = self._budget.charge(effect)
        self._prices = np.where(effect.seen, effect.prices, effect.least_prices)
        if not self.given and probing.sizes is not None:
            self._resize(self._budget.sizes(effect, probing.sizes, self._allowance(state), probing.mean_share, agents))
        return added

    def added(self, plans: list[ProbePlan | None], agents: int) -> Array:
        """What these probes added to their ticks. Those of a given size go on in a trial, and so count as nothing."""
        if self.given or self._prices is None:
            return np.zeros(len(plans))
        prices = self._prices.copy()
        prices[DEVIATION] += (prices[MEAN] - prices[DEVIATION]) / agents  # own probes move the mean a little
        share = 1 / self._setup.learning.window if self._setup.learning.method == "paper" else 1.0
        sizes = np.array([0 * prices if plan is None else plan.sizes for plan in plans])
        return np.asarray(share * (prices * sizes**2).sum(axis=(1, 2)))

    def review(self, evidence: Evidence | None, has_passed: bool) -> bool:
        """After an episode, fade as there is less to learn. Returns whether the kind of probe has changed."""
        probing = self._probing
        if self.given and has_passed and evidence and evidence.uncertainty:
            probing.first_uncertainty = max(probing.first_uncertainty, evidence.uncertainty)
            probing.fade = fading(evidence.uncertainty, probing.first_uncertainty)
        elif not self.given and evidence and evidence.prospect < WORTHWHILE:
            probing.fade = max(probing.fade / 4, IDLE)
        else:
            probing.fade = min(1.0, 2 * probing.fade)
        if evidence and evidence.doubts is not None:
            probing.mean_share = mean_share(evidence.doubts, probing.mean_share)
        was_coloured = self._colour
        self._colour = self._study.knowledge.has_memory
        if self._colour and not was_coloured and probing.sizes is not None:
            self._budget.growing = True
            self._resize(COLOURED_START * probing.sizes)
        return self._colour != was_coloured

    def shortfall(self, evidence: Evidence | None, state: State) -> str | None:
        """After an episode: why the budget will not be enough for a better gain, if that is now clear."""
        figures = state.in_use.figures
        has_saved = figures and (figures.get("saving_on_start") or 1.0) >= WORTHWHILE
        if self.given or state.pending or state.failures or has_saved or (evidence and evidence.prospect < WORTHWHILE):
            return None
        if (sizes := self._probing.sizes) is None:
            return reasons.no_budget(self._setup)
        if self._is_out_of_patience or self._setup.learning.spent(self._study.episodes):
            return reasons.short_budget(self._setup, bool((np.hypot(*sizes) >= 0.99 * self._ceiling).any()))
        return None

    @property
    def _interval(self) -> int:
        return QUICK if self._budget.growing and not (self.given or self._colour) else SLOW

    @property
    def _is_out_of_patience(self) -> bool:
        """A user who sets the number of episodes has decided how long to pay."""
        learning = self._setup.learning
        return learning.episodes is None and self._study.ticks >= PATIENCE * learning.episode_ticks

    def _allowance(self, state: State) -> float:
        """The share that probes may now add to the cost."""
        budget = self._setup.learning.budget
        share = budget * self._probing.fade
        if self._is_out_of_patience:
            saved = 0.0 if state.measured is None else 1 / state.measured.value - 1
            share = min(share, saved / 4)
        return min(max(share, IDLE), budget)

    def _sizes(self, state: State) -> Array | None:
        if self._unprobed < FIRST_TICKS or self._budget.pause:
            return None
        if self._probing.sizes is None and self._inputs and self._budget.quiet * self._allowance(state) > 0:
            input_rms = np.sqrt(np.median(self._inputs, axis=0))
            self._resize(first_sizes(self._setup.known, self._budget.quiet, input_rms, self._allowance(state)))
        return self._probing.sizes

    def _new_plan(self, classes: Classes) -> ProbePlan:
        learning = self._setup.learning
        is_coloured = self._colour and learning.method != "paper"
        if learning.probe is not None:
            return ProbePlan(np.array([learning.probe * np.sqrt(0.5)] * 2) * self._probing.fade, None, is_coloured)
        assert self._probing.sizes is not None
        responses = self._study.knowledge.responses
        factors = None if classes.labels is None else probe_factors(responses, classes, self._setup.known.m)
        return ProbePlan(self._probing.sizes, factors, is_coloured)

    def _start_again(self, factor: float) -> None:
        """The probes' price has changed, so they grow again from this share of their size."""
        self._budget.growing = True
        self._prices = None
        if self._probing.sizes is not None:
            self._resize(factor * self._probing.sizes)

    def _resize(self, sizes: Array) -> None:
        self._probing.sizes = sizes * np.minimum(1.0, self._ceiling / (np.hypot(*sizes) + 1e-300))


def _ceiling(setup: Setup) -> Array:
    """A probe that the limits cut off shows nothing more, and takes the feedback's room."""
    ceiling = np.full(setup.known.m, np.inf)
    limits = setup.safety.inputs
    rate = setup.safety.rate
    if limits is not None:
        ceiling = RANGE_SHARE * np.median(limits.high - limits.low, axis=0)
    return ceiling if rate is None else np.minimum(ceiling, RATE_SHARE * np.median(np.atleast_2d(rate), axis=0))
