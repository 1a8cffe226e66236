"""The kernel: a tick's way from its readings to its inputs. The controller, each gateway and the library run it.

read       screen the readings, check each device's health, and check the backstop
answer     u = F x + F̄ x̄ + probe, within the limits
answered   once that has gone out: measure what the tick has cost
"""

from collections import Counter

import numpy as np

from mflqr.kernel.backstop import LET_GO, LEVELS, Backstop
from mflqr.kernel.feedback import Feedback, Means
from mflqr.kernel.findings import KernelFinding, Runaway
from mflqr.kernel.health import Health
from mflqr.kernel.limits import Limiter, within_limits
from mflqr.kernel.memory import KernelMemory
from mflqr.kernel.meter import CostMeter, Measured
from mflqr.kernel.observer import FleetObserver
from mflqr.kernel.policy import Law, Policy, ProbePlan
from mflqr.kernel.probes import Probe, ProbeSource
from mflqr.kernel.view import Gathered, View
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, column_mean


class Kernel:
    def __init__(self, setup: Setup, memory: KernelMemory, counts: Counter[str], stream: int = 0) -> None:
        """A run that carries on gives another `stream`, so that its probes are not the same again."""
        self._setup = setup
        self.findings: list[KernelFinding] = []  # for the caller to take
        self.health = Health(setup)
        self.observer = FleetObserver(setup, memory, self.health, counts)
        self.backstop = Backstop(setup.known, memory, self.findings)
        self.feedback = Feedback(setup)
        self.probes = ProbeSource(setup, [setup.learning.seed, setup.first, stream])
        self._meter = CostMeter(setup.known)
        self._trusts_reports = True
        self._memory = memory
        self.limiter = None if setup.limits is None else Limiter(setup, setup.limits, memory, self.observer.actuation)

    def read(self, gathered: Gathered, drives: bool) -> View:
        view = self._view = self.observer.update(gathered)
        self.feedback.read(view, self.observer.actuation.applied, self._trusts_reports)
        self._error = error = view.error
        self._memory.advance(view.tick, gathered.opened_at, self._setup.timing.seconds)
        if self.limiter is not None:
            self.limiter.read(view, self.feedback.last_sent if self.feedback.has_sent else None)
            error = self.limiter.unplanned(error)
        squares = error * error
        self.squares = view.mean_of(squares)
        if drives:
            self.backstop.observe(self.squares, self.is_forced)
            # No agent's size is more than the fleet's times their number, which spares a calm fleet the search.
            if view.like is not None or view.far is not None or self.backstop.growth.size * len(error) > LET_GO**2:
                self._find_runaways(view, squares)
        return view

    def answer(self, policy: Policy, probes: ProbePlan | None, means: Means | None = None) -> tuple[Law, Array]:
        """The law that drives, and the inputs to send. A gateway is told the fleet's `means`."""
        law = self.backstop.law_for(policy)
        asked = self._asked = self.asked(law, means)
        probe = None if probes is None else self.probes.probe(probes, self._view, law.classes)
        self._is_under_the_start = law.gain == policy.start
        self._is_probed = probe is not None
        return law, self.limited(asked if probe is None else asked + probe.whole, probe)

    def asked(self, law: Law, means: Means | None = None) -> Array:
        """What this law asks for. One that was learned on the deviations leaves the mean to the plan or the start."""
        actuation = self.observer.actuation
        self._trusts_reports = not law.late
        means = means or self.feedback.means(self._view, law.classes)
        asked = self.feedback.asked(self._view, law, means, actuation.applied, actuation.returned)
        if self.limiter is None:
            return asked
        self._on_their_own = self.feedback.mean_under_the_start(law)
        if (planned := self.limiter.planned()) is not None:
            return self.feedback.steered(asked, law, *planned)
        return self.feedback.with_mean(asked, law, self._on_their_own) if self._setup.learns_deviations else asked

    def limited(self, asked: Array, probe: Probe | None = None) -> Array:
        """As much of it as the limits allow. That is what the devices are then expected to apply."""
        if self.limiter is None:
            sent = self._sent = within_limits(asked, self.feedback.last_sent, self._setup.safety)
        else:
            sent = self._sent = self.limiter.limited(asked, self._on_their_own)
        self.feedback.sent(self._view, asked, sent)
        self.observer.actuation.commanded(asked if self.limiter is None else sent, sent, probe)
        return sent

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
        stepped = view.moved is not None and self._meter.is_step(view.moved)
        signals = np.concatenate([self._error, self._sent], axis=1)
        if self._setup.learns_deviations:
            signals -= view.mean_of(signals)
        reading = self._meter.measure(signals, view.counted, is_alone)
        asked = self._asked - column_mean(self._asked) if self._setup.learns_deviations else self._asked
        input_squares = None if self._is_probed else column_mean(asked * asked)
        mean = None if is_alone else view.mean_of(signals)
        measured = Measured(reading, stepped, input_squares, mean, self.is_forced)
        self.backstop.answered(measured, self._is_under_the_start)
        return measured

    def release(self) -> None:
        """Someone else drives. The next input starts from the one that the plant then reports."""
        self.feedback.release()
        self.observer.actuation.released()

    def restart(self) -> None:
        """Forget the fleet. The backstop forgets nothing."""
        self.observer.restart()
        self.feedback.restart()

    def forgive(self) -> None:
        """An operator has cleared a stop."""
        self.health.forgive()
        self.backstop.forgive()

    def _find_runaways(self, view: View, squares: Array) -> None:
        if view.far is not None:  # it is far from a wild setpoint without having moved
            squares = np.where(view.far[:, None], np.minimum(squares, view.x * view.x), squares)
        running = self.health.running_away & (self.backstop.growth.sizes(squares) > LEVELS[0] ** 2)
        driven = view.present & ~running & (True if view.let_go is None else ~view.let_go)
        if driven.any():
            found = self.backstop.runaways(squares[driven])
            if found.all() and self._setup.fleet is None:
                self.findings.append(Runaway())
                return
            running[driven] = found
        self.health.set_running_away(running)
