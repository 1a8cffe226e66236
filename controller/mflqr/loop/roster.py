"""Who is in the fleet, and where: screens each tick, predicts missing agents, and forms transitions."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from mflqr.learning.batch import Transition, noise_gains, regressors
from mflqr.loop.assembly import Gathered
from mflqr.loop.setup import Setup
from mflqr.safety.baseline import Baseline
from mflqr.safety.screen import Screen
from mflqr.theory.model import Array, Mask

SAMPLED_AGENTS = 128  # the most that one tick gives to the learner and the watch; they take turns
MISMATCH_MEMORY = 0.9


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
        self._states, self._inputs = Screen(n, setup.safety.states), Screen(m, setup.safety.inputs)
        self._everyone, self._sharp = np.ones(agents, dtype=bool), np.zeros((n + m, n + m))
        self._mismatch: Array = np.zeros((m, m))  # how far applied inputs have lately been from those expected
        self._turn = 0
        self.restart()

    def restart(self) -> None:
        agents = self._setup.agents
        self._last: View | None = None
        self._missed: Array | None = np.full(agents, np.inf)  # ticks since each was fresh; None when all are
        self._blur: Array | None = None  # the covariance of the last mean's error
        self.applied: Array = np.zeros((agents, self._setup.known.m))
        self._expected: Array = self.applied
        self._asked: Array = self.applied
        self._answered: Mask | None = None

    def commanded(self, asked: Array, sent: Array, answered: Mask | None) -> None:
        """Note this tick's inputs. An agent that gets no answer is expected to hold its last."""
        self._asked, self._answered = asked, answered
        self._expected = sent if answered is None else np.where(answered[:, None], sent, self.applied)

    def update(self, gathered: Gathered, baseline: Baseline | None) -> View:
        x = self._setup.states.from_plant(gathered.x)
        fresh = self._states.usable(x, gathered.heard)
        wild = None
        if fresh is not gathered.heard:
            assert fresh is not None
            wild = ~fresh if gathered.heard is None else gathered.heard & ~fresh
            self._counts["wild"] += int(wild.sum())

        reported = self._read_inputs(gathered)
        last = self._last if gathered.follows else None
        transition = self._transition(last, x, fresh, reported) if last and gathered.u is not None else None
        if fresh is None:
            self._missed = self._blur = None
            fresh = present = self._everyone
            agents, mean = len(x), x.mean(axis=0)
        else:
            x, present = self._fill_in(x, fresh, baseline if last else None)
            agents, mean = int(present.sum()), x.mean(axis=0)
        self._last = View(gathered.tick, x, mean, fresh, present, agents, wild, transition, gathered.u is None)
        self.commanded(self.applied, self.applied, None)
        return self._last

    def _read_inputs(self, gathered: Gathered) -> Mask | None:
        """Set `applied`, from the report where there is a believable one. Returns where that is."""
        if gathered.u is None:
            self.applied = self._expected
            return ~self._everyone
        u = self._setup.inputs.from_plant(gathered.u)
        reported = self._inputs.usable(u, gathered.has_u)
        self.applied = u if reported is None else np.where(reported[:, None], u, self._expected)
        return reported

    def _transition(self, last: View, x: Array, fresh: Mask | None, reported: Mask | None) -> Transition | None:
        u, valid = self.applied, last.fresh
        blur: Array = self._sharp
        for mask in (fresh, reported):
            valid = valid if mask is None else valid & mask
        if valid is not self._everyone and not valid.any():
            return None
        if self._blur is not None or reported is not None:
            blur = self._mean_blur(last, reported)
        asked = self._asked if self._answered is None else np.where(self._answered[:, None], self._asked, u)
        u_mean = (u if last.present is self._everyone else u[last.present]).mean(axis=0)
        if len(x) <= SAMPLED_AGENTS:
            return Transition(last.x, u, asked, x, valid, last.mean, u_mean, blur)
        rows = (self._turn + np.arange(SAMPLED_AGENTS)) % len(x)
        self._turn = int(rows[-1]) + 1
        if not valid[rows].any():
            return None
        return Transition(last.x[rows], u[rows], asked[rows], x[rows], valid[rows], last.mean, u_mean, blur)

    def _mean_blur(self, last: View, reported: Mask | None) -> Array:
        n, blur = self._setup.known.n, self._sharp.copy()
        if self._blur is not None:
            blur[:n, :n] = self._blur
        if reported is not None:
            surprise = (self.applied - self._expected)[reported]
            self._mismatch += (1 - MISMATCH_MEMORY) * (surprise.T @ surprise / len(surprise) - self._mismatch)
            blur[n:, n:] = self._mismatch * (last.present & ~reported).sum() / last.agents**2
        return blur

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
                v = np.hstack([last.x, self.applied])
                z = regressors(v[missing], v[last.present].mean(axis=0))
                g = noise_gains(baseline.known, z).reshape(-1, x.shape[1])
                x[missing] = z @ baseline.theta.T
                error = g.T @ g + missing.sum() * baseline.own + rough * (missed[missing] - 1).sum()
            self._blur = error / present.sum() ** 2
        if present.any():
            x[~present] = x[present].mean(axis=0)
        return x, present
