"""A gateway: the controller's own station, for some of the devices, with the supervisor at the far end of a link.

| When | The gateway |
|---|---|
| its devices' tick closes | sends its sums |
| that tick's command comes | answers the devices |
| the next tick closes first | sends nothing, so the devices hold their inputs, as after any lost frame |
| that has happened `link.patience` times, or `stop` comes | sends `stop`, so the devices take their own fallback |
| a command comes again | takes each device over from the input that it reports |

No law is certified without the fleet's mean, so a gateway that is cut off never drives on its own.
"""

from collections import Counter
from collections.abc import Callable
from math import inf

import numpy as np

from mflqr.kernel.policy import Law, Policy
from mflqr.kernel.state import KernelState
from mflqr.kernel.steering import Steering
from mflqr.kernel.view import View
from mflqr.loop.events import Output
from mflqr.loop.gateways.codec import COMMAND, GatewayCodec
from mflqr.loop.gateways.messages import Brief, Command
from mflqr.loop.gateways.summing import Summer
from mflqr.loop.tick.backlog import Backlog
from mflqr.loop.tick.replies import Replies, Say
from mflqr.loop.tick.sampling import Turn
from mflqr.loop.tick.station import Station
from mflqr.settings.setup import Setup
from mflqr.supervision.messages import Notice
from mflqr.theory.classes import FROM_ASIDE, Classes
from mflqr_protocol import Error, Frame, FrameError, Hello, Stop, Tick, Via

SLOWEST_TICK = 1.0  # seconds; a longer one in lockstep was a pause
REPEAT = 0.2  # seconds, beyond two ticks, after which sums in lockstep, or a request for ticks, are sent again
NOBODY = Turn(np.zeros(0, dtype=np.intp), 0, None, None)


