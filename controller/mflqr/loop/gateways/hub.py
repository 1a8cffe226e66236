"""The controller's end of its gateways. It stands where the station does, and its work grows only with their number.

A gateway that misses a tick is carried for `link.patience` ticks, on its last means. Then its agents are absent.
They still run, on their fallback, and so may move the rest unseen. So nothing is learned in such an outage.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mflqr.advisers.seen import Paid, Seen
from mflqr.identify.transition import Transition
from mflqr.kernel.kernel import Kernel
from mflqr.kernel.policy import Law, Policy
from mflqr.kernel.state import KernelState
from mflqr.kernel.steering import Position, Steering
from mflqr.kernel.view import Gathered, View
from mflqr.loop.events import Output, Ticked
from mflqr.loop.gateways import merging
from mflqr.loop.gateways.briefs import Briefs
from mflqr.loop.gateways.codec import SUMS, GatewayCodec
from mflqr.loop.gateways.messages import CENSUS_AGENTS, Command, Sums
from mflqr.loop.gateways.shares import Shares
from mflqr.loop.tick.assembly import Arrival, Assembler, Closed
from mflqr.loop.tick.complaints import Complaints
from mflqr.loop.tick.replies import Replies
from mflqr.loop.tick.sampling import TURN, Sampler, Turn
from mflqr.loop.tick.station import paid
from mflqr.settings.setup import Setup
from mflqr.supervision.messages import Notice
from mflqr.theory.classes import Classes
from mflqr.theory.model import Array, Numbers
from mflqr_protocol import Form, Frame, FrameError, Hello, Plan, Stop, Via
from mflqr_protocol.messages import block_address

HEARD_SHARE = 0.9  # of the agents that are present; with fewer, a tick's means are too unsure to learn from
OUTAGE_SECONDS = 60.0  # ample for a restart. After that, the agents that are left count as the whole fleet
PASSED_ON = ("late", "duplicate", "skipped", "malformed", "wild", "predicted", "stale", "fallbacks")  # gateways' counts


class _Asked(NamedTuple):
    """The sample that a tick's commands have asked for."""

    tick: int
    classes: Classes
    turn: Turn
    agents: Numbers


class _Driven(NamedTuple):
    ticked: Ticked
    law: Law
    policy: Policy


