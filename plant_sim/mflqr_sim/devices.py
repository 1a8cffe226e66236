"""The plant's end of the protocol, without sockets: its senders, and the watchdog that each of them has."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mflqr.errors import ProblemError, RunError
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array
from mflqr_protocol import Error, Form, Frame, FrameError, Hello, Input, State, Stop, Tick, Via
from mflqr_protocol.messages import block_address
from mflqr_sim.local import LocalControl
from mflqr_sim.plant import Plant
from mflqr_sim.settings import SimTable, StepTable


@dataclass
class _Sender:
    rows: slice
    answered: int | None = None  # the newest tick that has an input; None when the device is on its fallback


class Devices:
    def __init__(
        self, plant: Plant, problem: Problem, settings: SimTable, run: str, json: bool = False, cuts: Sequence[int] = ()
    ) -> None:
        """A new sender begins at each of the `cuts`, so that none spans two gateways."""
        setup = problem.fleet_setup
        self._local = LocalControl(problem, settings)
        self.plant = plant
        self._setup = setup
        self._settings = settings
        self._run = run
        block = settings.block or setup.agents
        agents = setup.agents
        ends = sorted({*range(0, agents, block), *cuts, agents})
        self._senders = {block_address(first): _Sender(slice(first, end)) for first, end in pairwise(ends)}
        self._form = Form.JSON if json else Form(settings.rows)
        self.tick = 0
        self._sensor = problem.reader.each("sim.sensor_noise", settings.sensor_noise, setup.known.n)
        self._rng = np.random.default_rng([settings.seed, 4])
        steps = [(step, _setpoints_of(step, i, problem)) for i, step in enumerate(settings.step, 1)]
        self._steps = deque(sorted(steps, key=lambda each: each[0].tick))
        self.r: Array | None = None
        self._read()
        self._applied: Array | None = None
        self._held = setup.inputs.to_plant(np.zeros((agents, setup.known.m)))
        self._is_let_go = np.zeros(agents, dtype=bool)  # by an input that left them out
        self.falls_back = ~self._is_let_go  # the agents that were on their own fallback in the last period
        self._on_their_way = deque(
            [self._held.copy()] * (setup.registers.delay if settings.delay is None else settings.delay)
        )

    @property
    def firsts(self) -> list[int]:
        return [sender.rows.start for sender in self._senders.values()]

    @property
    def answered(self) -> bool:
        """Whether every sender has this tick's input."""
        return all(sender.answered == self.tick for sender in self._senders.values())

    @property
    def driven(self) -> bool:
        """Whether some device follows the controller, and not its own fallback."""
        return any(sender.answered is not None for sender in self._senders.values())

    def frames(self) -> list[Frame]:
        """This tick's states, from the senders that have no input for it yet."""
        return [self.frame(address) for address, sender in self._senders.items() if sender.answered != self.tick]

    def frame(self, address: bytes) -> Frame:
        rows = self._senders[address].rows
        u, r, d = (None if part is None else part[rows] for part in (self._applied, self.r, self.d))
        state = State(self._run, self.tick, rows.start, self.x[rows], u, self._form, r, d, lets_go=True)
        return Frame(address, self._setup.codec.encode(state))

    def hellos(self) -> list[Frame]:
        """From the senders that the controller does not seem to know."""
        strangers = [(address, s.rows.start) for address, s in self._senders.items() if s.answered is None]
        return [Frame(address, self._setup.codec.encode(Hello(first, self._form))) for address, first in strangers]

    def renumber(self, tick: int) -> None:
        """Take the controller's number for this tick. After a jump, the state does not follow from the last."""
        if tick != self.tick:
            for sender in self._senders.values():
                if sender.answered is not None:
                    sender.answered += tick - self.tick
            self.tick = tick
            self._applied = None

    def receive(self, frame: Frame) -> Stop | Error | Tick | None:
        """Take in one of the controller's frames. Returns it if it is not dealt with here."""
        sender = self._senders.get(frame.address)
        if sender is None or frame.via is Via.RETAINED:
            return None
        try:
            message = self._setup.codec.read(frame)
        except FrameError as error:
            return Error(f"the controller sent a bad frame: {error}")
        if isinstance(message, Stop):
            sender.answered = None
        if isinstance(message, Input) and self._is_fresh(message, sender):
            sender.answered, self._held[sender.rows] = message.tick, message.u
            self._is_let_go[sender.rows] = False if message.driven is None else ~message.driven
        return message if isinstance(message, Stop | Error | Tick) else None

    def drive(self, u: Array) -> Array | None:
        """Run one period on these inputs, with no frames. Returns those that the devices report."""
        self._held[:] = u
        for sender in self._senders.values():
            sender.answered = self.tick
        self.advance()
        return self._applied

    def advance(self) -> None:
        """Run the plant for one period, on the inputs that are held or on the fallback."""
        u = self._held.copy()
        falls_back = self.falls_back = self._is_let_go.copy()
        for sender in self._senders.values():
            if sender.answered is not None and self.tick - sender.answered >= self._settings.watchdog:
                sender.answered = None
            if sender.answered is None:
                falls_back[sender.rows] = True
        if falls_back.any():
            u[falls_back] = self._local.input(self.x, self.r, self.d)[falls_back]
        else:
            self._local.rest()
        self._on_their_way.append(u)
        applied = self.plant.step(self._on_their_way.popleft())
        if applied is not None:
            applied = u if self._settings.reports == "commanded" else self._rows("step", applied, self._setup.known.m)
        self._applied = applied
        self.tick += 1
        self._read()

    def _read(self) -> None:
        setup = self._setup
        plant = self.plant
        self.x = self._measured()
        self.d = None
        if count := setup.registers.disturbances:
            if not hasattr(plant, "disturbances"):
                raise RunError("the problem has fleet.disturbances, and the plant has no method disturbances()")
            self.d = self._rows("disturbances", plant.disturbances(), count)
        if hasattr(plant, "setpoints") and (r := plant.setpoints()) is not None:
            self.r = self._rows("setpoints", r, setup.known.n)
        while self._steps and self._steps[0][0].tick <= self.tick:
            step, setpoints = self._steps.popleft()
            self.r = np.tile(setup.states.setpoints, (setup.agents, 1)) if self.r is None else self.r.copy()
            self.r[step.first : step.first + len(setpoints)] = setpoints

    def _measured(self) -> Array:
        x = self._rows("states", self.plant.states(), self._setup.known.n)
        return x + self._sensor * self._rng.standard_normal(x.shape) if self._sensor.any() else x

    def _rows(self, method: str, given: Array, width: int) -> Array:
        rows = np.array(given, dtype=float)
        if rows.shape != (self._setup.agents, width):
            raise RunError(
                f"the plant's {method}() gave the shape {rows.shape}, and it must be {(self._setup.agents, width)}"
            )
        return rows

    def _is_fresh(self, message: Input, sender: _Sender) -> bool:
        newest = self.tick - self._settings.watchdog if sender.answered is None else sender.answered
        return (
            self._settings.incumbent is None
            and message.run == self._run
            and newest < message.tick <= self.tick
            and (message.first, message.first + len(message.u)) == (sender.rows.start, sender.rows.stop)
            and bool(np.isfinite(message.u).all())
        )


def _setpoints_of(step: StepTable, number: int, problem: Problem) -> Array:
    setup = problem.fleet_setup
    agents = setup.agents - step.first if step.agents is None else step.agents
    if agents < 1 or step.first + agents > setup.agents:
        raise ProblemError(f"the agents of sim.step[{number}] do not fit a fleet of {setup.agents}")
    setpoints = problem.reader.each(f"sim.step[{number}].setpoints", step.setpoints, setup.known.n, agents)
    return np.broadcast_to(setpoints, (agents, setup.known.n))
