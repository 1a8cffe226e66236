"""The loop: (event, now) in, messages and records out.

    frame ─▶ decode ─▶ assemble ─▶ screen and predict ─▶ supervise ─▶ u = F x + F̄ x̄ + probe, limited

A live run, shadow mode, replay and most tests drive this one class.
"""

from collections import Counter, deque
from dataclasses import replace
from math import inf, isfinite

import numpy as np

from mflqr.episode.jobs import Outcome
from mflqr.loop.adviser import Adviser
from mflqr.loop.assembly import Arrival, Assembler, Block, Gathered
from mflqr.loop.events import (
    Answer,
    Clear,
    Conclude,
    Event,
    Frames,
    Journalled,
    Notice,
    Order,
    Output,
    Shutdown,
    Ticked,
)
from mflqr.loop.feedback import Feedback
from mflqr.loop.memory import Memory
from mflqr.loop.orders import Orders
from mflqr.loop.prober import Probe
from mflqr.loop.resume import resumed
from mflqr.loop.roster import Roster
from mflqr.loop.supervisor import Supervisor
from mflqr.loop.view import View
from mflqr.loop.voice import Silence, Voice
from mflqr.safety.health import Health
from mflqr.safety.modes import Mode
from mflqr.setup import Setup
from mflqr.theory.model import Array
from mflqr_protocol import Form, Frame, FrameError, Hello, State, Via
from mflqr_protocol.codec import form_of

NOTICE_INTERVAL = 60.0  # seconds between notices of refused frames
SILENT_TICKS = 20  # after which disturbances that are declared and never sent are warned of
INBOX_FRAMES = 4096  # that may wait for the learner in lockstep before the link is asked to pause

