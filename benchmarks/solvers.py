"""The solver and the learner's update, each in turns with its baseline."""

import time
from dataclasses import replace

import numpy as np
from scipy.linalg import expm, solve_discrete_are

import mflqr
from benchmarks import accuracy
from kit import plants
from kit.rig import Rig
from mflqr.episode.learner import work

RESIDUAL = 1e-11


def in_turns(*functions, turns=3):
    """The median seconds of each. One that takes long is timed once."""
    seconds = [[] for _ in functions]
    for _ in range(turns):
        for function, kept in zip(functions, seconds, strict=True):
            if sum(kept) < 3:
                began = time.perf_counter()
                function()
                kept.append(time.perf_counter() - began)
    return [np.median(each) for each in seconds]


def plant(n, fast):
    """An easy plant, or one that is sampled so fast that its optimum's radius is about 0.99."""
    tables = plants.random_plant(np.random.default_rng(n), n, n // 2, 100, drift=0.6)
    if fast:
        step, drift = 0.01, tables["drift"]
        own, mean = (expm(step * (A - 0.5 * np.eye(n))) for A in (drift["A1"], drift["A1"] + drift["A1_bar"]))
        tables["drift"] = {"A1": own, "A1_bar": mean - own, "B1": step * drift["B1"], "B1_bar": step * drift["B1_bar"]}
        tables["noise"] = [{key: np.sqrt(step) * M for key, M in table.items()} for table in tables["noise"]]
    return mflqr.define(**tables)


def riccati_map(model, P):
    n, s, G, (H,) = model.n, 1 / model.agents, model.drift, model.noise
    X = model.weights + G.mT @ P @ G + H.mT @ ((1 - s) * P[0] + s * P[1]) @ H
    following = X[:, :n, :n] - X[:, :n, n:] @ np.linalg.solve(X[:, n:, n:], X[:, n:, :n])
    return (following + following.mT) / 2, np.linalg.norm(following - P) / np.linalg.norm(following)


def value_iteration(model):
    P, residual = model.weights[:, : model.n, : model.n], 1.0
    while residual > RESIDUAL:
        P, residual = riccati_map(model, P)


def noise_free(model):
    n = model.n
    for G, W in zip(model.drift, model.weights, strict=True):
        solve_discrete_are(G[:, :n], G[:, n:], W[:n, :n], W[n:, n:])


def solves(n, fast):
    """Seconds for mflqr, scipy and value iteration; and the radius."""
    problem = plant(n, fast)
    result, model = mflqr.solve(problem), problem.model
    assert riccati_map(model, np.array([result.P, result.P_hat]))[1] <= RESIDUAL
    times = in_turns(lambda: mflqr.solve(problem), lambda: noise_free(model), lambda: value_iteration(model), turns=7)
    return *times, result.radius


def against_the_sdp(n=30):
    problem = plant(n, False)
    return in_turns(lambda: mflqr.solve(problem), lambda: accuracy.semidefinite_gain(problem.model))


def episode():
    """Seconds for one episode's update and certificate."""
    tables = plants.random_plant(np.random.default_rng(0), 20, 10, 100, drift=0.6)
    rig, jobs = Rig({**tables, "learning": {"episodes": 2, "probe": 1, "history": 0}, "sim": {"noise": 0.1}}), []
    rig.on_job = lambda job: jobs.append(job) or [work(job)]
    assert rig.learn().judged[-1]["verdict"] == "certified"
    return max(in_turns(*(lambda job=job: work(replace(job)) for job in jobs)))
