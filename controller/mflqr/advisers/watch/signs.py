"""Tell a changed plant from a disturbance, once the residuals have surprised the watch.

A load step, a kick or a busy hour is at its full size while the state is still small; the state follows. The residuals
of a changed plant are the change times the state, so they grow as the state does. Any of three signs shows that:

- In time: the state has grown, and the residuals are now well above any that were seen while it was small.
- Across the fleet: each agent's residual is explained by its own state and input far better than by its last residuals.
- By size: they last for more than a kick, are not steady as a load is, and are too large for a busy hour.
"""

from collections import deque
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.special import fdtrc

from mflqr.advisers.watch.increments import RESIDUAL_TESTS, evidence
from mflqr.advisers.watch.steps import finished
from mflqr.learning.batch import Batch
from mflqr.safety.baseline import Baseline
from mflqr.theory.model import Array

SMALL = 1 / 8  # of V now: a state that counts as still small
OUTGROWN = 3.0  # the residuals' energy, against the largest while the state was small
FAR_OUTGROWN = 20.0  # at which one tick is enough; otherwise it takes two in a row
LONGEST = 200  # ticks that are looked back over
ACROSS_TICKS, SIZE_TICKS = 6, 32  # the most ticks that the sign across the fleet, and the sign by size, look at
BUSIEST = 7.0  # the factor on the additive noise's standard deviation that a busy hour may bring
MOST_FOR_A_TICK, BEYOND = 6.0, 8.0  # evidence; so that it takes two ticks
FALSE_PATTERN = 1e-6  # the chance that noise alone lines up with the states so well
EXPLAINED = 0.25  # the share by which the states must leave less of the residuals over than a load does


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


def is_explained_by_the_states(batch: Batch, theta: Array, P: Array) -> bool:
    """An F-test of the agents' differences in residual on those in [x; u], over all ticks but the batch's first."""
    r = batch.split(batch.residuals(theta))[0] @ np.linalg.cholesky(P)
    both = batch.valid[1:] & batch.valid[:-1] & (np.diff(batch.stamps[:, 1]) == 0)[:, None]
    earlier = np.concatenate([r[:-1], r[:-1].cumsum(axis=0)], axis=-1)  # a load would show in both
    target = r[1:][both]
    earlier = earlier[both]
    v = batch.split(batch.deviation)[0][1:][both]
    freedom = len(target) - len(both) - earlier.shape[1] - v.shape[1]
    if freedom < 3:
        return False
    squares = (target**2).sum(axis=1, keepdims=True)
    scale = 1 / np.sqrt(squares + np.median(squares) + 1e-300)  # so that no one agent decides
    by_load, by_state, by_both = (
        _left_over(scale * rows, scale * target) for rows in (earlier, v, np.hstack([earlier, v]))
    )
    chance = fdtrc(v.shape[1], freedom, (by_load - by_both) / v.shape[1] / (by_both / freedom + 1e-300))
    return bool(chance < FALSE_PATTERN and by_state < (1 - EXPLAINED) * by_load)


def is_beyond_any_disturbance(batch: Batch, baseline: Baseline) -> bool:
    """The watch's tests of the residuals, on a plant with far more additive noise, and with or without a load."""
    busy = replace(baseline, own=BUSIEST**2 * baseline.own, common=BUSIEST**2 * baseline.common)
    r = batch.residuals(baseline.theta)
    without_load = replace(batch, x_next=batch.x_next - np.concatenate([r[:1], r[:-1]]) * batch.valid[..., None])
    returns = np.minimum(
        *(finished(evidence(busy, each)).logarithms[:, RESIDUAL_TESTS] for each in (batch, without_load))
    )
    stakes = np.zeros(len(RESIDUAL_TESTS))
    for gains in np.clip(returns, -MOST_FOR_A_TICK, MOST_FOR_A_TICK):
        stakes = np.maximum(stakes + gains, 0.0)
    return bool(stakes.max() > BEYOND)


def _left_over(rows: Array, target: Array) -> float:
    rows = rows / (np.linalg.norm(rows, axis=0) + 1e-300)
    return float(((target - rows @ np.linalg.lstsq(rows, target, rcond=1e-9)[0]) ** 2).sum())
