"""Tell a changed plant from a disturbance, once the residuals have surprised the watch.

A load step, a kick or a busy hour is at its full size while the state is still small; the state follows. The residuals
of a changed plant are the change times the state, so they grow as the state does. Either of two signs shows that:

- In time: the state has grown, and the residuals are now well above any that were seen while it was small.
- By size: they last for more than a kick, are not steady as a load is, and are too large for a busy hour.
"""

from collections import deque
from dataclasses import replace
from itertools import islice

import numpy as np

from mflqr.advisers.watch.batch import Batch
from mflqr.advisers.watch.increments import RESIDUAL_TESTS, evidence
from mflqr.advisers.watch.steps import finished
from mflqr.episode.baseline import Baseline

SMALL = 1 / 8  # of V now: a state that counts as still small
OUTGROWN = 3.0  # the residuals' energy, against the largest while the state was small
FAR_OUTGROWN = 20.0  # at which one tick is enough; otherwise it takes two in a row
LONGEST = 200  # ticks that are looked back over
SIZE_TICKS = 32  # the most ticks that the sign by size looks at
BUSIEST = 7.0  # the factor on the additive noise's standard deviation that a busy hour may bring
MOST_FOR_A_TICK, BEYOND = 6.0, 8.0  # evidence; so that it takes two ticks


class ResidualGrowth:
    def __init__(self) -> None:
        self._past: deque[tuple[float, float]] = deque(maxlen=LONGEST)  # V before a tick, and its residuals' energy
        self._outgrown = False

    def add(self, size: float, residual: float, surprised_for: int) -> bool:
        """Returns whether the residuals have grown with the state, over the ticks of the surprise."""
        since = list(islice(reversed(self._past), surprised_for + 1)) if surprised_for else []
        early = max((energy for before, energy in since if before <= SMALL * size), default=np.inf)
        # A disturbance that set in while the state was already on its way up must not pass for growth either.
        early = max([early, *(energy / 2 for before, energy in since if before <= 2 * SMALL * size)])
        self._past.append((size, residual))
        twice = self._outgrown
        self._outgrown = residual > OUTGROWN * early
        return self._outgrown and (twice or residual > FAR_OUTGROWN * early)


def is_beyond_any_disturbance(batch: Batch, baseline: Baseline) -> bool:
    """The watch's tests of the residuals, on a plant with far more additive noise, and with or without a load."""
    busy = replace(baseline, own=BUSIEST**2 * baseline.own, common=BUSIEST**2 * baseline.common)
    r = batch.residuals
    without_load = replace(batch, x_next=batch.x_next - np.concatenate([r[:1], r[:-1]]) * batch.valid[..., None])
    returns = np.minimum(
        *(finished(evidence(busy, each)).logarithms[:, RESIDUAL_TESTS] for each in (batch, without_load))
    )
    stakes = np.zeros(len(RESIDUAL_TESTS))
    for gains in np.clip(returns, -MOST_FOR_A_TICK, MOST_FOR_A_TICK):
        stakes = np.maximum(stakes + gains, 0.0)
    return bool(stakes.max() > BEYOND)
