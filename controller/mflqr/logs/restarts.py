"""Where a device's clock starts again, as after a reboot.

Sorting such rows by their times would shuffle two stretches together. Taking them as two runs costs one sample if it
is wrong. So it is done wherever a clock that mostly goes forward goes back, and goes on from there.
"""

import numpy as np
import pandas
from numpy.typing import NDArray

from mflqr.tables.table import Floats

STEPS = 3  # usual steps by which a clock must go back; less is a row that was written late
RARELY = 0.02  # the most of its steps that go back; with more, the rows are simply in another order


class Restarts:
    def __init__(self) -> None:
        self._before = pandas.DataFrame({"time": [], "count": []})  # by clock: its last time, and its restarts
        self.lines: list[int] = []

    def counts(self, clocks: NDArray[np.int64], times: Floats, chunk: pandas.DataFrame) -> NDArray[np.intp]:
        """For each of the next rows, how often its clock has started again. `clocks` number the devices' clocks."""
        order = np.argsort(clocks, kind="stable")
        clocks, times = clocks[order], times[order]
        firsts = np.append(True, np.diff(clocks) != 0)
        lasts = np.roll(firsts, -1)
        known = self._before.reindex(clocks[firsts])
        before = np.roll(times, 1)
        before[firsts] = known["time"]

        steps = times - before
        usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
        goes_back = steps < -STEPS * usual
        again = goes_back & ~lasts & (np.roll(times, -1) < before)
        if (steps < 0).mean() > RARELY:
            again[:] = False
        if again.any():  # two exports that overlap have the same rows twice
            again &= ~chunk.duplicated().to_numpy()[order]
        self.lines += sorted(chunk.index[order[again]])

        total = again.cumsum()
        counts = (
            total + (known["count"].fillna(0).to_numpy(dtype=np.intp) - (total - again)[firsts])[firsts.cumsum() - 1]
        )
        latest = np.where(goes_back, before, times)  # only the next chunk can show whether a last row's clock goes on
        now = pandas.DataFrame({"time": latest[lasts], "count": counts[lasts]}, clocks[lasts])
        self._before = now.combine_first(self._before)
        return np.asarray(counts[np.argsort(order)])
