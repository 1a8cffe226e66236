"""`mflqr.Controller`: the whole controller behind one method, for a notebook or a Gymnasium loop."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mflqr.errors import PlanError, ProblemError, RunError
from mflqr.kernel.view import Gathered
from mflqr.loop.driver import drive
from mflqr.loop.events import Event, Ticked, Timer
from mflqr.loop.machine import Loop
from mflqr.problem.problem import Problem
from mflqr.supervision.lives import standing
from mflqr.supervision.messages import Answer, Entry, ModeChange, Notice, Order
from mflqr.theory.model import Array
from mflqr_protocol.messages import PLAN_COLUMNS


class Controller:
    """It probes, learns, certifies and watches as `mflqr run` does in lockstep, with no socket, process or file."""

    def __init__(self, problem: Problem) -> None:
        setup = problem.fleet_setup
        self._setup = replace(setup, timing=replace(setup.timing, clock="lockstep"))
        self._loop = Loop(self._setup)
        self._tick = 0
        self._sent: list[Array] = []  # since the last reset, as far back as the delay reaches
        self.journal: list[dict[str, Any]] = []
        self.notes: list[str] = []  # warnings, and changes of mode
        self._feed(Timer())

    def step(
        self, x: ArrayLike, u: ArrayLike | None = None, r: ArrayLike | None = None, d: ArrayLike | None = None
    ) -> Array:
        """The inputs for the states x, with a row for each agent. A row with NaN is an agent that was not heard.

        u is the input that was really applied since the last step, if that was not the one returned. r and d are the
        setpoints and the measured disturbances. A lone agent may give flat arrays, and then gets one.
        """
        known = self._setup.known
        delay = self._setup.registers.delay
        states = self._rows("x", x, known.n)
        applied = self._rows("u", u, known.m) if u is not None else self._sent[0] if len(self._sent) > delay else None
        heard = np.asarray(np.isfinite(states).all(axis=1))
        has_u = heard & (False if applied is None else np.isfinite(applied).all(axis=1))
        follows = bool(self._sent)
        gathered = Gathered(
            self._tick,
            {},
            np.where(heard[:, None], states, 0.0),
            None if applied is None else np.nan_to_num(applied),
            None if heard.all() else heard,
            None if has_u.all() else has_u,
            follows=follows,
            r=None if r is None else self._rows("r", r, known.n),
            d=None if d is None else self._rows("d", d, self._setup.registers.disturbances),
        )
        self._tick += 1
        if (inputs := self._feed(gathered)) is None:
            self.reset()
            raise RunError(f"the controller has let go: {self._loop.state.reason}")
        self._sent = [*self._sent, inputs.copy()][-1 - delay :]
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
            self._feed(Order("plan", (columns,)))

    def reset(self) -> None:
        """The next state does not follow from the last, as after a Gymnasium reset. What was learned is kept."""
        self._sent = []
        self._tick += 1
        self._loop.pass_over_a_tick()

    @property
    def mode(self) -> str:
        return self._loop.mode.value

    @property
    def law(self) -> dict[str, Any]:
        """The journal's line for the gain in use, with `F`, `F_bar`, its other parts and its evidence."""
        return standing(self.journal, shadow=False)

    def _feed(self, event: Event) -> Array | None:
        inputs = None
        for output in drive(self._loop, event):
            if isinstance(output, Ticked):
                inputs = output.u
            elif isinstance(output, Entry):
                self.journal.append(output.line)
            elif isinstance(output, Notice):
                self.notes.append(output.text)
            elif isinstance(output, ModeChange):
                self.notes.append(f"{output.mode}: {output.reason}")
            elif isinstance(output, Answer) and not output.ok:
                raise PlanError(output.text)
        return inputs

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
