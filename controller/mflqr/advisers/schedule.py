"""Gather transitions in bounded memory, and hand them to the learner one job at a time."""

from collections import Counter

from mflqr.advisers.memory import Study
from mflqr.advisers.warnings import Warnings
from mflqr.episode.jobs import Job, Outcome, Task
from mflqr.identify.transition import SAMPLED_AGENTS, Transition
from mflqr.kernel.view import View
from mflqr.settings.setup import Setup
from mflqr.supervision.state import State

MAX_TICKS, MAX_SAMPLES = 1000, 32_000  # in one job


class Schedule:
    def __init__(self, setup: Setup, study: Study, counts: Counter[str], warnings: Warnings) -> None:
        self._setup = setup
        self._study = study
        self._counts = counts
        self._warnings = warnings
        self._capacity = min(MAX_TICKS, MAX_SAMPLES // min(setup.agents, SAMPLED_AGENTS))
        self.restart()

    def restart(self) -> None:
        """Drop what was gathered, and disown the job in progress."""
        self._gathered: list[Transition] = []
        self._awaited: tuple[int, int] | None = None  # the job's number, and that of the gain which it judges
        self.ticks = 0  # of this episode

    @property
    def busy(self) -> bool:
        return self._awaited is not None

    @property
    def full(self) -> bool:
        return len(self._gathered) >= self._capacity

    @property
    def episode_ticks(self) -> int:
        """The length of this episode. A shadow run pays nothing for its data, so it has no need to hurry."""
        learning = self._setup.learning
        return learning.episode_ticks if self._setup.shadow else learning.ticks_of(self._study.episodes)

    @property
    def due(self) -> tuple[int, int]:
        """The ticks until the episode is over, and until a job is full."""
        return self.episode_ticks - self.ticks, self._capacity - len(self._gathered)

    def gather(self, transition: Transition | None, counts: bool) -> None:
        """Only a tick that `counts` brings the episode nearer to its end."""
        self.ticks += counts
        if transition is None:
            return
        if not self.full:
            self._gathered.append(transition)
            return
        self._counts["thinned"] += 1
        if self._counts["thinned"] == 1:
            self._warnings.always("the learner cannot keep up, so its data are thinned")

    def submit(self, task: Task, state: State, view: View, growing: bool) -> Job:
        study = self._study
        transitions, self._gathered = self._gathered, []
        if task is Task.EPISODE:  # one that a trial has drawn out makes the next shorter
            self.ticks = 0 if self._setup.shadow or self._setup.learning.grows else self.ticks % self.episode_ticks
        study.jobs += 1
        self._awaited = study.jobs, state.in_use.number
        return Job(
            number=study.jobs,
            task=task,
            setup=self._setup,
            classes=state.classes,
            sizes=view.tally(state.classes),
            knowledge=study.knowledge,
            transitions=transitions,
            K=state.in_use.K,
            odd=state.odd,
            compared=state.compared,
            failed_trials=state.failures,
            growing=growing,
            is_probing=state.probes is not None,
            start_holds=state.start_holds,
        )

    def accept(self, outcome: Outcome) -> int | None:
        """Keep what the job learned, unless an alarm has overtaken it. Returns the gain that it has judged."""
        if self._awaited is None or outcome.job != self._awaited[0]:
            return None
        (_, judged), self._awaited = self._awaited, None
        self._study.knowledge = outcome.knowledge
        return judged
