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


def over_the_budget(rig, first_states):
    """What the probes alone cost, against the exact cost of the law together with what the cold start alone costs."""
    lines, probes = rig.ticks.lines, rig.ticks.probes(TRUTH.agents, TRUTH.m)
    gains = {number: oracle.gain_of(rig.journal[number]) for number in np.unique(lines)}
    exact = {number: oracle.cost_per_tick(TRUTH, K, NOISE) for number, K in gains.items()}
    laws = [gains[number] for number in lines]
    usual = response_costs(laws, 0 * probes, first_states) + [exact[number] for number in lines]
    added = response_costs(laws, probes, 0 * first_states)
    return dearest_stretch(added / uniform_filter1d(usual, STRETCH, mode="mirror"))


def response_costs(laws, probes, x):
    """Each tick's expected cost, from these states and with no additive noise.

    One draw of the multiplicative noise would not do: under the start, it can make a response cost 100 times its mean.
    So the expected states are followed, and beside them the second moments of the deviations and the mean about those.
    """
    costs, scatter, n = [], np.zeros((2, TRUTH.n, TRUTH.n)), TRUTH.n
    shares = np.array([1 - 1 / TRUTH.agents, 1 / TRUTH.agents])[:, None, None]
    for K, probe in zip(laws, probes, strict=True):
        mean = x.mean(axis=0)
        v = np.hstack([x, (x - mean) @ K[0].T + K[1] @ mean + probe])
        own, mean = v - v.mean(axis=0), v.mean(axis=0)
        lift = np.concatenate([np.tile(np.eye(n), (2, 1, 1)), K], axis=1)
        about = lift @ scatter @ lift.mT
        moments = about + np.array([own.T @ own / TRUTH.agents, np.outer(mean, mean)])
        costs.append((TRUTH.weights * moments).sum())
        by_the_noise = (TRUTH.noise[0] @ moments @ TRUTH.noise[0].mT).sum(axis=0)
        scatter = TRUTH.drift @ about @ TRUTH.drift.mT + shares * by_the_noise
        x = own @ TRUTH.drift[0].T + TRUTH.drift[1] @ mean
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
        "probes": over_the_budget(by_budget, first_states),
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
