"""What an operator can tell a running loop to do.

| Order | It does | It lasts until |
|---|---|---|
| pause | no probes, and so no new episode | resume |
| approve, reject | the waiting candidate goes on trial, or is dropped | |
| rollback | an earlier gain drives at once, and candidates wait | resume or approve |
| setpoint | a state's setpoint, for the fleet or for some agents | the next, by order or on the wire |
| let-go | these devices get `stop` | take-back |
| stop | the whole fleet gets `stop`; all that was learned is kept | clear |

Each one is kept in the checkpoint and written to the journal.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mflqr.episode import reasons
from mflqr.errors import RunError
from mflqr.kernel.screen import LARGEST
from mflqr.loop.events import Answer, Order, Output
from mflqr.safety.gate import Ruling, Verdict
from mflqr.settings.setup import Setup
from mflqr.supervision import journal
from mflqr.supervision.modes import Mode
from mflqr.supervision.supervisor import Supervisor
from mflqr.theory.classes import blocks_of


class Orders:
    def __init__(self, setup: Setup, supervisor: Supervisor, out: list[Output]) -> None:
        self._setup = setup
        self._supervisor = supervisor
        self._out = out
        self._memory = supervisor.memory
        self._gains = supervisor.gains

    def obey(self, order: Order) -> None:
        """An order that is refused changes nothing."""
        action: Callable[..., str] = getattr(self, f"_{order.action.replace('-', '_')}")
        try:
            if not self._gains.started or self._gains.proposing:
                raise RunError("a gain is just being written to the journal; try again")
            text = action(*order.arguments)
        except RunError as refusal:
            self._out.append(Answer(False, str(refusal)))
            return
        self._gains.record(Ruling(Verdict.ORDERED, text, self._memory.K), action=order.action, time=order.time)
        self._gains.checkpoint()
        self._out.append(Answer(True, text))

    def _pause(self) -> str:
        self._memory.paused = True
        return "the probes are paused" + "; the trial that has begun goes on" * (self._gains.trial is not None)

    def _resume(self) -> str:
        self._memory.paused = self._memory.held = False
        if self._memory.waiting is not None and not self._setup.approve and self._can_try:
            return f"learning goes on, and {self._approve()}"
        return "learning goes on"

    def _approve(self, number: int | None = None) -> str:
        policy = self._waiting(number)
        if not self._can_try:
            raise RunError(
                f"a trial cannot begin now: {'another is running' if self._gains.trial else self._supervisor.reason}"
            )
        self._memory.held = False
        return f"candidate {policy} is approved, and goes on trial as gain {self._gains.approve()}"

    def _reject(self, number: int | None = None) -> str:
        policy = self._waiting(number)
        self._memory.waiting = None
        return f"candidate {policy} is rejected"

    def _rollback(self, line: dict[str, Any]) -> str:
        """To the gain on this line of the journal."""
        registers = self._setup.registers
        K = journal.gain(line) if "F" in line else self._setup.start
        if blocks_of(K, registers.m)[..., registers.width :].any():
            raise RunError(f"gain {line['policy']} uses more history than learning.history now allows")
        name = "the start" if line["verdict"] == Verdict.START and "radius" not in line else f"gain {line['policy']}"
        K = self._memory.classes.spread(registers.refitted(K), self._setup.start)
        self._supervisor.roll_back(Ruling(Verdict.ROLLED_BACK, f"back to {name}, by order", K), line)
        self._memory.held = True
        return f"{name} drives again; no new gain is applied until you resume or approve"

    def _setpoint(self, state: int, value: float, agents: list[int]) -> str:
        setup = self._setup
        memory = self._memory
        name = self._setup.states.names[state]
        if agents and state in setup.shared:
            raise RunError(f"{name} is shared, so all agents have one setpoint for it")
        rows = agents or slice(None)
        wanted = setup.states.from_plant(np.full((setup.agents, setup.known.n), float(value)))
        r = np.zeros(wanted.shape) if memory.setpoints is None else memory.setpoints.copy()
        r[rows, state], limits = wanted[rows, state], setup.safety.states
        if not abs(value) <= LARGEST or (limits is not None and limits.outside(r)[rows, state].any()):
            raise RunError(f"{value:g} is outside the limits of {name}")
        memory.setpoints = r
        return f"the setpoint of {name} is {value:g} for {reasons.named(agents) if agents else 'all agents'}"

    def _let_go(self, agents: list[int]) -> str:
        self._supervisor.outsiders.release(set(self._memory.released) | set(agents))
        how = "on the starting gain, since the fleet waits for every input" if self._setup.timing.lockstep else "let go"
        return f"{reasons.named(agents)}: {how}"

    def _take_back(self, agents: list[int]) -> str:
        self._supervisor.outsiders.take_back_by_order(set(agents))
        return f"{reasons.named(agents)}: taken back, unless a fault keeps it aside"

    def _stop(self) -> str:
        if self._supervisor.mode is Mode.STOPPED:
            raise RunError("the run is stopped already")
        self._supervisor.halt("an operator stopped the run")
        return "the controller has let go of the fleet, until you clear the stop"

    def _clear(self) -> str:
        if not self._supervisor.clear():
            raise RunError("the run is not stopped")
        return "the stop is cleared"

    @property
    def _can_try(self) -> bool:
        return self._supervisor.mode.drives and self._supervisor.mode is not Mode.FALLBACK and self._gains.trial is None

    def _waiting(self, number: int | None) -> int:
        if (waiting := self._memory.waiting) is None:
            raise RunError("no candidate is waiting")
        if number not in (None, waiting.policy):
            raise RunError(f"the candidate that is waiting is {waiting.policy}, and not {number}")
        return waiting.policy