class Gateway:
    """It has no sockets and no clock. `down` leads to the devices, and `up` to the controller."""

    def __init__(
        self,
        fleet: Setup,
        first: int,
        agents: int,
        down: Say,
        up: Callable[[bytes], object],
        tell: Callable[[str], None],
    ) -> None:
        self._setup = setup = fleet.part(first, agents)
        self._codec = GatewayCodec(fleet)
        self._up = up
        self._tell = tell
        memory = self._memory = KernelState()
        self._out: list[Output] = []
        self.counts: Counter[str] = Counter()
        self._replies = Replies(setup, down)
        self._backlog = Backlog(setup.timing)
        self._station = Station(setup, memory, self._replies, self.counts, self._out)
        self._kernel = self._station.kernel
        self._summer = Summer(setup, memory, self._kernel, self.counts)
        self._policy = Policy(Law(setup.start, 0, 0, setup.start, setup.classes))
        self._turn: tuple[int, Turn] = -2, NOBODY  # after the tick whose command named it
        self._tick_seconds = setup.timing.period
        self._closed_at = -inf
        self._newest_sums = b""
        self._repeat_at = -inf
        self._missed = 0
        self._last_words = ""

    @property
    def wake_at(self) -> float:
        timing = self._setup.timing
        assembler = self._station.assembler
        if timing.lockstep:
            return self._repeat_at if self._newest_sums else inf
        closing = max(min(assembler.due, assembler.silent_at), self._backlog.until)
        return min(closing, self._repeat_at) if timing.clock == "controller" else closing

    def from_devices(self, frames: list[Frame], more: bool, now: float) -> None:
        self._backlog.note(more, now)
        for frame in frames:
            if frame.via is Via.SOCKET or (frame.via is Via.TOPIC and self._is_ours(frame.address)):
                self._station.receive(frame, now)
        self.keep_time(now)

    def from_controller(self, frames: list[Frame], now: float) -> None:
        for frame in frames:
            try:
                if frame.via is not Via.RETAINED:
                    self._take(frame, now)
            except FrameError as error:
                self._say(f"the controller sent a bad frame: {error}")

    def keep_time(self, now: float) -> None:
        timing = self._setup.timing
        if timing.lockstep or now >= self._backlog.until:
            self._close_tick(now)
            if now >= self._station.assembler.silent_at:
                self.let_go("its devices are no longer heard")
                self._station.restart()
        if now >= self._repeat_at and timing.clock == "controller":
            self._send_up(self._setup.codec.encode(Hello(self._setup.first)), now)
        elif now >= self._repeat_at and timing.lockstep and self._newest_sums:
            self._send_up(self._newest_sums, now)

    def let_go(self, reason: str) -> None:
        self._station.let_go(reason)
        self._note_the_fallback(reason)

    def _is_ours(self, address: bytes) -> bool:
        """Several gateways may share one prefix on a broker."""
        is_number = address.isdigit() and len(address) < 20
        return not is_number or 0 <= int(address) - self._setup.first < self._setup.agents

    def _close_tick(self, now: float) -> None:
        station = self._station
        was_open = self._station.unanswered is not None
        if (view := station.close(now)) is None:
            return
        assert station.unanswered is not None
        after, turn = self._turn
        transition = station.transition(turn if after == view.tick - 1 else NOBODY)
        self._newest_sums = self._codec.encode(self._summer.sums(station.unanswered[0], view, transition))
        if self._setup.timing.lockstep:  # its pace is that of the slowest process
            self._tick_seconds = min(now - self._closed_at, SLOWEST_TICK)
            self._closed_at = now
        self._send_up(self._newest_sums, now)
        self._missed = self._missed + 1 if was_open else 0
        if self._missed and self._missed % max(self._setup.timing.patience, 1) == 0:
            self._replies.let_go(reason := "the gateway does not hear its controller")
            self._note_the_fallback(reason)
        self._kernel.health.take_changes()  # the controller tells of them
        self._take_outputs()

    def _take(self, frame: Frame, now: float) -> None:
        if frame.payload.startswith(COMMAND):
            command = self._codec.command(frame.payload, self._setup.agents)
            unanswered = self._station.unanswered
            if unanswered is not None and unanswered[0].tick == command.tick:
                self._obey(command, unanswered[1], now)
            return
        message = self._setup.codec.read(frame)
        if isinstance(message, Tick):
            self._replies.ask_for(message.tick)
            self._repeat_at = now + REPEAT + 2 * self._tick_seconds
        elif isinstance(message, Stop):
            self._stop(message.reason, now)
        elif isinstance(message, Error):
            self._say(f"the controller says: {message.reason}")

    def _obey(self, command: Command, view: View, now: float) -> None:
        """The controller's backstop chooses the law, so that all gateways change it together."""
        is_the_first = not self._summer.is_briefed
        has_other_setpoints = command.brief is not None and self._take_brief(command.brief, command.briefed)
        if command.typical_error is not None and self._summer.measures_the_envelope:
            self._kernel.envelope.set(command.typical_error)
        self._summer.measures_the_envelope = command.typical_error is None
        old = self._policy.law
        if len(command.means.rows) != old.classes.count:
            raise FrameError("its law is for other classes")
        K = old.K if np.array_equal(old.K, command.K) else command.K  # the kernel knows a new gain by a new object
        law = Law(K, command.policy, command.policy, command.aside, old.classes, command.late, command.fade)
        self._policy = self._policy._replace(law=law, probes=command.probes)
        if command.steering is not None:
            self._steer(command.steering)
        self._station.answer(self._policy, now, command.means)
        assert self._station.inputs is not None
        self._summer.answered(view, self._station.inputs, self._kernel.answered())
        if is_the_first and has_other_setpoints:  # this tick was read without them, so the takeover is done again
            self._kernel.release()
        census = None if command.census is None else slice(*command.census.tolist())
        self._turn = (command.tick, Turn(command.sample, 0, None, census))
        self._say("the controller drives")
        self._take_outputs()

    def _steer(self, steering: Steering) -> None:
        if self._kernel.limiter is None:
            raise FrameError("it steers a fleet with limits, and this one has none")
        path = steering.path and steering.path._replace(first=self._memory.clock)
        self._memory.limits.steering = steering._replace(path=path)

    def _take_brief(self, brief: Brief, checksum: int) -> bool:
        """Returns whether it has changed the setpoints."""
        labels = None if brief.labels is None else brief.labels.astype(np.uint8)
        names = tuple(map(str, range(len(brief.parents))))
        parents = tuple((brief.parents + FROM_ASIDE).tolist())
        classes = self._summer.classes = Classes(names, labels, parents, tuple(brief.sizes.tolist()), brief.version)
        odd, released = tuple(brief.odd.tolist()), tuple(brief.released.tolist())
        self._policy = Policy(self._policy.law._replace(classes=classes), odd=odd, released=released)
        self._station.follow(self._policy)
        self._station.let_go_at_once()
        return self._summer.briefed(checksum, brief.setpoints)

    def _stop(self, reason: str, now: float) -> None:
        if self._station.unanswered is None:
            self._replies.let_go(reason)
        else:
            self._station.withhold(reason)
        self._kernel.forgive()  # or a stop that its devices caused could never be cleared
        self._note_the_fallback(f"the controller has let go: {reason}")

    def _note_the_fallback(self, reason: str) -> None:
        self._kernel.release()
        self._say(f"the devices take their own fallback: {reason}")

    def _take_outputs(self) -> None:
        for output in self._out:
            if isinstance(output, Notice):
                self._tell(f"{output.level}: {output.text}")
        self._out.clear()
        self._kernel.findings.clear()  # the controller has a backstop of its own for the whole fleet

    def _send_up(self, payload: bytes, now: float) -> None:
        self._up(payload)
        self._repeat_at = now + REPEAT + 2 * self._tick_seconds

    def _say(self, text: str) -> None:
        if text != self._last_words:
            self._last_words = text
            self._tell(text)
