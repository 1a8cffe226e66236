"""Decides what each tick and each outcome mean for the mode and the gain in use."""

from collections import Counter, deque
from typing import Any, NamedTuple

import numpy as np

from mflqr.episode.jobs import Outcome, Task
from mflqr.learning.batch import Transition
from mflqr.loop import journal
from mflqr.loop.events import Checkpoint, Entry, ModeChange, Notice, Output
from mflqr.loop.memory import Memory
from mflqr.loop.prober import Prober
from mflqr.loop.roster import View
from mflqr.loop.schedule import Schedule
from mflqr.safety.baseline import Baseline
from mflqr.safety.gate import Ruling, Verdict
from mflqr.safety.growth import GrowthGuard
from mflqr.safety.modes import TRANSITIONS, Mode, Trigger
from mflqr.safety.settings import Limits
from mflqr.safety.slew import SlewGuard
from mflqr.safety.watch import Watch, batch_size
from mflqr.setup import Setup
from mflqr.theory.model import Array

RECENT_TICKS = 32  # kept to judge a fallback on
RECOVERY_EPISODES, LEAST_RECOVERY_TICKS = 3, 200  # how long relearning may take
MOST_ALARMS = 3  # with no quiet spell of that length between them
FLEET_CHANGE = 0.02  # the relative change of N at which the certificate is checked again
AUDITED_TICKS = 100
HARMLESS_RADIUS = 1.02  # growth under a gain with a lower estimated radius is no runaway


class _Swap(NamedTuple):
    """A gain that waits for its line in the journal."""

    policy: int
    ruling: Ruling
    baseline: Baseline | None


