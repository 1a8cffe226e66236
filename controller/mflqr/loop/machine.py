"""The loop: (event, now) in, messages and records out.

    frames ─▶ station: close the tick ─▶ supervisor: observe ─▶ station: drive ─▶ supervisor: the measured cost

If gateways are heard first, the hub takes the station's place, and each gateway has a station of its own.
A live run, shadow mode, replay and most tests drive this one class.
"""

from collections import Counter, deque
from dataclasses import replace
from functools import cached_property
from math import inf

from mflqr.episode.jobs import Outcome
from mflqr.kernel.health import Health
from mflqr.kernel.view import Gathered
from mflqr.loop.events import Answer, Clear, Conclude, Event, Frames, Journalled, Order, Output, Send, Shutdown, Timer
from mflqr.loop.gateways.codec import SUMS
from mflqr.loop.gateways.hub import Hub
from mflqr.loop.memory import Memory
from mflqr.loop.resume import resumed
from mflqr.loop.tick.backlog import Backlog
from mflqr.loop.tick.replies import NoReplies, Replies, Say
from mflqr.loop.tick.station import Station
from mflqr.settings.setup import Setup
from mflqr.supervision.modes import Mode
from mflqr.supervision.orders import Orders
from mflqr.supervision.shadow import ShadowSupervisor
from mflqr.supervision.supervisor import Supervisor
from mflqr_protocol import Frame, Via

INBOX_FRAMES = 4096  # that may wait for the learner in lockstep before the link is asked to pause

_RETAINED = Via.RETAINED  # looking up an enum's member is slow enough to show, with a thousand frames in a tick

COUNTED = {
    "frames": "frames received",
    "ticks": "ticks closed",
    "incomplete": "ticks closed without every agent",
    "late": "frames for a tick that was already closed",
    "duplicate": "frames that came again",
    "skipped": "frames of ticks that a newer one overtook",
    "retained": "frames that a broker had kept",
    "malformed": "frames that break the protocol",
    "ignored": "frames of another type",
    "wild": "states that were NaN, infinite or implausible",
    "predicted": "states that were predicted for a missing agent",
    "stale": "times that an agent applied an earlier input, because the newest was lost or late",
    "fallbacks": "times that a device took its own fallback, after inputs had stopped coming",
    "thinned": "ticks that the learner had no room for",
    "unrecorded": "ticks that the recording lacks",
    "alarms": "alarms of the safety monitor",
}


