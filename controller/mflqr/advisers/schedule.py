"""Gather transitions in bounded memory, and hand them to the learner one job at a time."""

from collections import Counter, deque
from dataclasses import replace

from mflqr.episode.jobs import Job, Knowledge, Outcome, Task
from mflqr.kernel.view import View
from mflqr.learning.transition import Transition
from mflqr.loop.events import Notice, Output
from mflqr.loop.memory import Memory
from mflqr.loop.tick.sampling import SAMPLED_AGENTS
from mflqr.settings.setup import Setup

MAX_TICKS, MAX_SAMPLES = 1000, 32_000  # in one job
PROBED_TICKS = 200  # on which the probes' effect is measured


class Schedule:
    def __init__(self, setup: Setup, memory: Memory, counts: Counter[str], out: list[Output]) -> None:
        self._setup = setup
        self._memory = memory
        self._counts = counts
        self._out = out
        self._capacity = min(MAX_TICKS, MAX_SAMPLES // min(setup.agents, SAMPLED_AGENTS))
        self._thinning = False
        self.view: View | None = None  # the latest, which says how many agents are in the means
        self.restart()

    def restart(self) -> None:
        """Drop what was gathered, and disown the job in progress."""
        self._gathered: list[Transition] = []
        self._awaited: int | None = None
        self.ticks = 0  # of this episode
        self.forget_probes()

    def disown(self) -> None:
        """The job in progress is about a gain that has gone."""
        self._awaited = None

    def forget_probes(self) -> None:
        """The loop or the probes have changed, so earlier ticks no longer show their effect."""
        self._probed: deque[Transition] = deque(maxlen=PROBED_TICKS)

    @property
    def busy(self) -> bool:
        return self._awaited is not None

    @property
    def full(self) -> bool:
        return len(self._gathered) >= self._capacity

    def gather(self, transition: Transition | None, counts: bool = True) -> None:
        """Only a tick that `counts` brings the episode nearer to its end."""
        self.ticks += counts
        if transition is None:
            return
        if transition.probe is not None:
            self._probed.append(transition._replace(census=None))
        if not self.full:
            self._gathered.append(transition)
            return
        self._counts["thinned"] += 1
        if not self._thinning:
            self._thinning = True
            self._out.append(Notice("warning", "the learner cannot keep up, so its data are thinned"))

    def submit(self, task: Task, transitions: list[Transition] | None = None, growing: bool = False) -> None:
        """Start a job on the given transitions, or on all that were gathered."""
        memory = self._memory
        if transitions is None:
            transitions = self._gathered
            self._gathered = []
        if task is Task.EPISODE:  # one that a trial has drawn out makes the next shorter
            self.ticks = 0 if self._setup.shadow else self.ticks % self._setup.learning.episode_ticks
        memory.jobs += 1
        self._awaited = memory.jobs
        knowledge = Knowledge() if task is Task.PROBES else memory.knowledge
        assert self.view is not None
        job = Job(
            memory.jobs,
            task,
            self._setup,
            memory.classes,
            self.view.tally(memory.classes),
            knowledge,
            transitions,
            memory.K,
        )
        self._out.append(
            replace(job, odd=memory.odd, compared=memory.compared, failed_trials=memory.failures, growing=growing)
        )

    def submit_probes(self) -> None:
        self.submit(Task.PROBES, list(self._probed))

    def accept(self, outcome: Outcome) -> bool:
        """Keep what the job learned, unless an alarm has overtaken it."""
        if outcome.job != self._awaited:
            return False
        self._awaited = None
        if outcome.task is not Task.PROBES:
            self._memory.knowledge = outcome.knowledge
        return True
