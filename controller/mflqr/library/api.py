"""The library's public functions. docs/reference/library.md shows them in use."""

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
from mflqr.problem.gains import read_gain
from mflqr.problem.problem import Problem, build_problem, read_problem
from mflqr.problem.schema import GainTable
from mflqr.problem.truth import Truth
from mflqr.theory import iteration
from mflqr.theory.duality import Duality, duality
from mflqr.theory.feedforward import best_feedforward
from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import DEVIATION, MEAN, Array, Gain, Model, energy, inner
from mflqr.theory.named_gain import named_parts
from mflqr.theory.riccati import optimum, stabilising
from mflqr.theory.units import Units


@dataclass(frozen=True, eq=False)
class Result(Gain):
    """A gain, u = F x + F̄ x̄, and its value on a problem's plant. P and P̂ are infinite if it is unstable.

    In a fleet with classes, these are the largest class's, for a fleet whose class means are all the same.
    """

    P: Array  # (x − x̄)'P (x − x̄) is the cost of an agent's deviation, from now on
    P_hat: Array  # x̄'P̂ x̄ is that of the mean
    G: Array  # the gain on the registers of fleet.hold and fleet.delay; without those it has no columns
    G_bar: Array
    F_r: Array  # the feedforward of setpoints that have moved
    F_r_bar: Array
    F_d: Array  # and that of the measured disturbances
    F_d_bar: Array
    classes: dict[str, dict[str, Array]]  # by name: F on the deviation, and F_means with a matrix for each class's mean
    _truth: Truth = field(repr=False)
    _K: Array = field(repr=False)  # on the whole state of the truth's model
    _value: Array = field(repr=False)

    @property
    def stable(self) -> bool:
        """Whether the closed loop was proved mean-square stable."""
        return bool(np.isfinite(self.P).all())

    @cached_property
    def radius(self) -> float:
        """The mean-square radius: the factor by which the state's mean square grows in a tick, in the long run."""
        model = self._truth.under(self._K, disturbed=False)
        units = Units.balancing(model)
        return float(ClosedLoop.of(units.model(model), units.gain(self._K)).radius())

    def cost_from(self, x: ArrayLike) -> float:
        """The expected total cost from these states, one row for each agent, without additive noise."""
        setup = self._truth.setup
        space = self._truth.space
        rows = self._truth.read.numbers("x", x)
        is_by_agent = setup.classes.labels is not None or setup.states.ratings is not None
        if rows.ndim != 2 or rows.shape[1] != len(self.P) or (is_by_agent and len(rows) != setup.agents):
            raise ProblemError(f"x must have one row of {len(self.P)} states for each agent")
        if not self.stable:
            return np.inf
        rows, labels = setup.states.wrapped(setup.states.from_plant(rows)), setup.classes.of_agents(len(rows))
        cost = 0.0
        means = np.zeros(space.size)
        for group in space.groups:
            states = rows[labels == group] @ space.entry(group, setup.registers.parts["F"]).T
            cost += energy(states - states.mean(axis=0), self._value[DEVIATION]).mean()
            means += states.mean(axis=0)
        return float(cost + energy(means, self._value[MEAN]))

    def cost_per_tick(self, noise: ArrayLike, common: ArrayLike = 0.0) -> float:
        """The steady cost under additive noise of these standard deviations: each agent's own, and a common one."""
        read = self._truth.read
        space = self._truth.space
        n = len(self.P)
        covariances = np.diag(read.each("noise", noise, n) ** 2), np.diag(read.each("common", common, n) ** 2)
        disturbance = space.disturbance(space.registers.parts["F"], dict.fromkeys(space.groups, covariances))
        return float(inner(self._value, disturbance)) if self.stable else np.inf

    def duality(self) -> Duality:
        """The primal matrix S, the dual X, the duality gap and the KKT residuals at this gain."""
        if not self.stable:
            raise AssumptionError("the gain is not mean-square stable, so S and X do not exist")
        return duality(self._truth.under(self._K), self._K, self._value)