class Supervisor:
    def __init__(self, setup: Setup, memory: Memory, counts: Counter[str], out: list[Output]) -> None:
        self._setup, self.memory, self._counts, self._out = setup, memory, counts, out
        self.mode = Mode.STOPPED if memory.latched else Mode.WAITING
        self.reason = memory.latched or "no fleet has been heard yet"
        self._prober = Prober(setup, memory)
        self._schedule = Schedule(setup, memory, counts, out)
        self._guard = GrowthGuard(setup.known)
        self._watch: Watch | None = None
        self._slew = None if setup.safety.rate is None else SlewGuard(setup.known, setup.safety.rate)
        self._recent: deque[Transition] = deque(maxlen=RECENT_TICKS)
        self._unwritten: deque[_Swap | None] = deque()
        self._recovery_ticks = max(RECOVERY_EPISODES * setup.learning.episode_ticks, LEAST_RECOVERY_TICKS)
        self._tick = self._ticks_in_mode = self._ticks_past_limits = self._alarms = 0
        self._agents = self._checked_agents = setup.agents
        self._watch_batch = batch_size(None if setup.timing.lockstep else setup.timing.period)
        self._refusal: Ruling | None = None  # the latest since the last certificate
        self._unstable_since: int | None = None  # in ticks of this mode
        self._notes: tuple[str, ...] = ()  # of the latest outcome, not to be repeated
        self.started = memory.entries > 0  # whether the first gain is in the journal
        self._inherited = memory.knowledge.estimate is not None  # and not yet checked
        if not self.started:
            self._record(Ruling(Verdict.START, memory.origin, memory.K), True, None)

    @property
    def busy(self) -> bool:
        return self._schedule.busy or bool(self._unwritten)

    @property
    def unsettled(self) -> bool:
        """Whether `settle` is due. It can wait until the tick has been answered."""
        return self._watch is not None and len(self._watch.untested) >= self._watch_batch

    def settle(self) -> None:
        if self._watch is not None and (alarm := self._watch.test()):
            self._alarm(alarm.finding, alarm.ticks)

    def observe(self, view: View) -> None:
        self._tick, self._agents = view.tick, view.agents
        if view.agents < self._setup.timing.quorum:
            self.lose_quorum(f"only {view.agents} agents are present, and the quorum is {self._setup.timing.quorum}")
            return
        if self._fire(Trigger.QUORUM_MET, f"{view.agents} agents are present"):
            self._hold_if_spent()
        elif self.mode.drives:
            self._ticks_in_mode += 1
            if self.mode.learns:
                self._schedule.gather(view.transition)
        if self.mode.drives:
            self._check_limits(view)
        if self.mode.drives:
            self._check_behaviour(view)
        if self._schedule.ticks >= self._setup.learning.episode_ticks and self.mode.learns and not self.busy:
            self.settle()  # no data go to the learner untested
        if self.mode.drives and not self.busy:
            self._advance()

    def probe(self, view: View, feedback: Array) -> Array | None:
        """Takes note of this tick's feedback, and returns what is to be added to it."""
        if self._slew is not None:
            self._slew.observe(view.x, feedback, self._watch is not None)
        return self._prober.next(view, feedback) if self.mode.learns else None

    def lose_quorum(self, reason: str) -> None:
        self._fire(Trigger.QUORUM_LOST, reason)

    def clear(self) -> bool:
        """Returns whether there was a latch to clear."""
        if not self._fire(Trigger.CLEARED, "an operator cleared the stop"):
            return False
        self.memory.latched, self._alarms, self._ticks_past_limits = None, 0, 0
        return True

    def learned(self, outcome: Outcome) -> None:
        self.settle()
        if not self._schedule.accept(outcome):
            return
        self._out.extend(Notice("warning", note) for note in outcome.notes if note not in self._notes)
        self._notes = outcome.notes
        self.memory.coloured |= outcome.knowledge.lagged is not None
        first = len(self._out)
        if outcome.task is Task.FALLBACK:
            self._fall_back(outcome.ruling)
        elif outcome.task is not Task.FOLD:
            self._judged(outcome)
        self._out.insert(first, Checkpoint.of(self.memory))  # a gain's data are kept before the gain is

    def journalled(self, written: bool) -> None:
        swap = self._unwritten.popleft()
        if swap is None:
            return
        if not written:
            self._out.append(Notice("warning", f"gain {swap.policy} is not used: the journal cannot be written"))
            return
        self.started = True
        self.memory.use(swap.ruling.K, swap.policy, swap.baseline)
        if swap.baseline is not None:
            self._certify(swap.baseline)

    # Each tick

    def _check_limits(self, view: View) -> None:
        limits = self._setup.safety.states
        if self._slew is not None and self._watch is not None and self._slew.cycling:  # relearning would not help
            self._fail("the inputs keep swinging against safety.input_rate; a larger R would give a gentler gain")
        elif limits is not None:
            self._check_states(view, limits)

    def _check_states(self, view: View, limits: Limits) -> None:
        outside = limits.outside(view.x) & view.fresh[:, None]
        if not outside.any():
            self._ticks_past_limits = 0
            return
        self._ticks_past_limits += 1
        agent, state = np.argwhere(outside)[0]
        finding = f"{self._setup.states.names[state]} of agent {agent} is outside its limits"
        if self._ticks_past_limits == 1:
            self._alarm(finding, RECENT_TICKS)
        elif self._ticks_past_limits > self._setup.timing.patience:
            self._fail(f"{finding}, and limits have been broken for {self._ticks_past_limits} ticks")

    def _check_behaviour(self, view: View) -> None:
        transition = view.transition
        if transition is None:
            if view.restarted:
                self._guard.restart()
            return
        self._recent.append(transition)
        if self._watch is not None:
            if self._watch.add(transition):
                self.settle()
            return
        if self.mode.learns and self.memory.probe is None:
            self._guard.restart()  # the probes that are about to begin will raise the size
        self._guard.observe(transition.x_next[transition.valid], transition.u[transition.valid])
        if self._guard.runaway:
            self._fail("the state has grown a thousandfold, and no gain could be certified")

    def _advance(self) -> None:
        """Start the job that is due, or leave a mode whose time is up."""
        learning, schedule, ticks = self._setup.learning, self._schedule, self._ticks_in_mode
        overdue = schedule.ticks - learning.episode_ticks
        calm = self._watch is None or not self._watch.uneasy or overdue >= learning.window
        fleet_changed = abs(self._agents - self._checked_agents) > FLEET_CHANGE * self._checked_agents
        suspect_since = 0 if self.mode is Mode.RELEARNING else self._unstable_since
        if self.mode is Mode.FALLBACK:
            if ticks >= learning.window:
                self._fire(Trigger.SETTLED, "the fallback has had its window")
        elif suspect_since is not None and ticks - suspect_since >= self._recovery_ticks:
            self._fail(f"no gain could be certified in {self._recovery_ticks} ticks")
        elif self.mode is Mode.LEARNING and overdue >= 0 and calm:
            self._submit(Task.EPISODE)
        elif self._inherited or (self._watch is not None and fleet_changed):
            self._submit(Task.CHECK)
        elif self.mode.learns and self._watch is None and self._guard.suspicious:
            self._guard.looked()
            self._submit(Task.CHECK)
        elif self.mode is Mode.RELEARNING and schedule.ticks >= learning.window:
            schedule.ticks = 0
            self._submit(Task.CHECK)
        elif schedule.full:
            schedule.submit(Task.FOLD, self._agents)

    def _submit(self, task: Task) -> None:
        self._checked_agents = self._agents
        self._schedule.submit(task, self._agents)

    # Each outcome

    def _judged(self, outcome: Outcome) -> None:
        ruling, evidence, memory = outcome.ruling, outcome.evidence, self.memory
        episode, radius = outcome.task is Task.EPISODE, evidence.radius_before.value if evidence else None
        doubted = outcome.knowledge.noise is not None and outcome.knowledge.noise.understated
        if radius is not None and radius < HARMLESS_RADIUS and not doubted:
            self._guard.excuse()
        unstable = radius is not None and radius >= 1
        if evidence and unstable and self._watch is None and not episode and evidence.ticks < AUDITED_TICKS:
            # Too few ticks to tell a slow load from an unstable plant, unless the case is plain.
            unstable = self._guard.plain or evidence.radius_before.value - 3 * evidence.radius_before.error > 1
        if episode and radius is not None and not unstable:
            self._unstable_since = None
        passed = ruling is not None and ruling.verdict is Verdict.CERTIFIED
        if evidence and unstable and (passed or evidence.shows_instability) and self._unstable_since is None:
            self._unstable_since = self._ticks_in_mode
            which = "starting gain" if np.array_equal(memory.K, self._setup.start) else "gain in use"
            text = f"the {which} is {'' if evidence.shows_instability else 'probably '}unstable for this fleet of"
            figure = f"{radius:.3f} ± {evidence.radius_before.error:.3f}"
            self._out.append(Notice("warning", f"{text} {evidence.agents}: its mean-square radius is {figure}"))
        # An early look at a gain that never had a certificate changes nothing unless it is unstable.
        inherited, self._inherited = self._inherited, False
        if not (episode or unstable or inherited or self._watch is not None or self.mode is Mode.RELEARNING):
            return

        memory.episodes += episode
        if ruling is not None:
            changed = self._refusal is None or self._refusal.verdict is not ruling.verdict
            news = episode or passed or (changed and evidence is not None)
            self._refusal = None if passed else ruling
            if episode and evidence and evidence.uncertainty and passed:
                self._prober.follow(evidence.uncertainty)
            elif episode and ruling.verdict in (Verdict.TOO_LITTLE_EXCITATION, Verdict.UNCERTAIN):
                self._prober.strengthen()
            if news:
                facts = {"episode": memory.episodes if episode else None, "risk": self._setup.safety.risk}
                self._record(ruling, passed, outcome.baseline, **facts, **journal.figures(evidence))
        if passed:
            pass  # it is certified once the journal has it
        elif outcome.baseline is not None:
            self._certify(outcome.baseline)
        elif self._watch is not None and ruling and ruling.verdict is Verdict.NOISE_CONTRADICTED:
            self._alarm(f"the certificate is void: {ruling.reason}", 0)
        elif self._watch is not None and unstable:
            self._alarm(f"the certificate is void: the gain's radius for {self._agents} agents is {radius:.3f}", 0)
        if not passed and self._unstable_since is not None and self._episodes_spent and self.mode is Mode.LEARNING:
            self._fail("the episodes are spent, and the gain in use is unstable")
        self._hold_if_spent()

    def _certify(self, baseline: Baseline) -> None:
        self.memory.baseline, self._unstable_since = baseline, None
        self._watch = self._watch or Watch(baseline)
        # An alarm may have come from a load that began to move. That shows only after a whole episode.
        tracks_load = self.memory.coloured or (self._alarms > 0 and self.memory.episodes == 0)
        self._watch.renew(baseline, tracks_load, self._recent)
        self._fire(Trigger.CERTIFIED, "a gain is certified on the new data")

    def _fall_back(self, ruling: Ruling | None) -> None:
        self.memory.forget_the_plant()
        if ruling is None:
            self._fire(Trigger.SETTLED, "no earlier gain can be shown to hold")
        elif not np.array_equal(ruling.K, self.memory.K):
            self._record(ruling, True, None)

    @property
    def _episodes_spent(self) -> bool:
        return self._setup.learning.spent(self.memory.episodes)

    def _hold_if_spent(self) -> None:
        if self._episodes_spent:
            self._fire(Trigger.EPISODES_SPENT, f"{self.memory.episodes} episodes are done")

    # Alarms and modes

    def _alarm(self, finding: str, ticks: int) -> None:
        quiet = self._ticks_in_mode >= self._recovery_ticks
        if not self._fire(Trigger.ALARM, finding):
            return
        self._counts["alarms"] += 1
        self._alarms = 1 if quiet else self._alarms + 1
        if self._alarms >= MOST_ALARMS:
            self._fail(f"{MOST_ALARMS} alarms in a row; the last: {finding}")
            return
        self._void_certificate()
        self._schedule.submit(Task.FALLBACK, self._agents, list(self._recent)[-ticks:] if ticks else [])

    def _fail(self, reason: str) -> None:
        if self._refusal is not None:
            reason += f" ({self._refusal.reason})"
        self.memory.latched = reason
        self._void_certificate()
        self.memory.forget_the_plant()
        self._fire(Trigger.FAILED, reason)
        self._out.append(Checkpoint.of(self.memory))

    def _void_certificate(self) -> None:
        self._watch = self.memory.baseline = None
        self._inherited = False
        self._schedule.restart()
        for index, swap in enumerate(list(self._unwritten)):
            if swap is not None:
                self._unwritten[index] = None
                reason = f"gain {swap.policy} was never used: an alarm came first"
                self._record(Ruling(Verdict.WITHDRAWN, reason, swap.ruling.K), False, None, withdraws=swap.policy)

    def _fire(self, trigger: Trigger, reason: str) -> bool:
        mode = TRANSITIONS[self.mode].get(trigger)
        if mode is None:
            return False
        self._out.append(ModeChange(self._tick, self.mode, mode, reason))
        self.mode, self.reason, self._ticks_in_mode, self._unstable_since = mode, reason, 0, None
        self._guard.restart()
        return True

    def _record(self, ruling: Ruling, applied: bool, baseline: Baseline | None, **facts: Any) -> None:
        memory = self.memory
        policy, memory.entries = memory.entries, memory.entries + 1
        self._unwritten.append(_Swap(policy, ruling, baseline) if applied else None)
        self._out.append(
            Entry(journal.line(policy, self._tick, applied, ruling, memory.K, self._setup.known.n, **facts))
        )
