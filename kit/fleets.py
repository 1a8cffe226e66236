"""Rigs composed at random: a kind of device, a cost, a cautious starting gain, and some real parts."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm, solve_discrete_are, solve_discrete_lyapunov

from kit.parts import Design, Failure, under_gains

PERIOD = 0.1
KINDS = ("cart", "servo", "pendulum", "room", "motor", "tanks")
MECHANICAL, CALM_WITHOUT_CONTROL = KINDS[:3], ("cart", "room", "motor", "tanks")
AGENTS = {1: 0.15, 2: 0.1, 4: 0.2, 8: 0.23, 30: 0.22, 100: 0.07, 1000: 0.03}  # and the share of rigs
PARTS = {  # and the chance of each, where the device can have it
    "unlike": 0.15,
    "strong": 0.08,
    "reversed": 0.1,
    "failing": 0.15,
    "coupling": 0.15,
    "lag": 0.25,
    "resonance": 0.2,
    "quantised": 0.2,
    "sensor noise": 0.25,
    "differenced": 0.2,
    "delay": 0.2,
    "dead zone": 0.12,
    "backlash": 0.12,
    "saturation": 0.3,
    "common noise": 0.2,
    "load steps": 0.2,
    "kicks": 0.12,
    "busy": 0.15,
}
PRICES = (-2.5, 1.5)  # the range of log₁₀ R, against an input's effect on the cost: from cheap inputs to dear ones
UNLIKE_PARTS = {"unlike", "strong", "reversed", "failing"}


@dataclass(frozen=True)
class Composed:
    kind: str
    parts: tuple[str, ...]
    design: Design
    Q: np.ndarray
    R: np.ndarray
    start: np.ndarray
    limit: np.ndarray | float  # on the input, where the problem file declares it

    @property
    def tables(self):
        """The problem file. It asks for the bare optimum with no history, and declares no part but a known limit."""
        tables = {"fleet": {"agents": self.design.agents}, "cost": {"Q": self.Q, "R": self.R}}
        tables |= {"start": {"F": self.start}, "learning": {"history": 0}, "safety": {"margins": False}}
        if np.isfinite(self.limit).all():
            tables["safety"] |= {"input_min": -self.limit, "input_max": self.limit}
        return tables

    def costs(self, gains, ticks, **changes):
        return under_gains(replace(self.design, **changes), self.Q, self.R, gains, ticks, self.limit)


def sampled(A, B, period=PERIOD):
    n, m = np.shape(B)
    whole = expm(np.block([[np.array(A), np.array(B)], [np.zeros((m, n + m))]]) * period)
    return whole[:n, :n], whole[:n, n:]


def lqr(A, B, Q, R):
    size = np.sqrt(R.max())  # of the input; scipy's solver fails on some badly scaled problems
    P = solve_discrete_are(A, B / size, Q, R / size**2)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def composed(seed, parts=PARTS, prices=PRICES, sizes=AGENTS):
    """The first rig of this seed's draws that its start can hold: a user brings a gain that works."""
    rng = np.random.default_rng([6, seed])
    agents = int(rng.choice(list(sizes), p=list(sizes.values())))
    while True:
        rig = _drawn(rng, agents, seed, parts, prices)
        if _start_holds(rig):
            return rig


def _device(rng, kind):
    """A, B, the noise and Q."""
    if kind in MECHANICAL:
        spring = {"cart": rng.uniform(0.3, 4), "servo": 0.0, "pendulum": -rng.uniform(0.5, 6)}[kind]
        A, B = sampled([[0, 1], [-spring, -rng.uniform(0.2, 1.5)]], [[0], [rng.uniform(1, 6)]])
        return A, B, np.array([0.002, 0.05]), np.diag([10, rng.uniform(0.05, 1)])
    if kind == "room":
        A = np.array([[rng.uniform(0.85, 0.97), rng.uniform(0.03, 0.1)], [0, rng.uniform(0.5, 0.85)]])
        return A, np.array([[0], [rng.uniform(0.3, 2)]]), np.array([0.05, 0.05]), np.diag([10, 0.1])
    if kind == "motor":
        return np.array([[rng.uniform(0.8, 0.98)]]), np.array([[rng.uniform(0.1, 2)]]), np.array([0.1]), np.eye(1)
    flow, leaks = rng.uniform(0.1, 0.6), rng.uniform(0.1, 0.6, 2)
    A, B = sampled([[-flow - leaks[0], flow], [flow, -flow - leaks[1]]], np.eye(2) + rng.uniform(0, 0.4, (2, 2)))
    return A, B, np.array([0.03, 0.03]), np.diag([1, rng.uniform(0.3, 3)])


