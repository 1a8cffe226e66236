"""Regret on the Laplacian plant of Dean et al. (2018), against certainty equivalence on the same noise.

Both see 100 ticks of priming, under the starting gain and inputs of unit noise. The plant is then set to zero. The
regret is the cost of the next 1,000 ticks, less that of the optimal gain on the same noise.
"""

import numpy as np

import mflqr
from benchmarks.score.figures import Family, number, quantiles, values
from kit import observed
from kit.fleets import lqr

A = 1.01 * np.eye(3) + 0.01 * (np.eye(3, k=1) + np.eye(3, k=-1))
B, Q, R = np.eye(3), 10 * np.eye(3), np.eye(3)
STARTS = {"their start": lqr(A, B, 1e-3 * np.eye(3), R), "a mild start": lqr(A, B, np.eye(3), R)}
PRIMING, TICKS, REFIT = 100, 1000, 10


class CertaintyEquivalence:
    """Least squares on all the data every few ticks, and the optimum of that fit, with no probe."""

    def __init__(self, start):
        self._gain, self._last, self._rows = start, None, []

    def step(self, x, u=None):
        if self._last is not None:
            self._rows.append([*self._last[0], *(self._last[1] if u is None else u), *x])
        if len(self._rows) >= PRIMING and len(self._rows) % REFIT == 0:
            rows = np.array(self._rows)
            self._gain = lqr(*np.split(np.linalg.lstsq(rows[:, :6], rows[:, 6:])[0].T, 2, axis=1), Q, R)
        self._last = x, self._gain @ x
        return self._last[1]

    def reset(self):
        self._last = None


def total_cost(step, noise):
    x, total = np.zeros(3), 0.0
    for disturbance in noise:
        u = step(x)
        total += x @ Q @ x + u @ R @ u
        x = A @ x + B @ u + disturbance
    return total


def regret(controller, start, seed):
    rng = np.random.default_rng([15, seed])
    x, u = np.zeros(3), None
    for _ in range(PRIMING):
        controller.step(x, u=u)
        u = start @ x + rng.standard_normal(3)
        x = A @ x + B @ u + rng.standard_normal(3)
    controller.step(x, u=u)
    controller.reset()
    noise = rng.standard_normal((TICKS, 3))
    return total_cost(controller.step, noise) - total_cost(lambda x: BEST @ x, noise)


BEST = lqr(A, B, Q, R)


def ours(start, seed):
    tables = {"fleet": {"agents": 1}, "cost": {"Q": Q, "R": R}, "start": {"F": start}}
    return mflqr.Controller(mflqr.define(**tables, learning={"seed": seed, "history": 0}, safety={"margins": False}))


def run(seed):
    name = list(STARTS)[seed % len(STARTS)]
    start = STARTS[name]
    controller = ours(start, seed)
    regrets = [regret(each, start, seed) for each in (controller, CertaintyEquivalence(start))]
    return {"kind": name, "story": observed.story(controller.journal)} | dict(
        zip(("ours", "theirs"), regrets, strict=True)
    )


def ratio(runs):
    return number(np.median(values(runs, "ours")) / np.median(values(runs, "theirs")))


def ratio_from(start):
    return lambda runs: ratio([run for run in runs if run["kind"] == start])


REGRET = Family(
    "Dean's plant, with no margins",
    run,
    20,
    4,
    {
        "the regret: median; worst": quantiles("ours", 0.5, 1),
        "that of certainty equivalence: median; worst": quantiles("theirs", 0.5, 1),
        "the ratio of the medians": ratio,
        **{f"the same, from {start}": ratio_from(start) for start in STARTS},
    },
)
