"""How one device answers its own state and input, as a state space. It is the learner's model, over all classes.

    [x; past]⁺ = A [x; past] + B u + [drive; 0]

The drive is all the rest, such as the weather, a load, or the pull of the other devices.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.design.filters import Circuit
from mflqr.design.realisation import states_for
from mflqr.identify.fitted import Fitted
from mflqr.kernel.steering import LookAhead
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array

LONGEST_LAG = 12  # ticks past the dead time, within which an input's effect is taken to be strongest
LEAST_LOOK = 3  # ticks. A device that is half as strong again as the model then still nears its limit without ringing
FELT = 0.25  # of its effect at the last look, that an input must have at an earlier one. Less asks for violent inputs
MOST_LOOKS = 4
CLEARLY = 0.9  # of a mean square error


@dataclass(frozen=True, eq=False)
class OwnModel:
    A: Array
    B: Array
    at_rest: Array  # the past, from [x; u]
    n: int
    dead_time: int

    def responses(self, ticks: int) -> Array:
        """x after 1, 2, … ticks, as (ticks, n, [x; past; u; drive]). The input and the drive are held."""
        size = len(self.A)
        held = np.hstack([0 * self.A, self.B, np.eye(size, self.n)])
        now = np.eye(size, held.shape[1])
        return np.array([(now := self.A @ now + held)[: self.n] for _ in range(ticks)])

    def advanced(self, known: Array, x: Array, last_input: Array) -> tuple[Array, Array]:
        """[x; past] on this tick, and the drive that led to it."""
        known = self.A @ known + self.B @ last_input
        drive = x - known[: self.n]
        known[: self.n] = x
        return known, drive

    def drives(self, states: Array, last_inputs: Array) -> tuple[Array, Array]:
        """The drive that led to each tick, and [x; past] on the last. After a gap the past is taken as at rest."""
        drives = np.full(states.shape, np.nan)
        follows = np.append(False, np.isfinite(states[:-1, 0]))
        known = states[0]
        for tick, (x, u) in enumerate(zip(states, last_inputs, strict=True)):
            if follows[tick]:
                known, drives[tick] = self.advanced(known, x, u)
            else:
                known = np.concatenate([x, self.at_rest @ np.concatenate([x, u])])
        return drives, known

    def look_ahead(self, banded: list[int], dwell: int | None) -> LookAhead:
        """It looks as far as a lag takes to pass. `dwell` is None for inputs that are not levels."""
        size, m = self.B.shape
        responses = self.responses(self.dead_time + LONGEST_LAG + (dwell or 0))[:, banded]
        effects = responses[..., size : size + m]
        levers = np.abs(effects[self.dead_time + LONGEST_LAG - 1]).argmax(axis=1)
        steps = effects[:, np.arange(len(banded)), levers]
        pulses = np.abs(np.diff(steps, axis=0, prepend=0))[: self.dead_time + LONGEST_LAG]
        last = int((pulses >= 0.9 * pulses.max(axis=0)).argmax(axis=0).max())
        last = last if dwell else max(last, self.dead_time + LEAST_LOOK - 1)
        is_felt = (steps * steps[last] >= FELT * steps[last] ** 2).all(axis=1)
        first = min(max(int(is_felt.argmax()), self.dead_time + (dwell is None)), last)
        short = np.unique(np.linspace(first, last, MOST_LOOKS).round().astype(int)).tolist()
        looks = [*short, last + dwell - 1] if dwell and dwell > 1 else short
        kicks = np.diff(responses[: first + 1, :, size + m :], axis=0, prepend=0)
        return LookAhead(
            np.hstack([self.A, self.B]).T.copy(), self.at_rest.T, responses[looks], (kicks**2).sum(axis=0), len(short)
        )


def own_model(fitted: Fitted, setup: Setup) -> OwnModel | None:
    """None until the data show an input to act. Any other is taken to do nothing."""
    layout, n, m = fitted.layout(setup), setup.known.n, setup.known.m
    shown = [(each, acts) for each, acts in zip(fitted.own, fitted.shown, strict=True) if acts.any()]
    if 2 * (agents := sum(fitted.sizes[each.group] for each, _ in shown)) <= sum(fitted.sizes):
        return None
    delay, sizes = setup.registers.delay, fitted.units.sizes[: n + m]
    circuit = Circuit(m, states_for(layout, fitted.equations, delay))
    x = np.array([circuit.state() for _ in range(n)])
    signals = np.vstack([x, *(circuit.delayed(u, delay) for u in circuit.inputs)]) / sizes[:, None]
    following = np.zeros(x.shape)
    for equation, acts in shown:
        states, places = layout.states_of(equation.group, equation.half), layout.places[equation.group].tolist()
        step = signals[states]
        for chain, theta in equation.parts():
            if chain.signal in places[: n + m] and np.append(np.ones(n), acts)[own := places.index(chain.signal)]:
                step += theta[0] @ circuit.chain(signals[own], chain)
        following[states] += step * sizes[states, None] * fitted.sizes[equation.group] / agents
    A, B = circuit.split(np.vstack([following, *circuit.next[n:]]))
    at_rest = np.linalg.solve(np.eye(len(A) - n) - A[n:, n:], np.hstack([A[n:, :n], B[n:]]))
    inputs = (
        chain.delay for each, _ in shown for chain in each.chains if layout.n <= chain.signal < layout.inputs.stop
    )
    return OwnModel(A, B, at_rest, n, delay + min(inputs))


def coupled_share(drives: Array, states: Array, last_inputs: Array, prices: Array) -> float:
    """The share of the mean's motion that comes from its own state and input, and that the model lacks.

    They must explain the drive clearly better than its own past does. Weather and loads are their past's doing.
    """
    n = states.shape[1]
    own_past = [np.ones((len(drives) - 2, 1)), drives[1:-1], drives[:-2]]
    rows = np.hstack([drives[2:], np.diff(states, axis=0)[1:], *own_past, states[1:-1], last_inputs[2:]])
    results, steps, causes = np.split(rows[np.isfinite(rows).all(axis=1)], [n, 2 * n], axis=1)
    if len(causes) < 3 * causes.shape[1]:
        return 0.0
    causes = causes / (np.abs(causes).max(axis=0) + 1e-300)

    def unexplained(columns: list[int]) -> float:
        some = causes[:, [0, *columns]]
        squares = (results - some @ np.linalg.lstsq(some, results, rcond=1e-9)[0]) ** 2
        return float(prices @ squares.sum(axis=0) / (len(some) - some.shape[1]))

    by_its_past, by_the_mean = (
        unexplained(list(range(*ends))) for ends in ((1, 1 + 2 * n), (1 + 2 * n, len(causes.T)))
    )
    motion = float(prices @ (steps**2).mean(axis=0)) + 1e-300
    return (unexplained([]) - by_the_mean) / motion if by_the_mean < CLEARLY * by_its_past else 0.0