def load(path: str | PathLike[str]) -> Problem:
    """Read a problem file."""
    return read_problem(Path(path))


def define(**tables: Any) -> Problem:
    """A problem from the tables of a problem file, as dicts: `define(drift={"A1": A, "B1": B}, cost={...})`."""
    return build_problem(tables)


def solve(problem: Problem) -> Result:
    """The optimal gain, with its closed loop proved stable. AssumptionError names what rules one out."""
    truth = Truth(problem)
    model = truth.model
    try:
        K, P = optimum(model, None if problem.tables.start is None else truth.gain(problem.setup.start))
    except AssumptionError as error:
        if names := truth.unmoved():
            remedy = "leave it out of the states, or give the model an input that moves it"
            cause = f"no input moves {' and '.join(names)}, and it does not settle by itself"
            raise AssumptionError(f"the plant is not mean-square stabilisable: {cause}; {remedy}") from error
        raise
    return _result(truth, K, P, best_feedforward(model, K, P))


def evaluate(
    problem: Problem,
    F: ArrayLike,
    F_bar: ArrayLike | None = None,
    G: ArrayLike | None = None,
    G_bar: ArrayLike | None = None,
) -> Result:
    """The value and the mean-square radius of any gain."""
    given = GainTable(F=F, F_bar=F_bar, G=G if np.size(G) else None, G_bar=G_bar if np.size(G_bar) else None)  # type: ignore[arg-type]
    return evaluate_law(problem, read_gain(problem.reader, "gain", given, problem.setup.registers))


def evaluate_law(problem: Problem, law: Array) -> Result:
    """Not public: the same for a gain with the columns of the problem's registers, history and all."""
    truth = Truth(problem, law)
    K, H = np.split(truth.gain(law), [truth.space.size], axis=-1)
    model = truth.under(K)
    units = Units.balancing(model)
    balanced = units.model(model)
    if not ClosedLoop.of(balanced, units.gain(K)).is_stable():
        return _result(truth, K, np.full((2, model.n, model.n), np.inf), H)
    return _result(truth, K, units.inverse.form(iteration.value(balanced, units.gain(K))), H)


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
    truth = Truth(problem)
    units = Units.balancing(truth.model)
    model = units.model(truth.model)
    start = truth.gain(problem.setup.start)[..., : truth.space.size]
    plain, shift = model.without_cross_weight()
    iterates = islice(algorithm(model, stabilising(plain, [units.gain(start) - shift]) + shift), steps + 1)
    found = ((units.inverse.gain(each.K), units.inverse.form(each.P)) for each in iterates)
    return [_result(truth, K, P, best_feedforward(truth.model, K, P)) for K, P in found]


def _result(truth: Truth, K: Array, P: Array, H: Array) -> Result:
    space = truth.space
    registers = truth.space.registers
    named = named_parts(truth.law(np.concatenate([K, H], axis=-1)), registers, truth.setup.classes)
    parts = {
        key: np.array(named.get(key, np.zeros((registers.m, len(registers.parts[name])))))
        for name in ("F", "G", "F_r", "F_d")
        for key in (name, f"{name}_bar")
    }
    classes = {
        each["name"]: {key: np.array(part) for key, part in each.items() if key not in ("name", "agents")}
        for each in named.get("classes", [])
    }
    values = [np.full((registers.n, registers.n), np.inf)] * 2
    if np.isfinite(P).all():
        largest = space.groups[0]
        own = space.picker(largest, registers.parts["F"])[:, : space.size].T
        together = np.sum([space.entry(group, registers.parts["F"]) for group in space.groups], axis=0)
        values = [own.T @ P[DEVIATION] @ own / space.shares[largest], together.T @ P[MEAN] @ together]
    return Result(P=values[0], P_hat=values[1], **parts, classes=classes, _truth=truth, _K=K, _value=P)
