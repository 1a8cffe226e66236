"""The law u = F x + F̄ x̄, the registers that it may also act on, and the limits on what is sent."""

from typing import NamedTuple

import numpy as np

from mflqr.loop.view import View
from mflqr.safety.probation import LEADERS
from mflqr.setup import Setup
from mflqr.theory.model import DEVIATION, MEAN, Array, Mask, column_mean


class Law(NamedTuple):
    K: Array  # for the fleet
    policy: int
    aside: Array  # for the agents that are set aside
    lead: Array | None = None  # in a trial, what the leading agents add to the gain on their deviation


class Feedback:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._held = setup, list(setup.registers.held)
        self._integrators = slice(setup.known.n, setup.known.n + len(self._held))
        self._leaders = np.arange(setup.agents) % LEADERS == 0
        self._K: Array | None = None
        self.restart()

    def restart(self) -> None:
        """The next input starts from the one that the plant reports, so that the command does not jump."""
        self._sent: Array | None = None
        self._registers = np.zeros((self._setup.agents, self._setup.registers.size(self._setup.known.m)))
        self._G: Array | None = None  # the last gain on the integrators that was not zero
        self._like: Mask | None = None

    def asked(self, view: View, law: Law, applied: Array, returned: Mask | None) -> Array:
        """Agents that have `returned` are ramped from the input that they report."""
        if law.K is not self._K:
            self._take(law.K, view)
        if self._sent is None:
            self._sent = applied
            self._registers[:, len(self._held) :] = np.tile(applied, self._setup.registers.delay)
        elif returned is not None:
            self._sent = np.where(returned[:, None], applied, self._sent)
        whole, mean = view.x, view.mean
        if self._registers.size:
            whole = np.hstack([view.x, self._registers_for(view, law)])
            mean = column_mean(whole if view.counted is None else whole[view.counted])
        asked: Array = whole.dot(self._own)
        asked += mean.dot(self._bar)
        if law.lead is not None:
            asked += self._lead(whole - mean, law.lead[DEVIATION].copy(), view.counted)
        if view.like is not None:
            aside = ~view.like
            asked[aside] = (whole[aside] - mean) @ law.aside[DEVIATION].T + law.aside[MEAN] @ mean
        return asked

    def sent(self, view: View, asked: Array) -> Array:
        """What the limits allow. The limits on the input win over those on its rate."""
        safety, sent = self._setup.safety, asked
        if safety.rate is not None:
            assert self._sent is not None
            sent = np.clip(sent, self._sent - safety.rate, self._sent + safety.rate)
        self._sent = sent = sent if safety.inputs is None else safety.inputs.clip(sent)
        if self._registers.size:
            self._advance(view, asked, sent)
        return sent

    def _lead(self, deviations: Array, gain: Array, counted: Mask | None) -> Array:
        """It adds nothing to the mean input, so the fleet's mean moves as if nobody led."""
        gain[:, self._integrators] = 0.0
        extra = deviations @ gain.T * self._leaders[:, None]
        return np.asarray(extra - column_mean(extra if counted is None else extra[counted]))

    def _take(self, K: Array, view: View) -> None:
        """The integrators are scaled so that the input that they give does not jump."""
        self._K, self._own, self._bar = K, np.ascontiguousarray(K[DEVIATION].T), (K[MEAN] - K[DEVIATION]).T
        G = K[..., self._integrators]
        self._integrating = bool(G.any())
        if self._integrating and self._G is not None:
            like = slice(None) if self._like is None else self._like
            z, carry = self._registers[like, : len(self._held)], np.linalg.pinv(G) @ self._G
            mean = z.sum(axis=0) / max(len(z), 1)
            self._registers[like, : len(self._held)] = (z - mean) @ carry[DEVIATION].T + carry[MEAN] @ mean
        self._G = G if self._integrating else self._G

    def _registers_for(self, view: View, law: Law) -> Array:
        if self._held and (view.like is not None or self._like is not None):
            self._hand_over(view, law.aside[MEAN, :, self._integrators])
        if view.agents < len(view.x):
            self._registers[~view.present] = self._registers[view.counted].mean(axis=0)
        return self._registers

    def _hand_over(self, view: View, G_aside: Array) -> None:
        """An agent that is set aside, or taken back, keeps the input of its integrators as far as its new law can."""
        everyone, held = np.ones(len(view.x), dtype=bool), len(self._held)
        before, now = (everyone if like is None else like for like in (self._like, view.like))
        G, z = 0 * G_aside if self._G is None else self._G[MEAN], self._registers[:, :held]
        z[before & ~now] = z[before & ~now] @ (np.linalg.pinv(G_aside) @ G).T
        z[now & ~before] = z[now & ~before] @ (np.linalg.pinv(G) @ G_aside).T
        self._like, self._aside_integrates = view.like, bool(G_aside.any())

    def _advance(self, view: View, asked: Array, sent: Array) -> None:
        """Under a gain with no integral action, the integrators keep their value."""
        held, registers = len(self._held), self._setup.registers
        rise = view.x[:, self._held] / registers.hold_ticks
        push = rise @ self._own[self._integrators] + column_mean(rise) @ self._bar[self._integrators]
        runs = ~((asked - sent) * push > 0).any(axis=1)  # or it would wind up against a limit
        runs &= (
            self._integrating if self._like is None else np.where(self._like, self._integrating, self._aside_integrates)
        )
        self._registers[:, :held] += rise * runs[:, None]
        self._registers[:, held:] = np.hstack([sent, self._registers[:, held:]])[:, : registers.delay * len(sent.T)]
