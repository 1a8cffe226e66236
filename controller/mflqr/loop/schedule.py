"""Gather transitions in bounded memory, and hand them to the learner one job at a time."""

from collections import Counter

from mflqr.episode.jobs import Job, Outcome, Task
from mflqr.learning.batch import Transition
from mflqr.loop.events import Notice, Output
from mflqr.loop.memory import Memory
from mflqr.loop.roster import SAMPLED_AGENTS
from mflqr.setup import Setup

MAX_TICKS, MAX_SAMPLES = 1000, 32_000  # in one job


class Schedule:
    def __init__(self, setup: Setup, memory: Memory, counts: Counter[str], out: list[Output]) -> None:
        self._setup, self._memory, self._counts, self._out = setup, memory, counts, out
        self._capacity = min(MAX_TICKS, MAX_SAMPLES // min(setup.agents, SAMPLED_AGENTS))
        self._thinning = False
        self.restart()

    def restart(self) -> None:
        """Drop what was gathered, and disown the job in progress."""
        self._gathered: list[Transition] = []
        self._awaited: int | None = None
        self.ticks = 0  # of this episode

    @property
    def busy(self) -> bool:
        return self._awaited is not None

    @property
    def full(self) -> bool:
        return len(self._gathered) >= self._capacity

    def gather(self, transition: Transition | None) -> None:
        self.ticks += 1
        if transition is None:
            return
        if not self.full:
            self._gathered.append(transition)
            return
        self._counts["thinned"] += 1
        if not self._thinning:
            self._thinning = True
            self._out.append(Notice("warning", "the learner cannot keep up, so its data are thinned"))

    def submit(self, task: Task, agents: int, transitions: list[Transition] | None = None) -> None:
        """Start a job on the given transitions, or on all that were gathered."""
        memory = self._memory
        if transitions is None:
            transitions, self._gathered = self._gathered, []
        if task is Task.EPISODE:
            self.ticks = 0
        memory.jobs += 1
        self._awaited = memory.jobs
        earlier = (self._setup.start, *memory.earlier)
        self._out.append(Job(memory.jobs, task, self._setup, agents, memory.knowledge, transitions, memory.K, earlier))

    def accept(self, outcome: Outcome) -> bool:
        """Keep what the job learned, unless an alarm has overtaken it."""
        if outcome.job != self._awaited:
            return False
        self._awaited, self._memory.knowledge = None, outcome.knowledge
        return True
