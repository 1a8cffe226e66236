"""The plan for the fleet's mean: one quadratic program, whose size does not depend on the number of agents.

    minimise    Σ (x − r)'Q̂ (x − r) + u'R̂ u + weight · (t − target)² + price · t,        t = total / N

within the inputs' range and the limits on the total. The band is soft. Later inputs are held for longer, so that
there are at most BLOCKS of them.
"""

from typing import NamedTuple

import daqp
import numpy as np

from mflqr.kernel.total import Interval, extent
from mflqr.planning.own_model import OwnModel
from mflqr.theory.model import Array

BLOCKS = 40
BAND_WEIGHT = 1e3  # times what the cost charges for the same move of the state
FAR = 1e30  # is how the solver writes infinity


class Outlook(NamedTuple):
    """A row for each tick of the horizon. Parts of the total are for one agent."""

    start: Array  # [x; past] on the first tick
    setpoints: Array
    drive: Array
    rest: Array  # of the total, beside the inputs' part
    limits: Array  # (ticks, 2)
    target: Array
    price: Array
    band: Interval  # of the banded states


class MeanProgram:
    def __init__(
        self,
        model: OwnModel,
        horizon: int,
        weights: Array,
        total: tuple[Array, float],
        inputs: Interval,
        banded: list[int],
    ) -> None:
        """`weights` is the cost's matrix on [x; u]. `total` has each input's weight in t, and the cost's on t."""
        size, m = model.B.shape
        n = model.n
        self._in_total, self._total_cost = total
        self._inputs = inputs
        self._banded = banded
        count = min(BLOCKS, horizon)
        steps = np.arange(count + 1)
        edges = (steps + (horizon - count) * (steps / count) ** 2).round().astype(int)
        self._firsts, self._lasts, self._lengths = edges[:-1], edges[1:] - 1, np.diff(edges)

        held = np.concatenate([np.zeros((1, n, size + m + n)), model.responses(horizon)])
        since = np.maximum(np.arange(1, horizon + 1)[:, None] - edges, 0)
        pulses = -np.diff(held[since, :, size:], axis=1).transpose(0, 2, 1, 3)  # (ticks, n, blocks, [u; drive])
        self._from_start = held[1:, :, :size]
        self._from_inputs = pulses[..., :m].reshape(horizon, n, count * m)
        self._from_drive = pulses[..., m:].reshape(horizon, n, count * n)

        self._pull = (weights[:n, :n] @ self._from_inputs).reshape(horizon * n, -1)
        on_inputs = weights[n:, n:] + self._total_cost * np.outer(self._in_total, self._in_total)
        hessian = self._pull.T @ self._from_inputs.reshape(horizon * n, -1) + np.kron(np.diag(self._lengths), on_inputs)
        self._first_move = np.linalg.inv(hessian)[:m]

        # The unknowns are the inputs, and then how far each block breaks the band, in units of one input's effect.
        on_band = self._from_inputs[self._lasts][:, banded]
        self._band_units = np.abs(on_band[..., :m]).max(axis=(0, 2)) + 1e-300
        on_band = (on_band / self._band_units[:, None]).reshape(-1, count * m)
        slack = np.repeat(np.eye(count, count * bool(banded)), len(banded), axis=0)
        on_total = np.kron(np.eye(count), self._in_total)
        self._rows = np.block([[on_total, np.zeros((count, slack.shape[1]))], [on_band, slack], [on_band, -slack]])
        on_slack = BAND_WEIGHT * np.diag(hessian)[:m].max() * self._lengths[: slack.shape[1]]
        self._hessian = np.diag(np.concatenate([np.zeros(count * m), on_slack]))
        self._hessian[: count * m, : count * m] = hessian

    def solved(self, outlook: Outlook) -> tuple[Array, Array] | None:
        """The states after each tick, and the inputs. None if the solver fails."""
        count, m = len(self._lengths), len(self._in_total)
        drive = self._summed(outlook.drive) / self._lengths[:, None]
        free = self._from_start @ outlook.start + self._from_drive @ drive.ravel()
        on_total = self._summed(self._total_cost * (outlook.rest - outlook.target) + outlook.price / 2)
        gradient = (free - outlook.setpoints).ravel() @ self._pull + np.outer(on_total, self._in_total).ravel()
        slacks = len(self._hessian) - count * m
        on_slack = np.full(slacks, np.abs(np.outer(self._summed(outlook.price), self._in_total)).max())

        floors, caps = self._total_in_blocks(outlook.limits - outlook.rest[:, None])
        at_the_ends = free[self._lasts][:, self._banded]
        low, high = (((end - at_the_ends) / self._band_units).ravel() for end in outlook.band)
        endless = np.full(len(low), np.inf)
        lower = [np.tile(self._inputs[0], count), np.zeros(slacks), floors, low, -endless]
        upper = [np.tile(self._inputs[1], count), np.full(slacks, np.inf), caps, endless, high]
        bounds = (np.concatenate(each).clip(-FAR, FAR) for each in (upper, lower))
        scale = self._hessian[0, 0]
        found, _, status, _ = daqp.solve(
            self._hessian / scale, np.concatenate([gradient, on_slack]) / scale, self._rows, *bounds
        )
        if status < 1 or not np.isfinite(found).all():
            return None
        inputs = found[: count * m]
        return free + self._from_inputs @ inputs, np.repeat(inputs.reshape(count, m), self._lengths, axis=0)

    def on_rest(self, rest: Array) -> Array:
        """What so much more of the total's rest adds to the first input, while no limit binds."""
        return np.asarray(-self._first_move @ np.outer(self._summed(self._total_cost * rest), self._in_total).ravel())

    def _summed(self, rows: Array) -> Array:
        return np.asarray(np.add.reduceat(rows, self._firsts))

    def _total_in_blocks(self, limits: Array) -> Interval:
        """The tightest of each block, or else their middle; and no more than the inputs can give."""
        limits = limits.clip(*extent(self._in_total, self._inputs))
        floors, caps = np.maximum.reduceat(limits[:, 0], self._firsts), np.minimum.reduceat(limits[:, 1], self._firsts)
        is_crossed = floors > caps
        floors[is_crossed] = caps[is_crossed] = (floors[is_crossed] + caps[is_crossed]) / 2
        return floors, caps
