"""Join the blocks of a closed tick into arrays with a row for each agent."""

from operator import attrgetter

import numpy as np

from mflqr.kernel.view import Gathered
from mflqr.loop.tick.assembly import Closed
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask
from mflqr_protocol import State


class Gatherer:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._overtaken: dict[int, State] = {}  # each sender's newest frame with setpoints that no tick has taken
        self._setpoints_at: dict[int, tuple[str, int]] = {}  # the run and the tick of those that it last took

    def keep_setpoints(self, state: State) -> None:
        """They hold from their tick on, so those of a frame that came too late still count."""
        run, tick = self._setpoints_at.get(state.first, ("", -1))
        if state.r is not None and (state.tick > tick or state.run != run):
            self._overtaken[state.first], self._setpoints_at[state.first] = state, (state.run, state.tick)

    def gather(self, closed: Closed[State]) -> Gathered:
        tick, blocks, is_whole, follows, opened_at = closed
        states = [state for _, state in blocks.values()]
        if is_whole and len(states) == 1:
            gathered = Gathered(tick, blocks, states[0].x, states[0].u, None, None, follows, opened_at)
        else:
            states.sort(key=attrgetter("first"))
            x, heard = self._joined(states, "x")
            u, has_u = self._joined([state for state in states if state.u is not None], "u")
            assert x is not None
            gathered = Gathered(tick, blocks, x, u, heard, has_u, follows, opened_at)
        with_references = [state for state in states if state.r is not None or state.d is not None]
        return self._with_references(gathered, with_references) if with_references or self._overtaken else gathered

    def _joined(self, states: list[State], name: str) -> tuple[Array | None, Mask | None]:
        """The rows of states that are in order, with zeros for the other agents, and which rows were given."""
        agents = self._setup.agents
        given = np.zeros(self._setup.agents, dtype=bool)
        if not states:
            return None, given
        rows = np.concatenate(list(map(attrgetter(name), states)))
        if len(rows) == agents:
            return rows, None
        for state in states:
            given[self._setup.rows_of(state)] = True
        whole = np.zeros((agents, rows.shape[1]))
        whole[given] = rows
        return whole, given

    def _with_references(self, gathered: Gathered, states: list[State]) -> Gathered:
        late = list(self._overtaken.values())
        self._overtaken = {}
        self._setpoints_at.update((state.first, (state.run, state.tick)) for state in states if state.r is not None)
        return gathered._replace(r=self._references(late + states, "r"), d=self._references(states, "d"))

    def _references(self, states: list[State], name: str) -> Array | None:
        given = [(state, rows) for state in states if (rows := getattr(state, name)) is not None]
        if not given:
            return None
        whole = np.full((self._setup.agents, given[0][1].shape[1]), np.nan)
        for state, rows in given:
            whole[self._setup.rows_of(state)] = rows
        return whole
