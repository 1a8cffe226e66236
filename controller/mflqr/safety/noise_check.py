"""Do the residuals agree with the declared noise matrices?

The residual's energy, less the declared share, should not rise with the size of the sample. It is
regressed on three sizes: the declared noise energy, the certified decrease of V (a slope of 1 would
use up the whole margin of stability), and the energy of the predicted state.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.learning.batch import Batch
from mflqr.learning.pool import FOLD_TICKS
from mflqr.safety.baseline import Baseline
from mflqr.theory.figure import quantile
from mflqr.theory.model import DEVIATION, MEAN, Array, energy

LEAST_TICKS = 8
SPELL = (
    20  # ticks; a busy hour or a load raises both the residuals and the state, so only what varies within one counts
)
MATERIAL, MATERIAL_SIGNAL = 0.2, 0.05  # slopes that matter: on the first two sizes, and on the third
FALSE_FINDING, FALSE_SUSPICION = 1e-5, 0.05  # chances that a slope at that bound is judged to be past it


@dataclass(frozen=True)
class NoiseFinding:
    sure: bool  # enough to void a certificate; less only holds a candidate back
    understated: bool  # overstated noise makes a gain cautious, and leaves its certificate true
    text: str
    ticks: int  # on which it rests


def check_noise(baseline: Baseline, batch: Batch, standing: NoiseFinding | None) -> NoiseFinding | None:
    """A finding that stands is lifted only by as many ticks as it rests on."""
    finding = _finding(baseline, batch.with_regressors(baseline.regressors)) if batch.ticks >= LEAST_TICKS else None
    weaker = finding is None or not finding.sure
    return standing if standing and weaker and batch.ticks < min(standing.ticks, FOLD_TICKS) else finding


def _finding(baseline: Baseline, batch: Batch) -> NoiseFinding | None:
    known = baseline.known
    n = baseline.known.n
    P = (known.shares * baseline.P).sum(axis=0)
    declared = energy(batch.noise_gains(known), P).sum(axis=-1)
    blurred = (sum(batch.blur_effects(known, baseline.theta)) * P).sum(axis=(1, 2))
    excess = energy(batch.residuals(baseline.theta), P) - declared - blurred[:, None]
    decrease = energy(batch.deviation[..., :n], baseline.D[DEVIATION])
    decrease += energy(batch.class_mean[:, :n], baseline.D[MEAN])[:, None]

    by_noise = _slope(batch, excess, declared, SPELL)
    by_margin = _slope(batch, excess, decrease, SPELL)
    by_signal = _slope(batch, excess, energy(batch.predictions(baseline.theta), P), SPELL)
    overall = _slope(batch, excess, declared, None)  # short spells bias a slope downwards
    signal = f"undeclared noise has about {by_signal[0]:.0%} of the energy of the predicted state"
    scale = f"the noise is about {np.sqrt(max(1 + by_noise[0], 0.0)):.2g} times as large as declared"
    margin = f"undeclared noise takes about {by_margin[0]:.0%} of the stability margin"
    tests = (by_noise, MATERIAL, scale), (by_margin, MATERIAL, margin), (by_signal, MATERIAL_SIGNAL, signal)
    for sure, chance, verb in ((True, FALSE_FINDING, "contradict"), (False, FALSE_SUSPICION, "may contradict")):
        doubt = quantile(chance, batch.ticks - 1)
        opening = f"the residuals {verb} the declared noise matrices"
        for (slope, error), material, detail in tests:
            if slope - doubt * error > material:
                return NoiseFinding(sure, True, f"{opening}: {detail}", batch.ticks)
        if sure and -overall[0] - doubt * overall[1] > MATERIAL:
            return NoiseFinding(sure, False, f"{opening}: {scale}", batch.ticks)
    return None


def _slope(batch: Batch, y: Array, size: Array, spell: int | None) -> tuple[float, float]:
    """The slope of y on size, with weights that suit heavy tails, and its error clustered by tick.

    With `spell`, each agent has a level of its own for each spell of so many ticks.
    """
    typical = np.median(size[batch.valid])
    if not typical > 0:
        return 0.0, np.inf
    y = y / typical
    size = size / typical
    weight = batch.valid / (size + 1) ** 2
    y, size = (values - _level(values, weight, spell) for values in (y, size))
    leverage = (weight * size**2).sum() + 1e-300
    slope = (weight * size * y).sum() / leverage
    by_tick = (weight * size * (y - slope * size)).sum(axis=1)
    return float(slope), float(np.linalg.norm(by_tick) / leverage)


def _level(values: Array, weight: Array, spell: int | None) -> Array:
    if spell is None:
        return np.asarray((weight * values).sum() / weight.sum())
    firsts = np.arange(0, len(values), spell)
    means = np.add.reduceat(weight * values, firsts) / (np.add.reduceat(weight, firsts) + 1e-300)
    return np.asarray(np.repeat(means, spell, axis=0)[: len(values)])
