"""The kernel: a tick's way from its readings to its inputs. The controller, each gateway and the library run it.

read       screen the readings, hold each device against its envelope, and check the backstop
answer     u = F x + F̄ x̄ + probe, within the limits
answered   once that has gone out: measure what the tick has cost

All that it carries from one tick to the next is in one `KernelState`.
"""

from collections import Counter

import numpy as np

from mflqr.kernel.backstop import Backstop
from mflqr.kernel.envelope import Envelope
from mflqr.kernel.feedback import Feedback, Means
from mflqr.kernel.findings import KernelFinding
from mflqr.kernel.health import Health
from mflqr.kernel.limits import Limiter, within_limits
from mflqr.kernel.meter import CostMeter, Measured
from mflqr.kernel.observer import FleetObserver
from mflqr.kernel.outliers import either
from mflqr.kernel.policy import Law, Policy, ProbePlan
from mflqr.kernel.probes import Probe, ProbeSource
from mflqr.kernel.state import KernelState
from mflqr.kernel.transfer import Transfer
from mflqr.kernel.view import Gathered, View
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask


class Kernel:
    def __init__(self, setup: Setup, state: KernelState, counts: Counter[str], stream: int = 0) -> None:
        """A run that carries on gives another `stream`, so that its probes are not the same again."""
        self._setup = setup
        self.state = state
        self.findings: list[KernelFinding] = []  # for the caller to take
        self.envelope = Envelope(setup, state.envelope)
        self.health = Health(setup, state.health)
        self.observer = FleetObserver(setup, state, self.envelope, self.health, counts)
        self._actuation = self.observer.actuation
        self.backstop = Backstop(state.backstop, self.envelope, self.health, self.findings)
        self.feedback = Feedback(setup, state.law, self.envelope)
        self._transfer = Transfer(setup, state.law)
        self.probes = ProbeSource(setup, [setup.learning.seed, setup.first, stream])
        self._meter = CostMeter(setup.known, state.backstop)
        self.limiter = None if setup.limits is None else Limiter(setup, setup.limits, state, self._actuation)
        self._read_at: float | None = None  # by a clock that does not outlive the process

    def follow(self, policy: Policy) -> None:
        self.health.follow(policy.odd, policy.released)
        self.observer.follow(policy.law.classes)

    def advance(self, tick: int, now: float) -> None:
        """Move the run's clock on to this tick."""
        self.state.advance(tick, 0.0 if self._read_at is None else now - self._read_at, self._setup.timing.seconds)
        self._read_at = now

    def read(self, gathered: Gathered) -> View:
        if self._read_at is None:
            gathered = self._carry_on(gathered)
        self.advance(gathered.tick, gathered.opened_at)
        view = self._view = self.observer.update(gathered)
        if not self.envelope.is_set and view.fresh.any():
            self.envelope.measure(view.median_error)
        self.feedback.read(view, self._actuation.applied)
        x = view.x
        if self.limiter is not None:
            self.limiter.read(view)
            x = x - self.limiter.planned_error(view.error)
        distance = self.envelope.distance(x, view.r)
        self.squares = view.ordinary_mean_of(distance * distance)
        if not self._setup.shadow:
            self.backstop.observe(self.squares)
        return view

    def let_go_at_once(self, gathered: Gathered) -> View:
        """A gateway learns of an order after it has read the tick. No input of that tick goes to those agents."""
        self._view = self._view._replace(let_go=either(self._view.let_go, self.observer.let_go(gathered)))
        return self._view

    def answer(self, policy: Policy, probes: ProbePlan | None, means: Means | None = None) -> tuple[Law, Array]:
        """The law that drives, and the inputs to send. A gateway is told the fleet's `means`."""
        law = self.backstop.law_for(policy) if means is None else policy.law
        asked = self._asked = self.asked(law, means)
        probe = None if probes is None else self.probes.probe(probes, self._view, law.classes)
        self._is_under_the_start = law.gain == policy.start
        self._is_probed = probe is not None
        return law, self.limited(asked if probe is None else asked + probe.whole, probe)

    def asked(self, law: Law, means: Means | None = None) -> Array:
        """What this law asks for. One that was learned on the deviations leaves the mean to the plan or the start."""
        view, feedback = self._view, self.feedback
        means = means or feedback.means(view, law.classes)
        asked = unsteered = feedback.asked(view, law, means)
        is_planned = False
        if self.limiter is not None:
            self._on_their_own = feedback.mean_under_the_start(law)
            if (planned := self.limiter.planned()) is not None:
                asked, is_planned = feedback.steered(asked, law, *planned), True
            elif self._setup.learns_deviations:
                asked = feedback.with_mean(asked, law, self._on_their_own)
            if view.outside is not None:  # the start alone brings it back
                asked = np.where(view.outside[:, None], unsteered, asked)
        if self._setup.shadow:
            return asked
        asked = self._transfer.bumpless(asked, view, law, means.slow, self._actuation, is_planned)
        return asked if view.let_go is None else np.where(view.let_go[:, None], 0.0, asked)

    def limited(self, asked: Array, probe: Probe | None = None) -> Array:
        """As much of it as the limits allow. That is what the devices are then expected to apply."""
        view = self._view
        if self.limiter is None:
            sent = self._sent = within_limits(asked, self._actuation.last_sent, self._setup.safety)
        else:
            sent = self._sent = self.limiter.limited(asked, self._on_their_own)
        self.feedback.sent(view, asked, sent)
        self._actuation.commanded(asked if self.limiter is None else sent, sent, probe, self.driven, view.let_go)
        return sent

    @property
    def driven(self) -> Mask | None:
        """The agents that this tick's inputs are for. None is all."""
        view = self._view
        if view.fresh is self.observer.everyone and view.let_go is None:
            return None
        driven = view.present & (view.fresh if view.wild is None else view.fresh | view.wild)
        return driven if view.let_go is None else driven & ~view.let_go

    def acting_inputs(self) -> Array | None:
        """Those of ours that should have acted since the last tick, in the plant's terms. NaN where none was given."""
        inputs, delay = self.state.inputs, self._setup.registers.delay
        if inputs.answer is None or not self.state.is_unbroken or len(inputs.answers) < delay:
            return None
        _, sent, taken = (inputs.answer, *inputs.answers)[delay]
        return self.to_plant(sent) if taken is None else np.where(taken[:, None], self.to_plant(sent), np.nan)

    def to_plant(self, sent: Array) -> Array:
        if self.limiter is None or self.limiter.switches is None:
            return self._setup.inputs.to_plant(sent)
        return self.limiter.switches.physical(sent)

    @property
    def is_forced(self) -> bool:
        """The total has left most devices no choice, so what they do is no gain's fault."""
        return self.limiter is not None and self.limiter.kept is not None and self.limiter.kept.is_forced

    def answered(self) -> Measured:
        view = self._view
        is_alone = self._setup.fleet is None  # a gateway leaves the cost of the fleet's mean to the controller
        stepped = view.moved is not None and self._meter.is_step(view.moved, view.counted)
        signals = np.concatenate([view.error, self._sent], axis=1)
        if self._setup.learns_deviations:
            signals -= view.mean_of(signals)
        reading = self._meter.measure(signals, view.counted, is_alone)
        asked = self._asked - view.mean_of(self._asked) if self._setup.learns_deviations else self._asked
        input_squares = None if self._is_probed else view.mean_of(asked * asked)
        mean = None if is_alone else view.mean_of(signals)
        measured = Measured(reading, stepped, input_squares, mean, self.is_forced, view.has_the_law)
        self.backstop.answered(measured, self._is_under_the_start)
        return measured

    def answered_late(self, rows: slice) -> None:
        self._actuation.answered_late(rows)

    def unanswered(self) -> None:
        """No input went out on the last tick, so each device holds the one before."""
        self.feedback.unanswered(self._actuation.last_sent)

    def release(self) -> None:
        """Someone else drives. Each device is taken over again from the input that it then reports."""
        self._actuation.release()
        self.feedback.release()

    def forgive(self) -> None:
        """An operator has cleared a stop."""
        self.health.forgive()
        self.backstop.forgive()

    def _carry_on(self, gathered: Gathered) -> Gathered:
        """On a process's first tick. If that is the tick after the state's last, nothing has happened meanwhile."""
        state = self.state
        state.fit(self._setup)
        follows = state.is_unbroken and gathered.tick - 1 == state.tick
        if not follows and state.tick is not None:
            self._actuation.lose_track()
            if self.limiter is not None:
                self.limiter.has_missed_ticks = state.is_unbroken
        return gathered._replace(follows=follows)
