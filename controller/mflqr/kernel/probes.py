"""Draw each tick's probes, at the sizes that the policy gives, and keep their size and their measured cost in bounds.

A probe is a sum of bands. The first is white. Each other is a train of doublets: up for h ticks and down for h, or the
other way round at random. So its power lies about the frequency π/h, and is the same in every period.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mflqr.kernel.outliers import either
from mflqr.kernel.policy import HALF_PERIODS, ProbePlan
from mflqr.kernel.view import View
from mflqr.settings.setup import Setup
from mflqr.theory.classes import Classes
from mflqr.theory.model import DEVIATION, MEAN, Array

MOST_AHEAD, MOST_TICKS_AHEAD = 4000, 18  # agents times ticks, and ticks, for which numbers are drawn at once
HALF_WIDTH = np.sqrt(3)  # of a uniform number with unit variance
RANGE_SHARE, RATE_SHARE = 0.2, 0.25  # of an input's range and of its rate limit, that a probe never exceeds


class Probe(NamedTuple):
    whole: Array  # (N, m)
    own: Array  # the part that is drawn for each agent alone


def white_probes(rng: np.random.Generator, size: Array, agents: int) -> Array:
    """With standard deviation `size`. Half of the variance is common, since own probes average out of the mean."""
    drawn = rng.uniform(-HALF_WIDTH, HALF_WIDTH, (agents + 1, len(size))) * size * np.sqrt(0.5)
    return np.asarray(drawn[1:] + drawn[:1])


def largest_probe(setup: Setup) -> Array:
    """For each input. A probe that the limits cut off shows nothing more, and takes the feedback's room."""
    limits, rate = setup.safety.inputs, setup.safety.rate
    largest = (
        np.full(setup.known.m, np.inf) if limits is None else RANGE_SHARE * np.median(limits.high - limits.low, axis=0)
    )
    return largest if rate is None else np.minimum(largest, RATE_SHARE * np.median(np.atleast_2d(rate), axis=0))


@cache
def halves(agents: int) -> Array:
    """1 or −1 for each agent, as a column. The Thue–Morse sequence also halves a class of every second agent."""
    return np.where(np.bitwise_count(np.arange(agents)) % 2, -1.0, 1.0)[:, None]


class ProbeSource:
    def __init__(self, setup: Setup, seed: list[int]) -> None:
        self._setup = setup
        rng = np.random.default_rng(seed)
        self._own, self._common = _Bands(rng), _Bands(rng)
        self._largest = (
            None if setup.learning.probe is not None or np.isinf(largest_probe(setup)).all() else largest_probe(setup)
        )
        self._phase = 0

    def due(self, plan: ProbePlan | None, restarted: bool, level: float) -> ProbePlan | None:
        """The plan for this tick. There is none while the fleet's smoothed cost is past its limit.

        Under the paper's method, only the first input of a window is probed.
        """
        learning = self._setup.learning
        if plan is None or level > plan.limit:
            return None
        if learning.method != "paper":
            return plan
        phase = 0 if restarted else self._phase
        self._phase = (phase + 1) % learning.window
        return plan._replace(sizes=plan.sizes * (phase == 0))

    def common(self, plan: ProbePlan) -> Array:
        """This tick's probe of each class."""
        return self._common.next(plan.sizes[MEAN])

    def probe(self, plan: ProbePlan, view: View, classes: Classes) -> Probe:
        """An agent that is outside its envelope gets none, so that the start alone brings it back."""
        agents, labels = len(view.x), classes.labels
        sizes = plan.sizes[DEVIATION]
        own = self._own.next(np.broadcast_to(sizes, (agents, *sizes.shape[1:])) if labels is None else sizes[labels])
        common = self.common(plan) if plan.common is None else plan.common
        common = common if labels is None else common[labels]
        if self._setup.learns_deviations:  # see `loop.tick.contrast`
            common = common * halves(agents)
        if view.like is not None:  # a common probe on an odd agent would pass for the fleet's own response
            common = common * view.like[:, None]
        if (unprobed := either(view.let_go, view.outside)) is not None:
            own[unprobed] = 0.0
        whole = own + common if self._largest is None else (own + common).clip(-self._largest, self._largest)
        if self._setup.learning.probe is not None or (limits := self._setup.safety.states) is None:
            return Probe(whole, own)
        room = limits.room(view.x)
        return Probe(whole * room, own * room)


class _Bands:
    """Numbers of unit variance, for each band of some rows of inputs."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._tick = 0
        self._signs: Array = np.zeros((len(HALF_PERIODS), 0, 0), dtype=np.int8)  # of the doublets that are under way
        self._ahead: list[Array] = []

    def next(self, sizes: Array) -> Array:
        """The bands' sum on the next tick, for sizes of the shape (rows, inputs, bands)."""
        if self._signs.shape[1:] != sizes.shape[:2]:
            self._signs, self._ahead, self._tick = np.zeros((len(HALF_PERIODS), *sizes.shape[:2]), dtype=np.int8), [], 0
        if not self._ahead:
            self._ahead = list(self._drawn(min(MOST_TICKS_AHEAD, max(MOST_AHEAD // len(sizes), 1)))[::-1])
        return np.asarray(np.einsum("bri,rib->ri", self._ahead.pop(), sizes))

    def _drawn(self, count: int) -> Array:
        ticks, shape = self._tick + np.arange(count), self._signs.shape[1:]
        numbers = np.empty((count, len(HALF_PERIODS), *shape))
        numbers[:, 0] = self._rng.uniform(-HALF_WIDTH, HALF_WIDTH, (count, *shape))
        for band, half in enumerate(HALF_PERIODS[1:], 1):
            periods = np.cumsum(ticks % (2 * half) == 0)
            fresh = 2 * self._rng.integers(2, size=(periods[-1], *shape), dtype=np.int8) - 1
            signs = np.concatenate([self._signs[band, None], fresh])
            numbers[:, band] = signs[periods] * np.where(ticks // half % 2, -1, 1).astype(np.int8)[:, None, None]
            self._signs[band] = signs[-1]
        self._tick += count
        return numbers
