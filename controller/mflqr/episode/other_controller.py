"""The controller that a shadow run watches, as the judge needs it: its gain, and the dither that it lacks."""

from functools import cached_property

import numpy as np

from mflqr.design.figures import bar
from mflqr.design.plausible import Plausible
from mflqr.episode.jobs import Driver, Job, OtherController
from mflqr.identify.dither import PEAK, default_size
from mflqr.identify.excitation import LEAST_DITHER, Excitation
from mflqr.identify.incumbent import Incumbent, Kind
from mflqr.kernel.probes import RANGE_SHARE
from mflqr.theory.figure import Figure, quantile
from mflqr.theory.model import DEVIATION, MEAN, Array, diagonal

LONGER_LOG = 4  # times the ticks so far, which halves the error bars
DOUBTED_GAINS = 12  # draws of its gain, on which the doubt of its cost is found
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

    def __init__(self, job: Job, plausible: Plausible, excitation: Excitation) -> None:
        self._job, self._plausible, self._layout = job, plausible, plausible.belief.layout
        self._registers = job.setup.registers
        self._law = Incumbent.of(plausible.belief, excitation.is_linear, np.random.default_rng(job.setup.learning.seed))

    @property
    def is_compared(self) -> bool:
        """A saving is claimed only against a gain that was really identified."""
        return self._law.kind is Kind.FIXED_GAIN

    def identified(self) -> OtherController | None:
        """None unless its inputs are those of a fixed gain, which under white dither may be too weak to stand out."""
        law = self._law
        units = self._layout.units
        n = self._registers.n
        if not (self.is_compared or (law.kind is Kind.OPEN_LOOP and not law.is_slow and law.input_rms.any())):
            return None
        errors = quantile(0.025, len(self._plausible.belief.record) - n) * np.sqrt((law.errors**2).mean(axis=0))
        dither = np.hypot(*law.dither) * units.sizes[n : n + self._registers.m]
        return OtherController(self._in_columns(law.K), units.inverse.gain(errors)[self._halves], dither)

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
                Kp = -self._layout.units.inverse.gain(law.K)[MEAN, 0, state]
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
        """In working units."""
        return self._working(self._law.K)

    def with_its_doubt(self, figure: Figure, size: float | None = None) -> Figure:
        """Its gain is itself an estimate. That makes its cost, and so a figure of this `size`, less sure."""
        return (
            Figure(figure.value, float(np.hypot(figure.error, (figure.value if size is None else size) * self._doubt)))
            if self._doubt
            else figure
        )

    @cached_property
    def _doubt(self) -> float:
        if not self.is_compared:
            return 0.0
        gains = [self.gain, *(self._working(self._law.K + error) for error in self._law.errors[:DOUBTED_GAINS])]
        usual, *drawn = (self._plausible.likeliest.under(gain).costs[0] for gain in gains)
        return float(np.nan_to_num(bar(np.array(drawn) / usual - 1), nan=np.inf))

    def advice(self) -> str:
        """A dither that costs about as much as a tick does, or twice the present one, within the input's limits."""
        setup, law, known = self._job.setup, self._law, self._layout.known
        cost = float((diagonal(known.weights) * law.rms[:, : known.n + known.m] ** 2).sum())
        units = self._layout.units.sizes[known.n :][: known.m]
        present = np.hypot(*law.dither) * units
        size = np.maximum(default_size(known, cost, np.hypot(*law.input_rms)) * units, 2 * present)
        if (limits := setup.safety.inputs) is not None:
            room = np.minimum(np.abs(limits.high), np.abs(limits.low)).min(axis=0)
            size = np.minimum(size, np.maximum(room, RANGE_SHARE * (limits.high - limits.low).min(axis=0)) / PEAK)
        each = zip(size, setup.inputs.units, setup.inputs.names, strict=True)
        sizes = ", ".join(f"{value:.2g}{' ' * bool(unit)}{unit} on {name}" for value, unit, name in each)
        common = ", half of its variance common to all agents" * (setup.agents > 1)
        advice = f"add random dither with a standard deviation of about {sizes}{common}"
        if (size >= 1.9 * present).all():
            return advice
        ticks = LONGER_LOG * self._plausible.belief.record.ticks
        return f"log at least {ticks:,} ticks, and {advice}, with a new value every few ticks"

    @property
    def _halves(self) -> list[int]:
        return [DEVIATION, MEAN] if len(self._layout.halves) > 1 else [MEAN, MEAN]

    def _in_columns(self, F: Array) -> Array:
        """A law for one class, in the plant's units."""
        registers, sizes = self._registers, self._layout.units.sizes
        n, m = registers.n, registers.m
        K = np.zeros((2, m, registers.width))
        K[..., registers.columns["F"]] = F / sizes[:n]
        K[..., registers.columns["F_r"].start : registers.columns["F_d"].stop] = self._law.feedforward / np.delete(
            sizes, np.s_[n : n + m]
        )
        return np.asarray(K[self._halves] * sizes[n : n + m, None])

    def _working(self, F: Array) -> Array:
        K = self._in_columns(F)
        return self._layout.working(self._job.classes.spread(K, K))
