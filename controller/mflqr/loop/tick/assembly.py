"""Gather the senders' frames into ticks.

Frames wait in a slot for their tick. A slot closes when every sender that was heard lately is in
it, or, in real time, at its deadline. Only a majority of the fleet can move the tick count in a
jump, forwards or (after a restart) backwards, so one confused device cannot drag the others along.
"""

from bisect import bisect
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf
from typing import Generic, NamedTuple, Protocol, TypeVar

from mflqr.settings.setup import Timing
from mflqr_protocol import FrameError

MAX_SLOTS = 16
RETIRED_RUNS = 4  # remembered for each sender, so that stragglers from before a restart are known


class Arrival(Enum):
    WAITING = auto()  # in a slot
    COMPLETING = auto()  # in a slot that may now be ready
    AFTER_CLOSE = auto()  # for the newest closed tick: it can be answered, but not learned from
    DROPPED = auto()


_WAITING, _COMPLETING = Arrival.WAITING, Arrival.COMPLETING  # looking up an enum's member is slow


class Block(Protocol):
    """What one sender says of one tick: the states of its devices, or a gateway's sums."""

    @property
    def run(self) -> str: ...

    @property
    def tick(self) -> int: ...

    @property
    def first(self) -> int: ...

    @property
    def agents(self) -> int: ...


B = TypeVar("B", bound=Block)


class Closed(NamedTuple, Generic[B]):
    tick: int
    blocks: dict[int, tuple[bytes, B]]  # by first agent, each with the address that its answer goes to
    is_whole: bool
    follows: bool  # whether the tick before it was the last to close
    opened_at: float  # when its first frame came


@dataclass(slots=True)
class _Slot(Generic[B]):
    opened_at: float
    blocks: dict[int, tuple[bytes, B]] = field(default_factory=dict)
    firsts: list[int] = field(default_factory=list)  # of the blocks, in order
    ends: list[int] = field(default_factory=list)
    count: int = 0
    awaited: int = 0  # how many of the awaited senders are in it
    due: float = inf

    def claim(self, first: int, end: int) -> None:
        firsts = self.firsts
        ends = self.ends
        place = bisect(firsts, first)
        if (place and ends[place - 1] > first) or (place < len(firsts) and firsts[place] < end):
            raise FrameError(f"agents {first} to {end - 1} overlap another sender's block")
        firsts.insert(place, first)
        ends.insert(place, end)
        self.count += end - first


