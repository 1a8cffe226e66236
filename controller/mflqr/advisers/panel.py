"""All the advisers together. They see ticks in batches, read supervision's state, and give it findings."""

from collections import Counter
from collections.abc import Iterator

from mflqr.advisers import ledger
from mflqr.advisers.learner import Learner, is_growing
from mflqr.advisers.likeness import Likeness
from mflqr.advisers.memory import Account, Probing, Study
from mflqr.advisers.prober import Prober
from mflqr.advisers.referee import Referee
from mflqr.advisers.schedule import Schedule
from mflqr.advisers.seen import Seen
from mflqr.advisers.trial import TrialSoFar
from mflqr.advisers.warnings import Warnings
from mflqr.advisers.watch.monitor import Monitor
from mflqr.episode.jobs import Job, Outcome, Task
from mflqr.kernel.findings import Costly
from mflqr.kernel.view import View
from mflqr.settings.setup import Setup
from mflqr.supervision.findings import Advice, Alarm, Lateness, Probes
from mflqr.supervision.messages import Notice
from mflqr.supervision.modes import Mode
from mflqr.supervision.state import State

BATCH, LAG = 16, 0.02  # the most ticks, and seconds, that wait to be seen. A batch costs little more than one tick
SURGE = 4.0  # a tick does not wait if it costs so many times the level at the last batch