class Loop:
    def __init__(self, setup: Setup, memory: Memory | None = None) -> None:
        self.setup = setup
        self.shadow = setup.shadow
        memory = resumed(memory, setup)
        self.first_memory = replace(memory)
        self.counts: Counter[str] = Counter()
        self._out: list[Output] = []
        kind: type[ShadowSupervisor] | type[Supervisor] = ShadowSupervisor if self.shadow else Supervisor
        limits = None if self.shadow else setup.safety.states
        self.health = Health(setup.agents, setup.known.n, setup.known.m, limits, setup.timing.patience, setup.stores)
        self.supervisor = kind(setup, memory, self.health, self.counts, self._out)
        self._replies = NoReplies() if self.shadow else Replies(setup, self._send_later)
        self._station = Station(
            setup, memory, self.health, self._replies, self.counts, self._out, self.first_memory.entries
        )
        self._fleet: Station | Hub = self._station
        self._inbox: deque[Frame] = deque()
        self._backlog = Backlog(setup.timing)
        self._is_fast = setup.timing.is_fast

    def _send_later(self, address: bytes, payload: bytes) -> None:
        self._out.append(Send(address, payload))

    def speak_through(self, say: Say) -> None:
        """From now on an answer leaves at once, and not as a `Send` after the rest of its tick's work."""
        assert isinstance(self._replies, Replies)
        self._replies.say = say

    @property
    def mode(self) -> Mode:
        return self.supervisor.mode

    @property
    def wake_at(self) -> float:
        """When the loop needs a Timer, if nothing else happens before."""
        if self.supervisor.unsettled:
            return -inf
        if self._holding or self.setup.timing.lockstep:
            return inf
        closing = max(min(self._fleet.assembler.due, self._fleet.assembler.silent_at), self._backlog.until)
        return min(closing, self._replies.next_tick_at)

    @property
    def congested(self) -> bool:
        """Whether frames should stay in the link for now."""
        return len(self._inbox) >= INBOX_FRAMES

    @property
    def _holding(self) -> bool:
        return not self.supervisor.started or (self.setup.timing.lockstep and self.supervisor.busy)

    def handle(self, event: Event, now: float) -> list[Output]:
        """The outputs must be carried out in their order."""
        if isinstance(event, Timer) or not self._is_fast:
            self._settle()
        if isinstance(event, Frames):
            self._inbox.extend(event.frames)
            self.counts["frames"] += len(event.frames)
            self._backlog.note(event.more, now)
        elif isinstance(event, Outcome):
            self.supervisor.learned(event)
        elif isinstance(event, Journalled):
            self.supervisor.journalled(event.written)
        elif isinstance(event, Gathered):
            self.supervisor.observe(self._station.read(event, now, self.supervisor.gathers))
        elif isinstance(event, Order):
            self._obey(event)
        elif isinstance(self.supervisor, ShadowSupervisor):
            if isinstance(event, Conclude):
                self.supervisor.conclude(event.again)
        elif isinstance(event, Clear) and self.supervisor.clear():
            self._fleet.restart()
        if isinstance(event, Shutdown):
            self._fleet.let_go(event.reason)
        else:
            self._run(now)
        outputs = self._out.copy()
        self._out.clear()
        return outputs

    def _obey(self, order: Order) -> None:
        if isinstance(self.supervisor, ShadowSupervisor):
            self._out.append(Answer(False, "a shadow run only listens, so it takes no orders"))
            return
        before = self.mode
        Orders(self.setup, self.supervisor, self._out).obey(order)
        if self.mode is Mode.STOPPED and before is not Mode.STOPPED:
            self._fleet.let_go(self.supervisor.reason)
        elif before is Mode.STOPPED and self.mode is not Mode.STOPPED:
            self._fleet.restart()

    def _run(self, now: float) -> None:
        lockstep = self.setup.timing.lockstep
        while not self._holding:
            self._command(now)
            if not self._inbox:
                break
            if not self._is_fast and self._settle():
                continue
            while self._inbox:
                if self._receive(self._inbox.popleft(), now) and (lockstep or self.shadow):
                    self._close_tick(now)  # a listener has no reason to skip a backlog
                    break
        if lockstep or self._holding:
            return
        if now >= self._backlog.until:
            self._close_tick(now)
            self._command(now)
            if now >= self._fleet.assembler.silent_at:
                self.supervisor.lose_quorum(f"too few agents were heard for {self.setup.timing.patience} ticks")
                self._fleet.let_go(self.supervisor.reason)
                self._fleet.restart()
        self._replies.keep_time(now)

    def _settle(self) -> bool:
        """Do what was put off until after the answer. Except on a fast loop, it comes before the next frame."""
        if isinstance(self.supervisor, ShadowSupervisor) or not self.supervisor.unsettled:
            return False
        self.supervisor.settle()
        return True

    def _receive(self, frame: Frame, now: float) -> bool:
        """Returns whether a tick may now be ready."""
        if frame.via is _RETAINED:
            self.counts["retained"] += 1
            return False
        is_from_gateway = frame.payload.startswith(SUMS)
        if is_from_gateway is (self._fleet is self._station) and not self.shadow:
            if self._fleet.assembler.newest is None:
                self._fleet = self._hub if is_from_gateway else self._station
            elif is_from_gateway:
                self._station.complaints.refuse(
                    frame, "this run's devices talk to it directly, and not through gateways", now
                )
                return False
        return self._fleet.receive(frame, now)

    @cached_property
    def _hub(self) -> Hub:
        assert isinstance(self._replies, Replies)
        return Hub(self.setup, self.supervisor.memory, self.health, self._replies, self.counts, self._out)

    def _close_tick(self, now: float) -> None:
        if (view := self._fleet.close(now, self.supervisor.gathers)) is not None:
            self._take_the_cost()  # gateways tell of it a tick later
            self.supervisor.observe(view)

    def _take_the_cost(self) -> None:
        measured = self._fleet.measured
        self._fleet.measured = None
        if measured is not None and isinstance(self.supervisor, Supervisor) and self.mode.drives:
            self.supervisor.answered(measured)

    def _command(self, now: float) -> None:
        fleet = self._fleet
        supervisor = self.supervisor
        if fleet.unanswered is None:
            return
        law = supervisor.law
        if isinstance(supervisor, Supervisor) and supervisor.mode.drives:
            fleet.drive(law, supervisor.probes(fleet.unanswered[1]), now)
            self._take_the_cost()
        else:
            fleet.withhold(supervisor.reason, law.policy, now, law if supervisor.mode is Mode.SHADOWING else None)
