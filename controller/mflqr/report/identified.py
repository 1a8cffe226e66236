"""The model that a run's folder holds, with a gain from its journal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mflqr.episode.belief import posterior_of
from mflqr.episode.readings import long_model
from mflqr.learning.posterior import Posterior
from mflqr.loop.memory import Memory
from mflqr.settings.setup import Setup
from mflqr.supervision import journal
from mflqr.theory.model import Array


@dataclass(frozen=True, eq=False)
class Identified:
    """It rests on all the data so far, which may be more than the gain was certified on. Gains are in working units."""

    memory: Memory
    posterior: Posterior
    gain: Array
    start: Array

    @classmethod
    def of(cls, setup: Setup, memory: Memory | None, line: dict[str, Any]) -> "Identified | None":
        """None while there is no model: before the first episode's end, and after an alarm."""
        if memory is None:
            return None
        agents = setup.agents if memory.state.classes.labels is None else len(memory.state.classes.labels)
        sizes = memory.state.classes.tally(~np.isin(np.arange(agents), memory.state.odd))
        estimates = [each for group, each in memory.study.knowledge.estimates.items() if sizes[group]]
        if not estimates or any(each.unexcited is not None for each in estimates):
            return None
        laws = (setup.registers.refitted(journal.gain(line)), setup.start)
        gain, start = (memory.state.classes.spread(K, setup.start) for K in laws)
        posterior = posterior_of(setup, memory.study.knowledge, sizes, (gain, start))
        return cls(memory, posterior, posterior.working(gain), posterior.working(start))

    @cached_property
    def long_model(self) -> Posterior:
        return long_model(self.posterior, self.memory.study.knowledge.pools, np.random.default_rng(0))
