"""The loop: (event, now) in, messages and records out.

    frame ─▶ decode ─▶ assemble ─▶ screen and predict ─▶ supervise ─▶ u = F x + F̄ x̄ + probe, limited

A live run, replay and most tests drive this one class.
"""

from collections import Counter, deque
from math import inf, isfinite

import numpy as np

from mflqr.loop.assembly import Arrival, Assembler, Block, Gathered
from mflqr.loop.events import Clear, Event, Frames, Journalled, Notice, Output, Send, Shutdown, Ticked
from mflqr.loop.learner import Outcome
from mflqr.loop.memory import Memory
from mflqr.loop.roster import Roster, View
from mflqr.loop.setup import Setup
from mflqr.loop.supervisor import Supervisor
from mflqr.safety.modes import Mode
from mflqr.theory.model import DEVIATION, MEAN, Array
from mflqr_protocol import Error, Form, Frame, FrameError, Input, Message, State, Stop

ERRORS_PER_SECOND = 20
NOTICE_INTERVAL = 60.0  # seconds between notices of refused frames
INBOX_FRAMES = 4096  # that may wait for the learner in lockstep before the link is asked to pause


class Loop:
    def __init__(self, setup: Setup, memory: Memory | None = None) -> None:
        self.setup = setup
        self.counts: Counter[str] = Counter()
        self._out: list[Output] = []
        self.supervisor = Supervisor(setup, memory or Memory(setup.start), self.counts, self._out)
        self._assembler = Assembler(setup, self.counts)
        self._roster = Roster(setup, self.counts)
        self._inbox: deque[Frame] = deque()
        self._more = False
        self._unanswered: tuple[Gathered, View] | None = None
        self._answer: Ticked | None = None  # for the newest tick, with its inputs in the plant's terms
        self._present = np.zeros(setup.agents, dtype=bool)
        self._senders: dict[int, tuple[bytes, Form]] = {}
        self._error_second, self._errors, self._noticed_at = -inf, 0, -inf

    @property
    def mode(self) -> Mode:
        return self.supervisor.mode

    @property
    def wake_at(self) -> float:
        """When the loop needs a Timer, if nothing else happens before."""
        if self.supervisor.unsettled:
            return -inf
        return inf if self._holding else min(self._assembler.due, self._assembler.silent_at)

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
            self._more = event.more
        elif isinstance(event, Outcome):
            self.supervisor.learned(event)
        elif isinstance(event, Journalled):
            self.supervisor.journalled(event.written)
        elif isinstance(event, Clear) and self.supervisor.clear():
            self._forget_the_fleet()
        if isinstance(event, Shutdown):
            self._let_go(event.reason)
        else:
            self._run(now)
        outputs = self._out.copy()
        self._out.clear()
        return outputs

    def _run(self, now: float) -> None:
        lockstep = self.setup.timing.lockstep
        while not self._holding:
            if self._unanswered is not None:
                self._command(*self._unanswered)
            if not self._inbox:
                break
            if self._settle():
                continue
            self._receive(self._inbox.popleft(), now)
            if lockstep:
                self._close_tick(now)
        if not (lockstep or self._holding or self._more):
            self._close_tick(now)
            if self._unanswered is not None:
                self._command(*self._unanswered)
            elif now >= self._assembler.silent_at:
                self.supervisor.lose_quorum(f"too few agents were heard for {self.setup.timing.patience} ticks")
                self._let_go(self.supervisor.reason)
                self._forget_the_fleet()

    def _settle(self) -> bool:
        """Do what was put off until after the answer. It always comes before the next frame."""
        if not self.supervisor.unsettled:
            return False
        self.supervisor.settle()
        return True

    def _receive(self, frame: Frame, now: float) -> None:
        self.counts["frames"] += 1
        try:
            state = self.setup.codec.decode(frame.payload)
            if not isinstance(state, State):
                self.counts["ignored"] += 1
                return
            whole_fleet = len(state.x) == self.setup.agents
            if whole_fleet and not isfinite(sum(state.x[0].tolist())) and not np.isfinite(state.x).all(axis=1).any():
                raise FrameError("every row of 'x' holds a NaN or an infinity")
            arrival = self._assembler.add(frame.address, state, now)
        except FrameError as error:
            self.counts["malformed"] += 1
            self._complain(frame.address, str(error), Form.ARRAYS, now)
            return
        if arrival is not Arrival.DROPPED:
            self._senders[state.first] = frame.address, state.form
        if arrival is Arrival.AFTER_CLOSE:
            self._reply(Block(frame.address, state))

    def _close_tick(self, now: float) -> None:
        gathered = self._assembler.close(now)
        if gathered is None:
            return
        self.counts["ticks"] += 1
        view = self._roster.update(gathered, self.supervisor.memory.baseline)
        if view.wild is not None:
            for address, state in gathered.blocks.values():
                wild = view.wild[state.first : state.first + len(state.x)]
                if wild.any():
                    reason = f"the state of agent {state.first + wild.argmax()} is NaN, infinite or implausibly large"
                    self._complain(address, reason, state.form, now)
        self.supervisor.observe(view)
        self._unanswered = gathered, view

    def _command(self, gathered: Gathered, view: View) -> None:
        self._unanswered = self._answer = None
        if self.mode.drives:
            asked, u = self._law(view)
            self._roster.commanded(asked, u, gathered.heard)
            self._present = view.present
            self._answer = Ticked(
                view.tick, view.x, self.setup.inputs.to_plant(u), view.fresh, self.supervisor.memory.policy
            )
        for block in gathered.blocks.values():
            self._reply(block)
        if self._answer is not None:
            self._out.append(self._answer)

    def _law(self, view: View) -> tuple[Array, Array]:
        """The input that is asked for, and the one that the limits allow."""
        K = self.supervisor.memory.K
        asked = view.x @ K[DEVIATION].T + (K[MEAN] - K[DEVIATION]) @ view.mean
        if self.mode.learns and (probe := self.supervisor.prober.next(view, asked)) is not None:
            asked += probe
        limits = self.setup.safety.inputs
        return asked, asked if limits is None else limits.clip(asked)

    def _reply(self, block: Block) -> None:
        address, state = block
        rows, answer = slice(state.first, state.first + len(state.x)), self._answer
        if answer is None:
            self._send(address, Stop(self.supervisor.reason, state.form))
        elif self._present[state.first] or self._present[rows].any():
            self._send(address, Input(state.run, state.tick, state.first, answer.u[rows], answer.policy, state.form))
        elif self.setup.timing.lockstep:  # it waits for some answer, and there is no state to base an input on
            self._send(address, Stop("this sender's states cannot be used", state.form))

    def _let_go(self, reason: str) -> None:
        self._answer = self._unanswered = None
        for address, form in dict.fromkeys(self._senders.values()):
            self._send(address, Stop(reason, form))

    def _forget_the_fleet(self) -> None:
        self._assembler.restart()
        self._roster.restart()

    def _complain(self, address: bytes, reason: str, form: Form, now: float) -> None:
        if now >= self._error_second + 1:
            self._error_second, self._errors = now, 0
        self._errors += 1
        if self._errors <= ERRORS_PER_SECOND:
            self._send(address, Error(reason, form))
        if now >= self._noticed_at + NOTICE_INTERVAL:
            self._noticed_at = now
            self._out.append(Notice("warning", f"refused: {reason}"))

    def _send(self, address: bytes, message: Message) -> None:
        self._out.append(Send(address, self.setup.codec.encode(message)))
