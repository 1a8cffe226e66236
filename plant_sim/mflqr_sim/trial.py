"""Measure fixed gains on a simulated plant, each on the same disturbance, with no probe and no learner."""

from pathlib import Path

import numpy as np

from mflqr.errors import RunError
from mflqr.loop import journal
from mflqr.problem.problem import Problem
from mflqr.setup import Setup
from mflqr.store.folder import StoredRun
from mflqr.theory.model import Array, energy
from mflqr_protocol.link import Tell
from mflqr_sim.local import linear_law
from mflqr_sim.plant import built_in
from mflqr_sim.settings import SimTable

TICKS = {"linear": 6000, "microgrid": 6000, "andes": 800}


def measured(problem: Problem, settings: SimTable, K: Array, ticks: int) -> tuple[Array, Array]:
    """The states and the inputs, about their setpoints, as (ticks, agents, signals)."""
    setup, plant = problem.fleet_setup, built_in(problem, settings)
    xs, us, safety = [], list[Array]([np.zeros((setup.agents, setup.known.m))]), setup.safety
    for _ in range(ticks):
        xs.append(setup.states.from_plant(plant.states()))
        u = linear_law(K, xs[-1])
        u = u if safety.rate is None else np.clip(u, us[-1] - safety.rate, us[-1] + safety.rate)
        us.append(u if safety.inputs is None else safety.inputs.clip(u))
        plant.step(setup.inputs.to_plant(us[-1]))
    return np.array(xs), np.array(us[1:])


def cost_of(setup: Setup, x: Array, u: Array) -> float:
    """The mean cost of a tick."""
    v = np.concatenate([x, u], axis=-1)
    mean = v.mean(axis=1, keepdims=True)
    return float(energy(v - mean, setup.known.weights[0]).mean() + energy(mean, setup.known.weights[1]).mean())


def compare(problem: Problem, settings: SimTable, folder: Path, ticks: int | None, tell: Tell) -> None:
    run, setup = StoredRun.at(folder), problem.fleet_setup
    if not (lines := run.journal()):
        raise RunError(f"{folder} has no gain yet")
    gains = {"before": journal.gain(lines[0]), "after": journal.gain(journal.standing(lines, run.shadow))}
    if gains["after"].shape[1:] != (setup.known.m, setup.known.n) or settings.delay or setup.registers.delay:
        raise RunError("--measure needs a gain of this problem's size, and a plant with no delay or held state")
    for name, K in gains.items():
        x, u = measured(problem, settings, K, ticks or TICKS[settings.plant])
        sizes = zip(setup.states.names, np.sqrt((x**2).mean(axis=(0, 1))), setup.states.units, strict=True)
        text = ", ".join(f"{state} {size:.3g} {unit}".strip() for state, size, unit in sizes)
        tell(f"  {name:<7} cost per tick {cost_of(setup, x, u):.4g}   RMS from the setpoint: {text}")
