"""The watch: sequential tests that the plant still behaves as certified.

Each test is a bet. It takes a ratio whose mean is at most 1 on a healthy plant, whatever the shape
of the noise, and multiplies its stake by 1 − λ + λ·ratio. Such a stake is a supermartingale, so a
CUSUM of its logarithm passes h less than once in eʰ ticks. No tail is assumed light, which is why
multiplicative noise does not set it off. There are two ratios, for the agents and for their mean:

growth     V⁺, against its expectation plus half of the certified decrease;
surprise   the residual's energy, against twice its variance plus what cannot threaten stability.

Slow drift stays inside those allowances. One more test sums the growth that comes from inputs that
were not applied as asked.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.learning.batch import Batch, drift_of
from mflqr.safety.baseline import Baseline
from mflqr.theory.model import DEVIATION, MEAN, Array, energy

THRESHOLD = 20.0  # h
MOST_IN_A_TICK = 0.6 * THRESHOLD  # so one wild tick alone raises no alarm
BETS = np.array([0.05, 0.5])  # λ: patient and bold
FOURTH_MOMENT = 10.0  # bounds the mean square of the mean's surprise, for one more bet; kurtosis 40
SATURATED_GROWTH = 20.0  # the factor on V, due to unapplied input, that raises an alarm

FINDINGS = (
    *["the agents drift apart faster than certified"] * len(BETS),
    *["the agents' residuals contradict the learned drift or the declared noise matrices"] * len(BETS),
    *["the fleet's mean grows faster than certified"] * len(BETS),
    *["the mean's residuals contradict the learned drift or the declared noise matrices"] * (len(BETS) + 1),
    "the state grows because inputs are saturated or not applied",
)


@dataclass(frozen=True)
class Alarm:
    finding: str
    ticks: int  # how many of the latest ticks show it


class Watch:
    def __init__(self, baseline: Baseline) -> None:
        self.baseline = baseline
        self._stakes, self._ages = np.zeros(len(FINDINGS)), np.zeros(len(FINDINGS))

    @property
    def uneasy(self) -> bool:
        """Whether an alarm may be near, so that the latest data should not yet be trusted."""
        return bool(self._stakes.max() > THRESHOLD / 4)

    def check(self, batch: Batch) -> Alarm | None:
        """Test each tick of the batch in turn."""
        for gains in np.minimum(_evidence(self.baseline, batch), MOST_IN_A_TICK):
            self._stakes = np.fmax(self._stakes + gains, 0.0)
            self._ages = (self._ages + 1) * (self._stakes > 0)
        test = int(self._stakes.argmax())
        return Alarm(FINDINGS[test], int(self._ages[test])) if self._stakes[test] > THRESHOLD else None


def _evidence(baseline: Baseline, batch: Batch) -> Array:
    """The logarithm of each bet's return, as (ticks, tests)."""
    n, counts = baseline.known.n, batch.counts[:, None]
    z, x_next = batch.split(batch.z), batch.split(batch.x_next)
    x = z[DEVIATION][..., :n], z[MEAN][..., :n] + batch.mean[:, :n]
    noise = _noise_energies(baseline, batch)

    ratios = []
    for half in (DEVIATION, MEAN):
        P, D = baseline.P[half], baseline.D[half]
        predicted = z[half] @ baseline.theta.T
        expected, decrease = energy(predicted, P), energy(x[half], D)
        doubt = np.abs(energy(z[half], baseline.doubt[half])) + 1e-9 * expected + 1e-300
        harmless = (decrease + energy(predicted, D)) ** 2 / (16 * (energy(x[half], P) + expected + 1e-300))
        allowed = (np.sqrt(expected) + np.sqrt(doubt)) ** 2 + noise[half] + decrease / 2
        surprise = energy(x_next[half] - predicted, P) / (2 * (noise[half] + doubt) + harmless)
        ratios.append(np.stack([energy(x_next[half], P) / allowed, surprise], axis=-1))

    # k deviations from their own mean are worth k − 1 independent bets.
    agents = np.log1p(BETS * (ratios[DEVIATION][..., None] - 1)).reshape(*batch.valid.shape, -1)
    agents = ((batch.valid * (1 - 1 / counts))[:, None] @ agents)[:, 0]
    mean = np.log1p(BETS * (ratios[MEAN][..., None] - 1)).reshape(batch.ticks, -1)
    squared = np.log1p(BETS[-1] * (np.minimum(ratios[MEAN][:, 1:], 1e100) ** 2 / FOURTH_MOMENT - 1))
    return np.hstack([agents, mean, squared, _saturation(baseline, batch)[:, None]])


def _noise_energies(baseline: Baseline, batch: Batch) -> tuple[Array, Array]:
    """The expected P-energy of the noise in each agent's deviation, and in each tick's mean."""
    counts, g = batch.counts, batch.noise_gains(baseline.known)
    own, common = batch.blur_effects(baseline.known, baseline.theta)
    own, common = own + 1.5 * baseline.own, common + 1.5 * baseline.common
    spread, mean = ((energy(g, P).sum(axis=-1) + (own * P).sum(axis=(1, 2))[:, None]) * batch.valid for P in baseline.P)
    spread = (1 - 2 / counts[:, None]) * spread + (spread.sum(axis=1) / counts**2)[:, None]
    return np.abs(spread), mean.sum(axis=1) / counts**2 + (common * baseline.P[MEAN]).sum(axis=(1, 2))


def _saturation(baseline: Baseline, batch: Batch) -> Array:
    """The growth of V that is expected from the applied input, and would not be from the one asked for."""
    if not batch.shortfall.any():
        return np.full(batch.ticks, -1.0)
    known, drift = baseline.known, drift_of(baseline.theta)
    X = drift.mT @ baseline.P @ drift
    X += (known.noise.mT @ (known.shares * baseline.P).sum(axis=0) @ known.noise).sum(axis=0)

    def fleet(deviation: Array, mean: Array, form: Array) -> Array:
        return np.asarray(
            energy(deviation, form[DEVIATION]).sum(axis=1) / batch.counts + energy(mean, form[MEAN]) + 1e-300
        )

    n = known.n
    asked, asked_mean = batch.deviation.copy(), batch.mean.copy()
    short, short_mean = batch.split(batch.shortfall)
    asked[..., n:] += short
    asked_mean[:, n:] += short_mean
    wanted = np.maximum(fleet(asked, asked_mean, X), fleet(asked[..., :n], asked_mean[:, :n], baseline.P))
    growth = np.clip(fleet(batch.deviation, batch.mean, X) / wanted, 1e-3, 3.0)
    return np.asarray(np.log(growth) * THRESHOLD / np.log(SATURATED_GROWTH))
