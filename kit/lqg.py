"""The best linear law for a rig whose true parts are known: a Kalman filter and the optimal gain on its estimate.

It shares no code with mflqr. Like agents on a ring fall apart into its Fourier modes, and each mode gets a controller.
Unlike agents get one each.
"""

from functools import cache

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from kit.parts import RESONANCE_RADIUS, Fleet, stage_cost

NOT_LINEAR = {"failing", "quantised", "dead zone", "backlash", "saturation"}


def true_model(design, strength, spring):
    """A, B and the rows of the true states, for [x; load; force; swing; last swing; commands on their way]."""
    n, m = design.B.shape
    sizes = [n, 1, m, 1, 1, *[m] * design.delay, m]
    x, load, force, swing, last_swing, *commands = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    commands = commands[-1:] + commands[:-1]  # the newest first
    force = design.lag * force + (1 - design.lag) * strength * commands[-1]
    angle, gain = design.resonance or (0.0, 0.0)
    a1, a2 = np.array([2 * RESONANCE_RADIUS * np.cos(angle), -(RESONANCE_RADIUS**2)]) * bool(design.resonance)
    following = design.A @ x + design.B @ force + design.noise[:, None] * load
    following[-1] += spring * x[0]
    kept = 1 - 1 / design.load_steps[0] if design.load_steps else 0.0
    swinging = a1 * swing + a2 * last_swing + gain * (1 - a1 - a2) * force[:1]
    step = np.vstack([following, kept * load, force, swinging, swing, *commands[:-1]])
    return step[:, :-m], step[:, -m:], (x + np.eye(n, 1) @ swing)[:, :-m]


def controller(design, Q, R, strength, spring, common):
    """A, B, C, the filter's gain and the feedback. `common` is the factor on the variance of what all agents share."""
    A, B, truth = true_model(design, strength, spring)
    busy = (1 + design.busy[1] ** 2) / 2 if design.busy else 1.0
    process, load = np.diag(design.noise**2) * busy * (1 + common * design.common_noise**2), 0.0
    if design.kicks:
        process = process + common * np.outer(design.kicks[1], design.kicks[1]) / design.kicks[0]
    if design.load_steps:
        ticks, size, is_common = design.load_steps
        load = size**2 / 3 * 2 / ticks * (common if is_common else 1)
    process = block_diag(process, load, np.zeros((len(A) - len(process) - 1,) * 2))
    read = slice(1) if design.differenced else slice(None)  # a differenced speed says nothing new
    sensor = np.diag((design.sensor_noise**2 + 1e-8 * design.noise**2)[read])
    C = truth[read]
    S = solve_discrete_are(A.T, C.T, process, sensor)
    P = solve_discrete_are(A, B / np.sqrt(R.max()), truth.T @ Q @ truth, R / R.max())
    return A, B, C, S @ C.T @ np.linalg.inv(C @ S @ C.T + sensor), -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def costs(design, Q, R, ticks):
    """The true cost of each tick under that law."""
    agents, strengths = design.agents, np.broadcast_to(design.strengths, (design.agents, 1))[:, 0]
    ring = design.coupling * (np.roll(np.eye(agents), 1, 0) + np.roll(np.eye(agents), -1, 0) - 2 * np.eye(agents))
    if np.ptp(strengths):
        modes, springs, commons = np.eye(agents), np.diag(ring), np.ones(agents)
    else:
        springs, modes = np.linalg.eigh(ring + 1 / agents)  # the mean comes last
        springs[-1], commons = 0.0, agents * np.eye(agents)[-1]
    designed = cache(lambda *key: controller(design, Q, R, *key))
    keys = zip(strengths.round(2), springs.round(3), commons, strict=True)
    A, B, C, L, K = map(np.array, zip(*(designed(*key) for key in keys), strict=True))

    fleet, estimate, found = Fleet(design), np.zeros((agents, len(A[0]), 1)), []
    for _ in range(ticks):
        estimate += L @ ((modes.T @ fleet.reading[:, : len(C[0])])[..., None] - C @ estimate)
        u = K @ estimate
        estimate = A @ estimate + B @ u
        found.append(stage_cost(Q, R, fleet.truth, modes @ u[..., 0]))
        fleet.step(modes @ u[..., 0])
    return np.array(found)
