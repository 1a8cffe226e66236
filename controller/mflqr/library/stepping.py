"""`mflqr.Controller`: the whole controller behind one method, for a notebook or a Gymnasium loop."""

from copy import deepcopy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mflqr.errors import PlanError, ProblemError, RunError
from mflqr.kernel.view import Gathered
from mflqr.library import folders
from mflqr.loop.driver import drive
from mflqr.loop.events import Event, Output, Ticked, Timer
from mflqr.loop.machine import Loop
from mflqr.loop.memory import Memory
from mflqr.operator.status import Status
from mflqr.operator.words import action_of, arguments_of, order_now
from mflqr.problem.problem import Problem
from mflqr.problem.stored import difference, with_more_agents
from mflqr.store.folder import StoredRun
from mflqr.supervision.lives import Lives
from mflqr.supervision.messages import RECOVER, Answer, Entry, ModeChange, Notice, Order
from mflqr.theory.model import Array, Mask
from mflqr_protocol.messages import PLAN_COLUMNS

SAME_LINE = ("tick", "verdict", "reason", "F", "F_bar")


class Controller:
    """It probes, learns, certifies and watches as `mflqr run` does in lockstep, with no socket or process."""

    def __init__(self, problem: Problem, approve: bool = False) -> None:
        """With `approve`, a certified gain waits for `order("approve")`."""
        self.journal: list[dict[str, Any]] = []
        self.notes: list[str] = []  # warnings, and changes of mode
        self._tick = 0
        self._begin(problem, approve, None, Lives())

    @classmethod
    def load(cls, path: str | PathLike[str], problem: Problem | None = None, approve: bool = False) -> "Controller":
        """Carry on from a folder of `save` or of `mflqr run`. The problem may differ as it may at a restart."""
        run = StoredRun.at(Path(path))
        if run.shadow or (memory := run.memory()) is None:
            raise RunError(f"{path} holds no run that has driven a plant")
        problem = problem or folders.problem_of(run)
        folders.check_the_problem(run.path, problem)
        controller = cls.__new__(cls)
        controller.journal, controller.notes = run.journal(), []
        controller._tick = 0 if memory.kernel.tick is None else memory.kernel.tick + 1
        controller._begin(problem, approve, memory, deepcopy(run.past.lives))
        if run.past.recovery is not None:
            controller._feed(Order(RECOVER, (run.past.recovery,)))
        return controller

    def save(self, path: str | PathLike[str]) -> None:
        """As a run's folder, with no recording. One that holds an earlier part of this run is brought up to date."""
        with folders.held(Path(path), self._problem) as folder:
            stored = folder.lives.last
            known = [line for line in self.journal if stored and line["policy"] == stored["policy"]]
            if stored and not any(all(line[key] == stored[key] for key in SAME_LINE) for line in known):
                raise RunError(f"{path} holds another run, or a later part of this one; give another folder")
            folder.set_latch(self._loop.state.latched)
            folder.save(self._loop.memory)
            for line in (line for line in self.journal if not stored or line["policy"] > stored["policy"]):
                folder.write(Entry(line))

    def order(self, *words: object) -> str:
        """Any order of `mflqr ctl`, as in order("setpoint", "room", 21, "2-4"). One that is refused raises an error."""
        action, rest = action_of([str(word) for word in words])
        if action in ("status", "plan"):
            raise RunError(f"use Controller.{action}() for that")
        arguments = arguments_of(action, rest, self._setup, self._status.lives, lambda: Lives(self.journal))
        self._feed(order_now(action, arguments))
        if not self._answer.ok:
            raise RunError(self._answer.text)
        return self._answer.text

    def status(self) -> dict[str, Any]:
        """What `mflqr ctl status --json` gives."""
        return self._status.now()

    def join(self, more: int | Problem) -> None:
        """So many new agents come after the last, or those that a larger problem adds."""
        problem = more if isinstance(more, Problem) else with_more_agents(self._problem, more)
        if (key := difference(self._problem.fleet_setup, problem.fleet_setup)) is not None:
            raise ProblemError(f"agents can join, and nothing else can change, but {key} is not as it was")
        self._begin(problem, self._setup.approve, self._loop.memory, self._status.lives)

    def _begin(self, problem: Problem, approve: bool, memory: Memory | None, lives: Lives) -> None:
        setup = problem.live_setup
        setup = replace(setup, approve=approve, timing=replace(setup.timing, clock="lockstep"))
        self._problem, self._setup, self._loop = problem, setup, Loop(setup, memory)
        self._status = Status(self._loop, "", lives, has_a_link=False)
        self._status.warn = lambda text: self._take(Notice("warning", text))
        self.driven: Mask = np.zeros(setup.agents, dtype=bool)  # the agents that the last step's inputs are for
        self._answer = Answer(True, "")  # to the last order
        self._feed(Timer())

    def step(
        self, x: ArrayLike, u: ArrayLike | None = None, r: ArrayLike | None = None, d: ArrayLike | None = None
    ) -> Array:
        """The inputs for the states x, with a row for each agent. A row with NaN is an agent that was not heard.

        Afterwards `driven` says which agents the inputs are for. Give any other its own fallback.

        u is the input that was really applied since the last step, if that was not the one returned. r and d are the
        setpoints and the measured disturbances. A lone agent may give flat arrays, and then gets one.
        """
        known = self._setup.known
        kernel = self._loop.kernel
        states = self._rows("x", x, known.n)
        applied = kernel.acting_inputs() if u is None else self._rows("u", u, known.m)
        heard = np.asarray(np.isfinite(states).all(axis=1))
        has_u = heard & (False if applied is None else np.isfinite(applied).all(axis=1))
        gathered = Gathered(
            self._tick,
            {},
            np.where(heard[:, None], states, 0.0),
            None if applied is None else np.nan_to_num(applied),
            None if heard.all() else heard,
            None if has_u.all() else has_u,
            follows=kernel.state.is_unbroken,
            r=None if r is None else self._rows("r", r, known.n),
            d=None if d is None else self._rows("d", d, self._setup.registers.disturbances),
        )
        self._tick += 1
        if not self._feed(gathered):
            self.driven = np.zeros(len(states), dtype=bool)
            self.reset()
            raise RunError(f"the controller has let go: {self._loop.state.reason}")
        self.driven = np.ones(len(states), dtype=bool) if kernel.driven is None else kernel.driven
        inputs = kernel.to_plant(kernel.state.inputs.sent)  # an agent that was not heard keeps its last
        return inputs[0].copy() if np.ndim(x) < 2 and len(inputs) == 1 else inputs.copy()

    def plan(
        self,
        total_min: ArrayLike | None = None,
        total_max: ArrayLike | None = None,
        total_target: ArrayLike | None = None,
        price: ArrayLike | None = None,
        d: ArrayLike | None = None,
    ) -> None:
        """Limits on the fleet's total, its target and price, and a forecast of the fleet's mean disturbances.

        Each has a row for each tick, from the next step on, or is one number that holds for good. One that is left out
        stays as it was. If the plan is refused, the one before it stays in force.
        """
        given = zip(PLAN_COLUMNS, (total_min, total_max, total_target, price, d), strict=True)
        if columns := {name: rows for name, rows in given if rows is not None}:
            self._feed(order_now("plan", (columns,)))
            if not self._answer.ok:
                raise PlanError(self._answer.text)

    def reset(self) -> None:
        """The next state does not follow from the last, as after a Gymnasium reset. What was learned is kept."""
        self._tick += 1
        self._loop.pass_over_a_tick()

    @property
    def mode(self) -> str:
        return self._loop.mode.value

    @property
    def law(self) -> dict[str, Any]:
        """The journal's line for the gain in use, with `F`, `F_bar`, its other parts and its evidence."""
        return self._status.lives.in_use

    def _feed(self, event: Event) -> bool:
        """Returns whether a tick was answered with inputs."""
        is_answered = False
        for output in drive(self._loop, event):
            self._take(output)
            if isinstance(output, Ticked):
                is_answered = output.u is not None
        return is_answered

    def _take(self, output: Output) -> None:
        self._status.observe(output)
        if isinstance(output, Entry):
            self.journal.append(output.line)
        elif isinstance(output, Notice):
            self.notes.append(output.text)
        elif isinstance(output, ModeChange):
            self.notes.append(f"{output.mode}: {output.reason}")
        elif isinstance(output, Answer):
            self._answer = output

    def _rows(self, name: str, given: ArrayLike, width: int) -> Array:
        """One row serves for all agents, unless it is of states or inputs."""
        shape = self._setup.agents, width
        try:
            rows = np.array(given, dtype=float)
        except (ValueError, TypeError):
            raise ProblemError(f"{name} must hold numbers") from None
        if rows.shape == shape or (rows.ndim < 2 and rows.size == shape[0] * width and 1 in shape):
            return rows.reshape(shape)
        if name in ("r", "d") and rows.size == width:
            return np.tile(rows.ravel(), (shape[0], 1))
        raise ProblemError(f"{name} has the shape {rows.shape}, and must have {shape}: a row for each agent")
