"""The paper's fleet of 30, whose noise grows with the state: with the paper's probes, and with those of the budget."""

import numpy as np

import mflqr
from benchmarks.score.figures import PROBES, Family, count, dearest_stretch, quantiles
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


def probe_shares(rig, seed):
    """What the probes alone cost on each tick, under noise of their own, against the exact cost of the law."""
    rng, lines, n = np.random.default_rng([33, seed]), rig.ticks.lines, TRUTH.n
    gains = {number: oracle.gain_of(rig.journal[number]) for number in np.unique(lines)}
    usual = {number: oracle.cost_per_tick(TRUTH, K, NOISE) for number, K in gains.items()}
    x, shares = np.zeros((TRUTH.agents, n)), []
    for number, probe in zip(lines, rig.ticks.probes(TRUTH.agents, TRUTH.m), strict=True):
        K, mean = gains[number], x.mean(axis=0)
        v = np.hstack([x, (x - mean) @ K[0].T + K[1] @ mean + probe])
        own, mean = v - v.mean(axis=0), v.mean(axis=0)
        cost = (own @ TRUTH.weights[0] * own).sum(axis=1).mean() + mean @ TRUTH.weights[1] @ mean
        shares.append(cost / usual[number])
        drift, noise = (own @ pair[0].T + pair[1] @ mean for pair in (TRUTH.drift, TRUTH.noise[0]))
        x = drift + noise * rng.standard_normal((TRUTH.agents, 1))
    return np.array(shares)


def run(seed):
    as_printed = Rig(plants.paper(seed=seed)).learn()
    by_budget = Rig(plants.paper(seed=seed, learning={"probe": None, "episodes": None})).run(TICKS)
    K = oracle.gain_of(observed.final_law(by_budget.journal))
    return {
        "kind": "paper",
        "error": as_printed.gain_error(),
        "covered": [share >= 0.8 for share in covered(as_printed.judged[-1], TRUTH, NOISE).values()],
        "unstable": [radius >= 1 for rig in (as_printed, by_budget) for radius in rig.applied_radii],
        "over the best": oracle.cost_per_tick(TRUTH, K, NOISE)
        / oracle.cost_per_tick(TRUTH, oracle.optimum(TRUTH), NOISE),
        "probes": dearest_stretch(probe_shares(by_budget, seed)),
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