def _drawn(rng, agents, seed, chances, prices):
    kind = str(rng.choice(KINDS))
    A, B, noise, Q = _device(rng, kind)
    units = 10 ** rng.uniform(-2, 2)  # of the input
    B = B / units
    even = np.trace(B.T @ Q @ B + B.T @ A.T @ Q @ A @ B) / B.shape[1] * np.eye(B.shape[1])
    R = even * 10 ** rng.uniform(*prices)
    start = lqr(A, B, Q, np.maximum(R, even) * 10 ** rng.uniform(0.5, 2.5)) * rng.uniform(0.7, 1.3, B.T.shape)
    if np.abs(np.linalg.eigvals(A + B @ start)).max() > 0.995:
        return _drawn(rng, agents, seed, chances, prices)

    # Parts are sized against the signals of the plain rig under its start.
    moments = solve_discrete_lyapunov(A + B @ start, np.diag(noise**2))
    x_size, u_size = np.sqrt(np.diag(moments)), np.sqrt(np.diag(start @ moments @ start.T))
    possible = {
        "unlike": agents > 1,
        "strong": agents > 2,
        "reversed": agents > 2 and kind in CALM_WITHOUT_CONTROL,
        "failing": agents > 1 and kind in CALM_WITHOUT_CONTROL,
        "coupling": agents > 2,
        "resonance": kind in (*MECHANICAL, "motor"),
        "differenced": kind in MECHANICAL,
        "common noise": agents > 1,
    }
    parts = tuple(part for part, chance in chances.items() if rng.random() < chance and possible.get(part, True))

    strengths = 1 + ("unlike" in parts) * rng.uniform(0.1, 0.3) * rng.uniform(-1, 1, (agents, 1))
    strengths[rng.integers(agents)] *= rng.uniform(2.5, 5) if "strong" in parts else 1
    strengths[rng.integers(agents)] *= -1 if "reversed" in parts else 1
    fails_at = int(rng.integers(50, 2000))
    failure = Failure(
        str(rng.choice(["frozen", "dead", "dead, and says so"])),
        int(rng.integers(agents)),
        fails_at,
        fails_at + rng.choice([400, np.inf]),
    )
    fine = 0.2 if "differenced" in parts else 1.0  # nobody differences a coarse sensor
    choices = {
        "failing": {"failure": failure},
        "coupling": {"coupling": rng.uniform(0.01, 0.08)},
        "lag": {"lag": rng.uniform(0.3, 0.8)},
        "resonance": {"resonance": (rng.uniform(0.7, 2), rng.uniform(-0.3, 0.3) * np.abs(B[0, 0] + (A @ B)[0, 0]))},
        "quantised": {"quantum": fine * rng.uniform(0.1, 0.6) * x_size},
        "sensor noise": {"sensor_noise": fine * rng.uniform(0.05, 0.4) * x_size},
        "differenced": {"differenced": True},
        "delay": {"delay": int(rng.choice([1, 1, 2, 3]))},
        "dead zone": {"dead_zone": rng.uniform(0.1, 0.8) * u_size},
        "backlash": {"backlash": rng.uniform(0.1, 0.6) * u_size},
        "saturation": {"saturation": rng.uniform(4, 20) * u_size},
        "common noise": {"common_noise": rng.uniform(0.3, 1.5)},
        "load steps": {"load_steps": (int(rng.integers(150, 700)), rng.uniform(0.5, 3), rng.random() < 0.5)},
        "kicks": {"kicks": (int(rng.integers(150, 700)), rng.uniform(3, 8) * x_size * np.eye(len(A))[0])},
        "busy": {"busy": (int(rng.integers(200, 600)), rng.uniform(2, 5))},
    }
    chosen = {key: value for part in parts for key, value in choices.get(part, {}).items()}
    design = Design(A, B, noise, agents, seed, PERIOD, strengths, **chosen)
    return Composed(kind, parts, design, Q, R, start, design.saturation if rng.random() < 0.7 else np.inf)


def _start_holds(rig):
    """Without its weather, a few of its agents settle at no more than a hundred times the plain rig's cost."""
    design, start = rig.design, rig.start
    moments = solve_discrete_lyapunov(design.A + design.B @ start, np.diag(design.noise**2))
    plain = np.trace((rig.Q + start.T @ rig.R @ start) @ moments)
    by_strength = np.sort(design.strengths, axis=0)
    few = by_strength[np.linspace(0, design.agents - 1, min(design.agents, 4)).astype(int)]
    costs = rig.costs([[start, start]], 1600, agents=len(few), strengths=few, failure=None)[0, :, 0]
    weather = design.busy[1] ** 2 if design.busy else 1.0
    weather *= 1 + 30 * design.load_steps[1] ** 2 if design.load_steps else 1.0
    return costs[800:].mean() < 100 * weather * plain


def best_static_gain(rig):
    """A good u = F x, by a random search on a few agents of the true rig. The best gain is at least as good."""
    design, rng = rig.design, np.random.default_rng(0)
    few = {"agents": min(design.agents, 8), "strengths": 1.0, "failure": None, "seed": design.seed + 10**6}
    gains = np.array([rig.start, *(lqr(design.A, design.B, rig.Q, rig.R * 3.0**k) for k in range(12))])
    for spread in (0.4, 0.15, None):
        costs = rig.costs(np.stack([gains, gains], axis=1), 1500, **few)[0].mean(axis=0)
        best = gains[costs.argmin()]
        if spread is not None:
            gains = np.array([best, *(best * np.exp(spread * rng.standard_normal((24, *best.shape))))])
    return best
