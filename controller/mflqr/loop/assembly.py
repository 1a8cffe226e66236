"""Gather the senders' frames into ticks.

Frames wait in a slot for their tick. A slot closes when every sender that was heard lately is in
it, or, in real time, at its deadline. Only a majority of the fleet can move the tick count in a
jump, forwards or (after a restart) backwards, so one confused device cannot drag the others along.
"""

from collections import Counter, deque
from dataclasses import dataclass, field
from enum import Enum, auto
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mflqr.setup import Setup
from mflqr.theory.model import Array, Mask
from mflqr_protocol import FrameError, State

MAX_SLOTS = 16
RETIRED_RUNS = 4  # remembered for each sender, so that stragglers from before a restart are known


class Arrival(Enum):
    WAITING = auto()  # in a slot
    COMPLETING = auto()  # in a slot that may now be ready
    AFTER_CLOSE = auto()  # for the newest closed tick: it can be answered, but not learned from
    DROPPED = auto()


_WAITING, _COMPLETING = Arrival.WAITING, Arrival.COMPLETING  # looking up an enum's member is slow


class Block(NamedTuple):
    address: bytes
    state: State


class Gathered(NamedTuple):
    """A closed tick, as sent. A mask of None means every agent."""

    tick: int
    blocks: dict[int, Block]
    x: Array
    u: Array | None
    heard: Mask | None
    has_u: Mask | None
    follows: bool  # whether the tick before it was the last to close
    opened_at: float = 0.0  # when its first frame came
    r: Array | None = None  # setpoints and measured disturbances; NaN for an agent that gave none
    d: Array | None = None


@dataclass(slots=True)
class _Slot:
    taken: bytearray
    opened_at: float
    blocks: dict[int, Block] = field(default_factory=dict)
    count: int = 0
    awaited: int = 0  # how many of the awaited senders are in it
    due: float = np.inf


