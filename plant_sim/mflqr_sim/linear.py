"""The paper's plant as a finite fleet, with classes, additive noise, measured disturbances, resets and faults."""

from dataclasses import replace

import numpy as np

from mflqr.errors import ProblemError, RunError
from mflqr.problem.problem import Problem, dynamics
from mflqr.theory.model import Array, Model
from mflqr_sim.noise import DRAW
from mflqr_sim.settings import SimTable

OVERFLOW = 1e150


class LinearFleet:
    def __init__(self, problem: Problem, settings: SimTable) -> None:
        self._setup = problem.fleet_setup
        self._healthy = problem.model
        self._settings = settings
        read = problem.reader
        n = self._healthy.n
        m = self._healthy.m
        self._rng = np.random.default_rng(settings.seed)
        self._draw = DRAW[settings.distribution]
        self._own, self._common, self._spread = (
            read.each(f"sim.{key}", getattr(settings, key), n) for key in ("noise", "common_noise", "initial_spread")
        )
        if min(self._own.min(), self._common.min(), self._spread.min()) < 0:
            raise ProblemError("the standard deviations in [sim] cannot be negative")

        def starts(key: str) -> Array | None:
            given = getattr(settings, key)
            if given is None:
                return None
            return read.matrix(f"sim.{key}", given, max(read.numbers(f"sim.{key}", given).size // n, 1), n)

        self._means = starts("initial_means")
        self._deviations = starts("initial_deviations")
        self._changes = [dynamics(read, f"sim.fault[{i}]", f, "1", n, m) for i, f in enumerate(settings.fault, 1)]
        agents = self._setup.agents
        self._coloured: Array | None = None
        self._load = read.each("sim.load", settings.load, n, agents)
        self.factors = 1 + settings.unlike * np.random.default_rng([settings.seed, 3]).uniform(-1, 1, (agents, 1))
        self.tick = self._resets = 0
        self.x = self._shared(self._initial())

        self._drift, count = problem.true_drift, self._setup.registers.disturbances
        if settings.fault and self._setup.classes.labels is not None:
            raise ProblemError("sim.fault needs a fleet of one class")
        self._d_mean, self._d_common, self._d_own = (
            read.each(f"sim.{key}", getattr(settings, key), count or 1)
            for key in ("d_mean", "d_spread", "d_own_spread")
        )
        self._d_rng = np.random.default_rng([settings.seed, 5])
        self._d_parts = self._d_rng.standard_normal((agents + 1, count))  # the common one first

    @property
    def model(self) -> Model:
        """The true plant now, faults included."""
        model = self._healthy
        n = self._healthy.n
        for fault, change in zip(self._settings.fault, self._changes, strict=True):
            if self.tick >= fault.tick:
                share = min(1.0, (self.tick - fault.tick + 1) / fault.ticks)
                effect = np.ones(n + model.m)
                effect[n:] += share * (fault.actuator - 1)
                noise = model.noise * (1 + share * (fault.noise_gain - 1))
                model = replace(model, drift=(model.drift + share * change) * effect, noise=noise)
        return model

    def states(self) -> Array:
        return self._setup.states.to_plant(self.x)

    def disturbances(self) -> Array:
        return self._setup.disturbances.to_plant(self._d)

    @property
    def _d(self) -> Array:
        return np.asarray(self._d_mean + self._d_common * self._d_parts[0] + self._d_own * self._d_parts[1:])

    def step(self, u: Array) -> Array | None:
        model = self.model
        u = self._setup.inputs.from_plant(u)
        for fault in self._settings.fault:
            if fault.saturation is not None and self.tick >= fault.tick:
                u = np.clip(u, -fault.saturation, fault.saturation)
        self.tick += 1
        if self._settings.reset_every and self.tick % self._settings.reset_every == 0:
            self.x = self._shared(self._initial())
            return None

        v = np.concatenate([self.x, u], axis=1)
        mean = v.mean(axis=0)
        v -= mean
        x = v @ model.drift[0].T + model.drift[1] @ mean
        if not self._drift.regressors.is_the_papers:  # that was the first class's; keep only what a fault adds to it
            x += self._by_class(u) - v @ self._healthy.drift[0].T - self._healthy.drift[1] @ mean
        x, labels = x * self.factors + self._load, self._setup.classes.of_agents(len(x))
        for (own, hat), owners in zip(model.noise, self._setup.known.owners or [None] * len(model.noise), strict=True):
            noise = (v @ own.T + hat @ mean) * self._draw(self._rng, (len(v), 1))
            x += noise if owners is None else noise * np.isin(labels, owners)[:, None]
        additive = self._draw(self._rng, (len(x) + 1, model.n))
        if self._coloured is not None and (memory := self._settings.noise_memory):
            additive = memory * self._coloured + np.sqrt(1 - memory**2) * additive
        self.x = self._shared(x + self._own * additive[1:] + self._common * additive[0])
        self._coloured = additive
        if not np.abs(self.x).max() < OVERFLOW:
            raise RunError(f"the simulated fleet has diverged by tick {self.tick}")
        return self._setup.inputs.to_plant(u)

    def _by_class(self, u: Array) -> Array:
        """Each class's own drift. The measured disturbances then move on."""
        classes = self._setup.classes
        theta = self._drift.theta
        block = self._drift.regressors.signals
        v = np.hstack([self.x, u, self._d])
        labels = classes.of_agents(len(u))
        means = classes.means(v, None)
        memory = self._drift.d_memory
        self._d_parts = memory * self._d_parts + np.sqrt(1 - memory**2) * self._d_rng.standard_normal(
            self._d_parts.shape
        )
        own = np.einsum("aij,aj->ai", theta[labels, :, :block], v - means[labels])
        return np.asarray(own + (theta[..., block:-1] @ means.ravel())[labels])

    def _shared(self, x: Array) -> Array:
        if shared := list(self._setup.shared):
            x[:, shared] = x[:, shared].mean(axis=0)
        return x

    def _initial(self) -> Array:
        """The next listed mean and deviation in turn, or random ones where none are listed."""
        agents = self._setup.agents
        n = self._healthy.n
        turn = self._resets
        self._resets += 1
        white = self._rng.standard_normal((agents + 1, n))
        mean = self._spread * white[0] if self._means is None else self._means[turn % len(self._means)]
        if self._deviations is None:
            return np.asarray(mean + self._spread * white[1:])
        return np.asarray(mean + white[1:, :1] * self._deviations[turn % len(self._deviations)])