# Looking up an enum's member is slow enough to show, with a thousand frames in a tick.
_RETAINED, _DROPPED, _AFTER_CLOSE, _COMPLETING = Via.RETAINED, Arrival.DROPPED, Arrival.AFTER_CLOSE, Arrival.COMPLETING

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
        self.setup, self.shadow = setup, setup.shadow
        memory = resumed(memory, setup)
        self.first_memory = replace(memory)
        self.counts: Counter[str] = Counter()
        self._out: list[Output] = []
        kind: type[Adviser] | type[Supervisor] = Adviser if self.shadow else Supervisor
        limits = None if self.shadow else setup.safety.states
        self.health = Health(setup.agents, setup.known.n, setup.known.m, limits, setup.timing.patience, setup.stores)
        self.supervisor = kind(setup, memory, self.health, self.counts, self._out)
        self._voice = Silence() if self.shadow else Voice(setup, self._out)
        self._assembler = Assembler(setup, self.counts)
        self._roster = Roster(setup, memory, self.health, self.counts)
        self._feedback = Feedback(setup)
        self._inbox: deque[Frame] = deque()
        self._backlog_until = -inf  # while frames are waiting behind these, ticks stay open, but not for ever
        self._unanswered: tuple[Gathered, View] | None = None
        self._noticed_at = -inf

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
        closing = max(min(self._assembler.due, self._assembler.silent_at), self._backlog_until)
        return min(closing, self._voice.next_tick_at)

    @property
    def congested(self) -> bool:
        """Whether frames should stay in the link for now."""
        return len(self._inbox) >= INBOX_FRAMES

    @property
    def _holding(self) -> bool:
        return not self.supervisor.started or (self.setup.timing.lockstep and self.supervisor.busy)

    def handle(self, event: Event, now: float) -> list[Output]:
        """The outputs must be carried out in their order."""
        self._settle()
        if isinstance(event, Frames):
            self._inbox.extend(event.frames)
            self.counts["frames"] += len(event.frames)
            if not event.more:
                self._backlog_until = -inf
            elif now >= self._backlog_until + self.setup.timing.period:
                self._backlog_until = now + self.setup.timing.period * max(self.setup.timing.patience / 2, 1)
        elif isinstance(event, Outcome):
            self.supervisor.learned(event)
        elif isinstance(event, Journalled):
            self.supervisor.journalled(event.written)
        elif isinstance(event, Gathered):
            self._observe(event, now)
        elif isinstance(event, Order):
            self._obey(event)
        elif isinstance(self.supervisor, Adviser):
            if isinstance(event, Conclude):
                self.supervisor.conclude(event.again)
        elif isinstance(event, Clear) and self.supervisor.clear():
            self._forget_the_fleet()
        if isinstance(event, Shutdown):
            self._let_go(event.reason)
        else:
            self._run(now)
        outputs = self._out.copy()
        self._out.clear()
        return outputs

    def _obey(self, order: Order) -> None:
        if isinstance(self.supervisor, Adviser):
            self._out.append(Answer(False, "a shadow run only listens, so it takes no orders"))
            return
        before = self.mode
        Orders(self.setup, self.supervisor, self._out).obey(order)
        if self.mode is Mode.STOPPED and before is not Mode.STOPPED:
            self._voice.let_go(self.supervisor.reason)
        elif before is Mode.STOPPED and self.mode is not Mode.STOPPED:
            self._forget_the_fleet()

    def _run(self, now: float) -> None:
        lockstep = self.setup.timing.lockstep
        while not self._holding:
            self._command(now)
            if not self._inbox:
                break
            if self._settle():
                continue
            while self._inbox:
                if self._receive(self._inbox.popleft(), now) and (lockstep or self.shadow):
                    self._close_tick(now)  # a listener has no reason to skip a backlog
                    break
        if lockstep or self._holding:
            return
        if now >= self._backlog_until:
            self._close_tick(now)
            self._command(now)
            if now >= self._assembler.silent_at:
                self.supervisor.lose_quorum(f"too few agents were heard for {self.setup.timing.patience} ticks")
                self._let_go(self.supervisor.reason)
                self._forget_the_fleet()
        self._voice.keep_time(now)

    def _settle(self) -> bool:
        """Do what was put off until after the answer. It always comes before the next frame."""
        if isinstance(self.supervisor, Adviser) or not self.supervisor.unsettled:
            return False
        self.supervisor.settle()
        return True

    def _receive(self, frame: Frame, now: float) -> bool:
        """Returns whether a tick may now be ready."""
        if frame.via is _RETAINED:
            self.counts["retained"] += 1
            return False
        try:
            state = self.setup.codec.read(frame)
            if not isinstance(state, State):
                if isinstance(state, Hello):
                    self._voice.meet(state.first, frame.address, state.form)
                else:
                    self.counts["ignored"] += 1
                return False
            whole_fleet = len(state.x) == self.setup.agents
            if whole_fleet and not isfinite(sum(state.x[0].tolist())) and not np.isfinite(state.x).all(axis=1).any():
                raise FrameError("every row of 'x' holds a NaN or an infinity")
            arrival = self._assembler.add(frame.address, state, now)
        except FrameError as error:
            self.counts["malformed"] += 1
            self._complain(frame.address, str(error), form_of(frame), now)
            return False
        if arrival is not _DROPPED:
            self._voice.meet(state.first, frame.address, state.form)
        if arrival is _AFTER_CLOSE:
            self._voice.answer([Block(frame.address, state)])
        return arrival is _COMPLETING

    def _close_tick(self, now: float) -> None:
        if (gathered := self._assembler.close(now)) is not None:
            self._observe(gathered, now)

    def _observe(self, gathered: Gathered, now: float) -> None:
        self.counts["ticks"] += 1
        view = self._roster.update(gathered, self.supervisor.gathers)
        if view.wild is not None:
            for address, state in gathered.blocks.values():
                wild = view.wild[state.first : state.first + len(state.x)]
                if wild.any():
                    reason = f"the state of agent {state.first + wild.argmax()} is NaN, infinite or implausibly large"
                    self._complain(address, reason, state.form, now)
        if self._roster.references.lacks_d and self.counts["ticks"] == SILENT_TICKS:
            names = ", ".join(self.setup.disturbances.names)
            self._out.append(Notice("warning", f"no state has `d`, so {names} cannot be fed forward"))
        self.supervisor.observe(view)
        self._unanswered = gathered, view

    def _command(self, now: float) -> None:
        if self._unanswered is None:
            return
        (gathered, view), self._unanswered = self._unanswered, None
        u, policy, actuation = None, self.supervisor.law.policy, self._roster.actuation
        if self.mode.drives:
            assert isinstance(self.supervisor, Supervisor)
            asked, sent, probe = self._law(view)
            due = view.present
            if actuation.silent is not None and not self.setup.timing.lockstep:  # its ramp has nowhere to start yet
                due = due & ~actuation.silent
            actuation.commanded(asked, sent, gathered.heard, probe)
            u = self.setup.inputs.to_plant(sent)
            self._voice.decide(u, due, policy, view.let_go)
            self._voice.answer(list(gathered.blocks.values()))
            self.supervisor.answered(view, sent, probe is not None)
        else:
            if self.mode is Mode.SHADOWING:
                u = self.setup.inputs.to_plant(self._law(view)[1])
                self._feedback.release()
            else:
                self._feedback.restart()
            actuation.released()
            self._voice.withhold(self.supervisor.reason)
            self._voice.answer(list(gathered.blocks.values()))
        self._out.append(Ticked(gathered, view, u, policy, now - gathered.opened_at))

    def _law(self, view: View) -> tuple[Array, Array, Probe | None]:
        """The input that is asked for, the one that the limits allow, and the probe within them."""
        actuation = self._roster.actuation
        asked = self._feedback.asked(view, self.supervisor.law, actuation.applied, actuation.returned)
        if (probe := self.supervisor.probe(view, asked)) is not None:
            asked += probe.whole
        return asked, self._feedback.sent(view, asked), probe

    def _let_go(self, reason: str) -> None:
        self._unanswered = None
        self._voice.let_go(reason)

    def _forget_the_fleet(self) -> None:
        self._assembler.restart()
        self._roster.restart()
        self._feedback.restart()

    def _complain(self, address: bytes, reason: str, form: Form, now: float) -> None:
        self._voice.complain(address, reason, form, now)
        if now >= self._noticed_at + NOTICE_INTERVAL:
            self._noticed_at = now
            self._out.append(Notice("warning", f"refused: {reason}"))
