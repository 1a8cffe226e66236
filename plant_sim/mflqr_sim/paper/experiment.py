"""The paper's three algorithms on its own plant, and the default method on the same ticks.

Algorithm 3 runs as printed: each gain is applied as it comes, with no gate and no trial. That is why it lives with the
simulator. Its expectations are means over the 30 agents, as the paper's are over 30 repeats.
"""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import mflqr
from mflqr.examples import example
from mflqr.identify.paper import Moments, algorithm_3_step
from mflqr.identify.transition import Transition
from mflqr.kernel.probes import white_probes
from mflqr.problem.problem import Problem
from mflqr.theory.model import Array, pair
from mflqr_sim.linear import LinearFleet
from mflqr_sim.local import linear_law
from mflqr_sim.settings import sim_settings

MODEL_BASED_STEPS = 12


@dataclass(frozen=True, eq=False)
class Findings:
    """Gains are pairs (F, F̂). Each course begins with the start."""

    optimum: Array  # for infinitely many agents, as the paper has it
    optimum_of_the_fleet: Array  # for the 30, at which the default method aims
    model_based: Array  # Algorithm 2's course
    as_printed: Array  # Algorithm 3's, with a gain for each episode
    default: Array
    stalls: int  # episodes in which the data gave Algorithm 3 no step, so that its gain stayed
    states: Array  # (2, ticks, agents, n): from one initial state, under the start and under Algorithm 3's last gain


def repeated(episodes: int, seed: int) -> Findings:
    fleet = _problem(episodes, seed)
    infinite = _problem(episodes, seed, agents=None)
    model_based = [pair(step.F, step.F_bar) for step in mflqr.primal_dual(infinite, MODEL_BASED_STEPS)]
    optima = [pair(best.F, best.F_bar) for best in map(mflqr.solve, (infinite, fleet))]
    as_printed, stalls = _as_printed(fleet, infinite, model_based[0], episodes, seed)
    states = np.array([_one_window(fleet, K, seed) for K in (as_printed[0], as_printed[-1])])
    return Findings(
        optima[0], optima[1], np.array(model_based), as_printed, _default(fleet, episodes, seed), stalls, states
    )


def printed_tables() -> dict[str, Any]:
    """The example `paper`, with the paper's schedule, probes and initial states, and with no margins or history."""
    files = example("paper"), Path(__file__).with_suffix(".toml")
    plant, experiment = (tomllib.loads(file.read_text(encoding="utf-8")) for file in files)
    return plant | experiment


def _problem(episodes: int, seed: int, **fleet: int | None) -> Problem:
    tables = printed_tables()
    tables["fleet"] |= fleet
    tables["learning"] |= {"episodes": episodes, "seed": seed}
    return mflqr.define(**tables)


def _plant(problem: Problem, seed: int) -> LinearFleet:
    return LinearFleet(problem, sim_settings(problem, seed=seed))


def _as_printed(fleet: Problem, infinite: Problem, start: Array, episodes: int, seed: int) -> tuple[Array, int]:
    """Each window begins at one of the paper's initial states, with one input that is chosen freely."""
    plant, rng, learning = _plant(fleet, seed), np.random.default_rng(seed), fleet.setup.learning
    assert learning.probe is not None
    gains, stalls = [start], 0
    for _ in range(episodes):
        steps = []
        for tick in range(learning.episode_ticks):
            x = plant.states()
            u = linear_law(gains[-1], x)
            if tick % learning.window == 0:
                u = u + white_probes(rng, learning.probe, len(x))
            if plant.step(u) is not None:
                seen, sharp = np.ones(len(x), dtype=bool), np.zeros((x.shape[1] + u.shape[1],) * 2)
                steps.append(Transition(x, u, u, plant.states(), seen, x.mean(axis=0), u.mean(axis=0), sharp))
        found = algorithm_3_step(infinite.setup.known, gains[-1], Moments.of(steps, gains[-1]))
        stalls += found is None
        gains.append(gains[-1] if found is None else found[1])
    return np.array(gains), stalls


def _default(fleet: Problem, episodes: int, seed: int) -> Array:
    """The gain in use after each episode's worth of ticks, and one more in which that episode is judged."""
    plant, controller = _plant(fleet, seed), mflqr.Controller(fleet)
    gains = []
    for tick in range(episodes * fleet.setup.learning.episode_ticks + 1):
        if plant.step(controller.step(plant.states())) is None:
            controller.reset()
        if tick % fleet.setup.learning.episode_ticks == 0:
            gains.append(pair(np.array(controller.law["F"]), np.array(controller.law["F_bar"])))
    return np.array(gains)


def _one_window(fleet: Problem, K: Array, seed: int) -> Array:
    plant = _plant(fleet, seed)
    states = [plant.states()]
    while plant.step(linear_law(K, states[-1])) is not None:
        states.append(plant.states())
    return np.array(states)
