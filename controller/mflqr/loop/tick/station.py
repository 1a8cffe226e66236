"""The devices' half of a tick: a state's way from the socket to its input.

    receive   decode the frame, and put it in its tick's slot
    close     join the tick's frames
    read      screen the states, predict the missing ones, and check each device's health
    drive     u = F x + F̄ x̄ + probe, within the limits; answer; then measure the cost

It decides nothing. A controller has one for the devices that talk to it, and so has each gateway.
"""

from collections import Counter
from math import isfinite

import numpy as np

from mflqr.kernel.feedback import Feedback, Law, Means
from mflqr.kernel.health import Health
from mflqr.kernel.meter import CostMeter, Measured
from mflqr.kernel.observer import FleetObserver
from mflqr.kernel.probes import Probe, ProbePlan, ProbeSource
from mflqr.kernel.view import Gathered, View
from mflqr.loop.events import Notice, Output, Ticked
from mflqr.loop.memory import Memory
from mflqr.loop.tick.assembly import Arrival, Assembler
from mflqr.loop.tick.complaints import Complaints
from mflqr.loop.tick.gathering import Gatherer
from mflqr.loop.tick.replies import NoReplies
from mflqr.loop.tick.sampling import CENSUS_VALUES, Sampler, Turn
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask, column_mean
from mflqr_protocol import Frame, FrameError, Hello, State

SILENT_TICKS = 20  # after which disturbances that are declared and never sent are warned of

# Looking up an enum's member is slow enough to show, with a thousand frames in a tick.
_DROPPED = Arrival.DROPPED
_AFTER_CLOSE = Arrival.AFTER_CLOSE
_COMPLETING = Arrival.COMPLETING