class Hub:
    def __init__(
        self,
        setup: Setup,
        memory: KernelState,
        kernel: Kernel,
        replies: Replies,
        counts: Counter[str],
        out: list[Output],
        take_plan: Callable[[Plan, Frame], None],
    ) -> None:
        """Of the `kernel` it uses the envelope, the backstop, the probes and each device's health."""
        self._setup = setup
        self._memory = memory
        self._kernel = kernel
        self._replies = replies
        self._counts = counts
        self._out = out
        self._codec = GatewayCodec(setup)
        self.assembler = Assembler[Sums](setup.agents, setup.timing, counts, lambda sums: None)
        self.complaints = Complaints(replies, counts, out)
        self._take_plan = take_plan
        self._shares = Shares(setup, memory)
        self._briefs = Briefs(setup, memory)
        self._sampler = Sampler(setup.agents, CENSUS_AGENTS)
        self._meter = merging.FleetMeter(setup)
        self._present = np.zeros(setup.agents, dtype=bool)
        self._skipped_turns = 0
        self._latest: dict[int, Sums] = {}  # of each gateway that is present, by its first agent
        self._lost: dict[int, tuple[int, float]] = {}  # likewise: the agents of one that is lost, and since when
        self._closed: Closed[Sums] | None = None
        self._command: Command | None = None  # what all gateways are told on the newest tick
        self._asked: _Asked | None = None
        self._driven: _Driven | None = None  # it waits for the next sums, which say what its inputs were
        self._seen = Seen(None, None)
        self._reason = ""
        self._gathers = True
        self.unanswered: tuple[Gathered, View] | None = None
        self.has_stepped = False

    def follow(self, policy: Policy) -> None:
        self._policy = policy
        self._kernel.health.follow(policy.odd, policy.released)

    def receive(self, frame: Frame, now: float) -> bool:
        """Returns whether a tick may now be ready."""
        try:
            if not frame.payload.startswith(SUMS):
                if isinstance(message := self._setup.codec.read(frame), Plan):
                    self._take_plan(message, frame)
                    return False
                if not isinstance(message, Hello):
                    raise FrameError("this run's fleet is behind gateways, so this device must connect to one")
                self._replies.meet(message.first, frame.address, Form.ARRAYS)
                return False
            sums = self._codec.sums(frame.payload)
            if frame.via is Via.TOPIC and frame.address != block_address(sums.first):
                raise FrameError(f"'first' is {sums.first}, so the topic must end in /{sums.first}")
            arrival = self.assembler.add(frame.address, sums, now)
        except FrameError as error:
            self.complaints.refuse(frame, str(error), now)
            return False
        if arrival is not Arrival.DROPPED:
            self._replies.meet(sums.first, frame.address, Form.ARRAYS)
            self._briefs.keep_setpoints(sums)
        if arrival is Arrival.AFTER_CLOSE:
            self._answer(frame.address, sums)
        return arrival is Arrival.COMPLETING

    def close(self, now: float) -> View | None:
        if (closed := self.assembler.close(now)) is None:
            return None
        self._counts["ticks"] += 1
        self._closed = closed
        heard = [sums for _, (_, sums) in sorted(closed.blocks.items())]
        self._take_attendance(heard, closed.tick, now)
        self._kernel.advance(closed.tick, closed.opened_at)
        self._shares.read(heard)
        cost = self._finish_the_last_tick(heard)

        present = list(self._latest.values())
        agents = sum(each.agents - len(each.absent) for each in present)
        counted = merging.counted(present)
        weights = np.array([each.sizes.sum() for each in counted])
        mean = weights @ np.array([each.x_mean for each in counted]) / weights.sum()
        sizes = merging.class_means(counted, self._policy.law.classes)[1]
        shown = merging.shown(heard, closed.tick, closed.follows, closed.opened_at, self._setup)
        assert shown.heard is not None
        states, r = self._setup.states, self._memory.setpoints
        x = states.near(states.from_plant(shown.x, slice(len(shown.x))), None if r is None else r[: len(shown.x)])
        restarted = all(each.restarted for each in heard)
        view = View(closed.tick, x, mean, shown.heard, self._present, agents, None, restarted)
        view = view._replace(r=self._memory.setpoints, follows=closed.follows, sizes=tuple(sizes.tolist()))
        view = view._replace(in_outage=self._is_in_outage(agents, now), has_the_law=counted[0].is_sound)
        self.unanswered = shown, view
        self._measure_the_envelope(heard)
        self._kernel.backstop.observe(weights @ np.array([each.squares for each in counted]) / weights.sum())
        self._seen = Seen(self._transition(heard), cost, self._kernel.backstop.growth, view.in_outage)
        return view

    def answer(self, policy: Policy, now: float) -> None:
        assert self.unanswered is not None
        if not policy.drives:
            self._command = None
            self._reason = policy.reason
            self._out.append(self._answer_all(policy.law.line, now))
            return
        kernel = self._kernel
        view = self.unanswered[1]
        law = kernel.backstop.law_for(policy)
        means, _ = merging.class_means(merging.counted(list(self._latest.values())), law.classes)
        if (plan := kernel.probes.due(policy.probes, view.restarted, kernel.backstop.level)) is not None:
            plan = plan._replace(common=kernel.probes.common(plan))
        policy = policy._replace(probes=plan)
        self._asked = self._next_sample(view.tick, law.classes)
        typical_error = self._memory.envelope.typical_error
        self._command = Command(
            view.tick,
            law.line,
            law.K,
            law.aside,
            law.late,
            law.fade,
            means,
            plan,
            self._asked.agents,
            None,
            0,
            None,
            typical_error,
        )
        self._driven = _Driven(self._answer_all(law.line, now), law, policy)

    def finish(self, gathers: bool, now: float) -> Seen:
        """Its cost is that of the tick before. Only while the learner `gathers` is a census asked for."""
        self._gathers = gathers
        return self._seen

    def position(self) -> tuple[Position, Array] | None:
        """Of a fleet with limits, on a tick that was answered; and the mean input that is expected of it."""
        shares = self._shares
        return (shares.position, shares.planned) if shares.is_heard and self._command is not None else None

    def steer(self, steering: Steering) -> None:
        self._memory.limits.steering = steering

    def let_go(self, reason: str) -> None:
        self._command = None
        self._reason = reason
        self.unanswered = None
        self._replies.let_go(reason)

    def restart(self) -> None:
        self.assembler.restart()
        self._present[:] = False
        self._latest = {}
        self._asked = None

    def _answer_all(self, policy: int, now: float) -> Ticked:
        assert self.unanswered is not None
        assert self._closed is not None
        shown, view = self.unanswered
        self.unanswered = None
        for address, sums in self._closed.blocks.values():
            self._answer(address, sums)
        return Ticked(shown, view, None, policy, now - shown.opened_at)

    def _answer(self, address: bytes, sums: Sums) -> None:
        if self._command is None or self._asked is None:
            self._replies.say(address, self._setup.codec.encode(Stop(self._reason)))
            return
        sample = self._asked.agents - sums.first
        census = self._asked.turn.census
        ends = None if census is None else np.clip(np.array([census.start, census.stop]) - sums.first, 0, sums.agents)
        checksum, brief = self._briefs.of(sums, self._policy)
        command = self._command._replace(
            sample=sample[(sample >= 0) & (sample < sums.agents)],
            census=ends if ends is not None and ends[0] < ends[1] else None,
            briefed=checksum,
            brief=None if sums.briefed == checksum else brief,
            steering=None if self._setup.limits is None else self._shares.of(sums),
        )
        self._replies.say(address, self._codec.encode(command))

    def _take_attendance(self, heard: list[Sums], tick: int, now: float) -> None:
        for first, old in list(self._latest.items()):
            is_heard = self._closed is not None and first in self._closed.blocks
            if not is_heard and not 0 < tick - old.tick <= self._setup.timing.patience:
                del self._latest[first]
                self._lost[first] = old.agents, now
                self._present[first : first + old.agents] = False
                self._out.append(Notice("warning", f"the gateway of {_named(old)} is no longer heard"))
        for sums in heard:
            old_sums = self._latest.get(sums.first)
            rows = slice(sums.first, sums.first + sums.agents)
            if old_sums is None or old_sums.absent.tobytes() != sums.absent.tobytes():
                self._present[rows] = True
                self._present[sums.first + sums.absent] = False
            if old_sums is None or _devices_in(old_sums) != _devices_in(sums):
                self._kernel.health.set_faults(rows, sums.faults, sums.still_driven)
            if old_sums is None and len(self._latest) and self._asked is not None and self._asked.tick == tick - 1:
                self._out.append(Notice("info", f"the gateway of {_named(sums)} is heard"))
            self._counts.update({name: count for name, count in sums.counts.items() if name in PASSED_ON})
            self._latest[sums.first] = sums
            self._lost.pop(sums.first, None)

    def _is_in_outage(self, present: int, now: float) -> bool:
        lost = sum(agents for agents, since in self._lost.values() if now - since < OUTAGE_SECONDS)
        return present < HEARD_SHARE * (present + lost)

    def _measure_the_envelope(self, heard: list[Sums]) -> None:
        """Each gateway is then told it, and lets go of its own devices by it."""
        envelope = self._kernel.envelope
        if not envelope.is_set and (errors := [each.median_error for each in heard if each.median_error is not None]):
            envelope.measure(np.quantile(errors, 0.5, axis=0, method="lower"))

    def _finish_the_last_tick(self, heard: list[Sums]) -> Paid | None:
        self.has_stepped = False
        if self._driven is None:
            return None
        (ticked, law, policy), self._driven = self._driven, None
        u = np.tile(self._setup.inputs.setpoints, (len(ticked.view.x), 1))
        costs = [(sums, sums.cost) for sums in heard if sums.cost is not None and sums.cost.tick == ticked.tick]
        for sums, cost in costs:
            u[sums.first : sums.first + len(cost.answer)] = cost.answer
        self._out.append(ticked._replace(u=u))
        if (measured := self._meter.measured(costs)) is None:
            return None
        measured = measured._replace(is_forced=self._shares.is_forced)
        self.has_stepped = measured.stepped
        self._kernel.backstop.answered(measured, law.gain == policy.start)
        return paid(measured, law, policy.probes, ticked.view)

    def _transition(self, heard: list[Sums]) -> Transition | None:
        asked = self._asked
        classes = self._policy.law.classes
        if asked is None or asked.tick != heard[0].tick - 1 or asked.classes is not classes:
            return None
        is_current = [each for each in heard if (each.version, len(each.sizes)) == (classes.version, classes.count)]
        steps = [(sums, sums.step) for sums in is_current if sums.step is not None]
        if sum(sums.agents for sums, _ in steps) < HEARD_SHARE * sum(each.agents for each in self._latest.values()):
            return None
        return merging.transition(steps, asked.turn, asked.agents, self._setup)

    def _next_sample(self, tick: int, classes: Classes) -> _Asked:
        """A turn that falls on absent agents alone is passed over, or the watch would be blind for all of it."""
        turn = self._sampler.on(tick + self._skipped_turns * TURN, classes, self._gathers)
        agents = np.arange(*turn.rows.indices(self._setup.agents)) if isinstance(turn.rows, slice) else turn.rows
        self._skipped_turns += not self._present[agents].any()
        return _Asked(tick, classes, turn, agents)


def _devices_in(sums: Sums) -> tuple[bytes, bytes]:
    return sums.faults.tobytes(), sums.still_driven.tobytes()


def _named(sums: Sums) -> str:
    return f"agents {sums.first} to {sums.first + sums.agents - 1}"
