"""The paper's fleet of 30, whose noise grows with the state: with the paper's probes, and with those of the budget."""

import numpy as np
from scipy.ndimage import uniform_filter1d

import mflqr
from benchmarks.score.figures import PROBES, STRETCH, Family, count, dearest_stretch, quantiles
from kit import observed, oracle, plants
from kit.rig import Rig

TRUTH = mflqr.define(**plants.paper()).model
NOISE = 0.01
TICKS = 1000


def covered(line, truth, noise, common=0.0):
    """For each error bar on a line of the journal, the share of its entries that hold the truth."""
    K, best = oracle.gain_of(line), oracle.optimum(truth)
    cost, lowest = (oracle.cost_per_tick(truth, gain, noise, common) for gain in (K, best))
    return {
        "F": np.mean(abs(K[0] - best[0]) <= line["F_error"]),
        "F̂": np.mean(abs(K[1] - best[1]) <= line["F_hat_error"]),
        "radius": abs(line["radius"] - oracle.radius(truth, K)) <= line["radius_error"],
        "cost": abs(line["cost"] - cost) <= line["cost_error"],
        "excess cost": cost / lowest - 1 <= line["excess_cost"],
    }


def over_the_budget(rig, first_states, seed):
    """What the probes alone cost, against the exact cost of the law together with what the cold start alone costs."""
    lines, probes = rig.ticks.lines, rig.ticks.probes(TRUTH.agents, TRUTH.m)
    gains = {number: oracle.gain_of(rig.journal[number]) for number in np.unique(lines)}
    exact = {number: oracle.cost_per_tick(TRUTH, K, NOISE) for number, K in gains.items()}
    laws, rng = [gains[number] for number in lines], np.random.default_rng([33, seed])
    usual = response_costs(laws, 0 * probes, first_states, rng) + [exact[number] for number in lines]
    added = response_costs(laws, probes, 0 * first_states, rng)
    return dearest_stretch(added / uniform_filter1d(usual, STRETCH, mode="mirror"))


def response_costs(laws, probes, x, rng):
    """With multiplicative noise of its own, and no other."""
    costs = []
    for K, probe in zip(laws, probes, strict=True):
        mean = x.mean(axis=0)
        v = np.hstack([x, (x - mean) @ K[0].T + K[1] @ mean + probe])
        own, mean = v - v.mean(axis=0), v.mean(axis=0)
        costs.append((own @ TRUTH.weights[0] * own).sum(axis=1).mean() + mean @ TRUTH.weights[1] @ mean)
        drift, noise = (own @ pair[0].T + pair[1] @ mean for pair in (TRUTH.drift, TRUTH.noise[0]))
        x = drift + noise * rng.standard_normal((TRUTH.agents, 1))
    return np.array(costs)


def run(seed):
    as_printed = Rig(plants.paper(seed=seed)).learn()
    by_budget = Rig(plants.paper(seed=seed, learning={"probe": None, "episodes": None}))
    first_states = by_budget.plant.states().copy()
    by_budget.run(TICKS)
    K = oracle.gain_of(observed.final_law(by_budget.journal))
    return {
        "kind": "paper",
        "error": as_printed.gain_error(),
        "covered": [share >= 0.8 for share in covered(as_printed.judged[-1], TRUTH, NOISE).values()],
        "unstable": [radius >= 1 for rig in (as_printed, by_budget) for radius in rig.applied_radii],
        "over the best": oracle.cost_per_tick(TRUTH, K, NOISE)
        / oracle.cost_per_tick(TRUTH, oracle.optimum(TRUTH), NOISE),
        "probes": over_the_budget(by_budget, first_states, seed),
        "story": observed.story(by_budget.journal),
    }


PAPER = Family(
    "The paper's fleet",
    run,
    12,
    4,
    {
        "the gain's error ‖F̂ − F̂*‖₂, with the paper's probes: median; worst": quantiles("error", 0.5, 1),
        "stated errors, radii and costs whose bar covers the truth": count("covered"),
        "laws that drove and are unstable": count("unstable"),
        "with the budget's probes, the last law over the optimum: median; worst": quantiles("over the best", 0.5, 1),
        **PROBES,
    },
)
