"""The likeliest model alone. It is what is kept of a belief, for the planner and for the test of likeness."""

from dataclasses import dataclass

from mflqr.identify.equation import Equation
from mflqr.identify.layout import Layout
from mflqr.settings.setup import Setup
from mflqr.theory.model import MEAN, Mask
from mflqr.theory.units import Units


@dataclass(frozen=True, eq=False)
class Fitted:
    """In working units."""

    sizes: tuple[int, ...]
    shared: tuple[int, ...]
    units: Units
    equations: tuple[Equation, ...]
    shown: Mask  # (classes that take part, inputs): whether the draws agree that the input acts

    @property
    def own(self) -> list[Equation]:
        """For each class, how one agent answers: as its deviation does, or as its mean if it is alone."""
        return sorted(
            (each for each in self.equations if (each.half == MEAN) == (self.sizes[each.group] == 1)),
            key=lambda each: each.group,
        )

    def layout(self, setup: Setup) -> Layout:
        return Layout(setup.registers, self.sizes, self.shared, setup.stores, self.units, self.units.known(setup.known))
