"""When to probe, and how hard. A size that the user gives rules. Otherwise the probes' price and the budget do."""

from collections import deque

import numpy as np

from mflqr.advisers import sizing
from mflqr.advisers.memory import Probing, Study
from mflqr.advisers.seen import Paid
from mflqr.advisers.sizing import LEAST_WAIT
from mflqr.advisers.warnings import Warnings
from mflqr.design.pricing import Prices
from mflqr.episode import reasons
from mflqr.episode.jobs import Evidence, Outcome
from mflqr.kernel.policy import ProbePlan
from mflqr.settings.setup import Setup
from mflqr.supervision.state import State
from mflqr.theory.model import Array

FIRST_TICKS = 10  # without probes, which show the cost and the inputs to start from
LATEST = 4  # of those, which the first probes go by. The earlier ones may be a cold start
OUTGROWN = 2.0  # times the probes' size: more than their own echo in the input could be
FAR_SHORT, TO_SHOW = 5.0, 80  # times a band's size; and the ticks that grown probes take to outweigh one step
WAIT = 0.6  # the share by which the data grow between two pricings. An episode also prices
PATIENCE = 8  # episodes of the usual length on the full budget, after which probes must be paid for by what was saved
NOTHING_LEFT = 0.03  # of the cost: what a trial tolerates, and so could not confirm
IDLE = 0.02  # the share of the cost below which probes are not worth sending
FAINTEST = 0.1  # the share of its first size below which a probe of a given size does not fade
LONE_SCATTER, FLEET_SCATTER = 3.0, 1.5  # times its mean, that the smoothed cost of one agent and of a large fleet reach
NOT_THEIRS = 25  # ticks for which the cost stays past the limit with no probe, after which the limit is raised


