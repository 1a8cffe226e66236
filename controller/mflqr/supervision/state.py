"""All that supervision knows, as one immutable value, and the policy that follows from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mflqr.kernel.policy import Law, Policy, ProbePlan
from mflqr.settings.setup import Setup
from mflqr.supervision.life import PENDING, TRUSTED, Gain, Stage
from mflqr.supervision.modes import Mode
from mflqr.theory.classes import Classes
from mflqr.theory.model import Array
from mflqr.theory.ratio import Ratio

FROM_THE_FILE = "from the problem file; not certified"


@dataclass(frozen=True, eq=False)
class State:
    gains: dict[int, Gain]  # by number: the latest few, and all that may yet drive
    start: int = 0  # the number of the starting gain
    accepted: int = 0  # and of the gain that drives outside a trial, which a trial compares with
    lines: int = 0  # in the journal
    compared: Array | None = None  # the last gain that was compared with another; None is the start
    failures: int = 0  # of trials, since a gain was last surely better
    classes: Classes = field(default_factory=Classes)
    odd: tuple[int, ...] = ()  # agents that are kept on the start for how they behave

    # An operator's standing orders, and the latch
    paused: bool = False  # the probes are
    held: bool = False  # after a rollback, candidates wait
    released: tuple[int, ...] = ()  # agents that are let go
    latched: str | None = None  # why the controller has let go

    # These do not outlive a restart.
    mode: Mode = Mode.WAITING
    reason: str = "no fleet has been heard yet"
    alarms: int = 0  # counts the times that all which was learned of the plant became void
    turn: int | None = None  # in a trial, the gain that drives now; None is the accepted one
    strikes: int = 0  # the times that the gain on trial has passed the backstop's ceiling
    has_surged: bool = False  # it has done so in this trial, or that is why it is on trial again
    is_growing: bool = False
    faulty: tuple[int, ...] = ()  # agents that the kernel has set aside
    still_driven: tuple[int, ...] = ()  # agents that are to be let go, and whose sender cannot do that
    probes: ProbePlan | None = None
    late: bool = False

    @classmethod
    def beginning(cls, setup: Setup) -> "State":
        return cls({0: Gain(0, setup.start, Stage.GIVEN, 0, FROM_THE_FILE)}, classes=setup.classes)

    @cached_property
    def pending(self) -> Gain | None:
        return next((gain for gain in self.gains.values() if gain.stage in PENDING), None)

    @cached_property
    def on_trial(self) -> Gain | None:
        return self.pending if self.pending and self.pending.stage is Stage.ON_TRIAL else None

    @property
    def waiting(self) -> Gain | None:
        return self.pending if self.pending and self.pending.stage is Stage.WAITING else None

    @property
    def in_use(self) -> Gain:
        """As the journal has it. In a trial, another gain may be taking its turn."""
        return self.on_trial or self.gains[self.accepted]

    @property
    def driving(self) -> Gain:
        return self.gains[self.accepted if self.turn is None else self.turn]

    @property
    def start_holds(self) -> bool:
        return self.gains[self.start].stage is Stage.GIVEN

    @property
    def measured(self) -> Ratio | None:
        """The accepted gain's cost over the start's."""
        evidence = self.gains[self.accepted].evidence
        return Ratio() if self.accepted == self.start else evidence.ratio if evidence else None

    def may_probe(self, setup: Setup) -> bool:
        """A trial measures the gains alone, unless the user has asked for probes of a given size."""
        if not self.mode.learns or self.paused or self.waiting:
            return False
        return self.on_trial is None or setup.learning.probe is not None

    def with_gain(self, gain: Gain) -> "State":
        return replace(self, gains=self.gains | {gain.number: gain})

    def with_laws(self, change: Callable[[Array], Array]) -> "State":
        gains = {number: replace(gain, K=change(gain.K)) for number, gain in self.gains.items()}
        return replace(self, gains=gains, compared=None if self.compared is None else change(self.compared))

    def regrouped(self, classes: Classes, start: Array) -> "State":
        """Every gain stays the same law. `start` is for one class."""
        return replace(self.with_laws(lambda K: classes.spread(K, start)), classes=classes)


LASTING = (
    *("gains", "start", "accepted", "lines", "compared", "failures", "classes", "odd"),
    *("paused", "held", "released", "latched"),
)


def fallbacks(state: State, setup: Setup, leaving: tuple[int, ...]) -> list[Gain]:
    """The most trusted first: `safety.fallback`, the start, and the accepted gain.

    Gains that were proven before that one rest on the same plant, and would fare no better.
    """
    ranked = [state.gains[number] for number in dict.fromkeys((state.start, state.accepted))]
    if setup.safety.fallback is not None:
        K = state.classes.spread(setup.safety.fallback, setup.start)
        unused = Gain(state.lines, K, Stage.GIVEN, state.lines)  # it gets the next line's number if it is needed
        ranked.insert(0, next((gain for gain in state.gains.values() if np.array_equal(gain.K, K)), unused))
    return [gain for gain in ranked if gain.stage in TRUSTED and gain.number not in leaving]


def policy_of(state: State, setup: Setup) -> Policy:
    start = state.gains[state.start]
    driving = state.driving

    def law_of(gain: Gain) -> Law:
        aside = start if state.start_holds else gain
        return Law(
            gain.K,
            gain.number,
            gain.line,
            aside.K,
            state.classes,
            state.late,
            gain.plan.fade * (gain is state.on_trial),
        )

    is_rescuing = state.on_trial is not None and state.on_trial.plan.rescue
    has_a_ceiling = driving.stage in (Stage.ON_TRIAL, Stage.PROVEN) and state.start_holds and not is_rescuing
    leaving = (driving.number, state.accepted) if is_rescuing else (driving.number,)
    return Policy(
        law=law_of(driving),
        drives=state.mode.drives,
        reason=state.reason,
        probes=state.probes if state.may_probe(setup) else None,
        odd=state.odd,
        released=state.released,
        start=state.start,
        at_the_ceiling=law_of(start) if has_a_ceiling else None,
        fallbacks=tuple(map(law_of, fallbacks(state, setup, leaving))),
    )
