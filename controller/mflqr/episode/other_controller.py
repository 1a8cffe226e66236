"""The controller that a shadow run watches, as the judge needs it: its gain, and whether its dither is enough."""

from functools import cached_property

import numpy as np

from mflqr.episode import reasons
from mflqr.episode.jobs import Driver, Job, OtherController
from mflqr.learning.incumbent import LEAST_DITHER, Incumbent, Kind
from mflqr.learning.posterior import Posterior
from mflqr.theory.figure import quantile
from mflqr.theory.model import DEVIATION, MEAN, Array

STILL = 1e-6  # an input's RMS in working units
KINDS = {  # as the journal names each, and in words
    Kind.UNKNOWN: ("unknown", "too few ticks follow each other to tell"),
    Kind.OPEN_LOOP: (
        "open loop",
        "inputs in which no feedback stands out, as in an open-loop test or under a weak gain",
    ),
    Kind.FIXED_GAIN: ("fixed gain", "a fixed gain"),
    Kind.INTEGRAL: ("integral", "a controller with integral action"),
    Kind.NONLINEAR: ("nonlinear", "a controller that is not linear, or that often meets its limits"),
    Kind.DYNAMIC: ("dynamic", "a controller that acts on earlier states too, or dither too slow to tell from that"),
}


class Watched:
    """It is fitted as one law for the whole fleet, on x − r, r and d."""

    def __init__(self, job: Job, posterior: Posterior, sums: Incumbent, rng: np.random.Generator) -> None:
        self._job = job
        self._belief = posterior
        self._registers = job.setup.registers
        self._law = sums.fit(self._registers.n, self._registers.m, job.agents, rng)

    @property
    def is_compared(self) -> bool:
        """A saving is claimed only against a gain that was really identified."""
        return self._law.kind is Kind.FIXED_GAIN

    def identified(self) -> OtherController | None:
        """None unless its inputs are those of a fixed gain, which under white dither may be too weak to stand out."""
        law = self._law
        units = self._belief.main.units
        n = self._registers.n
        if not (self.is_compared or (law.kind is Kind.OPEN_LOOP and not law.is_slow and law.input_rms.any())):
            return None
        errors = quantile(0.025, self._belief.freedom) * np.sqrt((law.errors**2).mean(axis=0))
        halves = [MEAN, MEAN] if self._job.agents == 1 else [DEVIATION, MEAN]
        K = self._in_columns(law.K)[halves] / self._belief.gain_scale[: self._registers.m, : self._registers.width]
        dither = np.hypot(*law.dither) * units.sizes[n : n + self._registers.m]
        return OtherController(K, units.inverse.gain(errors)[halves], dither)

    def driver(self) -> Driver:
        law = self._law
        setup = self._job.setup
        kind, text = KINDS[law.kind]
        if law.kind is Kind.INTEGRAL:
            j, state = np.unravel_index(np.abs(law.integral[MEAN]).argmax(), law.integral[MEAN].shape)
            ticks = law.K[MEAN, j, state] / law.integral[MEAN, j, state]
            if not ticks > 0:  # the sum works against the gain, which is no PI controller
                kind, text = KINDS[Kind.DYNAMIC]
            elif self._registers.m == 1:
                Kp = -self._belief.main.units.inverse.gain(law.K)[MEAN, 0, state]
                Ti = float(f"{ticks * (setup.timing.period or 1):.2g}")
                unit = "s" if setup.timing.period else "ticks"
                text += f", about Kp = {Kp:.2g} and Ti = {Ti:g} {unit} on {setup.states.names[state]}"
        if law.kind is not Kind.UNKNOWN and (extras := self._extras()):
            text += f"; with {' and '.join(extras)}"
        other = "the starting gain" if setup.start.any() else "no feedback"
        return Driver(kind, text, "the other controller" if self.is_compared else other)

    def _extras(self) -> list[str]:
        law = self._law
        n = self._registers.n
        m = self._registers.m
        material = 10 * LEAST_DITHER * law.input_rms
        r, d = np.split(law.rms[:, None, n + m :], [n], axis=-1)
        has_dither = (law.dither > LEAST_DITHER * law.input_rms).any() and law.kind is not Kind.OPEN_LOOP
        found = {
            "slow or held dither" if law.is_slow else "white dither": has_dither,
            "setpoints that move": (r > STILL).any() and (r > LEAST_DITHER * law.rms[:, None, :n]).any(),
            "feedforward": (np.abs(law.feedforward[..., n:] * d).sum(axis=-1) > 2 * material + STILL).any(),
        }
        return [name for name, is_there in found.items() if is_there]

    @cached_property
    def gain(self) -> Array:
        """For the posterior's model."""
        return self._working(self._law.K)

    def draws(self, count: int) -> Array:
        return np.array([self._working(K) for K in self._law.draws(count)])

    def lack_of_dither(self) -> str | None:
        if (still := self._law.undithered(self._job.agents)) is None:
            return None
        measured = "what is measured" if self._registers.disturbances else "the state"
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
