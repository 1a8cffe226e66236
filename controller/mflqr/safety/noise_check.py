"""Do the residuals agree with the declared noise matrices?

The residual's energy, less the declared share, should not rise with the size of the sample. It is
regressed on two sizes: the declared noise energy, and the certified decrease of V. A slope of 1 on
the second would use up the whole margin of stability.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.learning.batch import Batch
from mflqr.safety.baseline import Baseline
from mflqr.safety.gate import quantile
from mflqr.theory.model import DEVIATION, MEAN, Array, energy

LEAST_TICKS = 8
MATERIAL = 0.2  # a slope that matters
FALSE_FINDING = 1e-5  # the chance that a slope at that bound is judged to be past it


@dataclass(frozen=True)
class NoiseFinding:
    understated: bool  # overstated noise makes a gain cautious, and leaves its certificate true
    text: str


def check_noise(baseline: Baseline, batch: Batch) -> NoiseFinding | None:
    if batch.ticks < LEAST_TICKS:
        return None
    known, n = baseline.known, baseline.known.n
    P = (known.shares * baseline.P).sum(axis=0)
    declared = energy(batch.noise_gains(known), P).sum(axis=-1)
    blurred = (sum(batch.blur_effects(known, baseline.theta)) * P).sum(axis=(1, 2))
    excess = energy(batch.residuals(baseline.theta), P) - declared - blurred[:, None]
    decrease = energy(batch.deviation[..., :n], baseline.D[DEVIATION])
    decrease += energy(batch.mean[:, :n], baseline.D[MEAN])[:, None]

    doubt = quantile(FALSE_FINDING, batch.ticks - 1)
    opening = "the residuals contradict the declared noise matrices"
    slope, error = _slope(batch, excess, declared)
    if abs(slope) - doubt * error > MATERIAL:
        factor = np.sqrt(max(1 + slope, 0.0))
        return NoiseFinding(slope > 0, f"{opening}: the noise is about {factor:.2g} times as large as declared")
    slope, error = _slope(batch, excess, decrease)
    if slope - doubt * error > MATERIAL:
        return NoiseFinding(True, f"{opening}: undeclared noise takes about {slope:.0%} of the stability margin")
    return None


def _slope(batch: Batch, y: Array, size: Array) -> tuple[float, float]:
    """The slope of y on size, with weights that suit heavy tails, and its error clustered by tick."""
    typical = np.median(size[batch.valid])
    if not typical > 0:
        return 0.0, np.inf
    y, size = y / typical, size / typical
    weight = batch.valid / (size + 1) ** 2
    y, size = (values - (weight * values).sum() / weight.sum() for values in (y, size))
    leverage = (weight * size**2).sum() + 1e-300
    slope = (weight * size * y).sum() / leverage
    by_tick = (weight * size * (y - slope * size)).sum(axis=1)
    return float(slope), float(np.linalg.norm(by_tick) / leverage)
