"""The library's public functions. docs/library.md shows them in use."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mflqr.errors import AssumptionError, ProblemError
from mflqr.problem.problem import Problem, build_problem, read_gain, read_problem
from mflqr.problem.schema import GainTable
from mflqr.theory import iteration
from mflqr.theory.duality import Duality, duality
from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import DEVIATION, MEAN, Array, Gain, Model, energy, inner
from mflqr.theory.riccati import optimum, stabilising
from mflqr.theory.units import Units


@dataclass(frozen=True, eq=False)
class Result(Gain):
    """A gain, u = F x + F̄ x̄, and its value on a problem's plant. P and P̂ are infinite if it is unstable."""

    P: Array  # (x − x̄)'P (x − x̄) is the cost of an agent's deviation, from now on
    P_hat: Array  # x̄'P̂ x̄ is that of the mean
    G: Array  # the gain on the registers of fleet.hold and fleet.delay; without those it has no columns
    G_bar: Array
    _problem: Problem = field(repr=False)
    _K: Array = field(repr=False)
    _value: Array = field(repr=False)  # with the registers

    @property
    def stable(self) -> bool:
        """Whether the closed loop was proved mean-square stable."""
        return bool(np.isfinite(self.P).all())

    @cached_property
    def radius(self) -> float:
        """The mean-square radius: the factor by which the state's mean square grows in a tick, in the long run."""
        model = self._problem.controlled(self._K)
        units = Units.balancing(model)
        return float(ClosedLoop.of(units.model(model), units.gain(self._K)).radius())

    def cost_from(self, x: ArrayLike) -> float:
        """The expected total cost from these states, one row for each agent, without additive noise."""
        rows = self._problem.reader.numbers("x", x)
        if rows.ndim != 2 or rows.shape[1] != len(self.P):
            raise ProblemError(f"x must have one row of {len(self.P)} states for each agent")
        rows = self._problem.setup.states.from_plant(rows)
        mean = rows.mean(axis=0)
        return float(energy(rows - mean, self.P).mean() + energy(mean, self.P_hat)) if self.stable else np.inf

    def cost_per_tick(self, noise: ArrayLike, common: ArrayLike = 0.0) -> float:
        """The steady cost under additive noise of these standard deviations: each agent's own, and a common one."""
        read, n = self._problem.reader, len(self.P)
        own, shared = np.diag(read.each("noise", noise, n) ** 2), np.diag(read.each("common", common, n) ** 2)
        disturbance = self._problem.setup.known.disturbance(own, shared)
        return float(inner(np.stack([self.P, self.P_hat]), disturbance)) if self.stable else np.inf

    def duality(self) -> Duality:
        """The primal matrix S, the dual X, the duality gap and the KKT residuals at this gain."""
        if not self.stable:
            raise AssumptionError("the gain is not mean-square stable, so S and X do not exist")
        return duality(self._problem.controlled(self._K), self._K, self._value)


def load(path: str | PathLike[str]) -> Problem:
    """Read a problem file."""
    return read_problem(Path(path))


def define(**tables: Any) -> Problem:
    """A problem from the tables of a problem file, as dicts: `define(drift={"A1": A, "B1": B}, cost={...})`."""
    return build_problem(tables)


def solve(problem: Problem) -> Result:
    """The optimal gain, with its closed loop proved stable. AssumptionError names what rules one out."""
    return _result(
        problem, *optimum(problem.controlled(), None if problem.tables.start is None else problem.setup.start)
    )


def evaluate(
    problem: Problem,
    F: ArrayLike,
    F_bar: ArrayLike | None = None,
    G: ArrayLike | None = None,
    G_bar: ArrayLike | None = None,
) -> Result:
    """The value and the mean-square radius of any gain."""
    given = GainTable(F=F, F_bar=F_bar, G=G if np.size(G) else None, G_bar=G_bar if np.size(G_bar) else None)  # type: ignore[arg-type]
    K = read_gain(problem.reader, "gain", given, problem.setup.known, problem.setup.registers)
    model = problem.controlled(K)
    units = Units.balancing(model)
    balanced = units.model(model)
    if not ClosedLoop.of(balanced, units.gain(K)).is_stable():
        return _result(problem, K, np.full((2, model.n, model.n), np.inf))
    return _result(problem, K, units.inverse.form(iteration.value(balanced, units.gain(K))))


def policy_iteration(problem: Problem, steps: int = 10) -> list[Result]:
    """Algorithm 1's iterates, the start first: the problem's own if that is stable, or else one that is found."""
    return _iterates(problem, iteration.policy_iteration, steps)


def primal_dual(problem: Problem, steps: int = 10) -> list[Result]:
    """Algorithm 2's iterates, from the same start as `policy_iteration`."""
    return _iterates(problem, iteration.primal_dual, steps)


def _iterates(
    problem: Problem, algorithm: Callable[[Model, Array], Iterator[iteration.Iterate]], steps: int
) -> list[Result]:
    solve(problem)  # checks the assumptions, on which convergence rests
    units = Units.balancing(problem.controlled())
    model = units.model(problem.controlled())
    iterates = islice(algorithm(model, stabilising(model, [units.gain(problem.setup.start)])), steps + 1)
    return [_result(problem, units.inverse.gain(each.K), units.inverse.form(each.P)) for each in iterates]


def _result(problem: Problem, K: Array, P: Array) -> Result:
    gain, n = Gain.from_pair(K), problem.setup.known.n
    (F, G), (F_bar, G_bar) = np.hsplit(gain.F, [n]), np.hsplit(gain.F_bar, [n])
    return Result(F, F_bar, P[DEVIATION, :n, :n], P[MEAN, :n, :n], G, G_bar, problem, K, P)