class Panel:
    def __init__(
        self, setup: Setup, study: Study, probing: Probing, account: Account, state: State, counts: Counter[str]
    ) -> None:
        self._setup = setup
        self._study = study
        self._account = account
        self._state = state
        self.notices: list[Notice] = []  # for the caller to take
        self._warnings = Warnings(self.notices)
        self.monitor = Monitor(setup.timing.is_fast)
        self.schedule = Schedule(setup, study, counts, self._warnings)
        self._learner = Learner(setup, study, self.schedule, self.monitor, self._warnings)
        self._likeness = Likeness(state.odd)
        self._prober = Prober(setup, study, probing, self._warnings)
        self._referee = Referee(setup.known, account, self._prober)
        self._referee.follow(state)
        timing = setup.timing
        self._batch_size = BATCH if timing.lockstep else max(1, round(min(BATCH, LAG / timing.period)))
        self._batch: list[Seen] = []
        self._due = 1
        self._surge = 0.0

    @property
    def trial(self) -> TrialSoFar | None:
        return self._referee.progress

    def add(self, seen: Seen) -> bool:
        """Returns whether the batch should now be looked at."""
        self._batch.append(seen)
        return len(self._batch) >= self._due or (seen.paid is not None and seen.paid.cost > self._surge)

    def follow(self, state: State) -> Iterator[Advice]:
        """Supervision's state has changed."""
        before = self._state
        self._state = state
        self._due = 1
        if state.alarms != before.alarms:
            self._batch = []
        self._learner.follow(before, state)
        self._referee.follow(state)
        self._prober.follow(before, state)
        yield from self._standing_advice()

    def review(self) -> Iterator[Advice]:
        """Look at the ticks that are waiting."""
        batch, self._batch = self._batch, []
        state = self._state
        learns = state.mode.learns or state.mode is Mode.SHADOWING
        is_spent = self._setup.learning.spent(self._study.episodes)
        counts = state.mode is Mode.SHADOWING or (state.may_probe(self._setup) and not is_spent)
        advice = None
        for transition, paid, growth, in_outage, is_first in batch:
            self._learner.ticks_in_mode += not is_first
            self._learner.growth = growth
            is_in_vain = is_first or (in_outage and state.mode is Mode.LEARNING) or (is_spent and self._setup.shadow)
            if learns and not is_in_vain:
                self._study.ticks += 1
                self.schedule.gather(transition, counts)
            if transition is not None:
                self._learner.keep_the_watch_in_scope(transition.agents)
                self.monitor.add(transition)
            if paid is not None:
                self._surge = SURGE * paid.level
                self._prober.see(paid, state)
                advice = self._referee.see(paid, state) or advice
        if advice is not None:
            yield advice
        yield from self._standing_advice()

    def watch(self) -> Iterator[Alarm | Costly]:
        """Run the watch's test on the ticks that `review` has passed on."""
        if (surprise := self.monitor.work()) is not None:
            yield self._learner.alarm(surprise.finding) if surprise.agents is None else Costly(tuple(surprise.agents))

    def next_job(self, view: View) -> Job | None:
        """Also works out when the next batch is due."""
        state = self._state
        schedule = self.schedule
        job = None
        if not schedule.busy:
            task = self._learner.due(state, view.size) or self._probes_task(state)
            job = None if task is None else schedule.submit(task, state, view, is_growing(state))
            if task not in (None, Task.FOLD):
                self._prober.submitted()
        is_urgent = state.mode in (Mode.FALLBACK, Mode.RELEARNING) or self.monitor.uneasy
        soon = (self._batch_size, *schedule.due, self._referee.due, self._prober.due)
        self._due = 1 if is_urgent else min(ticks for ticks in soon if ticks is not None and ticks > 0)
        return job

    def conclusion(self, view: View, again: bool) -> Job | None:
        """In shadow mode: judge an episode that the data ended in the middle of."""
        if self.schedule.busy or not (self.schedule.ticks or (again and self._study.episodes)):
            return None
        return self.schedule.submit(Task.EPISODE, self._state, view, False)

    def learned(self, outcome: Outcome) -> Iterator[Advice]:
        """Each finding must be taken, and `follow` called, before the next is asked for."""
        if (judged := self.schedule.accept(outcome)) is None:
            return
        self._due = 1
        if outcome.task is not Task.FOLD and not self._setup.shadow and judged == self._state.in_use.number:
            self._book_the_probes(self._prober.priced(outcome, self._state))
        for note in outcome.notes:
            self._warnings.once(note)
        if outcome.classes is not None and outcome.knowledge.model is None:  # no certificate is about a class's parts
            self.monitor.follow(None)
        yield from self._likeness.findings(outcome, self._state)
        if self._setup.shadow:
            yield from filter(None, [self._learner.proposal(outcome, self._state)])
            if self._setup.learning.spent(self._study.episodes):
                self._warnings.inform(f"{self._study.episodes} episodes are done; later ticks are not learned from")
        elif outcome.task in (Task.CHECK, Task.EPISODE):
            yield from self._judgement(outcome, judged)
        yield from self._standing_advice()

    def _judgement(self, outcome: Outcome, judged: int) -> Iterator[Advice]:
        """One that comes too late is made again."""
        if not self._state.mode.drives or judged != self._state.in_use.number:
            self._learner.needs_a_check = True
            self.schedule.ticks += self.schedule.episode_ticks * (outcome.task is Task.EPISODE)
            return
        yield from self._learner.findings(outcome, self._state, self._prober.are_growing)
        if outcome.task is Task.EPISODE:
            self._prober.review(outcome.evidence, self._state)

    def _probes_task(self, state: State) -> Task | None:
        return Task.PROBES if state.may_probe(self._setup) and self._prober.wants_pricing else None

    def _book_the_probes(self, added: float) -> None:
        """Large probes under multiplicative noise cost so much, and so unevenly, that nothing is known of the rest."""
        is_lost = added and self._prober.given and (self._setup.known.noise.any() or self._setup.learning.learn_noise)
        ledger.book(self._account, 0.0, None if is_lost else -added, self._state.measured)

    def _standing_advice(self) -> Iterator[Advice]:
        if self._setup.shadow:
            return
        if (plan := self._prober.plan(self._state)) is not self._state.probes:
            yield Probes(plan)
        if (is_late := self._study.knowledge.delay > 0) != self._state.late:
            yield Lateness(is_late)
        if (progress := self._learner.progress(self._state)) is not None:
            yield progress
