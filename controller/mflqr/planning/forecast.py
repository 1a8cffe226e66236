"""Forecast signals from their own past: the usual value at that time of the cycle, and a remainder that fades."""

from dataclasses import dataclass

import numpy as np

from mflqr.theory.model import Array, Numbers

LEAST_GAIN = 0.15  # of each cycle in the usual value, which so rests on about the last dozen
SLOWEST = 0.995  # the most of a remainder that is left after a tick
LEAST_TICKS = 10  # with fewer, a remainder is taken to stay


@dataclass(frozen=True, eq=False)
class Forecast:
    shape: Array  # (cycle, signals): the usual values, by the tick's place in the cycle
    memory: Array  # (signals,)
    misses: Array  # (signals,): the mean square error, one tick ahead
    changes: Array  # and that of taking each signal to stay as it is

    def usual(self, ticks: Numbers, given: Array | None = None) -> Array:
        """A forecast that the user has `given` stands in for the cycle's shape, wherever it is not NaN."""
        usual = self.shape[ticks % len(self.shape)]
        return usual if given is None else np.where(np.isnan(given), usual, given)

    def ahead(self, usual: Array, latest: Array) -> Array:
        """For the ticks of `usual`, of which the first is that of the `latest` values."""
        return np.asarray(usual + (latest - usual[0]) * self.memory ** np.arange(len(usual))[:, None])


def fitted(past: Array, now: int, cycle: int, given: Array | None = None) -> Forecast:
    """`past` has a row for each tick up to `now`, with NaN where nothing is known. So has what was `given` for them."""
    level = mean_of_the_known(past)
    usual = np.broadcast_to(level, past.shape)
    shape = level[None]
    if cycle:
        cycles = np.pad(past, [(-len(past) % cycle, 0), (0, 0)], constant_values=np.nan).reshape(-1, cycle, len(level))
        shape, seen, earlier = np.tile(level, (cycle, 1)), np.zeros(cycles.shape[1:]), []
        for values in cycles:  # each is judged by the cycles before it alone
            earlier.append(shape)
            seen = seen + ~np.isnan(values)
            shape = shape + np.nan_to_num(values - shape) * np.maximum(1 / np.maximum(seen, 1), LEAST_GAIN)
        usual, shape = np.concatenate(earlier)[-len(past) :], np.roll(shape, now + 1, axis=0)
    if given is not None:
        usual = np.where(np.isnan(given), usual, given)
    before, after = (past - usual)[:-1], (past - usual)[1:]
    memory = mean_of_the_known(before * after) / (mean_of_the_known(before * before + 0 * after) + 1e-300)
    memory = np.where(np.isfinite(before * after).sum(axis=0) < LEAST_TICKS, SLOWEST, memory.clip(0.0, SLOWEST))
    misses, changes = (mean_of_the_known(each**2) for each in (after - memory * before, np.diff(past, axis=0)))
    return Forecast(shape, memory, misses, changes)


def mean_of_the_known(rows: Array) -> Array:
    return np.asarray(np.nansum(rows, axis=0) / np.maximum(np.isfinite(rows).sum(axis=0), 1))
