"""The gains that may yet hold the plant, when the one in use does not."""

import numpy as np

from mflqr.loop.memory import Memory
from mflqr.safety.gate import Ruling, Verdict
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array

SAME = 0.1  # gains whose entries all differ by less than this share would fare alike


class Fallbacks:
    def __init__(self, setup: Setup, memory: Memory) -> None:
        self._setup = setup
        self._memory = memory
        self.failed: list[Array] = []  # gains that did not hold the plant, since it was last calm

    def left(self, in_use: Array) -> tuple[Ruling, ...]:
        """Those that have not been tried, the most trusted first."""
        setup = self._setup
        memory = self._memory
        proven = self._memory.proven
        spread = memory.classes.spread
        gains = [
            (setup.safety.fallback, "the fallback of the problem file"),
            (setup.start if memory.start_holds else None, "the starting gain"),
            (proven.K if proven and proven.figures else None, "the last proven gain"),
            *((K, "a gain that was proven earlier") for K in reversed(memory.earlier)),
        ]
        tried = [spread(K, setup.start) for K in (*self.failed, in_use)]
        return tuple(
            Ruling(Verdict.FALLBACK, name, spread(K, setup.start))
            for K, name in gains
            if K is not None
            and not any(np.allclose(spread(K, setup.start), other, rtol=SAME, atol=0) for other in tried)
        )
