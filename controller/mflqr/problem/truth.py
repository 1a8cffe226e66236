"""A problem's own drift as one state-space model, with its classes and the law's registers."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mflqr.problem.problem import Problem
from mflqr.theory.assumptions import unmoved_states
from mflqr.theory.classes import blocks_of
from mflqr.theory.model import Array
from mflqr.theory.registers import Registers, Slot
from mflqr.theory.statespace import ForcedModel, StateSpace


class Truth:
    """The drift has no hidden state, so a history adds nothing to its best law. It has only what a given law reads."""

    def __init__(self, problem: Problem, law: Array | None = None) -> None:
        self.setup = problem.setup
        self.read = problem.reader
        self._drift = problem.true_drift
        classes = self.setup.classes
        registers = self.setup.registers
        past = [] if law is None else _past_read_by(law, registers)
        registers = registers if past else registers.with_history(0)
        wanted = frozenset((group, slot) for group in range(classes.count) for slot in past)
        is_one_class = classes.labels is None
        sizes = (self.setup.known.agents,) if is_one_class else classes.sizes
        self.space = StateSpace(registers, sizes, self.setup.shared, wanted, keeps_deviations=is_one_class)

    @cached_property
    def model(self) -> ForcedModel:
        """With all integrators running, and with the measured disturbances' own motion."""
        model = self._plant()
        for group in self.space.groups:
            self.space.add_forecast(model, group, self._drift.d_memory)
        return model

    def unmoved(self) -> list[str]:
        """The names of the states that no input moves, and that do not settle."""
        slots = [slot for _, slot in self.space.states]
        unmoved = (slots[place] for place in unmoved_states(self.model))
        own = self.space.registers.parts["F"]
        return list(dict.fromkeys(self.setup.states.names[slot.signal] for slot in unmoved if slot in own))

    def under(self, K: Array, disturbed: bool = True) -> ForcedModel:
        """Under a gain with no integral action, the integrators rest at zero."""
        model = self.model if disturbed else self._plant()
        return replace(model, drift=model.drift * ~self.space.resting(model, K)[..., None])

    def gain(self, law: Array) -> Array:
        """A law for one class or for all, on the model's [state; setpoints; 1]."""
        law = self.space.registers.refitted(law)
        return self.space.gain(
            self.setup.classes.spread(law, law[:, : self.space.registers.m, : self.space.registers.width])
        )

    def law(self, gain: Array) -> Array:
        count = self.setup.classes.count
        registers = self.space.registers
        return self.space.law(gain, np.zeros((2, count * registers.m, count * registers.width)))

    def _plant(self) -> ForcedModel:
        return self.space.model(self.setup.known, self._drift.regressors, self._drift.theta)


def _past_read_by(law: Array, registers: Registers) -> list[Slot]:
    on_the_past = blocks_of(registers.refitted(law), registers.m)[..., registers.columns["H"]]
    return [slot for column, slot in enumerate(registers.parts["H"]) if on_the_past[..., column].any()]
