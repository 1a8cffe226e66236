"""Supervision: what follows from each finding. It computes no statistic, and touches no device, file or clock.

The modes are in `modes`, a gain's stages in `life`, and the ways in which the gain in use changes in `gains`.
"""

from dataclasses import replace

import numpy as np

from mflqr.kernel.findings import Attendance, CeilingPassed, Costly, EnvelopeLeft, EnvelopeNeared, Growing
from mflqr.settings.setup import Setup
from mflqr.supervision import gains, journal, words
from mflqr.supervision.books import Books
from mflqr.supervision.findings import (
    Alarm,
    Failed,
    Finding,
    Journalled,
    LacksMargins,
    Lateness,
    Passed,
    Probes,
    Progress,
    Regrouped,
    Ruled,
    Turn,
    Unstable,
)
from mflqr.supervision.life import WIDER, Gain, Stage, Step
from mflqr.supervision.messages import Notice
from mflqr.supervision.modes import PROGRESS, Mode, Trigger
from mflqr.supervision.state import State
from mflqr.supervision.verdicts import Ruling, Verdict

STRIKES = 2  # at the ceiling, that fail a trial. The first may be a disturbance which the start had never met
CEILING = "double the worst that the start has met"


class Supervisor:
    def __init__(self, setup: Setup, state: State) -> None:
        self._setup = setup
        self.books = books = Books(setup, state)
        self.started = state.lines > 0  # the first gain is in the journal
        if state.latched:
            books.set(mode=Mode.STOPPED, reason=state.latched)
        if state.on_trial is not None and state.on_trial.plan.rescue:
            gains.begin_trial(books, state.on_trial)
        for gain in [gain for gain in state.gains.values() if gain.number >= state.lines]:
            self._introduce(gain)

    @property
    def state(self) -> State:
        return self.books.state

    def take(self, finding: Finding) -> None:
        """While nothing is driven, no finding changes a gain."""
        match finding:
            case Journalled(written):
                self._journalled(self.books.unwritten.popleft(), written)
            case Attendance():
                self._attendance(finding)
            case Regrouped(odd, classes, verdict, text):
                self.books.state = replace(self.state.regrouped(classes, self._setup.start), odd=odd)
                self._tell_of_devices(Verdict(verdict), text)
            case Growing(is_so):
                self._growing(is_so)
            case Probes(plan):
                self.books.set(probes=plan)
            case Lateness(is_so):
                self.books.set(late=is_so)
            case _ if self.state.mode.drives:
                self._while_driving(finding)

    def _while_driving(self, finding: Finding) -> None:
        books = self.books
        state = self.state
        tried = state.on_trial.number if state.on_trial else None
        match finding:
            # From the backstop
            case Costly(agents) if new := sorted(set(agents) - set(state.odd)):
                books.set(odd=tuple(sorted([*state.odd, *new])))
                self._tell_of_devices(Verdict.SET_ASIDE, words.costly(new))
            case CeilingPassed():
                self._strike(f"the cost has passed {CEILING}", f"the cost twice passed {CEILING}")
            case EnvelopeNeared():
                is_rescuing = state.on_trial is not None and state.on_trial.plan.rescue
                gains.fall_back(books, (state.driving.number, *[state.accepted] * is_rescuing))
                self._forget_the_plant(Trigger.ALARM, "the state has grown to a third of its envelope")
            case EnvelopeLeft():
                learned = (state.accepted,) * (state.gains[state.accepted].stage is Stage.PROVEN)
                if gains.fall_back(books, (state.driving.number,), spared=learned):
                    self._forget_the_plant(Trigger.ALARM, "most devices have left their envelope")

            # From the trial
            case Turn(number, gain) if number == tried:
                gains.give_turn(books, gain)
            case Passed(number) if number == tried:
                self._prove(finding)
            case Failed(number, reason) if number == tried:
                gains.fail_the_trial(books, reason)

            # From the watch and the learner
            case Alarm() if self._setup.has_a_declared_range and state.start_holds:
                self._inside_the_range(finding)
            case Alarm(reason, spares_the_start):
                self._alarm(reason, spares_the_start)
            case Ruled(basis=basis) if basis == state.accepted:
                self._ruled(finding)
            case Unstable(number) if number == tried:
                gains.fail_the_trial(books, "the data no longer show it to be stable")
            case Unstable(number) if number == state.in_use.number:
                gains.fall_back(books, (number,))
            case LacksMargins(number) if number == state.in_use.number != state.start and state.start_holds:
                if not (self._setup.approve or state.held):  # an operator who approves each gain must order this
                    reason = f"back to the start, since gain {number} lacks the margins of safety.margins"
                    gains.go_back(books, state.gains[state.start], Verdict.REVERTED, reason)
            case Progress(trigger, reason) if trigger in PROGRESS:
                books.fire(trigger, reason)

    # A gain's way in

    def _introduce(self, gain: Gain) -> None:
        """The first gain of a run, and a start that the journal does not have yet."""
        state = self.state
        self.books.enter(gain)
        facts = gain.figures | (journal.trial_fields(gain, state.gains[state.start]) if gain is state.on_trial else {})
        is_applied = gain.number == state.in_use.number and not self._setup.shadow
        self.books.write(Ruling(Verdict.START, gain.reason, gain.K), gain.number, is_applied, **facts)

    def _ruled(self, finding: Ruled) -> None:
        books = self.books
        state = self.state
        ruling = finding.ruling
        if ruling.K.shape != state.in_use.K.shape or not np.isfinite(ruling.K).all():
            return
        if finding.plan is None:
            books.write(ruling, None, episode=finding.episode, **finding.figures)
            return
        if state.pending is not None:
            return
        if not state.start_holds and finding.figures.get("saving_on_start") is not None:  # it has a cost again
            books.move(state.start, Step.RECALL)
        gain = Gain(state.lines, ruling.K, Stage.CANDIDATE, state.lines, ruling.reason, finding.figures, finding.plan)
        books.enter(gain)
        if self._setup.approve or state.held:
            books.move(gain.number, Step.HOLD)
            books.write(ruling, gain.number, waiting=True, episode=finding.episode, **gain.figures)
        else:
            gains.propose(books, gain, episode=finding.episode)

    def _journalled(self, line: int, written: bool) -> None:
        self.started |= written
        gain = self.state.pending
        if gain is None or gain.stage is not Stage.CANDIDATE or gain.line != line:
            return
        if written:
            gains.begin_trial(self.books, self.books.move(gain.number, Step.JOURNAL))
        else:
            self.books.move(gain.number, Step.WITHDRAW)
            text = f"gain {gain.number} is not used: the journal cannot be written"
            self.books.messages.append(Notice("warning", text))

    def _prove(self, finding: Passed) -> None:
        books = self.books
        before = self.state.gains[self.state.accepted]
        gain = books.move(finding.gain, Step.PASS, evidence=finding.evidence)
        if gain.plan.rescue and before.stage is not Stage.DISTRUSTED:
            books.move(before.number, Step.FAIL)
        books.set(accepted=gain.number, turn=None, strikes=0)
        if finding.was_compared:
            books.set(compared=gain.K)
        if finding.is_surely_better:
            books.set(failures=0)
        facts = gain.figures | journal.evidence_fields(gain, self._setup)
        reason = f"gain {gain.number} is proven: {finding.reason}"
        books.note(Verdict.PROVEN, reason, about=gain.line, trial=journal.PASSED, **facts)

    # Its ways out

    def _strike(self, doubt: str, failure: str) -> None:
        """The start takes over. What it costs now will show whether a disturbance was the cause."""
        books = self.books
        if self.state.on_trial is None:
            gains.doubt(books, doubt)
            books.set(has_surged=True)
        elif self.state.strikes + 1 < STRIKES:
            books.set(strikes=self.state.strikes + 1, has_surged=True)
            gains.give_turn(books, self.state.start)
        else:
            gains.fail_the_trial(books, failure)

    def _growing(self, is_so: bool) -> None:
        """A trial must not go on giving turns to a gain under which the state runs away."""
        books = self.books
        books.set(is_growing=is_so)
        state = self.state
        tried = state.on_trial
        if tried is None or tried.evidence or state.strikes or state.driving is tried or not state.mode.drives:
            return
        if gains.is_a_rescue(books, tried):
            books.state = state.with_gain(replace(tried, plan=replace(tried.plan, rescue=True)))
            gains.give_turn(books, tried.number)

    def _inside_the_range(self, alarm: Alarm) -> None:
        """There the watch cannot tell a load from a changed plant. The start takes over, and what was learned stays."""
        if (gain := self.state.in_use).stage not in (Stage.ON_TRIAL, Stage.PROVEN):
            return
        if alarm.is_sure:
            gains.fall_back(self.books, tuple({gain.number, self.state.accepted} - {self.state.start}))
        elif self.state.driving.number != self.state.start:
            self._strike(alarm.reason, alarm.reason)

    def _alarm(self, reason: str, spares_the_start: bool) -> None:
        """It is put down to a gain on trial that is unlike any before it, and otherwise to the plant."""
        books = self.books
        tried = self.state.on_trial
        if tried is not None and not (tried.evidence or tried.plan.rescue or tried.plan.refines):
            gains.fail_the_trial(books, reason)
        elif self._forget_the_plant(Trigger.ALARM, reason):
            leaving: tuple[int, ...] = (self.state.in_use.number,)
            if tried is not None and (tried.plan.rescue or self.state.accepted != self.state.start):
                leaving += (self.state.accepted,)
            if not gains.fall_back(books, leaving, spared=(self.state.start,) * spares_the_start):
                books.fire(Trigger.SETTLED, "there is no other gain to fall back on")

    def _let_go(self, reason: str) -> None:
        """Until an operator clears the stop. The run then begins afresh, from the start."""
        books = self.books
        state = self.state
        self._forget_the_plant(Trigger.FAILED, reason)
        books.set(latched=reason)
        gains.trust_the_users_gains(books)
        if state.in_use.stage in (Stage.ON_TRIAL, Stage.PROVEN):
            books.move(state.in_use.number, Step.FAIL)
        if state.in_use.number != state.start:
            gains.go_back(books, self.state.gains[state.start], Verdict.FALLBACK, "the starting gain")

    def _forget_the_plant(self, trigger: Trigger, reason: str) -> bool:
        if not self.books.fire(trigger, reason):
            return False
        self.books.set(alarms=self.state.alarms + 1, failures=0)
        gains.withdraw(self.books, "an alarm came first")
        return True

    # The fleet

    def _attendance(self, fleet: Attendance) -> None:
        books = self.books
        quorum = self._setup.timing.quorum
        books.set(faulty=fleet.aside)
        if fleet.present < quorum:
            books.fire(Trigger.QUORUM_LOST, words.too_few(fleet.present, quorum))
        elif self._setup.shadow:
            books.fire(Trigger.OVERHEARD, f"{words.present(fleet.present)}, and another controller drives")
        else:
            books.fire(Trigger.QUORUM_MET, words.present(fleet.present))
        for change in fleet.changes if self.state.mode is not Mode.STOPPED else ():
            self._tell_of_devices(*words.of_health(change, self._setup))
        if newly := sorted(set(fleet.still_driven) - set(self.state.still_driven)):
            self._tell_of_devices(Verdict.SET_ASIDE, words.still_driven(newly))
        books.set(still_driven=fleet.still_driven)
        if not self.state.mode.drives:
            return
        if fleet.present - len(fleet.lost) < quorum:
            self._let_go(words.too_many_lost(fleet.lost))
            return
        waiting = self.state.waiting
        if waiting is not None and fleet.counted > WIDER * waiting.figures.get("agents", fleet.counted):
            gains.withdraw(
                books, f"it was learned from {waiting.figures['agents']} agents, and {fleet.counted} are back"
            )
        in_use = self.state.in_use
        is_proven = in_use.stage is Stage.PROVEN and self.state.start_holds
        if is_proven and in_use.evidence and 0 < WIDER * in_use.evidence.agents < fleet.counted:
            gains.doubt(books, f"it was proven on {in_use.evidence.agents} agents, and now drives {fleet.counted}")

    def _tell_of_devices(self, verdict: Verdict, text: str) -> None:
        self.books.note(verdict, text)
