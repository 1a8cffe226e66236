"""Bumpless transfer: from another controller, after a stop, and from one gain to the next.

Under integral action each device has a *bias*, a constant that is added to its input. It is a part of the integrator
that belongs to the device alone, and so never enters the fleet's mean. It is set so that

- a device that is taken over first gets the input that it reports;
- a new gain gives the old one's input at the operating point. The integrator of a gain that feeds back past inputs says
  little by itself, so its input there is the mean of those that it gave lately.

What integral action cannot hold of a reported input is ramped out, over `link.patience` ticks. So is the step to a gain
on trial, over the ticks that its rehearsal asks for.

A device that is outside its envelope cannot wait for an integrator. Neither its report nor its bias may hold it back.
"""

import numpy as np

from mflqr.kernel.actuation import Actuation
from mflqr.kernel.feedback import by_law, has_integral_action, on_integrators
from mflqr.kernel.policy import Law
from mflqr.kernel.state import LawState
from mflqr.kernel.view import View
from mflqr.settings.setup import Setup
from mflqr.theory.classes import blocks_of
from mflqr.theory.model import Array, Mask
from mflqr.theory.registers import Kind, Registers

FOLLOWING = Kind.SAMPLE, Kind.AVERAGE, Kind.FILTER  # registers that come to rest at their signal's value


def ramp_ticks(setup: Setup) -> int:
    return max(setup.timing.patience, 1)


def held_by(K: Array, registers: Registers) -> Array:
    """As a gain on the inputs: the part of them that K's integrators could give."""
    G = on_integrators(K, registers) if registers.held else np.zeros((2, len(K[0]), 1))
    return np.asarray(G @ np.linalg.pinv(G))


class Transfer:
    def __init__(self, setup: Setup, state: LawState) -> None:
        self._setup = setup
        self._state = state
        self._registers = setup.registers
        self._ramp = ramp_ticks(setup)
        inputs = range(setup.known.n, setup.known.n + setup.known.m)
        self._past_inputs = np.array([self._following(signal) for signal in inputs], dtype=int)
        self._law: Law | None = None  # for which the bias was last checked
        self._was_anyone_aside = False

    def bumpless(
        self, asked: Array, view: View, law: Law, slow_means: Array | None, actuation: Actuation, is_planned: bool
    ) -> Array:
        """The law's inputs, with the bias and the ramp. A mean that `is_planned` has no bias."""
        state = self._state
        if slow_means is not None:
            if law is not self._law or view.like is not None or self._was_anyone_aside:
                self._carry_over(law, view, slow_means)
            bias = state.bias * self._integrates[:, None]
            asked = asked + (bias - view.ordinary_mean_of(bias) if is_planned else bias)
        if law.gain != state.asked_by:  # a ramp that is under way led to another law's input, so it begins again
            state.ramp_ticks[:] = law.fade + 1 if law.fade else np.minimum(state.ramp_ticks, self._ramp)
            state.ramp_step[:] = np.nan_to_num(state.asked - asked) / np.maximum(state.ramp_ticks, 1)[:, None]
        for agents, ramps in ((actuation.taken_over, True), (actuation.found_again, False)):
            if agents is not None and agents.any():
                asked = self._take_over(asked, agents, actuation.applied, law, view, ramps, is_planned)
        if state.ramp_ticks.any():
            state.ramp_ticks = np.maximum(state.ramp_ticks - 1, 0)
            asked = asked + state.ramp_ticks[:, None] * state.ramp_step
        state.asked[:], state.asked_by = asked, law.gain
        return asked

    def _take_over(
        self, asked: Array, agents: Mask, reported: Array, law: Law, view: View, ramps: bool, is_planned: bool
    ) -> Array:
        state, limits = self._state, self._setup.safety.inputs
        agents = agents if view.let_go is None else agents & ~view.let_go
        push: Array = np.zeros_like(asked)  # the start's proportional action, on devices that are outside
        if ramps and view.outside is not None:
            push = by_law(law, view.like, view.error, law.classes.means(view.error, None))
            push = push * (agents & view.outside)[:, None]
            hindrance = state.bias * (state.bias * push < 0)
            state.bias = state.bias - hindrance
            asked = asked - hindrance * self._integrates[:, None] if self._registers.held else asked
        gap = ((reported if limits is None else limits.clip(reported)) - asked) * agents[:, None]
        gap *= gap * push >= 0
        if self._registers.held:
            lasting = self._within_integral_action(gap, law, view.like) * agents[:, None]
            lasting -= view.ordinary_mean_of(lasting) * is_planned * agents[:, None]
            state.bias = state.bias + lasting
            asked, gap = asked + lasting, gap - lasting
        if ramps:
            state.ramp_step[agents], state.ramp_ticks[agents] = gap[agents] / self._ramp, self._ramp
        return asked

    def _carry_over(self, law: Law, view: View, slow_means: Array) -> None:
        """To another gain, for the fleet or for an agent that is set aside or taken back.

        A gain with no integral action leaves the bias as it is, for the next gain that has some.
        """
        state, registers = self._state, self._registers
        like = np.ones(len(view.x), dtype=bool) if view.like is None else view.like
        self._law, self._was_anyone_aside = law, view.like is not None
        self._integrates = has_integral_action(law, view.like, registers, len(like))
        gain = law.K if on_integrators(law.K, registers).any() else state.gain
        if gain is None:
            return
        gain = law.classes.spread(gain, self._setup.start)
        new = law._replace(K=gain, aside=law.aside if on_integrators(law.aside, registers).any() else gain)
        if state.gain is not None and state.aside is not None:
            K, aside = (law.classes.spread(each, self._setup.start) for each in (state.gain, state.aside))
            if all(map(np.array_equal, (K, aside, state.like), (new.K, new.aside, like))):
                return
            slow, slow_means = map(self._without_the_held_errors, (state.slow, slow_means))
            before = by_law(law._replace(K=K, aside=aside), state.like, slow, slow_means)
            if registers.history:
                reads, reads_aside = (blocks_of(each, registers.m)[..., self._past_inputs].any() for each in (K, aside))
                lately = slow[:, self._past_inputs[:, 0]] - state.bias
                before = np.where(np.where(state.like, reads, reads_aside)[:, None], lately, before)
                slow[:, self._past_inputs] = (before + state.bias)[..., None]
                slow_means[:, self._past_inputs] = law.classes.means(before + state.bias, view.ordinary)[..., None]
            jump = by_law(new, like, slow, slow_means) - before
            if self._setup.learns_deviations:  # the start steers the mean under either gain
                jump -= view.ordinary_mean_of(jump)
            state.bias = state.bias - jump
        state.bias = self._within_integral_action(state.bias, new, like)
        state.gain, state.aside, state.like = new.K, new.aside, like

    def _within_integral_action(self, u: Array, law: Law, like: Mask | None) -> Array:
        K, aside = (held_by(K, self._registers) for K in (law.K, law.aside))
        return by_law(law._replace(K=K, aside=aside), like, u, law.classes.means(u, None))

    def _without_the_held_errors(self, rows: Array) -> Array:
        """As at rest, where integral action has brought each held state to its setpoint."""
        rows = rows.copy()
        registers = self._registers
        for state in registers.held:
            columns = self._following(state)
            is_past = np.array(columns) >= registers.columns["H"].start  # those are not counted from the setpoint
            rows[:, columns] = rows[:, [registers.columns["F_r"].start + state]] * is_past
        return rows

    def _following(self, signal: int) -> list[int]:
        return [at for at, slot in enumerate(self._registers.slots) if slot.signal == signal and slot.kind in FOLLOWING]
