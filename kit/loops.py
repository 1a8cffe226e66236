"""A journal line's law on a linear rig's true plant: its margins and its exact cost. It shares no code with mflqr.

mflqr reads its margins off a frequency response. Here the gain and the phase are changed step by step, until the
closed loop has an eigenvalue outside the unit circle.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.optimize import minimize

from kit import lqg

HALVES = ("deviation", "mean")
AVERAGE_POLES = (0.75, 0.95)


class Margins(NamedTuple):
    gain_db: float
    phase_deg: float
    delay_ticks: float


class Loop(NamedTuple):
    """s⁺ = A s + B v and u = K s, where v is the input that reaches the plant. Sensor noise e adds E e and J e."""

    A: np.ndarray
    B: np.ndarray
    K: np.ndarray
    E: np.ndarray
    J: np.ndarray
    truth: np.ndarray  # the rows of the states that the cost weighs

    def is_stable(self, factors=1.0):
        """With the inputs times these factors, which may have a batch's axis."""
        return np.abs(np.linalg.eigvals(self.A + self.B * np.asarray(factors) @ self.K)).max(axis=-1) < 1


def plant_of(design, strength=1.0):
    """A, B and C. The load's state is of no use here."""
    A, B, C = lqg.true_model(design, strength, 0.0)
    A[len(design.A)] = 0.0
    return A, B, C


def closed(plant, line, half):
    """The law u = F x + H h of docs/reference/law.md, for one class."""
    A, B, C = plant
    n, m = len(C), B.shape[1]

    def part(name):
        return np.array(line[name]) + (half == "mean") * np.array(line[f"{name}_bar"])

    F, H = part("F"), part("H") if "H" in line else np.zeros((m, 0))
    taps = H.shape[1] // (n + m)
    moves, takes = np.eye(taps, k=-1), np.zeros((taps, 1))
    for tap, pole in enumerate([*AVERAGE_POLES, 0.0][:taps]):
        moves[tap], takes[tap] = pole * np.eye(taps)[tap], 1 - pole
    moves, takes = (np.kron(each, np.eye(n + m)) for each in (moves, takes))
    K = np.hstack([F @ C, H])
    past = np.vstack([np.zeros((len(A), n + m)), takes])
    C = np.hstack([C, np.zeros((n, len(moves)))])
    step = block_diag(A, moves) + past @ np.vstack([C, K])
    return Loop(step, np.vstack([B, np.zeros((len(moves), m))]), K, past @ np.vstack([np.eye(n), F]), F, C)


def margins(loop):
    """The least for each input alone, and for all together."""
    if not loop.is_stable():
        return Margins(0.0, 0.0, 0.0)
    m = len(loop.K)
    ways = [np.ones(m, dtype=bool), *np.eye(m, dtype=bool)[: m * (m > 1)]]

    def borne(factor, most):
        low, high = 0.0, most
        for _ in range(2):
            sizes = np.linspace(low, high, 61)
            stable = np.all([loop.is_stable(np.where(way, factor(sizes)[:, None, None], 1)) for way in ways], axis=0)
            if stable.all():
                return high
            low, high = sizes[stable.argmin() - 1], sizes[stable.argmin()]
        return (low + high) / 2

    gain = min(borne(lambda db, sign=sign: 10 ** (sign * db / 20), 60.0) for sign in (1, -1))
    phase = borne(lambda degrees: np.exp(-1j * np.radians(degrees)), 180.0)
    return Margins(float(gain), float(phase), min(_delay_margin(loop, way) for way in ways))


def _delay_margin(loop, way):
    """The least lag at a crossover, over its frequency, with the other inputs' loops closed."""
    frequencies = np.union1d(np.geomspace(1e-5, 0.1, 400), np.linspace(0.1, np.pi, 1500))
    others = loop.A + loop.B[:, ~way] @ loop.K[~way]
    z = np.exp(1j * frequencies)[:, None, None]
    loci = np.linalg.eigvals(-loop.K[way] @ np.linalg.solve(z * np.eye(len(others)) - others, loop.B[:, way] + 0j))
    loci = np.take_along_axis(loci, np.abs(loci).argsort(axis=1), axis=1)
    if np.abs(loci[-1]).max() >= 1:
        return 0.0
    rows, columns = np.nonzero(np.diff(np.abs(loci) > 1, axis=0))
    lags = np.angle(-loci[rows, columns]) % (2 * np.pi)
    return float((lags / frequencies[rows]).min(initial=1000.0))


def cost(design, Q, R, line):
    """Of a tick, on the true states of like agents."""
    plant, total = plant_of(design), 0.0
    for half, share in zip(HALVES, (1 - 1 / design.agents, 1 / design.agents), strict=True):
        loop = closed(plant, line, half)
        if not share:
            continue
        if not loop.is_stable():
            return np.inf
        process = np.diag(design.noise**2) * (share + (half == "mean") * design.common_noise**2)
        sensor = share * np.diag(design.sensor_noise**2 + 0 * design.noise)
        entry = loop.E + loop.B @ loop.J
        fresh = np.pad(process, (0, len(loop.A) - len(process))) + entry @ sensor @ entry.T
        S = solve_discrete_lyapunov(loop.A + loop.B @ loop.K, fresh)
        total += np.trace(Q @ loop.truth @ S @ loop.truth.T) + np.trace(
            R @ (loop.K @ S @ loop.K.T + loop.J @ sensor @ loop.J.T)
        )
    return float(total)


def static(F, F_hat=None):
    """As a journal's line has it."""
    return {"F": F, "F_bar": 0 * F if F_hat is None else F_hat - F}


def least_static_cost(design, Q, R, guesses):
    """The optimum among laws u = F x + F̄ x̄, by a simplex search from each guess, which is a pair (F, F̂)."""

    def searched(guess):
        scale = np.abs(guess) + 0.1 * np.abs(guess).max()

        def logarithm(change):
            return np.log(min(cost(design, Q, R, static(*(guess + scale * change.reshape(guess.shape)))), 1e30))

        first = np.vstack([np.zeros(guess.size), 0.2 * np.eye(guess.size)])
        found = minimize(
            logarithm, first[0], method="Nelder-Mead", options={"initial_simplex": first, "fatol": 1e-4, "xatol": 1e-2}
        )
        return np.exp(found.fun)

    return float(min(searched(np.array(guess, dtype=float)) for guess in guesses))
