"""The ticks of a long log that are learned from: the liveliest spells, and others spread evenly up to its end."""

import numpy as np

from mflqr.logs.resampling import Spell
from mflqr.settings.setup import Setup

MOST_TICKS = 20_000
MOST_VALUES = 2**22
LEAST_TICKS = 400
SPELLS = 40  # in which they are taken, if that leaves each 200 ticks or more


class Selection:
    def __init__(self, setup: Setup) -> None:
        self._most = int(np.clip(MOST_VALUES // (setup.agents * setup.registers.signals), LEAST_TICKS, MOST_TICKS))
        self._length = max(self._most // SPELLS, LEAST_TICKS // 2)
        self._inputs = slice(setup.known.n, setup.known.n + setup.known.m)
        self._prices = np.diag(setup.known.weights[1])[self._inputs]
        self._open: list[Spell] = []
        self._kept: list[tuple[Spell, int, float]] = []  # with the ticks before each, and its liveliness
        self.ticks = self._kept_ticks = 0

    def add(self, spell: Spell) -> None:
        if self._open and (spell.run, spell.first) != (self._open[-1].run, self._open[-1].end):
            self.close()
        self._open.append(spell)
        if spell.end - self._open[0].first >= self._length:
            self.close()

    def close(self) -> None:
        if not self._open:
            return
        spell = self._open[0]._replace(values=np.concatenate([each.values for each in self._open]))
        self._open = []
        self._kept.append((spell, self.ticks, float(self.liveliness(spell).sum())))
        self.ticks, self._kept_ticks = self.ticks + len(spell.values), self._kept_ticks + len(spell.values)
        while self._kept_ticks > self._most and len(self._kept) > 2:
            self._kept_ticks -= len(self._kept.pop(self._least_needed())[0].values)

    def liveliness(self, spell: Spell) -> np.ndarray:
        """For each tick, how far the inputs have moved."""
        inputs = spell.values[..., self._inputs]
        return np.asarray((np.nan_to_num(np.diff(inputs, axis=0, prepend=inputs[:1])) ** 2 @ self._prices).sum(axis=1))

    @property
    def spells(self) -> list[Spell]:
        self.close()
        return [spell for spell, *_ in self._kept]

    def _least_needed(self) -> int:
        """Of the quieter half, the spell whose neighbours are nearest to each other."""
        places, lively = np.array([each[1:] for each in self._kept]).T
        rooms = np.where(lively[1:-1] <= np.median(lively[1:-1]), places[2:] - places[:-2], np.inf)
        return int(rooms.argmin()) + 1