class Assembler(Generic[B]):
    def __init__(self, agents: int, timing: Timing, counts: Counter[str], overtaken: Callable[[B], None]) -> None:
        """`overtaken` gets each block that comes too late for its tick, or whose tick is skipped."""
        self._agents = agents
        self._timing = timing
        self._counts = counts
        self._overtaken = overtaken
        self._slots: dict[int, _Slot[B]] = {}
        self._runs: dict[int, str] = {}
        self._retired: dict[int, deque[str]] = {}
        self._lockstep = timing.lockstep
        self.restart()

    def restart(self) -> None:
        """Forget the tick count, and wait for a quorum at any tick."""
        self.newest: int | None = None
        self._newest_at = 0.0
        self._answered: set[int] = set()  # the senders that were heard for the newest tick
        self._awaited: dict[int, tuple[int, int]] = {}  # by first agent: the tick last heard, and the size
        self._majority = self._timing.quorum
        self._slots.clear()

    def add(self, address: bytes, block: B, now: float) -> Arrival:
        first = block.first
        size = block.agents
        tick = block.tick
        same_run = self._runs.get(first) == block.run
        if not same_run and block.run in self._retired.get(first, ()):
            self._counts["late"] += 1
            return Arrival.DROPPED
        if self.newest is not None and tick <= self.newest:
            self._overtaken(block)
            straggler = tick == self.newest and first not in self._answered
            if same_run or straggler:
                return self._after_close(block, straggler)

        slot = self._slots.get(tick) or self._open(tick, now)
        if first in slot.blocks:
            earlier = slot.blocks[first][1]
            if earlier.agents != size:
                raise FrameError(f"the block at agent {first} came with two sizes for tick {tick}")
            slot.blocks[first] = address, earlier if earlier.run == block.run else block
            self._counts["duplicate"] += 1
            return Arrival.DROPPED
        slot.claim(first, first + size)
        slot.blocks[first] = address, block
        slot.awaited += first in self._awaited
        if not self._lockstep and slot.due > now + self._timing.deadline:
            self._set_deadline(tick, slot, now)
        return _COMPLETING if self._is_complete(slot) else _WAITING

    @property
    def due(self) -> float:
        """When `close` may next have something to do without a new frame."""
        return min([slot.due for slot in self._slots.values()], default=inf)

    @property
    def silent_at(self) -> float:
        """When the fleet counts as lost, if no tick closes before."""
        if self.newest is None or self._timing.lockstep:
            return inf
        return self._newest_at + (self._timing.patience + 1) * self._timing.period + self._timing.deadline

    def close(self, now: float) -> Closed[B] | None:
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
            for _, block in self._slots.pop(other).blocks.values():
                self._counts["skipped"] += 1
                if not rewound:
                    self._overtaken(block)
        follows = tick - 1 == self.newest
        self._counts["incomplete"] += slot.count < self._agents
        self._note_senders(tick, slot, rewound)
        self.newest, self._answered = tick, set(slot.blocks)
        self._newest_at = min(now, slot.due - self._timing.deadline)
        return Closed(tick, slot.blocks, slot.count == self._agents, follows, slot.opened_at)

    def _after_close(self, block: B, straggler: bool) -> Arrival:
        assert self.newest is not None
        self._counts["duplicate" if block.tick == self.newest and not straggler else "late"] += 1
        if block.tick > self.newest - self._timing.patience and not self._timing.lockstep:
            # It is alive, so the next tick waits for it; else a slow sender could never come back.
            self._awaited[block.first] = self.newest, block.agents
        if straggler:
            self._answered.add(block.first)
        return Arrival.AFTER_CLOSE if block.tick == self.newest else Arrival.DROPPED

    def _open(self, tick: int, now: float) -> _Slot[B]:
        if len(self._slots) == MAX_SLOTS:
            weakest = min(self._slots, key=lambda tick: min(self._slots[tick].count, self._majority))
            self._counts["skipped"] += len(self._slots.pop(weakest).blocks)
        slot: _Slot[B] = _Slot(now)
        self._slots[tick] = slot
        return slot

    def _set_deadline(self, tick: int, slot: _Slot[B], now: float) -> None:
        timing = self._timing
        if slot.count >= self._majority:
            slot.due = min(slot.due, now + timing.deadline)
        elif len(slot.blocks) == 1 and self.newest is not None and 0 < tick - self.newest <= timing.patience:
            slot.due = max(now, self._newest_at + (tick - self.newest) * timing.period) + timing.deadline

    def _is_complete(self, slot: _Slot[B]) -> bool:
        if slot.count == self._agents:
            return True
        return not self._lockstep and 0 < len(self._awaited) == slot.awaited and slot.due < inf

    def _is_restart(self, slot: _Slot[B]) -> bool:
        if len(self._slots) == 1:
            return False
        new = sum(block.agents for first, (_, block) in slot.blocks.items() if self._runs.get(first) != block.run)
        return 2 * new > slot.count

    def _note_senders(self, tick: int, slot: _Slot[B], rewound: bool) -> None:
        for first, (_, block) in slot.blocks.items():
            run = self._runs.get(first)
            if run != block.run:
                self._runs[first] = block.run
                if run is not None:
                    self._retired.setdefault(first, deque(maxlen=RETIRED_RUNS)).append(run)
        if self._timing.lockstep:
            return
        oldest = inf if rewound else tick - self._timing.patience
        self._awaited = {first: heard for first, heard in self._awaited.items() if heard[0] > oldest}
        self._awaited.update({first: (tick, block.agents) for first, (_, block) in slot.blocks.items()})
        self._majority = min(sum(size for _, size in self._awaited.values()), self._agents) // 2 + 1
        for waiting in self._slots.values():
            waiting.awaited = len(waiting.blocks.keys() & self._awaited.keys())
