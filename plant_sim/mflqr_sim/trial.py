"""Measure fixed laws on a simulated plant, each on the same disturbance, with no probe and no learner."""

from pathlib import Path

import numpy as np

from mflqr.errors import ProblemError, RunError
from mflqr.kernel.envelope import Envelope
from mflqr.kernel.feedback import Feedback
from mflqr.kernel.limits import within_limits
from mflqr.kernel.policy import Law
from mflqr.kernel.state import KernelState
from mflqr.kernel.view import View
from mflqr.problem.problem import Problem
from mflqr.settings.setup import Setup
from mflqr.store.folder import StoredRun
from mflqr.supervision import journal
from mflqr.supervision.lives import Lives, standing
from mflqr.theory.classes import Classes, blocks_of
from mflqr.theory.model import Array, energy
from mflqr_protocol.link import Tell
from mflqr_sim.devices import Devices
from mflqr_sim.plant import built_in
from mflqr_sim.settings import SimTable

TICKS = {"linear": 6000, "microgrid": 6000, "andes": 800, "feeder": 3000, "fmu": 3000, "homes": 3000}
TUNING_TICKS = 1500
TUNING_RUNS = 25


def measured(
    problem: Problem, settings: SimTable, K: Array, ticks: int, classes: Classes | None = None
) -> tuple[Array, Array]:
    """The states about their setpoints, and the inputs, as (ticks, agents, signals)."""
    setup = problem.fleet_setup
    everyone = np.ones(problem.fleet_setup.agents, dtype=bool)
    devices = Devices(built_in(problem, settings), problem, settings, "trial")
    state = KernelState()
    state.fit(setup)
    feedback = Feedback(setup, state.law, Envelope(setup, state.envelope))
    classes = classes or setup.classes
    K = classes.spread(setup.registers.refitted(K), setup.start)
    law = Law(K, 0, 0, K, classes)
    errors = []
    inputs: list[Array] = []
    applied: Array = np.zeros((setup.agents, setup.known.m))
    for tick in range(ticks):
        x = setup.states.from_plant(devices.x)
        r = None if devices.r is None else setup.states.from_plant(devices.r)
        d = None if devices.d is None else setup.disturbances.from_plant(devices.d)
        view = View(tick, x, x.mean(axis=0), everyone, everyone, len(x), None, False, r=r, d=d)
        errors.append(view.error)
        feedback.read(view, applied)
        asked = feedback.asked(view, law, feedback.means(view, classes))
        inputs.append(within_limits(asked, inputs[-1] if inputs else applied, setup.safety))
        feedback.sent(view, asked, inputs[-1])
        reported = devices.drive(setup.inputs.to_plant(inputs[-1]))
        applied = inputs[-1] if reported is None else setup.inputs.from_plant(reported)
    return np.array(errors), np.array(inputs)


def cost_of(setup: Setup, x: Array, u: Array) -> float:
    """The mean cost of a tick."""
    v = np.concatenate([x, u], axis=-1)
    mean = v.mean(axis=1, keepdims=True)
    return float(energy(v - mean, setup.known.weights[0]).mean() + energy(mean, setup.known.weights[1]).mean())


def best_droop(problem: Problem, settings: SimTable, ticks: int = TUNING_TICKS, runs: int = TUNING_RUNS) -> Array:
    """The start, with each class's slope on the state `sim.droop` tuned on the true plant (Nelder-Mead)."""
    from scipy.optimize import minimize

    setup = problem.fleet_setup
    count = problem.setup.classes.count
    if settings.droop not in setup.states.names:
        raise ProblemError(f"sim.droop names {settings.droop!r}, and the states are {', '.join(setup.states.names)}")

    def with_slopes(logarithms: Array) -> Array:
        K = setup.classes.spread(setup.start, setup.start).copy()
        blocks_of(K, setup.known.m)[..., setup.states.names.index(settings.droop)] *= np.exp(logarithms)[:, None, None]
        return K

    def cost(logarithms: Array) -> float:
        try:
            return cost_of(setup, *measured(problem, settings, with_slopes(logarithms), ticks))
        except RunError:  # the plant has run away
            return np.inf

    common = min(np.log([0.5, 1, 2, 4, 8]), key=lambda logarithm: cost(np.full(count, logarithm)))
    options = {"maxfev": runs, "initial_simplex": common + 0.5 * np.eye(count + 1, count, k=-1)}
    return with_slopes(minimize(cost, np.full(count, common), method="Nelder-Mead", options=options).x)


def compare(problem: Problem, settings: SimTable, folder: Path, ticks: int | None, tell: Tell) -> None:
    run = StoredRun.at(folder)
    setup = problem.fleet_setup
    if not (lines := run.journal()):
        raise RunError(f"{folder} has no gain yet")
    last = standing(lines, run.shadow)
    classes = journal.classes_of(Lives(line for line in lines if line["policy"] <= last["policy"]).grouping)
    if np.shape(last["F"]) != (setup.known.m, setup.known.n) or len(classes.of_agents(setup.agents)) != setup.agents:
        raise RunError(f"{folder} is from a problem of another size")
    laws = {"before": (journal.gain(lines[0]), journal.classes_of(Lives(lines[:1]).grouping))}
    if settings.droop is not None:  # tuned on another disturbance than the one that it is measured on
        laws["best droop"] = best_droop(problem, settings.model_copy(update={"seed": settings.seed + 1})), setup.classes
    laws["after"] = journal.gain(last), classes
    for name, (K, classes) in laws.items():
        x, u = measured(problem, settings, K, ticks or TICKS[settings.plant], classes)
        physical = x * setup.states.sizes(setup.agents)
        sizes = zip(setup.states.names, np.sqrt((physical**2).mean(axis=(0, 1))), setup.states.units, strict=True)
        text = ", ".join(f"{state} {size:.3g} {unit}".strip() for state, size, unit in sizes)
        label = name.ljust(max(map(len, laws)) + 1)
        tell(f"  {label} cost per tick {cost_of(setup, x, u):.4g}   RMS from the setpoint: {text}")
