"""Learn how the setpoints move: least squares on sums of their products with their own past."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mflqr.learning.transition import Transition
from mflqr.theory.model import MEAN, Array, symmetric
from mflqr.theory.setpoints import Motion

LAGS = 8  # ticks over which the model can match the setpoints' autocovariance; a good loop settles in about that
MOST_STATES = 16  # that the model adds to a plant's, unless more setpoints than that move
MEMORY = 4000  # ticks, over which earlier motion fades to 1/e
PERSISTENCE = 1 - 1e-5  # the pole of a setpoint that stands still: as if it took a step of its own size in 50,000 ticks
ENOUGH = 1.05  # a shorter model serves if its innovations' variance is within this factor of the longest's
STILL = 1e-12  # of the largest mean square: a direction with less does not move


@dataclass(frozen=True, eq=False)
class SetpointSums:
    """In the plant's units."""

    products: Array  # (2, (1 + LAGS) n, (1 + LAGS) n): of [r(t); r(t − 1); …], for an agent's deviation and the mean
    totals: Array  # of the mean's
    ticks: float
    latest: Array  # (LAGS, agents, n): the last setpoints, from which the next batch goes on
    first: int  # tells which agents those were
    tick: int  # and when

    def after(self, earlier: "SetpointSums") -> "SetpointSums":
        kept = np.exp(-self.ticks / MEMORY)
        products, totals = self.products + kept * earlier.products, self.totals + kept * earlier.totals
        return replace(self, products=products, totals=totals, ticks=self.ticks + kept * earlier.ticks)


def updated(old: SetpointSums | None, transitions: Sequence[Transition], ticks_before: int) -> SetpointSums | None:
    """The sums with these ticks added. There are none until a setpoint has left the problem file's."""
    if old is None and all(each.r is None or not each.r.any() for each in transitions):
        return None
    for _, numbered in groupby(
        enumerate(transitions), lambda pair: (pair[1].tick - pair[0], pair[1].first, len(pair[1].x))
    ):
        spell = [each for _, each in numbered]  # of ticks that follow each other, with the same agents
        r = np.array([np.zeros(each.x.shape) if each.r is None else each.r for each in spell])
        first = spell[0].first
        goes_on = old is not None and (old.first, old.tick + 1, old.latest[0].shape) == (
            first,
            spell[0].tick,
            r[0].shape,
        )
        series = np.concatenate([old.latest if old and goes_on else np.repeat(r[:1], LAGS, axis=0), r])
        windows = sliding_window_view(series, 1 + LAGS, axis=0)[..., ::-1].mT.reshape(*r.shape[:2], -1)
        means = windows.mean(axis=1)
        deviations = (windows - means[:, None]).reshape(-1, means.shape[-1])
        products = np.stack([deviations.T @ deviations / r.shape[1], means.T @ means])
        latest = SetpointSums(products, means.sum(axis=0), len(r), series[-LAGS:], first, spell[-1].tick)
        old = latest.after(old) if old else replace(latest, ticks=len(r) + min(ticks_before, MEMORY))
    return old


def fitted(sums: SetpointSums, sizes: Array) -> tuple[Motion, ...]:
    """The motion about the mean's level, and that level, in working units of these sizes. Neither, if all is zero."""
    n = len(sizes)
    scale = np.tile(sizes, 1 + LAGS)
    moments = (sums.products / sums.ticks / scale / scale[:, None]).reshape(2, 1 + LAGS, n, 1 + LAGS, n)
    squares, vectors = np.linalg.eigh(np.einsum("hlalb->hab", moments))
    moves = squares > STILL * max(squares.max(), 1.0)
    if not (directions := int(moves.sum(axis=1).max())):
        return ()
    basis = (vectors * moves[:, None])[..., -directions:]
    levels = (sums.totals / sums.ticks / scale).reshape(1 + LAGS, n)
    moments[MEAN] -= np.multiply.outer(levels, levels)
    level = np.stack([np.zeros(directions), levels[0] @ basis[MEAN]])
    stays = PERSISTENCE * np.stack([np.eye(directions)] * 2)
    of_the_level = Motion(basis, stays, (1 - PERSISTENCE**2) * level[:, :, None] * level[:, None])

    # Shrinking the products with their lag keeps the variance, and moves each pole a little inside the unit circle.
    lags = np.arange(1 + LAGS)
    taper = PERSISTENCE ** np.abs(lags - lags[:, None])
    moments = np.einsum("hap,hlakb,hbq,lk->hlpkq", basis, moments, basis, taper, optimize=True)
    moments = moments.reshape(2, (1 + LAGS) * directions, -1)

    longest = int(np.clip(MOST_STATES // directions, 1, LAGS))
    fits = [_autoregression(moments, directions, order) for order in range(1, 1 + longest)]
    least = np.trace(fits[-1][1], axis1=1, axis2=2) + STILL * squares.max()
    drift, innovation = next(fit for fit in fits if (np.trace(fit[1], axis1=1, axis2=2) <= ENOUGH * least).all())
    return Motion(basis, drift, innovation), of_the_level


def _autoregression(moments: Array, directions: int, order: int) -> tuple[Array, Array]:
    """Its companion matrix, which is stable, and the covariance of its innovations."""
    past = slice(directions, (1 + order) * directions)
    cross = moments[:, :directions, past]
    terms = cross @ np.linalg.pinv(moments[:, past, past], rcond=STILL, hermitian=True)
    squares, vectors = np.linalg.eigh(symmetric(moments[:, :directions, :directions] - terms @ cross.mT))
    companion = np.stack([np.eye(order * directions, k=-directions)] * 2)
    companion[:, :directions] = terms
    radius = np.abs(np.linalg.eigvals(companion)).max(axis=-1)  # above 1 for setpoints that have only grown so far
    shrinking = PERSISTENCE / np.maximum(radius, PERSISTENCE)
    companion[:, :directions] *= shrinking[:, None, None] ** np.repeat(np.arange(1, 1 + order), directions)
    return companion, (vectors * np.maximum(squares, 0)[:, None]) @ vectors.mT
