"""Setpoints that keep moving: how near is the final law to the best law u = F (x − r) + F_r r for that motion?

The first state's setpoint takes a step every so many ticks, to r⁺ = middle + memory · (r − middle) + a random jump.
Costs are exact, from the second moments over one period. That shares no code with mflqr.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import minimize

import mflqr
from benchmarks import campaign
from kit import fleets, loops
from kit.observed import final_law
from kit.parts import Fleet

PERIODS = (3, 25, 120)
PARTS = {"lag": 0.25, "delay": 0.15, "common noise": 0.2}
AGENTS = {1: 0.2, 4: 0.5, 8: 0.3}
TICKS = 4000


class Steps(NamedTuple):
    every: int
    size: float  # the standard deviation of a jump
    memory: float = 0.0
    middle: float = 0.0
    is_common: bool = True  # or each agent has its own


def learned(tables, design, steps, ticks=TICKS):
    controller, fleet = mflqr.Controller(mflqr.define(**tables)), Fleet(design)
    rng, r = np.random.default_rng([10, design.seed]), np.zeros(fleet.reading.shape)
    for tick in range(ticks):
        if tick % steps.every == 0:
            jumps = steps.size * rng.standard_normal(1 if steps.is_common else design.agents)
            r[:, 0] = steps.middle + steps.memory * (r[:, 0] - steps.middle) + jumps
        fleet.step(controller.step(fleet.reading, r=r))
    return controller


def half_cost(design, Q, R, steps, half, F, on_r):
    """Of a tick, for the state [plant; r − middle; 1]."""
    is_mean = half == "mean"
    share = 1 / design.agents if is_mean else 1 - 1 / design.agents
    A, B, C = loops.plant_of(design)
    size, first = len(A), np.eye(len(C), 1)
    r = np.array([[1.0, steps.middle * is_mean]])
    error = np.hstack([C, -first @ r])
    K = F @ error + np.hstack([np.zeros((len(F), size)), on_r[:, :1] @ r])
    if np.abs(np.linalg.eigvals(A + B @ F @ C)).max() >= 1:
        return np.inf
    tick = np.vstack([np.pad(A, [(0, 0), (0, 2)]) + B @ K, np.eye(2, size + 2, size)])
    noise = np.zeros(tick.shape)
    noise[: len(C), : len(C)] = np.diag(design.noise**2) * (share + is_mean * design.common_noise**2)
    kept = np.diag([*[1.0] * size, steps.memory, 1 - 1e-6])  # the constant is a state that all but never moves
    jump = np.diag([*[0.0] * size, steps.size**2 * (is_mean if steps.is_common else share), 2e-6])

    period, added, weights, constant = np.eye(len(tick)), 0 * noise, 0 * noise, 0.0
    stage = error.T @ Q @ error + K.T @ R @ K
    for _ in range(steps.every):
        weights, constant = weights + period.T @ stage @ period, constant + np.trace(stage @ added)
        period, added = tick @ period, tick @ added @ tick.T + noise
    moments = solve_discrete_lyapunov(kept @ period, kept @ added @ kept + jump)
    return float(np.trace(weights @ moments) + constant) / steps.every


def parts_of(line, half):
    F, on_r = (
        np.array(line.get(name, 0 * np.array(line["F"]))) + (half == "mean") * np.array(line.get(f"{name}_bar", 0))
        for name in ("F", "F_r")
    )
    return F, on_r[:, :1]


def cost(design, Q, R, steps, line):
    halves = loops.HALVES[design.agents == 1 :]
    return sum(half_cost(design, Q, R, steps, half, *parts_of(line, half)) for half in halves)


def least_cost(design, Q, R, steps, lines):
    """By a simplex search from the law on each of these lines."""

    def searched(half, line):
        guess = np.hstack(parts_of(line, half))
        scale = np.abs(guess) + 0.1 * np.abs(guess).max()

        def logarithm(change):
            law = guess + scale * change.reshape(guess.shape)
            return np.log(min(half_cost(design, Q, R, steps, half, law[:, :-1], law[:, -1:]), 1e30))

        first = np.vstack([np.zeros(guess.size), 0.2 * np.eye(guess.size)])
        options = {"initial_simplex": first, "fatol": 1e-4, "xatol": 1e-2}
        return np.exp(minimize(logarithm, first[0], method="Nelder-Mead", options=options).fun)

    return sum(min(searched(half, line) for line in lines) for half in loops.HALVES[design.agents == 1 :])


def rig_and_steps(seed, every):
    composed, rng = fleets.composed(seed, PARTS, sizes=AGENTS), np.random.default_rng([11, seed])
    design, start = composed.design, loops.static(composed.start)
    calm = np.sqrt(loops.cost(design, composed.Q, composed.R, start) / composed.Q[0, 0])
    size = calm * 10 ** rng.uniform(0, 1)
    return composed, Steps(every, size, rng.choice([0.0, 0.6]), size * rng.choice([0.0, 2.0]), rng.random() < 0.7)


def run(seed, every, margins=False):
    composed, steps = rig_and_steps(seed, every)
    design, start = composed.design, loops.static(composed.start)
    line = final_law(learned(composed.tables | {"safety": {"margins": margins}}, design, steps).journal)
    rig = design, composed.Q, composed.R, steps
    found = cost(*rig, line)
    return {
        "seed": seed,
        "what": f"{design.agents} × {composed.kind}: {', '.join(composed.parts) or 'plain'}; {steps}",
        "over the best": found / least_cost(*rig, [line, start]),
        "of the start": found / cost(*rig, start),
        "predicted": line.get("cost") and line["cost"] / found,
    }


def main():
    given = campaign.options(__doc__, 30, "margins")
    rows = []
    for every in PERIODS:
        runs = campaign.each(run, given.seeds, [every] * given.runs, [given.margins] * given.runs)
        over, of_start = (np.array([run[key] for run in runs]) for key in ("over the best", "of the start"))
        predicted = np.median([run["predicted"] for run in runs if run["predicted"]])
        near = f"{(over <= 1.1).sum()} of {len(runs)}"
        rows.append(
            [every, near, f"{np.median(over):.3f}", f"{over.max():.2f}", f"{of_start.max():.2f}", f"{predicted:.2f}"]
        )
        for each in runs:
            if each["over the best"] > 1.1 or each["of the start"] > 1:
                print(f"Miss at {every}: {each}")
    header = ["ticks between steps", "within 10% of the best", "median", "worst", "the dearest, of the start's"]
    campaign.print_table([*header, "predicted cost, of the true"], rows)


if __name__ == "__main__":
    main()
