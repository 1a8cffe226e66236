"""The test of `mflqr check --move`. The starting gain drives the whole fleet throughout, within its limits.

1. Each input of each device in turn gets a small move of random sign on each tick.
2. Each sender in turn is pushed by that much, and then gets no answer. Its reported input must leave the last command.
"""

from collections import Counter, deque
from collections.abc import Generator
from math import ceil
from typing import NamedTuple

import numpy as np

from mflqr.errors import RunError
from mflqr.kernel.health import Condition
from mflqr.kernel.policy import Law
from mflqr.kernel.state import KernelState
from mflqr.kernel.view import Gathered, View
from mflqr.loop.events import Output
from mflqr.loop.tick.replies import Replies, Say
from mflqr.loop.tick.station import Station
from mflqr.operator.responses import LAGS, Response, responses
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask

SETTLING = 10  # ticks under the starting gain, before the first move and before each silence
RANGE_SHARE = 0.05  # of an input's range: the default move
RATE_SHARE = 0.25  # of its rate limit, since a change of sign is two moves and the feedback needs the rest
MAY_BE_LOST = 2  # of the last commands before a silence, which a slow link may never have delivered
LEFT_FOR = 3  # ticks on which a report must be off the command, so that one noisy reading is no fallback


class Step(NamedTuple):
    move: Array | float = 0.0
    served: Mask | None = None
    push: slice | None = None  # the agents that are pushed


class Seen(NamedTuple):
    gathered: Gathered
    view: View


class Fallback(NamedTuple):
    agents: range
    reports: bool  # its applied input, without which nothing can be told
    seconds: float | None  # of silence, until the last of these agents had left its command; None if one never did


Script = Generator[Step, Seen, None]


def move_sizes(setup: Setup, given: list[float]) -> Array:
    """For each agent and input, in the law's units."""
    shape = (setup.agents, setup.known.m)
    limits = setup.safety.inputs
    if given and (len(given) not in (1, shape[1]) or not all(0 < size < np.inf for size in given)):
        raise RunError(f"--by takes a positive size, once or once for each of {', '.join(setup.inputs.names)}")
    if given:
        sizes = np.array(given) / setup.inputs.sizes(setup.agents)
    elif limits is not None and np.isfinite(limits.high - limits.low).all():
        sizes = RANGE_SHARE * (limits.high - limits.low)
    else:
        raise RunError("give the size of a move with --by, since [safety] has no range for the inputs")
    if setup.safety.rate is not None:
        sizes = np.minimum(sizes, RATE_SHARE * setup.safety.rate)
    return np.broadcast_to(sizes, shape)


class Commissioning:
    def __init__(self, setup: Setup, say: Say, sizes: Array, ticks: int, wait: float) -> None:
        self._setup = setup
        self._sizes = sizes
        self._ticks = ticks
        self._wait = wait
        start = setup.classes.spread(setup.start, setup.start)
        self._law = Law(start, 0, 0, start, setup.classes)
        self._rng = np.random.default_rng(setup.learning.seed)
        self._out: list[Output] = []
        self.replies = Replies(setup, say)
        self.counts = Counter[str]()
        self.station = Station(setup, KernelState(), self.replies, self.counts, self._out)
        self._kernel = self.station.kernel
        self.responses: dict[tuple[int, int], list[Response] | None] = {}  # by agent and input
        self.fallbacks: list[Fallback] = []
        self.abandoned = ""
        self.is_done = False
        self._senders: dict[int, range] = {}
        self._script = self._whole_test()
        next(self._script)

    def answer(self, now: float) -> None:
        """The tick that is ready, if there is one."""
        if self.is_done or (view := self.station.close(now)) is None:
            return
        assert self.station.unanswered is not None
        gathered = self.station.unanswered[0]
        self._senders |= {first: range(first, first + state.agents) for first, (_, state) in gathered.blocks.items()}
        outside = np.flatnonzero(np.isin(self._kernel.health.conditions, (Condition.OUTSIDE, Condition.LOST)))
        self.abandoned = f"agent {outside[0]} is outside its limits" if len(outside) else ""
        try:
            step = self._script.send(Seen(gathered, view))
        except StopIteration:
            self.is_done = True
        if self.is_done or self.abandoned:
            self.is_done = True
            return
        self._sent = self._kernel.limited(self._inputs(step))
        self.station.send(self._sent, 0, step.served)
        self._out.clear()

    def _whole_test(self) -> Script:
        for _ in range(1 + SETTLING):
            yield Step()
        for agent, signal in np.ndindex(self._sizes.shape):
            yield from self._move(agent, signal)
        if not self._setup.timing.lockstep:  # there a device waits for its input for ever
            for _, agents in sorted(self._senders.items()):
                yield from self._fall_silent(agents)

    def _move(self, agent: int, signal: int) -> Script:
        setup = self._setup
        count = self._ticks + LAGS
        w = self._rng.choice([-1.0, 1.0], count) * self._sizes[agent, signal]
        x = np.full((count + 1, setup.known.n), np.nan)
        move = np.zeros(self._sizes.shape)
        for tick in range(count):
            move[agent, signal] = w[tick]
            _, view = yield Step(move)
            x[tick + 1] = view.x[agent] if view.fresh[agent] and view.follows else np.nan
        in_plant_units = (
            x * setup.states.sizes(setup.agents)[agent],
            w * setup.inputs.sizes(setup.agents)[agent, signal],
        )
        self.responses[agent, signal] = responses(*in_plant_units)

    def _fall_silent(self, agents: range) -> Script:
        """A device that holds may hold any of its last commands, or what it made of them. It must leave them all."""
        setup = self._setup
        rows = slice(agents.start, agents.stop)
        held = deque[Array](maxlen=MAY_BE_LOST + 1)
        for _ in range(SETTLING):
            gathered, _ = yield Step(push=rows)
            held.append(self._sent[rows])
        began = gathered.tick
        first_report = self._reported(gathered, rows)
        holds = np.array([*held] if first_report is None else [*held, first_report])

        served = np.ones(setup.agents, dtype=bool)
        served[rows] = False
        reports = False
        ticks_off = np.zeros(len(agents))
        while gathered.tick - began <= ceil(self._wait / setup.timing.period) + LEFT_FOR and ticks_off.min() < LEFT_FOR:
            gathered, _ = yield Step(served=served)
            if (report := self._reported(gathered, rows)) is not None:
                is_off = (np.abs(report - holds) > self._sizes[rows] / 2).any(axis=2).all(axis=0)
                reports = True
                ticks_off = np.where(ticks_off >= LEFT_FOR, ticks_off, (ticks_off + 1) * is_off)
        seconds = (gathered.tick - began - LEFT_FOR) * setup.timing.period
        self.fallbacks.append(Fallback(agents, reports, seconds if ticks_off.min() >= LEFT_FOR else None))

    def _reported(self, gathered: Gathered, rows: slice) -> Array | None:
        if gathered.u is None or not (gathered.has_u is None or gathered.has_u[rows].all()):
            return None
        return self._setup.inputs.from_plant(gathered.u)[rows]

    def _inputs(self, step: Step) -> Array:
        """A push is away from zero, so that a command is neither the starting gain's input nor zero."""
        u = self._kernel.asked(self._law) + step.move
        if step.push is not None:
            u[step.push] += np.copysign(self._sizes, u - self._setup.inputs.from_plant(0 * u))[step.push]
        return u
