"""What the server needs of a plant."""

from typing import Protocol

from mflqr.theory.model import Array


class Plant(Protocol):
    def states(self) -> Array:
        """One row of n states for each agent, in physical units."""

    def step(self, u: Array) -> Array | None:
        """Hold u, one row for each agent, for one period.

        Returns the input that was really applied, or None if the next state does not follow from
        the last, as after a reset.
        """
