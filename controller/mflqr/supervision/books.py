"""The one owner of the state. Modes and stages change only here, by their tables, and each change is written down."""

from collections import deque
from dataclasses import replace
from typing import Any

from mflqr.kernel.policy import Policy
from mflqr.settings.setup import Setup
from mflqr.supervision import journal
from mflqr.supervision.life import KEPT_GAINS, LIFE, Gain, Stage, Step
from mflqr.supervision.messages import Entry, Message, ModeChange
from mflqr.supervision.modes import TRANSITIONS, Trigger
from mflqr.supervision.state import State, policy_of
from mflqr.supervision.verdicts import Ruling, Verdict
from mflqr.theory.model import Array


class Books:
    def __init__(self, setup: Setup, state: State) -> None:
        self.setup = setup
        self.state = state
        self.tick = 0
        self.messages: list[Message] = []  # for the caller to take
        self.unwritten: deque[int] = deque()  # the numbers of lines that are on their way to the disk
        self._stages: dict[str, str] = {}  # changes that the next line is to tell of
        self._written_classes: int | None = None
        self._policy: tuple[State, Policy] | None = None

    @property
    def policy(self) -> Policy:
        if self._policy is None or self._policy[0] is not self.state:
            self._policy = self.state, policy_of(self.state, self.setup)
        return self._policy[1]

    def set(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)

    def fire(self, trigger: Trigger, reason: str) -> bool:
        """Returns whether the mode has changed."""
        if (mode := TRANSITIONS[self.state.mode].get(trigger)) is None:
            return False
        self.messages.append(ModeChange(self.tick, self.state.mode, mode, reason))
        self.set(mode=mode, reason=reason)
        return True

    def enter(self, gain: Gain) -> Gain:
        """A gain that is new, or so old that only the journal had it."""
        state = self.state
        latest = sorted(state.gains)[1 - KEPT_GAINS :]
        kept = {
            number: each
            for number, each in state.gains.items()
            if number in latest or each.stage in (Stage.GIVEN, Stage.DISTRUSTED) or number == state.accepted
        }
        self.set(gains=kept | {gain.number: gain})
        self._stages[str(gain.number)] = gain.stage.value
        return gain

    def move(self, number: int, step: Step, **changes: Any) -> Gain:
        gain = self.state.gains[number]
        gain = replace(gain, stage=LIFE[gain.stage][step], **changes)
        self.state = self.state.with_gain(gain)
        if step is not Step.JOURNAL:  # the line that is now on the disk has told of that
            self._stages[str(number)] = gain.stage.value
        return gain

    def apply(self, number: int, verdict: Verdict, reason: str, before: Array, **facts: Any) -> None:
        """Write the line that puts this gain in use, in place of the gain `before`."""
        gain = replace(self.state.gains[number], line=self.state.lines)
        self.state = self.state.with_gain(gain)
        if gain.stage is Stage.CANDIDATE:  # as it will be, once this line is on the disk
            self._stages[str(number)] = LIFE[gain.stage][Step.JOURNAL].value
        self.write(Ruling(verdict, reason, gain.K), number, applied=True, before=before, **gain.figures, **facts)

    def note(self, verdict: Verdict, reason: str, **facts: Any) -> None:
        """Write a line that changes no law."""
        in_use = self.state.in_use
        self.write(Ruling(verdict, reason, in_use.K), in_use.number, **facts)

    def write(
        self, ruling: Ruling, gain: int | None, applied: bool = False, before: Array | None = None, **facts: Any
    ) -> None:
        state = self.state
        if self._stages:
            facts["stages"] = self._stages
            self._stages = {}
        if aside := sorted({*state.odd, *state.released, *state.faulty}):
            facts["on_start"] = aside
        if state.classes.labels is not None and state.classes.version != self._written_classes:
            facts |= journal.grouping_fields(state.classes)
            self._written_classes = state.classes.version
        law = journal.law_fields(ruling, state.in_use.K if before is None else before, self.setup, state.classes)
        line = {"v": journal.FORMAT, "policy": state.lines, "gain": gain, "tick": self.tick, "applied": applied}
        self.messages.append(Entry(line | law | facts | {"standing": journal.standing_of(state)}))
        self.unwritten.append(state.lines)
        self.set(lines=state.lines + 1)
