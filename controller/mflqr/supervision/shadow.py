"""Shadow mode's stand-in for the supervisor: it learns while another controller drives, and only proposes."""

from collections import Counter, deque

from mflqr.advisers.schedule import Schedule
from mflqr.episode import reasons
from mflqr.episode.jobs import Outcome, Task
from mflqr.kernel.feedback import Law
from mflqr.kernel.health import Health
from mflqr.kernel.view import View
from mflqr.loop.events import Checkpoint, Notice, Output
from mflqr.loop.memory import Memory
from mflqr.loop.supervision.entries import Entries
from mflqr.loop.supervision.mode_keeper import ModeKeeper
from mflqr.loop.supervision.outsiders import Outsiders
from mflqr.safety.gate import Ruling, Verdict
from mflqr.settings.setup import Setup
from mflqr.supervision import journal
from mflqr.supervision.findings import Findings
from mflqr.supervision.modes import Mode, Trigger


class ShadowSupervisor:
    """`memory.K` is the gain that it would use: its latest certified proposal, or the starting gain."""

    unsettled = False
    gathers = True

    def __init__(self, setup: Setup, memory: Memory, health: Health, counts: Counter[str], out: list[Output]) -> None:
        self._setup = setup
        self.memory = memory
        self._out = out
        self._modes = ModeKeeper(None, out)
        self._schedule = Schedule(setup, memory, counts, out)
        self._unwritten: deque[tuple[int, Outcome] | None] = deque()
        self._tick = 0
        self._entries = Entries(setup, memory, out)
        self._outsiders = Outsiders(setup, memory, health)
        self._findings = Findings(out)
        self.started = memory.entries > 0
        if not self.started:
            self._record(Ruling(Verdict.START, memory.origin, memory.K), None)

    @property
    def mode(self) -> Mode:
        return self._modes.mode

    @property
    def reason(self) -> str:
        return self._modes.reason

    @property
    def busy(self) -> bool:
        return self._schedule.busy or bool(self._unwritten)

    @property
    def law(self) -> Law:
        memory = self.memory
        start = self._setup.start
        return Law(memory.K, memory.policy, memory.classes.spread(start, start), memory.classes)

    def observe(self, view: View) -> None:
        self._tick, self._schedule.view, learning = view.tick, view, self._setup.learning
        if view.agents < self._setup.timing.quorum:
            self.lose_quorum(reasons.too_few(view.agents, self._setup.timing.quorum))
            return
        self._tell_of_devices()
        if self._modes.fire(
            Trigger.OVERHEARD, f"{reasons.present(view.agents)}, and another controller drives", view.tick
        ):
            return
        if learning.spent(self.memory.episodes):
            return
        self._schedule.gather(view.transition)
        if not self.busy and self._schedule.ticks >= learning.episode_ticks:
            self._schedule.submit(Task.EPISODE)
        elif not self.busy and self._schedule.full:
            self._schedule.submit(Task.FOLD)

    def conclude(self, again: bool) -> None:
        """Judge an episode that the data ended in the middle of."""
        if (self._schedule.ticks or (again and self.memory.episodes)) and not self.busy:
            self._schedule.submit(Task.EPISODE)

    def lose_quorum(self, reason: str) -> None:
        self._modes.fire(Trigger.QUORUM_LOST, reason, self._tick)

    def learned(self, outcome: Outcome) -> None:
        if not self._schedule.accept(outcome):
            return
        for note in outcome.notes:
            self._findings.say(note)
        if outcome.classes is not None:
            self._outsiders.regroup(outcome.classes)
            self.memory.baseline = None
        if outcome.likeness is not None:
            self._outsiders.take_finding(outcome.likeness)
        self._tell_of_devices()
        self.memory.episodes += outcome.task is Task.EPISODE
        self._out.append(Checkpoint.of(self.memory))
        if outcome.ruling is not None:
            self._record(outcome.ruling, outcome)
        if self._setup.learning.spent(self.memory.episodes):
            self._out.append(
                Notice("info", f"{self.memory.episodes} episodes are done; later ticks are not learned from")
            )

    def journalled(self, written: bool) -> None:
        proposal = self._unwritten.popleft()
        self.started |= written
        if written and proposal is not None:
            policy, outcome = proposal
            assert outcome.ruling is not None
            self.memory.K, self.memory.policy, self.memory.baseline = outcome.ruling.K, policy, outcome.baseline

    def _tell_of_devices(self) -> None:
        """Nothing is done to a device, so only the finding is told."""
        self._out.extend(
            Notice("warning", text if verdict is Verdict.REGROUPED else text.rpartition(";")[0] or text)
            for verdict, text in self._outsiders.take_news()
        )

    def _record(self, ruling: Ruling, outcome: Outcome | None) -> None:
        memory = self.memory
        setup = self._setup
        facts = {}
        before = memory.K
        if outcome is not None:
            figures = journal.figures(outcome.evidence, setup.registers)
            facts = {"episode": memory.episodes, "risk": setup.safety.risk, **figures}
            if outcome.evidence and (other := outcome.evidence.other):
                before = memory.classes.spread(other.K, other.K)
        policy = self._entries.add(self._tick, False, ruling, before, self._outsiders.aside, **facts)
        self._unwritten.append((policy, outcome) if outcome and ruling.verdict is Verdict.CERTIFIED else None)
