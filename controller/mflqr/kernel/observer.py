"""Who is in the fleet, and where: screens each tick, predicts missing agents, and forms transitions."""

from collections import Counter

import numpy as np

from mflqr.kernel.actuation import Actuation
from mflqr.kernel.health import Health
from mflqr.kernel.references import References
from mflqr.kernel.screen import Screen
from mflqr.kernel.view import Gathered, View
from mflqr.learning.batch import noise_gains, regressors
from mflqr.learning.transition import Census, Transition
from mflqr.loop.memory import Memory
from mflqr.loop.tick.sampling import SAMPLED_AGENTS, Turn, copied
from mflqr.safety.baseline import Baseline
from mflqr.settings.setup import Setup
from mflqr.theory.model import DEVIATION, Array, Mask, column_mean


class FleetObserver:
    def __init__(self, setup: Setup, memory: Memory, health: Health, counts: Counter[str]) -> None:
        self._setup = setup
        self._memory = memory
        self._health = health
        self._counts = counts
        self.references = References(setup, memory)
        n = setup.known.n
        m = setup.known.m
        agents = setup.agents
        self._states = Screen(agents, n, setup.safety.states)
        self.actuation = Actuation(setup, health, counts)
        self._no_probe = np.full((agents, m), np.nan if setup.shadow else 0.0)
        self._everyone = np.ones(agents, dtype=bool)
        self._sharp = np.zeros((n + m, n + m))
        self.restart()

    def restart(self) -> None:
        agents = self._setup.agents
        self._last: View | None = None
        self._missed: Array | None = np.full(agents, np.inf)  # ticks since each was fresh; None when all are
        self._blur: Array | None = None  # the covariance of the last mean's error
        self._doubts: dict[int, Array] = {}  # and that of each missing agent's prediction
        self.actuation.restart()

    def update(self, gathered: Gathered, turn: Turn) -> View:
        states = self._setup.states
        moved = self.references.read(gathered)
        r = self.references.r
        x = states.near(states.from_plant(gathered.x), r)
        if moved is not None and r is not None and (factor := self._states.excess(r)) > 1:
            self._states.widen(factor)  # all signals follow a large step in proportion
            self.actuation.expect_larger(factor)
        fresh = self._states.usable(x, gathered.heard)
        wild = None
        if fresh is not gathered.heard:
            assert fresh is not None
            wild = ~fresh if gathered.heard is None else gathered.heard & ~fresh
            self._counts["wild"] += int(wild.sum())
            x = np.where(fresh[:, None], x, 0.0)

        health = self._health
        health.observe(x, fresh)
        reported = self.actuation.read(gathered)
        like = None if health.aside is None else ~health.aside
        if health.let_go is not None:
            x = np.where(health.frozen_readings, 0.0 if r is None else r, x)
        if (shared := list(self._setup.shared)) and (fresh is None or fresh.any()):
            readers = _counted(self._everyone if fresh is None else fresh, like)
            x = x.copy()
            x[:, shared] = column_mean(x[readers][:, shared])

        last = self._last if gathered.follows else None
        is_a_step = last and gathered.u is not None and not self._has_turned(last, x, fresh)
        transition = self._transition(last, x, fresh, reported, turn) if last and is_a_step else None
        if fresh is None:
            self._missed = self._blur = None
            fresh = present = self._everyone
        else:
            x, present = self._fill_in(x, fresh, self._predictor if last else None)
        members = _counted(present, like)
        counted = None if members is self._everyone or not members.any() else members
        agents = len(x) if present is self._everyone else int(present.sum())
        mean = column_mean(x if counted is None else x[counted])
        restarted = gathered.u is None
        self._last = View(
            *(gathered.tick, x, mean, fresh, present, agents, wild, transition, restarted),
            *(like, health.let_go, counted, r, self.references.d, moved, gathered.follows and not restarted),
        )
        return self._last

    def _has_turned(self, last: View, x: Array, fresh: Mask | None) -> bool:
        """Whether an angle is now counted from another turn. That jump is no motion of the plant."""
        states = self._setup.states
        return states.turns is not None and bool(
            states.whole_turns(x - last.x)[slice(None) if fresh is None else fresh].any()
        )

    @property
    def _predictor(self) -> Baseline | None:
        """The paper's model predicts an agent from its last tick alone. Under any other, its deviation stays."""
        certificate = self._memory.baseline
        return certificate[0] if certificate and certificate[0].regressors.is_the_papers else None

    def _transition(
        self, last: View, x: Array, fresh: Mask | None, reported: Mask | None, turn: Turn
    ) -> Transition | None:
        u = self.actuation.applied
        usable = last.fresh
        n = self._setup.known.n
        health = self._health
        for mask in (
            fresh,
            reported,
            *(None if bad is None else ~bad for bad in (health.suspect, health.let_go, last.let_go)),
        ):
            usable = usable if mask is None else usable & mask
        valid = usable if last.like is None else usable & last.like
        counted = self._everyone if last.counted is None else last.counted
        agents = last.size
        classes = self._memory.classes
        guessed = None
        unsure = None
        blur = self._sharp
        rows, first, sample, in_census = turn
        if valid is not self._everyone and not valid[rows].any() and self._setup.fleet is None:
            return None  # a gateway's still counts, for its means
        if self._blur is not None or reported is not None:
            blur = self._sharp.copy()
            unsure = counted & (False if reported is None else ~reported)
            blur[:n, :n] = 0.0 if self._blur is None else self._blur
            blur[n:, n:] = self.actuation.mismatch * unsure.sum() / agents**2
            guessed, unsure = (counted & ~last.fresh, unsure) if len(x) <= SAMPLED_AGENTS else (None, None)
        asked, late, age = self.actuation.explain(rows, valid[rows])
        u_mean = column_mean(u if last.counted is None else u[counted])
        probe = self.actuation.probe
        census = None
        if in_census is not None:
            own = self._no_probe if probe is None else probe.own
            census = Census(in_census.start, *copied(in_census, last.x, u, x, own, usable, counted, last.d, last.r))
        whole_probe = None if probe is None else probe.whole
        means = None
        x_now, u_now, x_next, valid, added, d, r = copied(rows, last.x, u, x, valid, whole_probe, last.d, last.r)
        if classes.labels is not None or d is not None:
            means = classes.means(np.hstack([last.x, u] if last.d is None else [last.x, u, last.d]), last.counted)
        samples = x_now, u_now, asked.copy() if len(x) > SAMPLED_AGENTS else asked, x_next, valid
        return Transition(
            *samples,
            last.mean,
            u_mean,
            blur,
            last.tick + 1,
            first,
            agents,
            guessed,
            unsure,
            late,
            age,
            added,
            census,
            d,
            r,
            means,
            sample,
        )

    def _fill_in(self, x: Array, fresh: Mask, baseline: Baseline | None) -> tuple[Array, Mask]:
        """Predict the agents that are missing but not yet gone, and keep the error that this leaves in the mean."""
        self._missed = missed = np.where(fresh, 0.0, 1.0 if self._missed is None else self._missed + 1)
        present = missed <= self._setup.timing.patience
        missing = present & ~fresh
        last = self._last
        x = np.where(fresh[:, None], x, 0.0)
        self._blur = None
        if last is not None and missing.any():
            self._counts["predicted"] += int(missing.sum())
            both = fresh & last.fresh
            change = (x - last.x)[both]
            shift = change.mean(axis=0) if both.any() else np.zeros(x.shape[1])
            doubts = change - shift if both.sum() > 1 else last.x[last.present]
            rough = doubts.T @ doubts / len(doubts)  # the error of carrying a deviation over unchanged
            if baseline is None:
                x[missing], error = last.x[missing] + shift, rough * missed[missing].sum()
            else:
                v = np.hstack([last.x, self.actuation.applied])
                z = regressors(v[missing], v[last.present].mean(axis=0))
                x[missing] = z @ baseline.theta.T
                error = self._carry_doubt(missing, z, baseline, rough) + missing.sum() * baseline.own
            self._blur = error / present.sum() ** 2
        if present.any():
            x[~present] = x[present].mean(axis=0)
        return x, present

    def _carry_doubt(self, missing: Mask, z: Array, baseline: Baseline, rough: Array) -> Array:
        """The sum of the predictions' error covariances. Each grows by the open loop, since its input is held."""
        assert self._missed is not None
        n = len(rough)
        agents = np.flatnonzero(missing).tolist()
        before = np.zeros((len(agents), *self._sharp.shape))
        for doubt, agent in zip(before, agents, strict=True):
            doubt[:n, :n] = self._doubts.get(agent, rough) if self._missed[agent] > 1 else 0.0
        before[:, n:, n:] = self.actuation.mismatch
        g = noise_gains(baseline.known, z)
        effects = np.concatenate([baseline.theta[None, :, : len(self._sharp)], baseline.known.noise[:, DEVIATION]])
        doubts = g.mT @ g + (effects @ before[:, None] @ effects.mT).sum(axis=1)
        self._doubts = dict(zip(agents, doubts, strict=True))
        return np.asarray(doubts.sum(axis=0))


def _counted(present: Mask, like: Mask | None) -> Mask:
    return present if like is None or not (present & like).any() else present & like
