"""Who is in the fleet, and where: screens each tick, predicts missing agents, and forms transitions."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from mflqr.learning.batch import Transition, noise_gains, regressors
from mflqr.loop.actuation import Actuation
from mflqr.loop.assembly import Gathered
from mflqr.safety.baseline import Baseline
from mflqr.safety.screen import Screen
from mflqr.setup import Setup
from mflqr.theory.model import DEVIATION, Array, Mask, column_mean

SAMPLED_AGENTS = 128  # the most that one tick gives to the learner and the watch; they take turns
TURN = 50  # ticks
STRIDE = (5**0.5 - 1) / 2  # of the fleet


class View(NamedTuple):
    """The fleet on one tick, measured from the setpoints."""

    tick: int
    x: Array  # measured where fresh, predicted where only present, and the mean elsewhere
    mean: Array
    fresh: Mask
    present: Mask
    agents: int  # how many are present
    wild: Mask | None  # agents that were heard but not believed
    transition: Transition | None
    restarted: bool  # no state follows from the last


class Roster:
    def __init__(self, setup: Setup, counts: Counter[str]) -> None:
        self._setup, self._counts = setup, counts
        n, m, agents = setup.known.n, setup.known.m, setup.agents
        self._states, self.actuation = Screen(agents, n, setup.safety.states), Actuation(setup, counts)
        self._everyone, self._sharp = np.ones(agents, dtype=bool), np.zeros((n + m, n + m))
        self.restart()

    def restart(self) -> None:
        agents = self._setup.agents
        self._last: View | None = None
        self._missed: Array | None = np.full(agents, np.inf)  # ticks since each was fresh; None when all are
        self._blur: Array | None = None  # the covariance of the last mean's error
        self._doubts: dict[int, Array] = {}  # and that of each missing agent's prediction
        self.actuation.restart()

    def update(self, gathered: Gathered, baseline: Baseline | None) -> View:
        x = self._setup.states.from_plant(gathered.x)
        fresh = self._states.usable(x, gathered.heard)
        wild = None
        if fresh is not gathered.heard:
            assert fresh is not None
            wild = ~fresh if gathered.heard is None else gathered.heard & ~fresh
            self._counts["wild"] += int(wild.sum())
            x = np.where(fresh[:, None], x, 0.0)

        if (shared := list(self._setup.shared)) and (fresh is None or fresh.any()):
            x = x.copy()
            x[:, shared] = column_mean((x if fresh is None else x[fresh])[:, shared])

        reported = self.actuation.read(gathered)
        last = self._last if gathered.follows else None
        transition = self._transition(last, x, fresh, reported) if last and gathered.u is not None else None
        if fresh is None:
            self._missed = self._blur = None
            fresh = present = self._everyone
            agents, mean = len(x), column_mean(x)
        else:
            x, present = self._fill_in(x, fresh, baseline if last else None)
            agents, mean = int(present.sum()), column_mean(x)
        self._last = View(gathered.tick, x, mean, fresh, present, agents, wild, transition, gathered.u is None)
        return self._last

    def _transition(self, last: View, x: Array, fresh: Mask | None, reported: Mask | None) -> Transition | None:
        u, valid, n = self.actuation.applied, last.fresh, self._setup.known.n
        for mask in (fresh, reported):
            valid = valid if mask is None else valid & mask
        rows, guessed, unsure, blur = self._sample(last.tick), None, None, self._sharp
        if valid is not self._everyone and not valid[rows].any():
            return None
        if self._blur is not None or reported is not None:
            blur, unsure = self._sharp.copy(), last.present & (False if reported is None else ~reported)
            blur[:n, :n] = 0.0 if self._blur is None else self._blur
            blur[n:, n:] = self.actuation.mismatch * unsure.sum() / last.agents**2
            guessed, unsure = (last.present & ~last.fresh, unsure) if len(x) <= SAMPLED_AGENTS else (None, None)
        asked, late, age = self.actuation.explain(rows, valid[rows])
        u_mean = column_mean(u if last.present is self._everyone else u[last.present])
        samples = last.x[rows], u[rows], asked, x[rows], valid[rows]
        if len(x) > SAMPLED_AGENTS:  # a view would keep the whole fleet's arrays alive
            samples = (*(part.copy() for part in samples[:4]), valid[rows].copy())  # type: ignore[assignment]
        return Transition(
            *samples, last.mean, u_mean, blur, last.tick + 1, rows.start, last.agents, guessed, unsure, late, age
        )

    def _sample(self, tick: int) -> slice:
        """The agents whose turn it is. Turns move on by a large stride, so that a short run sees all of the fleet."""
        room = self._setup.agents - SAMPLED_AGENTS
        first = int(tick // TURN % 2**20 * STRIDE % 1 * (room + 1)) if room > 0 else 0
        return slice(first, first + SAMPLED_AGENTS)

    def _fill_in(self, x: Array, fresh: Mask, baseline: Baseline | None) -> tuple[Array, Mask]:
        """Predict the agents that are missing but not yet gone, and keep the error that this leaves in the mean."""
        self._missed = missed = np.where(fresh, 0.0, 1.0 if self._missed is None else self._missed + 1)
        present = missed <= self._setup.timing.patience
        missing, last = present & ~fresh, self._last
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
        n, agents = len(rough), np.flatnonzero(missing).tolist()
        before = np.zeros((len(agents), *self._sharp.shape))
        for doubt, agent in zip(before, agents, strict=True):
            doubt[:n, :n] = self._doubts.get(agent, rough) if self._missed[agent] > 1 else 0.0
        before[:, n:, n:] = self.actuation.mismatch
        g = noise_gains(baseline.known, z)
        effects = np.concatenate([baseline.theta[None, :, : len(self._sharp)], baseline.known.noise[:, DEVIATION]])
        doubts = g.mT @ g + (effects @ before[:, None] @ effects.mT).sum(axis=1)
        self._doubts = dict(zip(agents, doubts, strict=True))
        return np.asarray(doubts.sum(axis=0))
