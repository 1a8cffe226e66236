"""What the server needs of a plant."""

from typing import Protocol

from mflqr.theory.model import Array, Mask


class Plant(Protocol):
    def states(self) -> Array:
        """One row of n states for each agent, in physical units."""

    def step(self, u: Array) -> Array | None:
        """Hold u, one row for each agent, for one period.

        Returns the input that was really applied, or None if the next state does not follow from
        the last, as after a reset.
        """


def feedback(K: Array, x: Array, present: Mask | None = None) -> Array:
    """u = F x + F̄ x̄ for a gain pair, about the setpoints."""
    mean = (x if present is None else x[present]).mean(axis=0)
    u: Array = (x - mean) @ K[0].T + K[1] @ mean
    return u
