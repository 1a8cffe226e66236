"""An independent judge of gains on the true plant. It shares no code with mflqr's solvers.

Everything here is written out with Kronecker products, and so suits small plants only.
"""

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov


def _operator(model, K):
    n, s = model.drift.shape[1], 0 if model.agents is None else 1 / model.agents
    blocks = [[np.zeros((n * n, n * n)) for _ in range(2)] for _ in range(2)]
    for half in range(2):
        policy = np.vstack([np.eye(n), K[half]])
        a = model.drift[half] @ policy
        blocks[half][half] += np.kron(a.T, a.T)
        for channel in model.noise:
            c = channel[half] @ policy
            blocks[half][0] += (1 - s) * np.kron(c.T, c.T)
            blocks[half][1] += s * np.kron(c.T, c.T)
    return np.block(blocks)


def radius(model, K):
    return np.abs(np.linalg.eigvals(_operator(model, K))).max()


def value(model, K):
    n = model.drift.shape[1]
    policies = [np.vstack([np.eye(n), F]) for F in K]
    stage = np.array([policy.T @ weights @ policy for policy, weights in zip(policies, model.weights, strict=True)])
    return np.linalg.solve(np.eye(2 * n * n) - _operator(model, K), stage.ravel()).reshape(2, n, n)


def cost_per_tick(model, K, noise, common=0.0):
    if radius(model, K) >= 1:
        return np.inf
    P, P_hat = (np.diag(half) for half in value(model, K))
    s = 1 / model.agents
    return float((((1 - s) * P + s * P_hat) * np.square(noise)).sum() + (P_hat * np.square(common)).sum())


def optimum(model, steps=100_000, dtype=float):
    """By plain value iteration. None if that diverges."""
    n, s = model.drift.shape[1], 0 if model.agents is None else 1 / dtype(model.agents)
    P, K = np.zeros((2, n, n), dtype), np.zeros((2, len(model.weights[0]) - n, n), dtype)
    for _ in range(steps):
        before, mixed = P.copy(), (1 - s) * P[0] + s * P[1]
        for half in range(2):
            G = model.drift[half]
            X = model.weights[half] + G.T @ P[half] @ G + sum(H[half].T @ mixed @ H[half] for H in model.noise)
            inverse = np.linalg.inv(X[n:, n:].astype(float))
            K[half] = -inverse @ X[n:, :n]
            K[half] -= inverse @ (X[n:, n:] @ K[half] + X[n:, :n])  # one refinement, for extended precision
            policy = np.vstack([np.eye(n), K[half]])
            P[half] = policy.T @ X @ policy
        if not np.abs(P).max() < 1e14:
            return None
        if np.abs(P - before).max() <= 50 * np.finfo(dtype).eps * np.abs(P).max():
            break
    return K


def gain_of(line):
    """The gain pair on a line of the journal."""
    return np.array([line["F"], np.add(line["F"], line["F_bar"])])


class WrittenLaw:
    """A journal line's law, as docs/reference/law.md writes it, for one class with no integrator or delay."""

    def __init__(self, line):
        self._line, self._past, self._averages = line, None, None

    def input(self, x, r=0.0, d=None):
        """All signals are measured from the problem file's setpoints."""
        self._x, self._d = x, np.zeros((len(x), 0)) if d is None else d
        if self._past is None:
            first = np.hstack([x, np.zeros((len(x), len(self._line["F"]))), self._d])
            self._past, self._averages = [first] * 64, [first] * 2
        past = np.hstack(self._averages + self._past)
        signals = {"F": x - r, "F_r": r + 0 * x, "F_d": self._d, "offset": np.ones((len(x), 1)), "H": past}
        u = 0.0
        for name, signal in signals.items():
            if name in self._line:
                own, bar = np.array(self._line[name]), np.array(self._line[f"{name}_bar"])
                u = u + signal[:, : own.shape[1]] @ own.T + bar @ signal[:, : own.shape[1]].mean(axis=0)
        return u

    def applied(self, u):
        v = np.hstack([self._x, u, self._d])
        self._past = [v, *self._past[:-1]]
        self._averages = [pole * a + (1 - pole) * v for pole, a in zip((0.75, 0.95), self._averages, strict=True)]


def costs_under(line, fleet, Q, R, ticks, limit=np.inf):
    """Each tick's cost on the readings, under the law on a line of the journal."""
    law, costs = WrittenLaw(line), []
    for _ in range(ticks):
        x = fleet.states()
        u = np.clip(law.input(x), -limit, limit)
        costs.append(((x @ Q * x).sum() + (u @ R * u).sum()) / len(x))
        law.applied(fleet.step(u))
    return np.array(costs)


def steady_cost(step, channels, fresh, sensor, weights):
    """The radius and the steady cost of s⁺ = (step + Σ channel · w) [s; e] + d, where e and d are white.

    `sensor` and `fresh` are their covariances. The loop is stable if its noise-free part is, and the noise that
    one pass through the loop makes is less than what went in. The radius is the larger of those two measures.
    """
    size = len(step)
    radius = np.abs(np.linalg.eigvals(step[:, :size])).max() ** 2
    if radius >= 1:
        return radius, np.inf

    def one_pass(source, sensor):
        whole = block_diag(
            solve_discrete_lyapunov(step[:, :size], source + step[:, size:] @ sensor @ step[:, size:].T), sensor
        )
        return whole, sum((channel @ whole @ channel.T for channel in channels), np.zeros((size, size)))

    made, ratio = np.eye(size), 0.0
    for _ in range(25 * bool(channels)):
        made = one_pass(made / np.trace(made), 0 * sensor)[1]
        if not (ratio := np.trace(made)):
            break
    if ratio >= 1:
        return ratio, np.inf
    whole, made = one_pass(fresh, sensor)
    for _ in range(int(np.log(1e-6) / np.log(np.clip(ratio, 1e-6, 0.999)))):
        whole, made = one_pass(fresh + made, sensor)
    return max(radius, ratio), float((weights * whole).sum())
