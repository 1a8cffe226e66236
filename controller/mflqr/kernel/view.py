"""The fleet on one tick: as it was sent, and as the controller believes it to be."""

from typing import NamedTuple

import numpy as np

from mflqr.theory.classes import Classes
from mflqr.theory.model import Array, Mask, column_mean
from mflqr_protocol import State


class Gathered(NamedTuple):
    """A closed tick, as sent. A mask of None means every agent."""

    tick: int
    blocks: dict[int, tuple[bytes, State]]
    x: Array
    u: Array | None
    heard: Mask | None
    has_u: Mask | None
    follows: bool  # whether the tick before it was the last to close
    opened_at: float = 0.0  # when its first frame came
    r: Array | None = None  # setpoints and measured disturbances; NaN for an agent that gave none
    d: Array | None = None


class View(NamedTuple):
    """Measured from the setpoints of the problem file."""

    tick: int
    x: Array  # measured where fresh, predicted where only present, and the mean elsewhere
    mean: Array  # over the counted agents
    fresh: Mask
    present: Mask
    agents: int  # how many are present
    wild: Mask | None  # agents that were heard but not believed
    restarted: bool  # no input was reported, so no state is known to follow from the last
    like: Mask | None = None  # agents that are not set aside; None is all
    let_go: Mask | None = None  # those that really are on their own fallback
    counted: Mask | None = None  # those in the mean: present, and not set aside unless all are; None is all
    r: Array | None = None  # each agent's setpoints; None until one has moved
    d: Array | None = None  # and its measured disturbances
    moved: Array | None = None  # the change of r on this tick, if there is one
    follows: bool = True  # the tick before it was seen
    outside: Mask | None = None  # agents that have left their envelope, and have not yet been back for long
    outlying: Mask | None = None  # agents whose error is far from all others'. The law's means leave them out
    overloaded: Mask | None = None  # and those whose disturbance is
    far: Mask | None = None  # agents that are set aside for being far from the rest. Nothing is learned from them
    rejoined: Mask | None = None  # agents whose readings were not to be trusted until this tick
    has_the_law: bool = True  # some agent that is present is not set aside
    blur: Array | None = None  # the covariance of the error that predicted agents leave in the mean
    # Behind gateways the arrays have only the first agents, so these counts are given.
    sizes: tuple[int, ...] | None = None  # of the counted agents, by class
    in_outage: bool = False  # many agents have just lost their gateway, and may still act on the rest

    @property
    def error(self) -> Array:
        return self.x if self.r is None else self.x - self.r

    @property
    def median_error(self) -> Array:
        """The size of each state's error, over the agents that are heard."""
        return np.asarray(np.quantile(np.abs(self.error[self.fresh]), 0.5, axis=0, method="lower"))

    @property
    def ordinary(self) -> Mask | None:
        """The agents in the law's means: those that are counted, and not outlying. None is all."""
        if self.outlying is None:
            return self.counted
        ordinary = ~self.outlying if self.counted is None else self.counted & ~self.outlying
        return ordinary if ordinary.any() else self.counted

    @property
    def size(self) -> int:
        """How many are counted."""
        if self.sizes is not None:
            return sum(self.sizes)
        return len(self.x) if self.counted is None else int(self.counted.sum())

    def mean_of(self, rows: Array) -> Array:
        """Over the agents that are counted."""
        return column_mean(rows if self.counted is None else rows[self.counted])

    def ordinary_mean_of(self, rows: Array) -> Array:
        ordinary = self.ordinary
        return column_mean(rows if ordinary is None else rows[ordinary])

    def tally(self, classes: Classes) -> tuple[int, ...]:
        """How many of each class are counted. The classes may have changed since this tick."""
        if self.sizes is not None:
            return self.sizes if len(self.sizes) == classes.count else classes.sizes
        return classes.tally(np.ones(len(self.x), dtype=bool) if self.counted is None else self.counted)
