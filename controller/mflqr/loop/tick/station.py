"""The kernel's end of the link: frames are gathered into ticks for it, and its inputs go back as frames.

    receive   decode the frame, and put it in its tick's slot
    close     join the tick's frames, and let the kernel read them
    answer    send the kernel's inputs, or `stop`
    finish    once that has gone out: what the advisers are to see of this tick

A controller has one for the devices that talk to it, and so has each gateway.
"""

from collections import Counter
from collections.abc import Callable
from math import isfinite

import numpy as np

from mflqr.advisers.seen import Paid, Seen
from mflqr.identify.transition import Transition
from mflqr.kernel.feedback import Means
from mflqr.kernel.kernel import Kernel
from mflqr.kernel.meter import Measured
from mflqr.kernel.policy import Law, Policy, ProbePlan
from mflqr.kernel.state import KernelState
from mflqr.kernel.steering import Position, Steering
from mflqr.kernel.view import Gathered, View
from mflqr.loop.events import Output, Ticked
from mflqr.loop.tick.assembly import Arrival, Assembler
from mflqr.loop.tick.complaints import Complaints
from mflqr.loop.tick.gathering import Gatherer
from mflqr.loop.tick.replies import NoReplies
from mflqr.loop.tick.sampling import CENSUS_VALUES, Sampler, Turn
from mflqr.loop.tick.transitions import Transitions
from mflqr.settings.setup import Setup
from mflqr.supervision.messages import Notice
from mflqr.theory.model import Array, Mask, column_mean
from mflqr_protocol import Frame, FrameError, Hello, Plan, State

SILENT_TICKS = 20  # after which disturbances that are declared and never sent are warned of

# Looking up an enum's member is slow enough to show, with a thousand frames in a tick.
_DROPPED = Arrival.DROPPED
_AFTER_CLOSE = Arrival.AFTER_CLOSE
_COMPLETING = Arrival.COMPLETING


