"""The design step: from the plausible plants, the laws to put before the gate, the best first.

1. The paper's primal-dual iteration gives the optimum of the likeliest plant, with the declared noise. If a law can see
   that plant's whole state, this is the first candidate.
2. From there, or from the gain in use, a descent over the draws moves the gain as far as margins and doubt need.
3. The later candidates go only a part of the way from the gain in use.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from mflqr.design import descent, realisation, resonance
from mflqr.design.descent import Point, Problem
from mflqr.design.form import Form, free_form, pid_form
from mflqr.design.plausible import Plausible
from mflqr.design.realisation import Realised
from mflqr.design.response import Plants
from mflqr.errors import AssumptionError
from mflqr.settings.margins import Margins
from mflqr.theory import riccati
from mflqr.theory.iteration import primal_dual
from mflqr.theory.lyapunov import ClosedLoop, MomentLoop
from mflqr.theory.model import Array, adjoint, diagonal
from mflqr.theory.registers import Kind, Registers

MOST_ITERATIONS, CONVERGED = 30, 1e-5  # of the primal-dual iteration. Its error is about the square of its last step
SEARCHED_STATES = 40  # up to which a first stable gain is searched for, if the gain in use is none
SLACK = 1.15  # times the margins, at which the descent aims
SHARES_OF_THE_WAY = (1.0, 0.7, 0.4, 0.2, 0.1)
SHORTER_WAYS = (0.05, 0.025)  # under a rate limit, where a small step may be all that a large kick allows
AFTER_A_FAILURE = 0.6  # a failed trial shows the model to be wrong somewhere, so the next law goes so much less far
KNOWN_DRAWS, KNOWN_STEPS = 4, 3  # that are each taken for the plant in turn, to see what knowing it would save
SETPOINT_POLE, STORES_SETPOINT_POLE = 0.99999, 0.99  # of the steps that a setpoint is taken to make before it has moved


@dataclass(frozen=True, eq=False)
class Optimum:
    plant: Realised
    on_the_state: Array
    gain: Array  # the nearest on the law's registers
    is_whole: bool  # they see all that the optimum does


class Design:
    """Gains are in working units."""

    def __init__(self, plausible: Plausible, in_use: Array, is_pid: bool, registers: Registers | None = None) -> None:
        """The law may use the history that these `registers` allow."""
        belief = plausible.belief
        self._plausible, self._layout, self._in_use, self._is_pid = plausible, belief.layout, in_use, is_pid
        self._registers = registers or belief.layout.registers
        self._free = free_form(belief, self._registers)
        self._form = (
            pid_form(belief.layout, plausible.start)
            if is_pid
            else free_form(belief, self._registers, np.asarray(in_use.any(axis=1)))
        )

    def candidates(self, failed_trials: int = 0, is_rate_limited: bool = False) -> Iterator[Array]:
        share = AFTER_A_FAILURE**failed_trials
        if self.the_papers is not None and not failed_trials:
            yield self.the_papers
        if self.robust is not None:
            anchor = self._form.gain(self._form.nearest(self._in_use))
            for part in SHARES_OF_THE_WAY + SHORTER_WAYS * is_rate_limited:
                yield self._with_untried_setpoints(anchor + share * part * (self.robust.gain - anchor))

    @cached_property
    def the_papers(self) -> Array | None:
        """The optimum as a law, if a law can be that. It knows of no moving setpoint, which can want less feedback."""
        optimum, sources = self.optimum, self._plausible.centre.sources
        if optimum is None or not optimum.is_whole or self._is_pid or sources[:, 1:, self._layout.setpoints].any():
            return None
        return self.completed(optimum.gain)

    @cached_property
    def optimum(self) -> Optimum | None:
        """None if no gain is found that holds the likeliest plant."""
        layout, centre = self._layout, self._plausible.centre
        plant = realisation.realised(layout, centre, self._free.reads | self._in_use.any(axis=1))
        model = plant.first
        K: Array = self._in_use @ plant.sees
        if not ClosedLoop.of(model, K).is_stable():
            K = 0 * K if model.n > SEARCHED_STATES else K
            with suppress(AssumptionError):
                K = riccati.stabilising(model, []) if model.n <= SEARCHED_STATES else K
            if not ClosedLoop.of(model, K).is_stable():
                return None
        for iterate in islice(primal_dual(model, K), 1, MOST_ITERATIONS):
            K, change = iterate.K, np.abs(iterate.K - K).max() / (np.abs(K).max() + 1e-300)
            if not change > CONVERGED:
                break
        if not np.isfinite(K).all():
            return None
        gain, missed = self._on_the_registers(plant, K)
        return Optimum(plant, K, gain, missed < 1e-6 and not any(each.load.pole for each in centre.equations))

    def _on_the_registers(self, plant: Realised, K: Array) -> tuple[Array, float]:
        """The primal update for a law that sees only z = Z s: K S Z'(Z S Z')⁻¹. And the share that it misses."""
        model, n = plant.first, self._layout.n
        entries = np.concatenate(
            [np.broadcast_to(np.eye(model.n, n), (2, model.n, n)), model.drift[..., model.n :]], axis=-1
        )
        S = MomentLoop.adjoint_to(ClosedLoop.of(model.without_noise(), K)).solve(entries @ entries.mT, 1e-9)
        used = self._free.reads.any(axis=0)
        Z = (plant.sees * self._free.reads[..., None])[:, used]
        Z = Z / (sizes := np.sqrt(np.abs(diagonal(Z @ S @ Z.mT)) + 1e-300))[..., None]
        on_Z = K @ S @ Z.mT @ np.linalg.pinv(Z @ S @ Z.mT, 1e-11, hermitian=True)
        gain, missed = np.zeros(self._in_use.shape), K - on_Z @ Z
        gain[..., used] = on_Z / sizes[:, None]
        squares = [float(diagonal(each @ S @ each.mT).sum()) for each in (missed, K)]
        return gain * self._layout.acts, squares[0] / (squares[1] + 1e-300)

    @cached_property
    def robust(self) -> Point | None:
        """The descent's end. It begins with the guess that holds the most draws, and leaves the other draws out."""
        plants, form = self._plausible.for_the_design, self._form
        guesses = [self._in_use, self._plausible.start]
        if self.optimum is not None:
            guesses += [self.optimum.gain + share * (self._in_use - self.optimum.gain) for share in (0.0, 0.5, 0.9)]
        values = list({(each := form.nearest(guess)).tobytes(): each for guess in guesses}.values())
        points = [Problem(plants, form, 0 * self._in_use).at(each) for each in values]
        held = max((point.closed.holds for point in points), key=np.count_nonzero)
        if not held.any():
            return None
        problem = self._problem(plants.at(held), form)
        if problem.margins is not None:
            bounds = resonance.bounds(problem.plants, self._plausible.belief.input_energy)
            problem = replace(problem, bounds=bounds / SLACK)
        first = min((problem.at(each) for each in values), key=lambda point: point.total)
        return descent.descended(first, problem) if np.isfinite(first.total) else None

    def _problem(self, plants: Plants, form: Form) -> Problem:
        """No more is asked on a draw than the start has there."""
        asked = self._plausible.margins
        if asked is None:
            return Problem(plants, form, 0 * self._in_use)
        margins = Margins(*(SLACK * each for each in vars(asked).values()))
        start = plants.under(self._plausible.start)
        excused = np.where(
            start.holds_the_drift[:, None, None], np.maximum(descent.worst_ratios(start, margins), 1.0), 1.0
        )
        return Problem(plants, form, 0 * self._in_use, margins, excused)

    def left_to_learn(self, gain: Array) -> float:
        """The share of this gain's cost that knowing the plant would save. A draw that it does not hold counts as 1."""
        plants, savings = self._plausible.fresh, []
        for draw in np.linspace(0, len(plants) - 1, KNOWN_DRAWS // (1 + self._plausible.belief.is_large)).astype(int):
            problem = self._problem(plants.at(np.array([draw])), self._form)
            before = problem.at(self._form.nearest(gain))
            after = descent.descended(before, problem, KNOWN_STEPS) if np.isfinite(before.total) else None
            savings.append(1.0 if after is None else 1 - after.closed.costs[0] / before.closed.costs[0])
        return max(float(np.mean(savings)), 0.0)

    def best_known(self, gain: Array) -> float:
        """The least cost that is found from this gain, if the likeliest plant were known to be the true one."""
        problem = self._problem(self._plausible.likeliest, self._form)
        first = problem.at(self._form.nearest(gain))
        return float((descent.descended(first, problem) if np.isfinite(first.total) else first).closed.costs[0])

    def completed(self, feedback: Array) -> Array:
        """With the best feedforward for the likeliest plant. The cost is quadratic in that, so one step finds it."""
        form = free_form(self._plausible.belief, self._registers, feeds_back=False)
        if len(form.signs):
            problem = Problem(self._plausible.likeliest, form, feedback)
            point = problem.at(np.zeros(len(form.signs)))
            feedback = feedback + form.gain(point.step()[0]) if point.closed.holds.all() else feedback
        return self._with_untried_setpoints(feedback)

    def _with_untried_setpoints(self, gain: Array) -> Array:
        """A setpoint that has not moved yet gets the feedforward that is best for a lasting step. A PID has none."""
        layout = self._layout
        is_setpoint = np.array([layout.registers.slots[slot].kind is Kind.SETPOINT for _, slot in layout.columns])
        untried = is_setpoint & ~self._free.reads & layout.acts.any(axis=1)
        closed = self._plausible.likeliest.under(gain)
        if self._is_pid or not closed.holds_the_drift.all():
            return gain
        pole = STORES_SETPOINT_POLE if layout.stores else SETPOINT_POLE
        widths = closed.grid.noise_widths / np.abs(1 - pole * closed.grid.back) ** 2
        errors = closed.push @ closed.C[..., layout.setpoints] - np.eye(layout.inputs.stop, layout.n)
        weighed = (
            adjoint(closed.push) @ closed.weights(np.ones((1, len(layout.halves))))[:, :, None] * widths[:, None, None]
        )
        curvature, slope = ((weighed @ each).real.sum(axis=(0, 2)) for each in (closed.push, errors))
        gain = gain.copy()
        for at, half in enumerate(layout.halves):
            change, done = -np.linalg.pinv(curvature[at], hermitian=True) @ slope[at], set()
            for column in np.flatnonzero(untried[half]):
                group, slot = layout.columns[column]
                if (state := int(layout.places[group][layout.registers.slots[slot].signal])) not in done:
                    gain[half, :, column] += change[:, state]
                    done.add(state)
        return np.asarray(gain * layout.acts)
