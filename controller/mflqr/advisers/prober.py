"""When to probe, and how hard. A size that the user gives rules; otherwise the budget does."""

import operator
from collections import deque

import numpy as np

from mflqr.advisers.memory import Probing, Study
from mflqr.advisers.seen import Paid
from mflqr.advisers.warnings import Warnings
from mflqr.episode import reasons
from mflqr.episode.jobs import Evidence
from mflqr.kernel.policy import QUICK_PROBE, ProbePlan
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
PATIENCE = 8  # episodes of the usual length on the full budget, after which probes must be paid for by what was saved
NOTHING_LEFT = 0.03  # of the cost: what a trial tolerates, and so could not confirm
LONGEST_HOLD, HOLD_FOR_A_LOAD = 32, 16  # ticks. White probes say little of the slow response that a slow load calls for
# A law is decided where the states' response costs about as much as the input that causes it. So probes are made
# slower while their price is under the first multiple of their own u'R u, and quicker while it is over the second.
TOO_QUICK, TOO_SLOW = 1.3, 4.0
AT_REST = 1e-20  # a cost that is rounding alone
RATE_SHARE = 0.25  # of an input's rate limit, that a chosen probe may take


class Prober:
    def __init__(self, setup: Setup, study: Study, probing: Probing, warnings: Warnings) -> None:
        self._setup = setup
        self._warnings = warnings
        self._study = study
        self._probing = probing
        self._budget = Budget()
        self.given = setup.learning.probe is not None
        self._unprobed = self._unmeasured = self._paced_at = 0
        self._inputs: deque[Array] = deque(maxlen=FIRST_TICKS)  # their mean squares, which the first probes go by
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
        sources = (
            self._probing.sizes,
            self._probing.fade,
            self._probing.hold,
            state.classes,
            study.knowledge.responses,
        )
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
            self._paced_at = 0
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
        if not self.given and (before := probing.sizes) is not None and (allowance := self._allowance(state)):
            is_mixed = state.classes.labels is not None or self._setup.limits is not None
            self._resize(self._budget.sizes(effect, before, allowance, probing.mean_share, agents, is_mixed))
            if state.accepted == state.start and not self._budget.pause:
                self._find_the_pace(effect, before, allowance, agents)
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

    def review(self, evidence: Evidence | None, state: State) -> bool:
        """After an episode, fade as there is less to learn. Returns whether the kind of probe has changed."""
        probing = self._probing
        if not self.given:
            self._fade(evidence.prospect if evidence else np.inf, state)
        elif state.pending is not None and evidence and evidence.uncertainty:
            probing.first_uncertainty = max(probing.first_uncertainty, evidence.uncertainty)
            probing.fade = fading(evidence.uncertainty, probing.first_uncertainty)
        else:
            probing.fade = min(1.0, 2 * probing.fade)
        if evidence and evidence.doubts is not None:
            probing.mean_share = mean_share(evidence.doubts, probing.mean_share)
        if probing.hold >= self._least_hold:
            return False
        if probing.sizes is not None:  # a slow probe costs more, so it grows again from the same power at rest
            self._budget.growing = True
            self._resize(np.sqrt(probing.hold / self._least_hold) * probing.sizes)
        probing.hold = self._least_hold
        return True

    def _fade(self, prospect: float, state: State) -> None:
        """Probes may cost as much as is left to gain. They stop when that is nothing, or cannot be had."""
        probing = self._probing
        learning = self._setup.learning
        before = probing.fade
        probing.fade = 0.0 if prospect < NOTHING_LEFT else min(prospect / (learning.budget + 1e-300), 1.0)
        if probing.sizes is not None and 0 < probing.fade < before:
            self._resize(np.sqrt(probing.fade / before) * probing.sizes)
        self._budget.growing |= probing.fade > 2 * before
        has_stopped = not self._allowance(state) or learning.spent(self._study.episodes)
        if not probing.fade:
            if before and not self._allowance(state):
                self._warnings.inform(reasons.nothing_left(prospect))
        elif probing.sizes is None:
            self._warnings.once(reasons.no_budget(self._setup))
        elif has_stopped and state.pending is None and (learning.episodes is None or state.accepted == state.start):
            self._warnings.once(reasons.short_budget(self._setup, self._is_at_the_ceiling))

    def _find_the_pace(self, effect: ProbeEffect, before: Array, allowance: float, agents: int) -> None:
        """Once the probes can grow no larger, their power moves to the frequencies at which the plant answers."""
        probing = self._probing
        assert probing.sizes is not None
        half = DEVIATION if agents > 1 else MEAN
        is_too_soon = self._study.ticks < self._paced_at + SLOW and not self._is_at_the_ceiling
        if is_too_soon or (probing.sizes[half] > 1.5 * before[half]).any():
            return
        self._paced_at = self._study.ticks
        ratio = float((effect.prices[half] / effect.least_prices[half]).min())
        is_held_back = self._is_at_the_ceiling and effect.recent_added < allowance / 4 * effect.recent
        if is_held_back or ratio < TOO_QUICK:
            self._budget.growing = probing.hold < LONGEST_HOLD
            probing.hold = min(2 * probing.hold or 1, LONGEST_HOLD)
        elif ratio > TOO_SLOW and effect.seen[half].all() and not self._is_at_the_ceiling:
            probing.hold = max(probing.hold // 2, self._least_hold)

    @property
    def _least_hold(self) -> int:
        """A fleet has data to spare for a slow load. A lone agent must spend its budget on the law's crossover."""
        if self._setup.agents == 1 and not self.given:
            return QUICK_PROBE
        return HOLD_FOR_A_LOAD if self._study.knowledge.has_a_load else 1

    @property
    def _is_at_the_ceiling(self) -> bool:
        sizes = self._probing.sizes
        return sizes is not None and bool((np.hypot(*sizes) >= 0.99 * self._ceiling).any())

    @property
    def _interval(self) -> int:
        return max(QUICK, 2 * self._probing.hold) if self._budget.growing and not self.given else SLOW

    @property
    def _is_out_of_patience(self) -> bool:
        """A user who sets the number of episodes has decided how long to pay."""
        learning = self._setup.learning
        return learning.episodes is None and self._study.ticks >= PATIENCE * learning.episode_ticks

    def _allowance(self, state: State) -> float:
        """The share that probes may now add to the cost.

        They idle, and do not stop, for a user who has set the episodes, and while they may yet clear an odd agent.
        """
        learning = self._setup.learning
        share = learning.budget * self._probing.fade
        if self._is_out_of_patience:
            saved = 0.0 if state.measured is None else 1 / state.measured.value - 1
            share = min(share, saved / 4)
        idles = learning.episodes is not None or bool(state.odd)
        return min(share if share > IDLE else IDLE * idles, learning.budget)

    def _sizes(self, state: State) -> Array | None:
        if self._unprobed < FIRST_TICKS or self._budget.pause or not self._allowance(state):
            return None
        quiet = self._budget.quiet
        if self._setup.plans_the_mean and quiet < AT_REST:  # a plan needs a model, even of devices that are all alike
            sizes = np.where(np.isfinite(self._ceiling), self._ceiling, 1.0)
            quiet = max(quiet, float(np.diag(self._setup.known.weights[DEVIATION])[-len(sizes) :] @ sizes**2))
        if self._probing.sizes is None and self._inputs and quiet * self._allowance(state) > 0:
            self._probing.hold = self._least_hold
            input_rms = np.sqrt(np.median(self._inputs, axis=0))
            self._resize(first_sizes(self._setup.known, quiet, input_rms, self._allowance(state)))
        return self._probing.sizes

    def _new_plan(self, classes: Classes) -> ProbePlan:
        learning = self._setup.learning
        hold = 1 if learning.method == "paper" else self._probing.hold
        if learning.probe is not None:
            return ProbePlan(np.array([learning.probe * np.sqrt(0.5)] * 2) * self._probing.fade, None, hold)
        assert self._probing.sizes is not None
        responses = self._study.knowledge.responses
        factors = None if classes.labels is None else probe_factors(responses, classes, self._setup.known.m)
        return ProbePlan(self._probing.sizes, factors, hold)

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
