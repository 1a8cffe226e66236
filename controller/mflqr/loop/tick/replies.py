"""Everything that the loop says to the plant."""

from collections.abc import Callable, Iterable
from math import floor, inf

from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask
from mflqr_protocol import Error, Form, Message, State, Stop, Tick

ERRORS_PER_SECOND = 20

Say = Callable[[bytes, bytes], object]  # takes an address and a payload


class NoReplies:
    """Those of a loop that only listens."""

    next_tick_at = inf

    def meet(self, first: int, address: bytes, form: Form) -> None:
        """Note where a sender is reached."""

    def decide(self, u: Array, present: Mask, policy: int, let_go: Mask | None) -> None:
        """Set the answer for the newest tick, in the plant's terms."""

    def withhold(self, reason: str) -> None:
        """The answer for the newest tick is `stop`."""

    def answer(self, blocks: Iterable[tuple[bytes, State]]) -> None:
        """Answer these states of the newest tick."""

    def let_go(self, reason: str) -> None:
        """Send `stop` to every sender."""

    def complain(self, address: bytes, reason: str, form: Form, now: float) -> None:
        """Send `error`, at a bounded rate."""

    def keep_time(self, now: float) -> None:
        """Send `tick`, if the controller owns the clock and one is due."""


class Replies(NoReplies):
    def __init__(self, setup: Setup, say: Say) -> None:
        self._codec = setup.codec
        self._timing = setup.timing
        self._first = setup.first
        self.say = say
        self._senders: dict[int, tuple[bytes, Form]] = {}
        self._decision: tuple[Array, Mask, int, Mask | None] | None = None
        self._reason = ""
        self._error_second = -inf
        self._errors = 0
        self._tick = 0
        self.next_tick_at = -inf if setup.timing.clock == "controller" else inf

    def meet(self, first: int, address: bytes, form: Form) -> None:
        self._senders[first] = address, form

    def decide(self, u: Array, present: Mask, policy: int, let_go: Mask | None) -> None:
        self._decision = u, present, policy, let_go

    def withhold(self, reason: str) -> None:
        self._decision = None
        self._reason = reason

    def answer(self, blocks: Iterable[tuple[bytes, State]]) -> None:
        if self._decision is None:
            for address, state in blocks:
                self._send(address, Stop(self._reason, state.form))
            return
        u, present, policy, let_go = self._decision
        to_drive = present if let_go is None else present & ~let_go
        are_all_driven = to_drive.all()
        say = self.say
        encode = self._codec.answer
        offset = self._first
        for address, state in blocks:
            start = state.first - offset
            rows = slice(start, start + len(state.x))
            if are_all_driven or (driven := to_drive[rows]).all():
                say(address, encode(state, u[rows], policy))
            elif state.lets_go and (driven.any() or self._timing.lockstep):
                say(address, encode(state, u[rows], policy, driven))
            elif driven.any():
                say(address, encode(state, u[rows], policy))
            elif let_go is not None and let_go[rows].all():
                self._send(address, Stop(f"agent {state.first} is let go until it recovers", state.form))
            elif self._timing.lockstep:  # it waits for some answer, and there is no state to base an input on
                self._send(address, Stop("this sender's states cannot be used", state.form))

    def let_go(self, reason: str) -> None:
        self.withhold(reason)
        for address, form in dict.fromkeys(self._senders.values()):
            self._send(address, Stop(reason, form))

    def complain(self, address: bytes, reason: str, form: Form, now: float) -> None:
        if now >= self._error_second + 1:
            self._error_second = now
            self._errors = 0
        self._errors += 1
        if self._errors <= ERRORS_PER_SECOND:
            self._send(address, Error(reason, form))

    def keep_time(self, now: float) -> None:
        if now < self.next_tick_at:
            return
        # A tick that is half a period late is left out, so that a gap in time shows as one in the numbers.
        due = now if self.next_tick_at == -inf else self.next_tick_at
        missed = floor((now - due) / self._timing.period + 0.5)
        self._tick, self.next_tick_at = self._tick + missed, due + missed * self._timing.period
        if now >= self.next_tick_at:
            self.ask_for(self._tick)
            self._tick, self.next_tick_at = self._tick + 1, self.next_tick_at + self._timing.period

    def ask_for(self, tick: int) -> None:
        for address, form in dict.fromkeys(self._senders.values()):
            self._send(address, Tick(tick, form))

    def _send(self, address: bytes, message: Message) -> None:
        self.say(address, self._codec.encode(message))
