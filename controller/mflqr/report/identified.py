"""The model that a run's folder holds, with a gain from its journal."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mflqr.design.plausible import Plausible
from mflqr.design.systems import System, closed_system, law_system, plant_systems
from mflqr.episode.doubts import plausible_plants
from mflqr.identify.excitation import excitation
from mflqr.identify.layout import LOOP_NAMES, Layout
from mflqr.loop.memory import Memory
from mflqr.settings.setup import Setup
from mflqr.supervision import journal
from mflqr.theory.model import Array


@dataclass(frozen=True, eq=False)
class Identified:
    """It rests on all the data so far, which may be more than the gain was certified on. Gains are in working units."""

    memory: Memory
    plausible: Plausible
    gain: Array

    @classmethod
    def of(cls, setup: Setup, memory: Memory | None, line: dict[str, Any]) -> "Identified | None":
        """None while there is no model: until the data show the inputs to act."""
        if memory is None or (record := memory.study.knowledge.record) is None:
            return None
        state, knowledge = memory.state, replace(memory.study.knowledge, responses=None)
        agents = setup.agents if state.classes.labels is None else len(state.classes.labels)
        sizes = state.classes.tally(~np.isin(np.arange(agents), state.odd))
        with np.errstate(all="ignore"):
            plausible = plausible_plants(setup, knowledge, state.classes, sizes, state.odd)
            if (
                plausible is None
                or not plausible.shown_inputs.any()
                or excitation(record, setup.registers).still is not None
            ):
                return None
        law = state.classes.spread(setup.registers.refitted(journal.gain(line)), setup.start)
        return cls(memory, plausible, plausible.belief.layout.working(law))

    @property
    def layout(self) -> Layout:
        return self.plausible.belief.layout

    @property
    def loops(self) -> dict[str, int]:
        """Each loop's name and its half."""
        return {LOOP_NAMES[half]: half for half in self.layout.halves}

    def plant(self, half: int) -> System:
        return plant_systems(self.layout, [self.plausible.centre], half)[0]

    def closed(self, gain: Array, half: int) -> System:
        """From [r; a load at the plant's input] to x."""
        return closed_system(self.plant(half), law_system(self.layout, gain, half))