class Station:
    def __init__(
        self,
        setup: Setup,
        memory: Memory,
        health: Health,
        replies: NoReplies,
        counts: Counter[str],
        out: list[Output],
        stream: int = 0,
    ) -> None:
        """A run that carries on gives another `stream`, so that its probes are not the same again."""
        self._setup = setup
        self._memory = memory
        self.replies = replies
        self._counts = counts
        self._out = out
        self._gatherer = Gatherer(setup)
        self.assembler = Assembler[State](setup.agents, setup.timing, counts, self._gatherer.keep_setpoints)
        self.complaints = Complaints(replies, counts, out)
        self._observer = FleetObserver(setup, memory, health, counts)
        self.feedback = Feedback(setup)
        self._sampler = Sampler(setup.agents, CENSUS_VALUES // (setup.known.n + setup.known.m))
        self._probes = ProbeSource(setup, [setup.learning.seed, setup.first, stream])
        self._meter = CostMeter(setup.known)
        self._trusts_reports = True
        self._ticks = 0
        self._read = setup.codec.read
        self._first = setup.first
        self._end = setup.first + setup.agents
        self.unanswered: tuple[Gathered, View] | None = None
        self._stragglers: dict[int, tuple[bytes, State]] = {}  # that came while the answer was still open
        self.measured: Measured | None = None

    def receive(self, frame: Frame, now: float) -> bool:
        """Returns whether a tick may now be ready."""
        try:
            state = self._read(frame)
            if not isinstance(state, State):
                if isinstance(state, Hello):
                    self.replies.meet(state.first, frame.address, state.form)
                else:
                    self._counts["ignored"] += 1
                return False
            self._check(state)
            arrival = self.assembler.add(frame.address, state, now)
        except FrameError as error:
            self.complaints.refuse(frame, str(error), now)
            return False
        if arrival is not _DROPPED:
            self.replies.meet(state.first, frame.address, state.form)
        if arrival is _AFTER_CLOSE and self.unanswered is not None:
            self._stragglers[state.first] = frame.address, state
        elif arrival is _AFTER_CLOSE:
            self.replies.answer([(frame.address, state)])
        return arrival is _COMPLETING

    def close(self, now: float, gathers: bool) -> View | None:
        """The newest tick that is ready, if there is one."""
        gathered = self.gather(now)
        return None if gathered is None else self.read(gathered, now, gathers)

    def gather(self, now: float) -> Gathered | None:
        closed = self.assembler.close(now)
        return None if closed is None else self._gatherer.gather(closed)

    def read(self, gathered: Gathered, now: float, gathers: bool = False, turn: Turn | None = None) -> View:
        """Only a tick that the learner `gathers` has a census. A gateway is told its `turn` in the sample."""
        if self.unanswered is not None:
            self._observer.actuation.unanswered()
            self.feedback.unanswered()
        self._counts["ticks"] += 1
        self._ticks += 1
        view = self._observer.update(
            gathered, turn or self._sampler.on(gathered.tick - 1, self._memory.classes, gathers)
        )
        if view.wild is not None:
            self._complain_of(view.wild, gathered, now)
        if self._observer.references.lacks_d and self._ticks == SILENT_TICKS:
            names = ", ".join(self._setup.disturbances.names)
            self._out.append(Notice("warning", f"no state has `d`, so {names} cannot be fed forward"))
        self.feedback.read(view, self._observer.actuation.applied, self._trusts_reports)
        self.unanswered = gathered, view
        self._stragglers.clear()
        return view

    def drive(self, law: Law, plan: ProbePlan | None, now: float, means: Means | None = None) -> None:
        """A gateway is told the fleet's `means`."""
        assert self.unanswered is not None
        view = self.unanswered[1]
        asked = self.asked(law, means)
        probe = None if plan is None else self._probes.probe(plan, view, law.classes)
        sent = self.send(asked if probe is None else asked + probe.whole, law.policy, now, probe)
        stepped = view.moved is not None and self._meter.is_step(view.moved)
        reading = self._meter.measure(view.error, sent, view.counted, shares_mean=means is None)
        squares = (asked**2).mean(axis=0) if probe is None and self._memory.probe_sizes is None else None
        mean = None if means is None else _mean_of(np.hstack([view.error, sent]), view.counted)
        self.measured = Measured(reading, stepped, probe is not None, squares, mean)

    def asked(self, law: Law, means: Means | None = None) -> Array:
        """What the law asks for on the tick that is open."""
        assert self.unanswered is not None
        view = self.unanswered[1]
        actuation = self._observer.actuation
        self._trusts_reports = not law.late
        means = means or self.feedback.means(view, law.classes)
        return self.feedback.asked(view, law, means, actuation.applied, actuation.returned)

    def send(
        self, asked: Array, policy: int, now: float, probe: Probe | None = None, served: Mask | None = None
    ) -> Array:
        """Answer with as much of `asked` as the limits allow, and return that. Only those that are `served` get it."""
        assert self.unanswered is not None
        gathered, view = self.unanswered
        actuation = self._observer.actuation
        sent = self.feedback.sent(view, asked)
        due = view.present if served is None else view.present & served
        if actuation.silent is not None and not self._setup.timing.lockstep:  # its ramp has nowhere to start yet
            due = due & ~actuation.silent
        u = self._setup.inputs.to_plant(sent)
        self.replies.decide(u, due, policy, view.let_go)
        self._answer(u, policy, now)
        actuation.commanded(asked, sent, gathered.heard, probe)
        return sent

    def withhold(self, reason: str, policy: int, now: float, shadowed: Law | None = None) -> None:
        """Answer with `stop`. A shadow run still works out the input that its law would give."""
        assert self.unanswered is not None
        u = None
        if shadowed is None:
            self.feedback.restart()
        else:
            u = self._setup.inputs.to_plant(self.feedback.sent(self.unanswered[1], self.asked(shadowed)))
            self.feedback.release()
        self._observer.actuation.released()
        self.replies.withhold(reason)
        self._answer(u, policy, now)

    def let_go(self, reason: str) -> None:
        self.unanswered = None
        self.replies.let_go(reason)

    def restart(self) -> None:
        """Forget the fleet, and wait for a quorum at any tick."""
        self.assembler.restart()
        self._observer.restart()
        self.feedback.restart()

    def _answer(self, u: Array | None, policy: int, now: float) -> None:
        assert self.unanswered is not None
        gathered, view = self.unanswered
        self.unanswered = None
        self.replies.answer((gathered.blocks | self._stragglers if self._stragglers else gathered.blocks).values())
        self._out.append(Ticked(gathered, view, u, policy, now - gathered.opened_at))

    def _check(self, state: State) -> None:
        first = state.first
        x = state.x
        if first < self._first or first + len(x) > self._end:
            served = f"this gateway serves agents {self._first} to {self._end - 1}"
            raise FrameError(f"{served}, and the block has {first} to {first + len(x) - 1}")
        is_everyone = len(x) == self._end - self._first
        if is_everyone and not isfinite(sum(x[0].tolist())) and not np.isfinite(x).all(axis=1).any():
            raise FrameError("every row of 'x' holds a NaN or an infinity")

    def _complain_of(self, wild: Mask, gathered: Gathered, now: float) -> None:
        for address, state in gathered.blocks.values():
            if (own := wild[self._setup.rows_of(state)]).any():
                reason = f"the state of agent {state.first + own.argmax()} is NaN, infinite or implausibly large"
                self.complaints.complain(address, reason, state.form, now)


def _mean_of(rows: Array, counted: Mask | None) -> Array:
    return column_mean(rows if counted is None else rows[counted])
