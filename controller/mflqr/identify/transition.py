"""One observed step of the fleet, as the loop hands it to the learner and the watch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mflqr.theory.classes import Labels
from mflqr.theory.model import Array, Mask

SAMPLED_AGENTS = 128  # the most that one transition holds


class Census(NamedTuple):
    """One step of all agents from `first` on, for the test of likeness. It has those that are set aside too."""

    first: int
    x: Array
    u: Array
    x_next: Array
    probe: Array  # each agent's own part; NaN when another controller drives
    usable: Mask
    counted: Mask  # in the fleet's mean
    d: Array | None = None
    r: Array | None = None


class Sample(NamedTuple):
    """Which agents a transition holds, in a fleet with classes."""

    agents: NDArray[np.intp]
    labels: Labels
    version: int  # of the classes


class Transition(NamedTuple):
    """One step of k sampled agents, with the input that was really applied.

    Signals are measured from the setpoints of the problem file.
    """

    x: Array  # (k, n)
    u: Array  # (k, m)
    u_asked: Array  # (k, m): what the law and the probe asked for, before any limit
    x_next: Array  # (k, n)
    valid: Mask  # (k,): agents for which x, u and x⁺ were all measured
    x_mean: Array  # (n,), over the whole fleet
    u_mean: Array  # (m,)
    blur: Array  # (n+m, n+m): the covariance of the error that unheard agents leave in those means
    tick: int = 0  # of x⁺
    first: int = 0  # the first sampled agent
    agents: int = 0  # how many the means are over
    guessed: Mask | None = None  # agents whose x is a prediction; None unless all are sampled and some are
    unsure: Mask | None = None  # and those whose u is
    late: float = 0.0  # the share of agents on which an earlier command acted
    age: int = 0  # by how many ticks, most often
    probe: Array | None = None  # (k, m), within u
    census: Census | None = None
    d: Array | None = None  # (k, disturbances), at the tick of x
    r: Array | None = None  # (k, n): the setpoints at that tick; None while none has moved
    means: Array | None = None  # each class's mean of [x u d]; None for one class with no disturbance
    sample: Sample | None = None  # None for one class, whose agents follow each other from `first` on

    @property
    def sampled(self) -> NDArray[np.intp]:
        return np.arange(self.first, self.first + len(self.x)) if self.sample is None else self.sample.agents

    @property
    def version(self) -> int:
        return 0 if self.sample is None else self.sample.version

    def errors(self, x: Array) -> Array:
        """x or x⁺, measured from the setpoints."""
        return x if self.r is None else x - self.r
