"""An imperfect network: what becomes of each frame."""

import random

from mflqr.settings.setup import Timing
from mflqr_protocol import Frame
from mflqr_sim.settings import NetworkTable, SimTable


class Network:
    def __init__(self, settings: SimTable, timing: Timing) -> None:
        self._faults = settings.network
        self._dropouts = settings.dropout
        self._period = timing.period
        self._perfect = self._faults == NetworkTable()
        self._random = random.Random(settings.seed)  # apart from the plant's, so that its noise stays the same

    def delays(self, frame: Frame, tick: int) -> list[float]:
        """In seconds, one for each copy that arrives."""
        for cut in self._dropouts:
            if 0 <= tick - cut.tick < cut.ticks and 0 <= int(frame.address) - cut.first < cut.agents:
                return []
        if self._perfect:
            return [0.0]
        faults = self._faults
        draw = self._random.random
        copies = (draw() >= faults.loss) * (1 + (draw() < faults.duplicate))
        return [
            faults.delay + faults.jitter * draw() + (draw() < faults.reorder) * self._period * (1 + 2 * draw())
            for _ in range(copies)
        ]