class Assembler:
    def __init__(self, setup: Setup, counts: Counter[str]) -> None:
        self._setup, self._timing, self._counts = setup, setup.timing, counts
        self._slots: dict[int, _Slot] = {}
        self._runs: dict[int, str] = {}
        self._retired: dict[int, deque[str]] = {}
        self._overtaken: dict[int, State] = {}  # each sender's newest frame with setpoints that no tick has taken
        self._setpoints_at: dict[int, tuple[str, int]] = {}  # the run and the tick of those that it last took
        self._agents, self._lockstep = setup.agents, setup.timing.lockstep
        self.restart()

    def restart(self) -> None:
        """Forget the tick count, and wait for a quorum at any tick."""
        self.newest: int | None = None
        self._newest_at = 0.0
        self._newest_blocks: dict[int, Block] = {}
        self._awaited: dict[int, tuple[int, int]] = {}  # by first agent: the tick last heard, and the size
        self._majority = self._timing.quorum
        self._slots.clear()

    def add(self, address: bytes, state: State, now: float) -> Arrival:
        first, size, tick = state.first, len(state.x), state.tick
        same_run = self._runs.get(first) == state.run
        if not same_run and state.run in self._retired.get(first, ()):
            self._counts["late"] += 1
            return Arrival.DROPPED
        if state.r is not None and self.newest is not None and tick <= self.newest:
            self._keep_setpoints(state)
        if self.newest is not None and tick <= self.newest:
            straggler = tick == self.newest and first not in self._newest_blocks
            if same_run or straggler:
                return self._after_close(state, straggler, address)

        slot = self._slots.get(tick) or self._open(tick, now)
        if first in slot.blocks:
            earlier = slot.blocks[first].state
            if len(earlier.x) != size:
                raise FrameError(f"the block at agent {first} came with two sizes for tick {tick}")
            slot.blocks[first] = Block(address, earlier if earlier.run == state.run else state)
            self._counts["duplicate"] += 1
            return Arrival.DROPPED
        if slot.taken.find(1, first, first + size) >= 0:
            raise FrameError(f"agents {first} to {first + size - 1} overlap another sender's block")
        slot.taken[first : first + size] = b"\1" * size
        slot.blocks[first] = Block(address, state)
        slot.count += size
        slot.awaited += first in self._awaited
        if not self._lockstep and slot.due > now + self._timing.deadline:
            self._set_deadline(tick, slot, now)
        return _COMPLETING if self._is_complete(slot) else _WAITING

    @property
    def due(self) -> float:
        """When `close` may next have something to do without a new frame."""
        return min([slot.due for slot in self._slots.values()], default=np.inf)

    @property
    def silent_at(self) -> float:
        """When the fleet counts as lost, if no tick closes before."""
        if self.newest is None or self._timing.lockstep:
            return np.inf
        return self._newest_at + (self._timing.patience + 1) * self._timing.period + self._timing.deadline

    def close(self, now: float) -> Gathered | None:
        """The newest tick that is ready. Older ones are skipped."""
        if not self._slots:
            return None
        ready = [tick for tick, slot in self._slots.items() if slot.due <= now or self._is_complete(slot)]
        if not ready:
            return None
        # After a restart the newest tick has the lowest number, and it shows by its new runs.
        tick = ready[0] if len(ready) == 1 else max(ready, key=lambda tick: (self._is_restart(self._slots[tick]), tick))
        slot = self._slots.pop(tick)
        rewound = self.newest is not None and tick <= self.newest
        for other in [other for other in self._slots if other < tick or rewound]:
            for _, state in self._slots.pop(other).blocks.values():
                self._counts["skipped"] += 1
                if state.r is not None and not rewound:
                    self._keep_setpoints(state)
        follows = tick - 1 == self.newest
        self._counts["incomplete"] += slot.count < self._setup.agents
        self._note_senders(tick, slot, rewound)
        self.newest, self._newest_blocks = tick, dict(slot.blocks)
        self._newest_at = min(now, slot.due - self._timing.deadline)
        gathered = self._gather(tick, slot, follows)
        states = [state for _, state in slot.blocks.values() if type(state) is not State]
        return self._with_references(gathered, states) if states or self._overtaken else gathered

    def _keep_setpoints(self, state: State) -> None:
        """They hold from their tick on, so those of a frame that came too late still count."""
        run, tick = self._setpoints_at.get(state.first, ("", -1))
        if state.tick > tick or state.run != run:
            self._overtaken[state.first], self._setpoints_at[state.first] = state, (state.run, state.tick)

    def _with_references(self, gathered: Gathered, states: list[State]) -> Gathered:
        def rows(name: str, states: list[State]) -> Array | None:
            given = [(state.first, part) for state in states if (part := getattr(state, name)) is not None]
            whole = np.full((self._agents, given[0][1].shape[1]), np.nan) if given else None
            for first, part in given:
                assert whole is not None
                whole[first : first + len(part)] = part
            return whole

        late, self._overtaken = list(self._overtaken.values()), {}
        self._setpoints_at.update((state.first, (state.run, state.tick)) for state in states if state.r is not None)
        return gathered._replace(r=rows("r", late + states), d=rows("d", states))

    def _after_close(self, state: State, straggler: bool, address: bytes) -> Arrival:
        assert self.newest is not None
        self._counts["duplicate" if state.tick == self.newest and not straggler else "late"] += 1
        if state.tick > self.newest - self._timing.patience and not self._timing.lockstep:
            # It is alive, so the next tick waits for it; else a slow sender could never come back.
            self._awaited[state.first] = self.newest, len(state.x)
        if straggler:
            self._newest_blocks[state.first] = Block(address, state)
        return Arrival.AFTER_CLOSE if state.tick == self.newest else Arrival.DROPPED

    def _open(self, tick: int, now: float) -> _Slot:
        if len(self._slots) == MAX_SLOTS:
            weakest = min(self._slots, key=lambda tick: min(self._slots[tick].count, self._majority))
            self._counts["skipped"] += len(self._slots.pop(weakest).blocks)
        self._slots[tick] = slot = _Slot(bytearray(self._setup.agents), now)
        return slot

    def _set_deadline(self, tick: int, slot: _Slot, now: float) -> None:
        timing = self._timing
        if slot.count >= self._majority:
            slot.due = min(slot.due, now + timing.deadline)
        elif len(slot.blocks) == 1 and self.newest is not None and 0 < tick - self.newest <= timing.patience:
            slot.due = max(now, self._newest_at + (tick - self.newest) * timing.period) + timing.deadline

    def _is_complete(self, slot: _Slot) -> bool:
        if slot.count == self._agents:
            return True
        return not self._lockstep and 0 < len(self._awaited) == slot.awaited and slot.due < np.inf

    def _is_restart(self, slot: _Slot) -> bool:
        if len(self._slots) == 1:
            return False
        new = sum(len(state.x) for first, (_, state) in slot.blocks.items() if self._runs.get(first) != state.run)
        return 2 * new > slot.count

    def _note_senders(self, tick: int, slot: _Slot, rewound: bool) -> None:
        for first, (_, state) in slot.blocks.items():
            run = self._runs.get(first)
            if run != state.run:
                self._runs[first] = state.run
                if run is not None:
                    self._retired.setdefault(first, deque(maxlen=RETIRED_RUNS)).append(run)
        if self._timing.lockstep:
            return
        oldest = np.inf if rewound else tick - self._timing.patience
        self._awaited = {first: heard for first, heard in self._awaited.items() if heard[0] > oldest}
        self._awaited.update({first: (tick, len(state.x)) for first, (_, state) in slot.blocks.items()})
        self._majority = min(sum(size for _, size in self._awaited.values()), self._setup.agents) // 2 + 1
        for waiting in self._slots.values():
            waiting.awaited = len(waiting.blocks.keys() & self._awaited.keys())

    def _gather(self, tick: int, slot: _Slot, follows: bool) -> Gathered:
        agents, known = self._setup.agents, self._setup.known
        states = [block.state for block in slot.blocks.values()]
        if len(states[0].x) == agents:
            return Gathered(tick, slot.blocks, states[0].x, states[0].u, None, None, follows, slot.opened_at)
        states.sort(key=attrgetter("first"))
        heard = np.frombuffer(slot.taken, dtype=bool)
        has_u, x, u = heard.copy(), np.zeros((agents, known.n)), None
        x[heard] = np.concatenate([state.x for state in states])
        for state in [state for state in states if state.u is None]:
            has_u[state.first : state.first + len(state.x)] = False
        if reports := [state.u for state in states if state.u is not None]:
            u = np.zeros((agents, known.m))
            u[has_u] = np.concatenate(reports)
        masks = [None if mask.all() else mask for mask in (heard, has_u)]
        return Gathered(tick, slot.blocks, x, u, masks[0], masks[1], follows, slot.opened_at)
