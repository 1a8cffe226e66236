"""The fleet on one tick, as the controller believes it to be."""

from typing import NamedTuple

from mflqr.learning.transition import Transition
from mflqr.theory.model import Array, Mask


class View(NamedTuple):
    """Measured from the setpoints of the problem file."""

    tick: int
    x: Array  # measured where fresh, predicted where only present, and the mean elsewhere
    mean: Array  # over the counted agents
    fresh: Mask
    present: Mask
    agents: int  # how many are present
    wild: Mask | None  # agents that were heard but not believed
    transition: Transition | None
    restarted: bool  # no state follows from the last
    like: Mask | None = None  # agents that are not set aside; None is all
    let_go: Mask | None = None
    counted: Mask | None = None  # those in the mean: present, and not set aside unless all are; None is all
    r: Array | None = None  # each agent's setpoints; None until one has moved
    d: Array | None = None  # and its measured disturbances
    moved: Array | None = None  # the change of r on this tick, if there is one
    follows: bool = True  # the tick before it was seen

    @property
    def error(self) -> Array:
        return self.x if self.r is None else self.x - self.r

    @property
    def size(self) -> int:
        """How many are counted."""
        return len(self.x) if self.counted is None else int(self.counted.sum())
