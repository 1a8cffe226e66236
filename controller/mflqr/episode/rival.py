"""The controller that a shadow run watches, as the judge needs it: its gain, and whether its dither is enough."""

from functools import cached_property

import numpy as np

from mflqr.episode import reasons
from mflqr.episode.jobs import Job, OtherController
from mflqr.learning.belief import Belief
from mflqr.learning.incumbent import Incumbent
from mflqr.safety.gate import quantile
from mflqr.theory.model import DEVIATION, MEAN, Array

STILL = 1e-6  # an input's RMS in working units


class Rival:
    """It is fitted as one law for the whole fleet, on x − r, r and d."""

    def __init__(self, job: Job, belief: Belief, sums: Incumbent, rng: np.random.Generator) -> None:
        self._job, self._belief, self._registers = job, belief, job.setup.registers
        self._law = sums.fit(self._registers.n, self._registers.m, rng)

    def identified(self) -> OtherController | None:
        """None unless its inputs are those of a fixed gain with white dither."""
        law, units, n = self._law, self._belief.main.units, self._registers.n
        if not law.is_fixed_gain(self._job.agents):
            return None
        errors = quantile(0.025, self._belief.freedom) * np.sqrt((law.errors**2).mean(axis=0))
        halves = [MEAN, MEAN] if self._job.agents == 1 else [DEVIATION, MEAN]
        K = self._in_columns(law.K)[halves] / self._belief.gain_scale[: self._registers.m, : self._registers.width]
        dither = np.hypot(*law.dither) * units.sizes[n : n + self._registers.m]
        return OtherController(K, units.inverse.gain(errors)[halves], dither)

    @cached_property
    def gain(self) -> Array:
        """For the belief's model."""
        return self._working(self._law.K)

    def draws(self, count: int) -> Array:
        return np.array([self._working(K) for K in self._law.draws(count)])

    def lack_of_dither(self) -> str | None:
        if (still := self._law.undithered(self._job.agents)) is None:
            return None
        measured = "what is measured" if self._law.feedforward.any() else "the state"
        moves = self._law.rms[:, self._registers.n + still].max() > STILL
        how = f"follows from {measured} alone" if moves else "never moves"
        return f"{self._job.setup.inputs.names[still]} {how}, so the data cannot reveal a better gain; {self.advice()}"

    def advice(self) -> str:
        return reasons.dither(self._job.setup, self._belief.main, self._law)

    def _in_columns(self, F: Array) -> Array:
        registers = self._registers
        K = np.zeros((2, registers.m, registers.width))
        K[..., registers.columns["F"]] = F
        K[..., registers.columns["F_r"].start : registers.columns["F_d"].stop] = self._law.feedforward
        return K

    def _working(self, F: Array) -> Array:
        K = self._in_columns(F)
        return self._belief.space.gain(self._job.classes.spread(K, K))