class Prober:
    def __init__(self, setup: Setup, study: Study, probing: Probing, warnings: Warnings) -> None:
        self._setup = setup
        self._warnings = warnings
        self._study = study
        self._probing = probing
        self.given = setup.learning.probe is not None
        self._inputs: deque[Array] = deque(maxlen=LATEST)  # their mean squares, when the probes were last off
        self._costs: deque[float] = deque(maxlen=LATEST)
        self._unprobed = self._paused = self._unpriced = self._probed = 0  # ticks
        self._submitted = 0  # of the probed ticks: those that the last job was given
        self._seen = 0  # and those that the prices rest on
        self._squares: Array | float = 0.0  # the summed squares of the sizes since they were last priced
        self._prices: Prices | None = None  # under the accepted gain
        self._next_prices: Prices | None = None  # and under the one that is pending
        self._lacks_prices = False  # another gain drives than they were sized for
        self._plan: ProbePlan | None = None
        self._are_far_short = False  # an effect shows, and the budget would pay for far larger probes
        self._to_show = 0  # ticks for which they must yet run at about their present size

    @property
    def are_growing(self) -> bool:
        return self._to_show > 0

    @property
    def _may_grow(self) -> bool:
        """The prices rest on at least half of the probed ticks, which those of a late learner may not."""
        return self._probed - self._seen <= max(self._seen, LEAST_WAIT)

    @property
    def wants_pricing(self) -> bool:
        return self.due is not None and self.due <= 0

    @property
    def due(self) -> int | None:
        """In how many ticks the plan may change."""
        if self.given:
            return None
        if self._unprobed < FIRST_TICKS and self._probing.sizes is None:
            return FIRST_TICKS - self._unprobed
        wait = (
            2 * LEAST_WAIT if self._are_far_short else max(LEAST_WAIT, int(WAIT * (self._study.ticks - self._unpriced)))
        )
        return 0 if self._lacks_prices else wait - self._unpriced

    def plan(self, state: State) -> ProbePlan | None:
        """It is a new object only if it has changed. A trial keeps the probes that its record was taken under."""
        setup, probing = self._setup, self._probing
        if setup.learning.spent(self._study.episodes):
            return None
        if self.given:
            sizes = sizing.given(setup, state.classes) * probing.fade
            is_same = (
                self._plan is not None
                and self._plan.sizes.shape == sizes.shape
                and (state.pending or np.array_equal(self._plan.sizes, sizes))
            )
            self._plan = self._plan if is_same else ProbePlan(sizes)
            return self._plan
        if self._lacks_prices or not (allowance := self._allowance(state)):
            return None
        if probing.sizes is None and (self._unprobed < FIRST_TICKS or not self._inputs):
            return None
        has_met_the_plant = state.alarms or self._study.episodes or (self._prices and self._prices.is_shown)
        is_blind = self._may_grow and not has_met_the_plant
        if probing.sizes is None or (self._paused and is_blind and self._inputs):
            # A plant that begins at rest soon outgrows its first probes, which then begin again.
            cost, input_rms = float(np.mean(self._costs)), np.sqrt(np.mean(self._inputs, axis=0))
            first = sizing.first(setup, state.classes, cost, input_rms, allowance)
            if probing.sizes is None or first.sum() > OUTGROWN * probing.sizes.sum():
                self._to_show = TO_SHOW * (probing.sizes is not None)
                probing.cost, probing.sizes = cost, first
        if probing.sizes.shape[1] != state.classes.count:  # until each class has a price, all get the smallest
            probing.sizes = np.repeat(probing.sizes.min(axis=1, keepdims=True), state.classes.count, axis=1)
        scatter = FLEET_SCATTER + (LONE_SCATTER - FLEET_SCATTER) / np.sqrt(setup.agents)
        limit = scatter * (1 + allowance) * probing.cost if probing.cost > sizing.AT_REST else np.inf
        if self._plan is None or self._plan.sizes is not probing.sizes or self._plan.limit != limit:
            self._plan = ProbePlan(probing.sizes, limit)
        return self._plan

    def see(self, paid: Paid, state: State) -> None:
        is_wanted = state.probes is not None and state.may_probe(self._setup)
        self._unpriced += is_wanted
        self._to_show = max(self._to_show - 1, 0)
        if paid.probes is not None:
            self._probed, self._paused = self._probed + 1, 0
            same = np.ndim(self._squares) == 0 or np.shape(self._squares) == paid.probes.sizes.shape
            self._squares = paid.probes.sizes**2 + (self._squares if same else 0.0)
            return
        self._unprobed += 1
        self._costs.append(paid.cost)
        if paid.input_squares is not None:
            self._inputs.append(paid.input_squares)
        self._paused += is_wanted
        if self._paused >= NOT_THEIRS:
            self._paused, self._probing.cost = 0, max(self._probing.cost, paid.level)

    def follow(self, before: State, state: State) -> None:
        probing = self._probing
        if state.alarms != before.alarms:  # the plant may be another, so the probes begin again from smaller ones
            probing.fade, probing.first_uncertainty, self._prices, self._lacks_prices = 1.0, 0.0, None, False
            probing.sizes = None if probing.sizes is None else probing.sizes / sizing.GROWTH
        elif state.accepted != before.accepted:
            has_passed = before.on_trial is not None and state.accepted == before.on_trial.number
            self._prices, self._next_prices = self._next_prices if has_passed else None, None
            self._lacks_prices = self._prices is None and probing.sizes is not None and not self.given
            self._resize(state, 1.0)

    def submitted(self) -> None:
        """A job that will price the probes has been given the ticks so far."""
        self._submitted = self._probed

    def priced(self, outcome: Outcome, state: State) -> float:
        """Size the probes on what a job has found. Returns what they have added to the cost since the last one."""
        news, self._seen = self._submitted - self._seen, self._submitted
        growth = sizing.growth(news * self._may_grow, outcome.prices)
        self._unpriced, self._lacks_prices = 0, False
        if outcome.next_prices is not None:
            self._next_prices = outcome.next_prices
        if state.on_trial is not None and not self.given:  # those prices are for a gain that is not probed
            return 0.0
        self._prices = outcome.prices
        self._are_far_short = self._fall_far_short(state)
        self._to_show = TO_SHOW if self._are_far_short else self._to_show
        self._resize(state, growth)
        squares, self._squares = self._squares, 0.0
        is_priced = outcome.prices is not None and outcome.prices.likely.shape == np.shape(squares)
        return float((outcome.prices.likely * squares).sum()) if outcome.prices and is_priced else 0.0

    def added(self, plans: list[ProbePlan | None]) -> Array:
        """What these probes added to their ticks. Those of a given size go on in a trial, and so count as nothing."""
        if self.given or (prices := self._prices) is None:
            return np.zeros(len(plans))
        alike = (plan is not None and plan.sizes.shape == prices.likely.shape for plan in plans)
        return np.array(
            [
                (prices.likely * plan.sizes**2).sum() if plan and fits else 0.0
                for plan, fits in zip(plans, alike, strict=True)
            ]
        )

    def review(self, evidence: Evidence | None, state: State) -> None:
        """After an episode, fade as there is less to learn."""
        probing = self._probing
        if self.are_growing:
            return
        if not self.given:
            self._fade(evidence.prospect if evidence else np.inf, state)
        elif state.pending is not None and evidence and evidence.uncertainty:
            # The variance follows the error, and so falls as 1/√t. That balances probing against doubt.
            probing.first_uncertainty = max(probing.first_uncertainty, evidence.uncertainty)
            probing.fade = max(float(np.sqrt(evidence.uncertainty / probing.first_uncertainty)), FAINTEST)
        else:
            probing.fade = min(1.0, 2 * probing.fade)

    def _fade(self, prospect: float, state: State) -> None:
        """Probes may cost as much as is left to gain. They stop when that is nothing, or cannot be had."""
        probing, learning = self._probing, self._setup.learning
        before = probing.fade
        probing.fade = 0.0 if prospect < NOTHING_LEFT else min(prospect / (learning.budget + 1e-300), 1.0)
        self._resize(state, 1.0)
        has_stopped = not self._allowance(state) or learning.spent(self._study.episodes)
        if not probing.fade:
            if before and not self._allowance(state):
                self._warnings.inform(reasons.nothing_left(NOTHING_LEFT))
        elif not learning.budget:
            self._warnings.once(reasons.NO_BUDGET)
        elif has_stopped and state.pending is None and (learning.episodes is None or state.accepted == state.start):
            self._warnings.once(
                reasons.short_budget(
                    self._setup, probing.sizes is not None and sizing.is_at_the_ceiling(self._setup, probing.sizes)
                )
            )

    def _fall_far_short(self, state: State) -> bool:
        """Under the start, as when a plant that was at rest has begun to move."""
        sizes, prices, allowance = self._probing.sizes, self._prices, self._allowance(state)
        if self.given or sizes is None or prices is None or prices.likely.shape != sizes.shape:
            return False
        if not (prices.is_shown and allowance and state.accepted == state.start):
            return False
        paid_for = sizing.priced(self._setup, state.classes, prices, allowance, FAR_SHORT**2 * sizes)
        return bool((paid_for > np.maximum(FAR_SHORT * sizes, OUTGROWN * prices.stirred[:, None])).any())

    def _resize(self, state: State, growth: Array | float) -> None:
        probing, prices = self._probing, self._prices
        if self.given or probing.sizes is None or prices is None or prices.likely.shape != probing.sizes.shape:
            return
        if allowance := self._allowance(state):
            sizes = sizing.priced(self._setup, state.classes, prices, allowance, growth * probing.sizes)
            probing.sizes = sizes if prices.is_shown else np.maximum(sizes, probing.sizes / sizing.GROWTH)
            probing.cost = prices.measured if self._setup.learns_deviations else prices.cost  # as the kernel meters it

    def _allowance(self, state: State) -> float:
        """The share that probes may now add to the cost.

        They idle, and do not stop, for a user who has set the episodes, and while they may yet clear an odd agent.
        """
        learning = self._setup.learning
        share = learning.budget * self._probing.fade
        if learning.episodes is None and self._study.ticks >= PATIENCE * learning.episode_ticks:
            saved = 0.0 if state.measured is None else 1 / state.measured.value - 1
            share = min(share, saved / 4)
        idles = learning.episodes is not None or bool(state.odd)
        return min(share if share > IDLE else IDLE * idles, learning.budget)
