"""The law u = F_k (s − m_k) + Σ F̂_kl m_l on each agent's registers s.

With one class and no registers, it is u = F x + F̄ x̄. The means m leave out any agent that is far from the rest.
"""

from typing import NamedTuple

import numpy as np

from mflqr.kernel.bank import RegisterBank
from mflqr.kernel.envelope import Envelope
from mflqr.kernel.outliers import centre
from mflqr.kernel.policy import Law
from mflqr.kernel.state import LawState
from mflqr.kernel.view import View
from mflqr.settings.setup import Setup
from mflqr.theory.classes import Classes, blocks_of
from mflqr.theory.model import DEVIATION, MEAN, Array, Mask
from mflqr.theory.registers import Registers


class Means(NamedTuple):
    """A row for each class."""

    rows: Array  # of the registers
    slow: Array | None = None  # and of their operating point, if there are integrators


def mean_inputs(K: Array, means: Array) -> Array:
    """Σ F̂_kl m_l, for each class k."""
    blocks = blocks_of(K, len(K[0]) // len(means))[..., : means.shape[1]]
    return np.asarray(np.einsum("kilc,lc->ki", blocks[MEAN], means))


def inputs(K: Array, rows: Array, classes: Classes, means: Array) -> Array:
    """Under the gain K, for each agent."""
    if classes.labels is None:
        own, on_the_mean = K[..., : rows.shape[1]]
        return np.asarray(rows.dot(own.T) + means.dot((on_the_mean - own).T))
    blocks = blocks_of(K, len(K[0]) // classes.count)[..., : rows.shape[1]]
    u = mean_inputs(K, means)[classes.labels]
    for group, agents in enumerate(classes.members):
        u[agents] += (rows[agents] - means[group]) @ blocks[DEVIATION, group, :, group].T
    return np.asarray(u)


def by_law(law: Law, like: Mask | None, rows: Array, means: Array) -> Array:
    """Under the law's gain for the agents that are `like` the rest, and under its other gain for those set aside."""
    u = inputs(law.K, rows, law.classes, means)
    return u if like is None else np.where(like[:, None], u, inputs(law.aside, rows, law.classes, means))


def on_integrators(K: Array, registers: Registers) -> Array:
    return blocks_of(K, registers.m)[..., registers.integrators].reshape(2, len(K[0]), -1)


def has_integral_action(law: Law, like: Mask | None, registers: Registers, agents: int) -> Mask:
    """For each agent."""
    by_gain, by_aside = (
        on_integrators(K, registers)[MEAN].reshape(law.classes.count, -1).any(axis=1)[law.classes.of_agents(agents)]
        for K in (law.K, law.aside)
    )
    return np.asarray(by_gain if like is None else np.where(like, by_gain, by_aside))


def _for_each(of_classes: Array, classes: Classes) -> Array:
    return of_classes if classes.labels is None else of_classes[classes.labels]


class Feedback:
    def __init__(self, setup: Setup, state: LawState, envelope: Envelope) -> None:
        self._setup = setup
        self._state = state
        self._envelope = envelope
        self._registers = setup.registers
        self._held = list(setup.registers.held)
        self._bank = RegisterBank(setup.registers, setup.states, state)

    def release(self) -> None:
        """Someone else drives. The integrators keep their value, unless that has always been so."""
        self._state.has_a_past[:] &= self._setup.shadow
        self._state.ramp_ticks[:] = 0
        if self._setup.shadow:
            self._state.rows[:, self._registers.integrators] = 0.0

    def read(self, view: View, applied: Array) -> None:
        """Bring the registers up to this tick."""
        self._rows = view.x if self._bank.is_plain and view.r is None else self._bank.read(view, applied)

    def means(self, view: View, classes: Classes) -> Means:
        ordinary = view.ordinary
        if self._rows is view.x and classes.labels is None and ordinary is view.counted:
            return Means(view.mean[None])
        rows = classes.means(self._rows, ordinary)
        if not self._held:
            return Means(rows)
        slow = classes.means(self._state.slow, ordinary)
        z, width = self._rows[:, self._registers.integrators], self._envelope.width[self._held]
        if len(z) > 1 and (z.max(axis=0) - z.min(axis=0) > width).any():  # one device's integrator has no other bound
            middle = centre(z) if len(z) > 2 else np.take_along_axis(z, np.abs(z).argmin(axis=0)[None], axis=0)
            bounded = classes.means(np.clip(z, middle - width, middle + width), ordinary)
            rows[:, self._registers.integrators] = slow[:, self._registers.integrators] = bounded
        return Means(rows, slow)

    def asked(self, view: View, law: Law, means: Means) -> Array:
        self._law, self._like = law, view.like
        self._state.trusts_reports = not law.late
        self._means = means.rows[:, : self._rows.shape[1]]
        return by_law(law, view.like, self._rows, self._means)

    def mean_under_the_start(self, law: Law) -> Array:
        """The input that the starting gain gives the mean of each agent's class."""
        return _for_each(mean_inputs(law.aside, self._means), law.classes)

    def steered(self, asked: Array, law: Law, error: Array, planned: Array) -> Array:
        """The mean gets the `planned` input. Each device adds the law's answer to its distance from the plan."""
        n, count = self._registers.n, law.classes.count
        own = blocks_of(law.K, self._registers.m)[DEVIATION, np.arange(count), :, np.arange(count), :n]
        correction = np.einsum("kij,kj->ki", own, self._means[:, :n] - error)
        return self.with_mean(asked, law, planned + _for_each(correction, law.classes))

    def with_mean(self, asked: Array, law: Law, mean: Array) -> Array:
        """These inputs, with another part for the mean than their law gave them."""
        change = mean - _for_each(mean_inputs(law.K, self._means), law.classes)
        if self._like is None:
            return asked + change
        of_the_start = mean - self.mean_under_the_start(law)
        return asked + np.where(self._like[:, None], change, of_the_start)

    def unanswered(self, held: Array) -> None:
        if not self._bank.is_plain:
            self._bank.commanded(held)

    def sent(self, view: View, asked: Array, sent: Array) -> None:
        if self._held:
            self._integrate(view, asked - sent)
        if not self._bank.is_plain:
            self._bank.commanded(sent)

    def _integrate(self, view: View, excess: Array) -> None:
        """The integrators keep their value under a gain with no integral action, and while no input is sent."""
        law, registers = self._law, self._registers
        rise = view.error[:, self._held] / registers.hold_ticks
        runs = view.present & has_integral_action(law, view.like, registers, len(rise))
        if view.let_go is not None:
            runs &= ~view.let_go
        if excess.any():  # or it would wind up against a limit
            mean_rise = self._means[:, self._held] / registers.hold_ticks
            runs &= ~(excess * inputs(on_integrators(law.K, registers), rise, law.classes, mean_rise) > 0).any(axis=1)
        self._state.rows[:, registers.integrators] += rise * runs[:, None]
