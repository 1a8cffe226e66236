"""The law u = F_k (s − m_k) + Σ F̂_kl m_l on each agent's registers s.

With one class and no registers, it is u = F x + F̄ x̄.
"""

from typing import NamedTuple

import numpy as np

from mflqr.kernel.bank import RegisterBank
from mflqr.kernel.policy import Law
from mflqr.kernel.view import View
from mflqr.settings.setup import Setup
from mflqr.theory.classes import Classes, blocks_of
from mflqr.theory.model import DEVIATION, MEAN, Array, Mask


class Means(NamedTuple):
    """A row for each class, over the agents that are counted."""

    rows: Array  # of the registers
    slow: Array | None = None  # and of their slow copy, if there are integrators


def mean_inputs(K: Array, means: Array) -> Array:
    """Σ F̂_kl m_l, for each class k."""
    blocks = blocks_of(K, len(K[0]) // len(means))[..., : means.shape[1]]
    return np.asarray(np.einsum("kilc,lc->ki", blocks[MEAN], means))


def inputs(K: Array, rows: Array, classes: Classes, means: Array) -> Array:
    """Under the gain K, for each agent."""
    blocks = blocks_of(K, len(K[0]) // classes.count)[..., : rows.shape[1]]
    on_means = mean_inputs(K, means)
    if classes.labels is None:
        return np.asarray((rows - means) @ blocks[DEVIATION, 0, :, 0].T + on_means)
    u = on_means[classes.labels]
    for group, agents in enumerate(classes.members):
        u[agents] += (rows[agents] - means[group]) @ blocks[DEVIATION, group, :, group].T
    return np.asarray(u)


def _for_each(of_classes: Array, classes: Classes) -> Array:
    return of_classes if classes.labels is None else of_classes[classes.labels]


class Feedback:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._registers = setup.registers
        self._held = list(setup.registers.held)
        self._bank = RegisterBank(setup.registers, setup.agents, setup.states)
        self._law: Law | None = None
        self.restart()

    def restart(self) -> None:
        self._bank.restart()
        self.release()

    def release(self) -> None:
        """The next input starts from the one that the plant reports, so that the command does not jump."""
        self._sent: Array | None = None
        self._bank.integrators[:] = 0.0
        self._integrating: Array | None = None  # the last gain that had integral action
        self._like: Mask | None = None
        self._blend_ticks = 0
        self._blend_step: Array | None = None

    def blend_in(self, ticks: int) -> None:
        """Over so many ticks, the next inputs move in a line from those that the plant reports to the law's."""
        self._sent = None
        self._blend_ticks = ticks
        self._blend_step = None

    def read(self, view: View, applied: Array, trusts_reports: bool) -> None:
        """Bring the registers up to this tick."""
        is_plain = self._bank.is_plain and view.r is None
        self._rows = view.x if is_plain else self._bank.read(view, applied, trusts_reports)

    def means(self, view: View, classes: Classes) -> Means:
        if self._rows is view.x and classes.labels is None:
            return Means(view.mean[None])
        slow = None if self._bank.slow is None else classes.means(self._bank.slow, view.counted)
        return Means(classes.means(self._rows, view.counted), slow)

    def asked(self, view: View, law: Law, means: Means, applied: Array, returned: Mask | None = None) -> Array:
        """Agents that have `returned` are ramped from the input that they report."""
        if self._sent is None:
            self._sent = applied
        elif returned is not None:
            self._sent = np.where(returned[:, None], applied, self._sent)
        rows = self._rows
        self._is_like = view.like
        self._means = means.rows[:, : self._rows.shape[1]]
        if law is not self._law or (self._held and self._integrating is None):
            self._take(law, means.slow)
        if self._held and (view.like is not None or self._like is not None):
            self._hand_over(view, law)

        if law.classes.labels is None and self._means.shape[1] == self._registers.n:
            asked: Array = rows.dot(self._own)
            asked += self._means.dot(self._bar)
        else:
            asked = inputs(law.K, rows, law.classes, self._means)
        if view.like is not None:
            asked = np.where(view.like[:, None], asked, inputs(law.aside, rows, law.classes, self._means))
        return self._blended(asked, applied) if self._blend_ticks else asked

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
        if self._is_like is None:
            return asked + change
        of_the_start = mean - self.mean_under_the_start(law)
        return asked + np.where(self._is_like[:, None], change, of_the_start)

    def unanswered(self) -> None:
        """No input went out on this tick, so each device holds its last."""
        if self._sent is not None and not self._bank.is_plain:
            self._bank.commanded(self._sent)

    @property
    def has_sent(self) -> bool:
        return self._sent is not None

    @property
    def last_sent(self) -> Array:
        """From which a rate limit counts. Where nothing was sent, it is the input that the device reports."""
        assert self._sent is not None
        return self._sent

    def sent(self, view: View, asked: Array, sent: Array) -> None:
        self._sent = sent
        if self._held:
            self._integrate(view, asked - sent)
        if not self._bank.is_plain:
            self._bank.commanded(sent)

    def _blended(self, asked: Array, applied: Array) -> Array:
        if self._blend_step is None:
            self._blend_step = (applied - asked) / self._blend_ticks
        self._blend_ticks -= 1
        return asked + self._blend_ticks * self._blend_step

    def _on_integrators(self, K: Array) -> Array:
        return blocks_of(K, self._registers.m)[..., self._registers.integrators].reshape(2, len(K[0]), -1)

    def _take(self, law: Law, slow_means: Array | None) -> None:
        """The integrators are set so that, at the operating point, the new gain gives the old one's input."""
        K = law.K
        n = self._registers.n
        slow = self._bank.slow
        self._law, self._own, self._bar = law, K[DEVIATION, :, :n].T.copy(), (K[MEAN] - K[DEVIATION])[:, :n].T
        if slow is None or slow_means is None or not (G := self._on_integrators(K)).any():
            return
        if self._integrating is not None and self._integrating is not K:
            change = K - law.classes.spread(self._integrating, self._setup.start)
            inverse = np.linalg.pinv(G)
            slow, slow_means = map(self._bank.without_the_held_errors, (slow, slow_means))
            jump = inputs(change, slow, law.classes, slow_means)
            mean_jump = mean_inputs(change, slow_means)
            shift = inputs(inverse, jump, law.classes, mean_jump)
            self._means = self._means.copy()
            self._means[:, self._registers.integrators] -= mean_inputs(inverse, mean_jump)
            self._bank.integrators[:] -= shift if self._like is None else shift * self._like[:, None]
        self._integrating = K

    def _hand_over(self, view: View, law: Law) -> None:
        """An agent that is set aside, or taken back, keeps the input of its integrators as far as its new law can."""
        everyone = np.ones(len(view.x), dtype=bool)
        z = self._bank.integrators
        before, now = (everyone if like is None else like for like in (self._like, view.like))
        own = 0 * law.K if self._integrating is None else law.classes.spread(self._integrating, self._setup.start)
        for agent in np.flatnonzero(before != now):
            group = law.classes.of_agents(len(now))[agent]
            gains = (own, law.aside) if before[agent] else (law.aside, own)
            old, new = (
                blocks_of(K, self._registers.m)[MEAN, group, :, group, self._registers.integrators] for K in gains
            )
            z[agent] = np.linalg.pinv(new) @ old @ z[agent]
        self._like = view.like

    def _integrate(self, view: View, excess: Array) -> None:
        """Under a gain with no integral action, the integrators keep their value."""
        assert self._law is not None
        law = self._law
        rise = view.error[:, self._held] / self._registers.hold_ticks
        G = self._on_integrators(law.K)
        runs = np.ones(len(rise), dtype=bool)
        if excess.any():  # or it would wind up against a limit
            mean_rise = self._means[:, self._held] / self._registers.hold_ticks
            runs &= ~(excess * inputs(G, rise, law.classes, mean_rise) > 0).any(axis=1)
        integrates = G[MEAN].reshape(law.classes.count, -1).any(axis=1)[law.classes.of_agents(len(rise))]
        runs &= (
            integrates
            if self._like is None
            else np.where(self._like, integrates, self._on_integrators(law.aside).any())
        )
        self._bank.integrators[:] += rise * runs[:, None]
