"""Do the residuals agree with the declared noise matrices?

The residual's energy, less the declared share, should not rise with the size of the sample. It is
regressed on three sizes: the declared noise energy, the certified decrease of V (a slope of 1 would
use up the whole margin of stability), and the energy of the predicted state.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.identify.direction import noise_gains
from mflqr.identify.samples import Samples
from mflqr.theory.figure import quantile
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, energy

LEAST_TICKS, FEW_TICKS = 60, 4  # for the whole test; and for a rough one, as just after an alarm
SPELL = 20  # ticks. A busy hour raises both the residuals and the state, so only what varies within a spell counts
MATERIAL, MATERIAL_SIGNAL = 0.2, 0.05  # slopes that matter: on the first two sizes, and on the third
FALSE_FINDING, FALSE_SUSPICION = 1e-5, 0.05  # chances that a slope at that bound is judged to be past it


@dataclass(frozen=True)
class NoiseFinding:
    sure: bool  # enough to void a certificate; less only holds a candidate back
    understated: bool  # overstated noise makes a gain cautious, and leaves its certificate true
    text: str
    ticks: int  # on which it rests


def check_noise(known: Known, pair: Array, D: Array, batch: Samples) -> NoiseFinding | None:
    """V = x'P x, with this `pair` for P, is to fall by x'D x on each tick."""
    n, ticks, P = known.n, len(batch.valid), (known.shares * pair).sum(axis=0)
    if ticks < FEW_TICKS:
        return None
    declared = energy(noise_gains(known, batch.v, batch.mean), P).sum(axis=-1)
    excess = energy(batch.residuals, P) - declared
    if ticks < LEAST_TICKS:
        slope, error = _slope(batch, excess, declared, None, 1)
        is_suspect = slope - quantile(FALSE_SUSPICION, ticks - 1) * error > MATERIAL
        text = f"the residuals may contradict the declared noise matrices: {_scale(slope)}"
        return NoiseFinding(False, True, text, ticks) if is_suspect else None
    decrease = (
        energy((batch.v - batch.mean[:, None])[..., :n], D[DEVIATION]) + energy(batch.mean[:, :n], D[MEAN])[:, None]
    )

    by_noise = _slope(batch, excess, declared, SPELL)
    by_margin = _slope(batch, excess, decrease, SPELL)
    by_signal = _slope(batch, excess, energy(batch.x_next - batch.residuals, P), SPELL)
    overall = _slope(batch, excess, declared, None)  # short spells bias a slope downwards
    signal = f"undeclared noise has about {by_signal[0]:.0%} of the energy of the predicted state"
    scale = _scale(by_noise[0])
    margin = f"undeclared noise takes about {by_margin[0]:.0%} of the stability margin"
    tests = (by_noise, MATERIAL, scale), (by_margin, MATERIAL, margin), (by_signal, MATERIAL_SIGNAL, signal)
    for sure, chance, verb in ((True, FALSE_FINDING, "contradict"), (False, FALSE_SUSPICION, "may contradict")):
        doubt = quantile(chance, -(-ticks // SPELL) - 1)
        opening = f"the residuals {verb} the declared noise matrices"
        for (slope, error), material, detail in tests:
            if slope - doubt * error > material:
                return NoiseFinding(sure, True, f"{opening}: {detail}", ticks)
        if sure and -overall[0] - doubt * overall[1] > MATERIAL:
            return NoiseFinding(sure, False, f"{opening}: {scale}", ticks)
    return None


def _scale(slope: float) -> str:
    return f"the noise is about {np.sqrt(max(1 + slope, 0.0)):.2g} times as large as declared"


def _slope(batch: Samples, y: Array, size: Array, spell: int | None, block: int = SPELL) -> tuple[float, float]:
    """The slope of y on size, with weights that suit heavy tails, and its error by a jackknife over blocks of ticks.

    With `spell`, each agent has a level of its own for each spell of so many ticks.
    """
    typical = np.median(size[batch.valid])
    if not typical > 0:
        return 0.0, np.inf
    y = y / typical
    size = size / typical
    weight = batch.valid / (size + 1) ** 2
    y, size = (values - _level(values, weight, spell) for values in (y, size))
    firsts = np.arange(0, len(y), block)
    products, squares = (np.add.reduceat((weight * size * each).sum(axis=1), firsts) for each in (y, size))
    without_each = (products.sum() - products) / (squares.sum() - squares + 1e-300)
    return float(products.sum() / (squares.sum() + 1e-300)), float(np.sqrt((len(firsts) - 1) * without_each.var()))


def _level(values: Array, weight: Array, spell: int | None) -> Array:
    if spell is None:
        return np.asarray((weight * values).sum() / weight.sum())
    firsts = np.arange(0, len(values), spell)
    means = np.add.reduceat(weight * values, firsts) / (np.add.reduceat(weight, firsts) + 1e-300)
    return np.asarray(np.repeat(means, spell, axis=0)[: len(values)])