class Station:
    def __init__(
        self,
        setup: Setup,
        memory: KernelState,
        replies: NoReplies,
        counts: Counter[str],
        out: list[Output],
        stream: int = 0,
        take_plan: Callable[[Plan, Frame], None] | None = None,
    ) -> None:
        self._take_plan = take_plan
        self._setup = setup
        self.replies = replies
        self._counts = counts
        self._out = out
        self.kernel = Kernel(setup, memory, counts, stream)
        self._gatherer = Gatherer(setup)
        self.assembler = Assembler[State](setup.agents, setup.timing, counts, self._gatherer.keep_setpoints)
        self.complaints = Complaints(replies, counts, out)
        self._sampler = Sampler(setup.agents, CENSUS_VALUES // (setup.known.n + setup.known.m))
        self._transitions = Transitions(setup, self.kernel.observer)
        self._classes = setup.classes
        self._ticks = 0
        self._read = setup.codec.read
        self._first = setup.first
        self._end = setup.first + setup.agents
        self.unanswered: tuple[Gathered, View] | None = None
        self._stragglers: dict[int, tuple[bytes, State]] = {}  # that came while the answer was still open
        self.inputs: Array | None = None  # the latest answer, in the plant's terms
        self.has_stepped = False  # the setpoints have, on the latest tick

    def follow(self, policy: Policy) -> None:
        self._classes = policy.law.classes
        self.kernel.follow(policy)

    def receive(self, frame: Frame, now: float) -> bool:
        """Returns whether a tick may now be ready."""
        try:
            state = self._read(frame)
            if not isinstance(state, State):
                if isinstance(state, Hello):
                    self.replies.meet(state.first, frame.address, state.form)
                elif isinstance(state, Plan) and self._take_plan is not None:
                    self._take_plan(state, frame)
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
            self.kernel.answered_late(self._setup.rows_of(state))
        return arrival is _COMPLETING

    def close(self, now: float) -> View | None:
        """The newest tick that is ready, if there is one."""
        closed = self.assembler.close(now)
        return None if closed is None else self.read(self._gatherer.gather(closed), now)

    def read(self, gathered: Gathered, now: float) -> View:
        if self.unanswered is not None:
            self.kernel.unanswered()
        self._counts["ticks"] += 1
        self._ticks += 1
        view = self.kernel.read(gathered)
        if view.wild is not None:
            self._complain_of(view.wild, gathered, now)
        if self._ticks == SILENT_TICKS and self.kernel.observer.references.lacks_d:
            names = ", ".join(self._setup.disturbances.names)
            self._out.append(Notice("warning", f"no state has `d`, so {names} cannot be fed forward"))
        self._tick = self.unanswered = gathered, view
        self._stragglers.clear()
        return view

    def let_go_at_once(self) -> None:
        """Of the agents that the policy has released since the open tick was read."""
        gathered = self._tick[0]
        self._tick = self.unanswered = gathered, self.kernel.let_go_at_once(gathered)

    def answer(self, policy: Policy, now: float, means: Means | None = None) -> None:
        """A gateway is told the fleet's `means`, and the probes that are due."""
        kernel = self.kernel
        self._drove: tuple[Law, ProbePlan | None] | None = None
        self._line = policy.law.line
        if policy.drives:
            probes = (
                policy.probes
                if means
                else kernel.probes.due(policy.probes, self._tick[1].restarted, kernel.backstop.level)
            )
            law, sent = kernel.answer(policy, probes, means)
            self.send(sent, law.line)
            self._drove = law, probes
            self._line = law.line
        elif self._setup.shadow:  # it still works out the input that its law would give
            self.inputs = kernel.to_plant(kernel.limited(kernel.asked(policy.law)))
            self.unanswered = None
            kernel.release()
        else:
            self.withhold(policy.reason)

    def send(self, sent: Array, line: int, served: Mask | None = None) -> None:
        """These inputs have passed the limits. Only the agents that are `served` get theirs."""
        view = self._tick[1]
        due = view.present if served is None else view.present & served
        silent = self.kernel.observer.actuation.silent
        if silent is not None and not self._setup.timing.lockstep:  # its ramp has nowhere to start yet
            due = due & ~silent
        self.inputs = self.kernel.to_plant(sent)
        self.replies.decide(self.inputs, due, line, view.let_go)
        self._reply()

    def withhold(self, reason: str) -> None:
        """Answer with `stop`."""
        self.kernel.release()
        self.inputs = None
        self.replies.withhold(reason)
        self._reply()

    def transition(self, turn: Turn) -> Transition | None:
        """The step that led to the latest tick."""
        return self._transitions.leading_to(self._tick[1], turn, self._classes, self.kernel.health.suspect)

    def finish(self, gathers: bool, now: float) -> Seen:
        """Only a tick that the learner `gathers` has a census."""
        gathered, view = self._tick
        transition = self.transition(self._sampler.on(gathered.tick - 1, self._classes, gathers))
        self._out.append(Ticked(gathered, view, self.inputs, self._line, now - gathered.opened_at, transition))
        self.has_stepped = False
        if self._drove is None:
            return Seen(transition, None)
        measured = self.kernel.answered()
        self.has_stepped = measured.stepped
        return Seen(transition, paid(measured, *self._drove, view), self.kernel.backstop.growth)

    def position(self) -> tuple[Position, Array] | None:
        """Of a fleet with limits, on a tick that was answered; and the mean of its inputs."""
        if self.kernel.limiter is None or self.inputs is None:
            return None
        return self.kernel.limiter.position(), column_mean(self._setup.inputs.from_plant(self.inputs))

    def steer(self, steering: Steering) -> None:
        self.kernel.state.limits.steering = steering

    def let_go(self, reason: str) -> None:
        self.unanswered = None
        self.replies.let_go(reason)

    def restart(self) -> None:
        """Forget the fleet, and wait for a quorum at any tick."""
        self.assembler.restart()
        self.kernel.observer.forget_the_fleet()

    def _reply(self) -> None:
        blocks = self._tick[0].blocks
        self.unanswered = None
        self.replies.answer((blocks | self._stragglers if self._stragglers else blocks).values())
        for _, state in self._stragglers.values():
            self.kernel.answered_late(self._setup.rows_of(state))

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


def paid(measured: Measured, law: Law, probes: ProbePlan | None, view: View) -> Paid | None:
    """A tick on which the total left no choice says nothing of a gain."""
    if measured.is_forced:
        return None
    reading = measured.reading
    setpoints = view.r if view.r is None or view.like is None else view.r * view.like[:, None]
    gain = law.gain if measured.has_the_law else None
    return Paid(reading.cost, reading.highest.fleet, gain, view.size, probes, setpoints, measured.input_squares)
