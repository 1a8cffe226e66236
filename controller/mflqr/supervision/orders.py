"""What an operator can tell a running loop to do.

| Order | It does | It lasts until |
|---|---|---|
| pause | no probes, and so no new episode | resume |
| approve, reject | the waiting candidate goes on trial, or is dropped | |
| rollback | an earlier gain drives at once, on trial unless it is proven; and candidates wait | resume or approve |
| setpoint | a state's setpoint, for the fleet or for some agents | the next, by order or on the wire |
| plan | limits on the total, targets, prices and forecasts | its last row, or the next plan with that column |
| let-go | these devices take their own fallback | take-back |
| stop | the whole fleet gets `stop`; all that was learned is kept | clear |

Each one is written to the journal, and outlives a restart.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mflqr.errors import PlanError, RunError
from mflqr.kernel.screen import LARGEST
from mflqr.kernel.state import KernelState
from mflqr.supervision import gains, journal, plans, words
from mflqr.supervision.books import Books
from mflqr.supervision.life import TRUSTED, Gain, Stage, Step
from mflqr.supervision.messages import RECOVER, Answer, Order
from mflqr.supervision.modes import Mode, Trigger
from mflqr.supervision.verdicts import Verdict
from mflqr.theory.classes import blocks_of


class Orders:
    def __init__(self, books: Books, kernel: KernelState) -> None:
        self._books = books
        self._setup = books.setup
        self._kernel = kernel

    def obey(self, order: Order) -> None:
        """An order that is refused changes nothing."""
        if order.action == RECOVER:
            self._recover(*order.arguments)
            return
        action: Callable[..., str] = getattr(self, f"_{order.action.replace('-', '_')}")
        try:
            if self._setup.shadow and order.action != "plan":
                raise RunError("a shadow run only listens, so it takes no orders but a plan")
            text = action(*order.arguments)
        except (RunError, PlanError) as refusal:
            self._books.messages.append(Answer(False, str(refusal)))
            return
        self._books.note(Verdict.ORDERED, text, action=order.action, time=order.time)
        self._books.messages.append(Answer(True, text))

    def _recover(self, reason: str) -> None:
        """The run's own order, when it has carried on from a damaged folder. Its line makes the journal whole again."""
        books = self._books
        gain = books.state.in_use
        if books.state.on_trial is None:
            books.apply(gain.number, Verdict.RECOVERED, reason, gain.K, **journal.evidence_fields(gain, self._setup))
        else:
            books.note(Verdict.RECOVERED, reason)

    def _pause(self) -> str:
        self._books.set(paused=True)
        return "the probes are paused" + "; the trial that has begun goes on" * bool(self._books.state.on_trial)

    def _resume(self) -> str:
        self._books.set(paused=False, held=False)
        if self._books.state.waiting and not self._setup.approve and self._can_try:
            return f"learning goes on, and {self._approve()}"
        return "learning goes on"

    def _approve(self, number: int | None = None) -> str:
        books = self._books
        gain = self._waiting(number)
        if not self._can_try:
            raise RunError(f"a trial cannot begin now: {books.state.reason}")
        books.set(held=False)
        gains.propose(books, books.move(gain.number, Step.APPROVE), approved=gain.number)
        return f"candidate {gain.number} is approved, and goes on trial as gain {gain.number}"

    def _reject(self, number: int | None = None) -> str:
        gain = self._books.move(self._waiting(number).number, Step.WITHDRAW)
        return f"candidate {gain.number} is rejected"

    def _rollback(self, life: journal.Line) -> str:
        """To the gain that `lives` gives so, or to the start. One that is neither given nor proven is tried again."""
        books = self._books
        gain = self._known(life) if "F" in life else books.state.gains[books.state.start]
        name = "the start" if gain.number == books.state.start else f"gain {gain.number}"
        if gain.stage in (Stage.CANDIDATE, Stage.WAITING):
            raise RunError(f"{name} has never been in use")
        if gain.number not in books.state.gains:
            books.enter(gain)
        books.set(held=True)
        if gain.stage is Stage.DISTRUSTED:
            gain = books.move(gain.number, Step.RECALL)
        if gain.stage in TRUSTED:
            gains.go_back(books, gain, Verdict.ROLLED_BACK, f"back to {name}, by order")
            return f"{name} drives again; no new gain is applied until you resume or approve"
        if gain.stage is not Stage.ON_TRIAL:
            self._try_again(gain)
        return f"{name} is not proven, so it drives on trial; no new gain is applied until you resume or approve"

    def _try_again(self, gain: Gain) -> None:
        books = self._books
        gains.withdraw(books, "an operator rolled back")
        before = books.state.in_use
        if before.stage is Stage.ON_TRIAL:
            books.move(before.number, Step.WITHDRAW)
        plan = replace(gain.plan, refines=False, rescue=False)
        gain = books.move(gain.number, Step.RECALL, plan=plan, evidence=None)
        trial = journal.trial_fields(gain, books.state.gains[books.state.accepted])
        books.apply(gain.number, Verdict.ROLLED_BACK, f"back to gain {gain.number}, by order", before.K, **trial)
        gains.begin_trial(books, gain)

    def _known(self, life: journal.Line) -> Gain:
        """The journal on the disk may be a line or two behind."""
        state = self._books.state
        registers = self._setup.registers
        if life["gain"] in state.gains:
            return state.gains[life["gain"]]
        gain = journal.gain_with_its_life(life)
        if blocks_of(gain.K, registers.m)[..., registers.width :].any():
            raise RunError(f"gain {gain.number} uses more history than learning.history now allows")
        return replace(gain, K=state.classes.spread(registers.refitted(gain.K), self._setup.start))

    def _setpoint(self, state: int, value: float, agents: list[int]) -> str:
        setup = self._setup
        name = setup.states.names[state]
        if agents and state in setup.shared:
            raise RunError(f"{name} is shared, so all agents have one setpoint for it")
        rows = agents or slice(None)
        wanted = setup.states.from_plant(np.full((setup.agents, setup.known.n), float(value)))
        r = np.zeros(wanted.shape) if self._kernel.setpoints is None else self._kernel.setpoints.copy()
        r[rows, state] = wanted[rows, state]
        limits = setup.safety.states
        if not abs(value) <= LARGEST or (limits is not None and limits.outside(r)[rows, state].any()):
            raise RunError(f"{value:g} is outside the limits of {name}")
        self._kernel.setpoints = r
        return f"the setpoint of {name} is {value:g} for {words.named(agents) if agents else 'all agents'}"

    def _plan(self, *arguments: Any) -> str:
        return plans.take(self._kernel, self._setup, *arguments)

    def _let_go(self, agents: list[int]) -> str:
        self._books.set(released=tuple(sorted({*self._books.state.released, *agents})))
        return f"{words.named(agents)}: let go, or kept on the starting gain if its sender cannot do that"

    def _take_back(self, agents: list[int]) -> str:
        """One that is still unlike the rest is found so again."""
        state = self._books.state
        odd, released = (tuple(sorted(set(aside) - set(agents))) for aside in (state.odd, state.released))
        self._books.set(odd=odd, released=released)
        return f"{words.named(agents)}: taken back, unless a fault keeps it aside"

    def _stop(self) -> str:
        """A trial that is under way begins again once the stop is cleared."""
        books = self._books
        reason = "an operator stopped the run"
        if not books.fire(Trigger.HALTED, reason):
            raise RunError("the run is stopped already")
        books.set(latched=reason)
        if books.state.pending and books.state.pending.stage is Stage.CANDIDATE:
            gains.withdraw(books, reason)
        return "the controller has let go of the fleet, until you clear the stop"

    def _clear(self) -> str:
        if not self._books.fire(Trigger.CLEARED, "an operator cleared the stop"):
            raise RunError("the run is not stopped")
        self._books.set(latched=None)
        return "the stop is cleared"

    @property
    def _can_try(self) -> bool:
        mode = self._books.state.mode
        return mode.drives and mode is not Mode.FALLBACK

    def _waiting(self, number: int | None) -> Gain:
        if (waiting := self._books.state.waiting) is None:
            raise RunError("no candidate is waiting")
        if number not in (None, waiting.number):
            raise RunError(f"the candidate that is waiting is {waiting.number}, and not {number}")
        return waiting
