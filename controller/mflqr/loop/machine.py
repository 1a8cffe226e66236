"""The loop: (event, now) in, messages and records out. It joins the three tiers, and decides nothing itself.

    frames ─▶ kernel: read, answer ─▶ advisers, in batches
                ▲         │ findings      │ findings
                policy    ▼               ▼
                └────── supervision ◀── orders

If gateways are heard first, the hub takes the station's place, and each gateway runs the kernel for its own devices.
A live run, shadow mode, replay and most tests drive this one class.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from math import inf

import numpy as np

from mflqr.advisers import ledger
from mflqr.advisers.panel import Panel
from mflqr.episode.jobs import Outcome
from mflqr.errors import PlanError
from mflqr.kernel.view import Gathered, View
from mflqr.loop.after_the_tick import AfterTheTick
from mflqr.loop.events import Checkpoint, Conclude, Event, Frames, Output, Send, Shutdown, Timer
from mflqr.loop.gateways.codec import SUMS
from mflqr.loop.gateways.hub import Hub
from mflqr.loop.memory import Memory
from mflqr.loop.resume import resumed
from mflqr.loop.tick.attendance import Register
from mflqr.loop.tick.backlog import Backlog
from mflqr.loop.tick.replies import NoReplies, Replies, Say
from mflqr.loop.tick.station import Station
from mflqr.settings.setup import Setup
from mflqr.supervision import plans, words
from mflqr.supervision.findings import Finding, Journalled
from mflqr.supervision.messages import Entry, Notice, Order
from mflqr.supervision.modes import Mode, Trigger
from mflqr.supervision.orders import Orders
from mflqr.supervision.shadow import ShadowSupervisor
from mflqr.supervision.state import State
from mflqr.supervision.supervisor import Supervisor
from mflqr.supervision.verdicts import Verdict
from mflqr_protocol import Frame, FrameError, Plan, Via

PLAN_TOPIC = b"plan"  # the last level of the one topic on which a plan is taken
INBOX_FRAMES = 4096  # that may wait for the learner in lockstep before the link is asked to pause
ADVISER_FAILED = "an adviser has failed, and begins again; control goes on"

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
    "short": "ticks on which the fleet's total could not be met",
    "alarms": "alarms of the safety monitor",
}


class Loop:
    def __init__(self, setup: Setup, memory: Memory | None = None) -> None:
        self.setup = setup
        self.shadow = setup.shadow
        self._memory = memory = resumed(memory, setup)
        self.first_memory = memory.copy()
        self.counts: Counter[str] = Counter()
        self.cost_level: float | None = None
        self.last_tick: float = inf  # after so many ticks, no further one is answered
        self._out: list[Output] = []
        self.supervisor = (ShadowSupervisor if self.shadow else Supervisor)(setup, memory.state)
        self._books = self.supervisor.books
        self._say: Say = self._send_later
        self._replies = NoReplies() if self.shadow else Replies(setup, self._send_later)
        self._station = Station(
            setup, memory.kernel, self._replies, self.counts, self._out, memory.state.lines, self._take_a_plan
        )
        self.kernel = self._station.kernel
        self.health = self.kernel.health
        self._has_stated_the_envelope = self.shadow or self.kernel.envelope.is_set
        self._register = Register(self.health)
        self._fleet: Station | Hub = self._station
        self._view: View | None = None  # the latest
        self._inbox: deque[Frame] = deque()
        self._backlog = Backlog(setup.timing)
        self._followed = self.state
        self._failures = 0  # of the advisers
        self.advisers = self._new_advisers()
        self.limits = (
            None if setup.limits is None else AfterTheTick(setup, setup.limits, memory, self.counts, self._out)
        )
        self._carry_out()
        self._advise(lambda: self.advisers.follow(self.state))

    def _send_later(self, address: bytes, payload: bytes) -> None:
        self._out.append(Send(address, payload))

    def speak_through(self, say: Say) -> None:
        """From now on an answer leaves at once, and not as a `Send` after the rest of its tick's work."""
        self._say = say
        self._choose_how_to_speak()

    def _choose_how_to_speak(self) -> None:
        """A latched `stop` is always a `Send`, so that it leaves after the latch is set, and a kill cannot undo it."""
        if isinstance(self._replies, Replies):
            self._replies.say = self._send_later if self.mode is Mode.STOPPED else self._say

    @property
    def state(self) -> State:
        return self._books.state

    @property
    def mode(self) -> Mode:
        return self._books.state.mode

    @property
    def memory(self) -> Memory:
        return replace(self._memory, state=self.state)

    @property
    def busy(self) -> bool:
        """Whether a job, or a line of the journal, is under way."""
        return self.advisers.schedule.busy or bool(self._books.unwritten)

    @property
    def wake_at(self) -> float:
        """When the loop needs a Timer, if nothing else happens before."""
        if self.advisers.monitor.has_work:
            return -inf
        if self.setup.timing.lockstep or self._holding:
            return inf
        closing = max(min(self._fleet.assembler.due, self._fleet.assembler.silent_at), self._backlog.until)
        return min(closing, self._replies.next_tick_at)

    @property
    def congested(self) -> bool:
        """Whether frames should stay in the link for now."""
        return len(self._inbox) >= INBOX_FRAMES

    @property
    def _holding(self) -> bool:
        is_over = self.counts["ticks"] >= self.last_tick
        return is_over or not self.supervisor.started or (self.setup.timing.lockstep and self.busy)

    def handle(self, event: Event, now: float) -> list[Output]:
        """The outputs must be carried out in their order."""
        if type(event) is Frames:
            self._inbox.extend(event.frames)
            self.counts["frames"] += len(event.frames)
            self._backlog.note(event.more, now)
        elif isinstance(event, Gathered):
            self._answer(self._station.read(event, now), now)
        elif isinstance(event, Timer):
            self._advise(self.advisers.watch)
        elif isinstance(event, Outcome):
            self._learned(event)
        elif isinstance(event, Journalled):
            self._decide([event])
        elif isinstance(event, Order):
            self._obey(event)
        elif isinstance(event, Conclude) and self.shadow and self._view is not None:
            self._advise(self.advisers.review)
            self._out.extend(filter(None, [self.advisers.conclusion(self._view, event.again)]))
        if isinstance(event, Shutdown):
            self._fleet.let_go(event.reason)
            if self.counts["ticks"]:  # so that the folder has the whole run's cost
                self._keep()
        else:
            self._run(now)
        outputs = self._out.copy()
        self._out.clear()
        return outputs

    def pass_over_a_tick(self) -> None:
        """The plant was reset. The next tick's number will be one too high, although no time has passed."""
        kernel = self._memory.kernel
        kernel.is_unbroken = False
        if kernel.tick is not None:
            kernel.tick += 1

    def _take_a_plan(self, plan: Plan, frame: Frame) -> None:
        """From the wire. Its sender is told why, if it is refused."""
        if not self.setup.link_gives_plans:
            raise FrameError("this run takes no plan from its link; an operator gives one, or sets link.plans = true")
        if frame.via is not Via.SOCKET and frame.address != PLAN_TOPIC:
            raise FrameError("a plan is taken only on the topic that ends in /state/plan")
        kernel = self._memory.kernel
        try:
            text = plans.take(kernel, self.setup, plan.columns, None if plan.tick is None else [plan.tick], True)
        except PlanError as refusal:
            raise FrameError(f"the plan: {refusal}") from None
        kernel.revision += 1
        self._books.note(Verdict.ORDERED, f"from the link: {text}", action="plan")
        self._carry_out()

    def _obey(self, order: Order) -> None:
        if order.action != "plan":
            self._advise(self.advisers.review)
        self._memory.kernel.revision += 1
        Orders(self._books, self._memory.kernel).obey(order)
        self._carry_out()

    # Frames, into ticks

    def _run(self, now: float) -> None:
        lockstep = self.setup.timing.lockstep
        inbox = self._inbox
        while inbox and not self._holding:
            while inbox:
                if self._receive(inbox.popleft(), now) and (lockstep or self.shadow):
                    self._close_tick(now)  # a listener has no reason to skip a backlog
                    break
        if lockstep or self._holding:
            return
        if now >= self._backlog.until:
            self._close_tick(now)
            if now >= self._fleet.assembler.silent_at:
                reason = f"too few agents were heard for {self.setup.timing.patience} ticks"
                self._books.fire(Trigger.QUORUM_LOST, reason)
                self._carry_out()
                self._fleet.let_go(self.state.reason)
                self.kernel.release()
                self._fleet.restart()
        self._replies.keep_time(now)

    def _receive(self, frame: Frame, now: float) -> bool:
        """Returns whether a tick may now be ready."""
        if frame.via is _RETAINED:
            self.counts["retained"] += 1
            return False
        is_from_gateway = frame.payload.startswith(SUMS)
        if is_from_gateway is (self._fleet is self._station) and not self.shadow:
            if self._fleet.assembler.newest is None:
                self._fleet = self._hub if is_from_gateway else self._station
                self._fleet.follow(self._books.policy)
            elif is_from_gateway:
                reason = "this run's devices talk to it directly, and not through gateways"
                self._station.complaints.refuse(frame, reason, now)
                return False
        return self._fleet.receive(frame, now)

    @cached_property
    def _hub(self) -> Hub:
        assert isinstance(self._replies, Replies)
        return Hub(
            self.setup,
            self._memory.kernel,
            self.kernel,
            self._replies,
            self.counts,
            self._out,
            self._take_a_plan,
        )

    def _close_tick(self, now: float) -> None:
        if (view := self._fleet.close(now)) is not None:
            self._answer(view, now)

    # A tick, through the three tiers

    def _answer(self, view: View, now: float) -> None:
        """Only what the kernel has found in reading the tick is put to supervision before the answer."""
        fleet = self._fleet
        books = self._books
        findings = self.kernel.findings
        books.tick = view.tick
        self._view = view
        drove = books.state.mode.drives or books.state.mode is Mode.SHADOWING
        if (attendance := self._register.change(view, always=not drove)) is not None:
            findings.append(attendance)
        if findings:
            self._take_the_kernels_findings()

        fleet.answer(books.policy, now)

        seen = fleet.finish(books.state.mode.learns or self.shadow, now)
        if seen.paid is not None:
            self.cost_level = seen.paid.level
        if findings:
            self._take_the_kernels_findings()
        if self.limits is not None and (position := fleet.position()) is not None:
            fleet.steer(self.limits.see(*position, view, books.state))
        if not self._has_stated_the_envelope and self.kernel.envelope.is_set:
            self._state_the_envelope()
        if fleet.has_stepped:  # so that even a power cut leaves the new setpoints
            self._keep()
        if not drove:
            seen = seen._replace(transition=None, is_first=True)
        if (books.state.mode.drives or self.shadow) and self.advisers.add(seen):
            self._advise(self.advisers.review)
            self._advise(self.advisers.watch)
            self._advise(self._start_a_job)

    def _state_the_envelope(self) -> None:
        self._has_stated_the_envelope = True
        declared = self.kernel.envelope.declared
        if not np.isfinite([declared.low, declared.high]).all():
            ends = self.kernel.envelope.physical(self._memory.kernel.setpoints)
            self._out.append(Notice("info", f"the envelope is now fixed: {words.of_the_envelope(self.setup, *ends)}"))
            self._keep()

    def _take_the_kernels_findings(self) -> None:
        findings = self.kernel.findings
        taken = findings.copy()
        findings.clear()
        self._decide(taken)

    def _decide(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.supervisor.take(finding)
            self._carry_out()

    def _carry_out(self) -> None:
        """Put out what supervision has decided, and tell the kernel and the advisers of it."""
        before = self._followed
        state = self._followed = self.state
        messages = self._books.messages.copy()
        self._books.messages.clear()
        if state.gains is not before.gains or state.lines != before.lines or state.latched != before.latched:
            self._keep()
        for message in messages:
            if isinstance(message, Entry) and ("trial" in message.line or message.line["verdict"] == "reverted"):
                message.line["learning_cost"] = ledger.learning_cost(self._memory.account)
            self._out.append(message)
        self._fleet.follow(self._books.policy)
        if state is before:
            return
        self.counts["alarms"] += state.mode is not Mode.STOPPED and state.alarms > before.alarms
        self._choose_how_to_speak()
        if state.mode is Mode.STOPPED and before.mode is not Mode.STOPPED:
            if self._fleet.unanswered is None:  # or the answer to the open tick is that `stop`
                self._fleet.let_go(state.reason)
                self.kernel.release()
        elif before.mode is Mode.STOPPED and state.mode is not Mode.STOPPED:
            self.kernel.forgive()
            self._fleet.restart()
        self._advise(lambda: self.advisers.follow(state))

    def _keep(self) -> None:
        """Only the newest checkpoint counts, and it goes to the disk ahead of the lines that rest on it."""
        place = next((at for at, each in enumerate(self._out) if isinstance(each, Checkpoint | Entry)), len(self._out))
        replaces = place < len(self._out) and isinstance(self._out[place], Checkpoint)
        self._out[place : place + replaces] = [Checkpoint(self.memory.copy())]

    # The advisers

    def _advise(self, advice: Callable[[], Iterable[Finding]]) -> None:
        """Whatever goes wrong in an adviser, the plant is still controlled, and the backstop still guards it."""
        self._decide(self._unless_it_fails(advice))
        if self.advisers.notices:
            self._out.extend(self.advisers.notices)
            self.advisers.notices.clear()

    def _unless_it_fails(self, advice: Callable[[], Iterable[Finding]]) -> Iterator[Finding]:
        try:
            yield from advice()
        except Exception as error:
            self._failures += 1
            if self._failures.bit_count() == 1:
                self._out.append(Notice("warning", f"{ADVISER_FAILED} ({error!r})"))
            self.advisers = self._new_advisers()

    def _new_advisers(self) -> Panel:
        memory = self._memory
        return Panel(self.setup, memory.study, memory.probing, memory.account, self.state, self.counts)

    def _start_a_job(self) -> list[Finding]:
        assert self._view is not None
        self._out.extend(filter(None, [self.advisers.next_job(self._view)]))
        return []

    def _learned(self, outcome: Outcome) -> None:
        self._advise(self.advisers.review)
        if not self.setup.timing.is_fast:
            self._advise(self.advisers.watch)
        self._advise(lambda: self.advisers.learned(outcome))
        self._keep()
