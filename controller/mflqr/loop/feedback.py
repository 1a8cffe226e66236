"""The law u = F x + F̄ x̄, the registers that it may also act on, and the limits on what is sent."""

import numpy as np

from mflqr.loop.roster import View
from mflqr.setup import Setup
from mflqr.theory.model import DEVIATION, MEAN, Array, column_mean


class Feedback:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._held = setup, list(setup.registers.held)
        self._K: Array | None = None
        self.restart()

    def restart(self) -> None:
        """The next input starts from the one that the plant reports, so that the command does not jump."""
        self._sent: Array | None = None
        self._registers = np.zeros((self._setup.agents, self._setup.registers.size(self._setup.known.m)))

    def asked(self, view: View, K: Array, applied: Array) -> Array:
        if K is not self._K:
            self._K, self._own, self._bar = K, np.ascontiguousarray(K[DEVIATION].T), (K[MEAN] - K[DEVIATION]).T
        if self._sent is None:
            self._sent = applied
            self._registers[:, len(self._held) :] = np.tile(applied, self._setup.registers.delay)
        if not self._registers.size:
            asked: Array = view.x.dot(self._own)
            asked += view.mean.dot(self._bar)
            return asked
        if not self._setup.registers.integrates(K, len(view.mean)):
            self._registers[:, : len(self._held)] = 0.0
        if view.agents < len(view.x):
            self._registers[~view.present] = self._registers[view.present].mean(axis=0)
        whole = np.hstack([view.x, self._registers])
        return np.asarray(whole @ self._own + column_mean(whole) @ self._bar)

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

    def _advance(self, view: View, asked: Array, sent: Array) -> None:
        n, held, registers = len(view.mean), len(self._held), self._setup.registers
        rise = view.x[:, self._held] / registers.hold_ticks
        push = rise @ self._own[n : n + held] + column_mean(rise) @ self._bar[n : n + held]
        winding_up = ((asked - sent) * push > 0).any(axis=1)
        self._registers[:, :held] += rise * ~winding_up[:, None]
        self._registers[:, held:] = np.hstack([sent, self._registers[:, held:]])[:, : registers.delay * len(sent.T)]
