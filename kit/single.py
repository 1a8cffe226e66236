"""Single loops: one input, one reading and a PID. Their judges work over frequency, and share no code with mflqr.

command ─▶ dead time ─▶ (+ load) ─▶ plant ─▶ output ─▶ (+ noise) ─▶ quantiser ─▶ reading
"""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial
from scipy import signal
from scipy.linalg import block_diag, solve_discrete_are

from kit.fleets import sampled
from kit.loops import AVERAGE_POLES, Margins

ASKED = Margins(6.0, 30.0, 1.0)
HOLD_TICKS = 50.0
KINDS = ("servo", "drive", "thermal", "level")
FREQUENCIES = np.union1d(np.geomspace(1e-5, 0.05, 500), np.linspace(0.05, np.pi, 2000))
BACK = np.exp(-1j * FREQUENCIES)  # z⁻¹


@dataclass(frozen=True)
class Pid:
    """Times are in ticks, and the period is one second."""

    Kp: float
    Ti: float = np.inf
    Td: float = 0.0
    Tf: float = 0.0

    @property
    def table(self):
        derivative = {"Td": self.Td, "Tf": self.Tf} if self.Td else {}
        return {"Kp": self.Kp} | ({"Ti": self.Ti} if self.Ti < np.inf else {}) | derivative

    @property
    def law(self):
        """Polynomials in z⁻¹, with denominator · u = numerator · reading."""
        numerator, denominator = np.array([1.0]), np.array([1.0])
        terms = [([0, 1 / self.Ti], [1, -1])] * bool(self.Ti < np.inf)
        terms += [([self.Td, -self.Td], [1 + self.Tf, -self.Tf])] * bool(self.Td)
        for over, under in terms:
            numerator = polynomial.polyadd(np.convolve(numerator, under), np.convolve(denominator, over))
            denominator = np.convolve(denominator, under)
        return -self.Kp * numerator, denominator


@dataclass(frozen=True)
class Single:
    kind: str
    numerator: tuple  # of the plant, in s
    denominator: tuple
    delay: int
    load_pole: float  # the load has a variance of 1
    start: Pid
    noise: float = 0.0
    quantum: float = 0.0
    R: float = 1.0
    seed: int = 0

    @property
    def tables(self):
        return {
            "fleet": {"agents": 1},
            "cost": {"Q": 1, "R": self.R},
            "start": self.start.table,
            "link": {"period": 1.0},
            "learning": {"seed": self.seed},
        }

    @cached_property
    def matrices(self):
        A, B, C, _ = signal.tf2ss(self.numerator, self.denominator)
        return *sampled(A, B, 1.0), C

    @cached_property
    def polynomials(self):
        """In z⁻¹, without the dead time."""
        numerator, denominator = signal.ss2tf(*self.matrices, 0.0)
        return numerator[0], denominator

    @cached_property
    def response(self):
        """From the load to the output."""
        return response_of(self.polynomials)

    def holds(self, law):
        numerator, denominator = self.polynomials
        through = np.concatenate([np.zeros(self.delay), np.convolve(numerator, law[0])])
        return np.abs(np.roots(polynomial.polysub(np.convolve(denominator, law[1]), through))).max() < 1

    def variances(self, C):
        """Of the output and the input, under a law with this response that holds the plant."""
        through = self.response * BACK**self.delay
        load = (1 - self.load_pole**2) / np.abs(1 - self.load_pole * BACK) ** 2 * np.abs(self.response) ** 2
        sensor = self.noise**2 + self.quantum**2 / 12
        spectra = load + sensor * np.abs(through * C) ** 2, np.abs(C) ** 2 * (load + sensor)
        return [np.trapezoid(each / np.abs(1 - through * C) ** 2, FREQUENCIES) / np.pi for each in spectra]

    def cost_at(self, C):
        output, command = self.variances(C)
        return float(output + self.R * command)

    def cost(self, law):
        return self.cost_at(response_of(law)) if self.holds(law) else np.inf

    def margins_at(self, C):
        L = -C * self.response * BACK**self.delay
        crossed = np.flatnonzero(np.diff(L.imag > 0))
        share = L.imag[crossed] / (L.imag[crossed] - L.imag[crossed + 1])
        on_the_axis = np.append((L[crossed] + share * (L[crossed + 1] - L[crossed])).real, L[-1].real)
        gain = np.abs(20 * np.log10(-on_the_axis[on_the_axis < 0])).min(initial=60.0)
        crossovers = np.flatnonzero(np.diff(np.abs(L) > 1))
        phases = np.angle(-L[crossovers])
        delay = (phases % (2 * np.pi) / FREQUENCIES[crossovers]).min(initial=1000.0) * (abs(L[-1]) < 1)
        return Margins(float(gain), float(np.degrees(np.abs(phases)).min(initial=180.0)), float(delay))

    def margins(self, law):
        return self.margins_at(response_of(law)) if self.holds(law) else Margins(0.0, 0.0, 0.0)

    @cached_property
    def wanted(self):
        return np.minimum(ASKED, self.margins(self.start.law))

    @cached_property
    def best_costs(self):
        """The optimum's, and that of the cheapest LQG law that has the margins. The best such law lies between."""
        laws = [self._lqg(2.0**dearer, 8.0**noisier) for dearer in range(24) for noisier in range(4)]
        having = [self.cost_at(C) for C in laws if (np.array(self.margins_at(C)) >= self.wanted).all()]
        return self.cost_at(laws[0]), min(*having, self.cost(self.start.law))

    def _lqg(self, dearer, noisier):
        """A Kalman filter, a prediction over the dead time and the optimal gain, with R and the noise scaled up."""
        A, B, C = self.matrices
        A = block_diag(A, self.load_pole)
        A[:-1, -1:] = B
        B, C, unit = np.vstack([B, 0]), np.append(C, 0)[None], np.eye(len(A))
        sensor = noisier * (self.noise**2 + self.quantum**2 / 12)
        S = solve_discrete_are(A.T, C.T / sensor**0.5, unit[-1:].T @ unit[-1:] * (1 - self.load_pole**2), 1)
        L = S @ C.T / (C @ S @ C.T + sensor)
        R = dearer * self.R
        P = solve_discrete_are(A, B, C.T @ C / R, 1)
        K = -B.T @ P @ A / (1 + B.T @ P @ B)
        ahead = [K @ np.linalg.matrix_power(A, ticks) for ticks in range(self.delay + 1)]
        on_their_way = polynomial.polyval(BACK, [0, *((each @ B).item() for each in ahead[:-1])])
        paths = (signal.ss2tf((unit - L @ C) @ A, entry, ahead[-1], 0.0) for entry in (L, B - L @ C @ B))
        of_reading, of_input = (response_of((over[0], under)) for over, under in paths)
        return of_reading / BACK / (1 - on_their_way - of_input * BACK**self.delay)


def response_of(polynomials):
    return polynomial.polyval(BACK, polynomials[0]) / polynomial.polyval(BACK, polynomials[1])


def law_of(line, start):
    """A journal's line as polynomials in z⁻¹, by docs/reference/law.md. G has the start's integrator, then a filter."""
    on_reading, on_input = [([line["F"][0][0]], [1.0])], []
    G = list(line.get("G", [[]])[0])
    if start.Ti < np.inf:
        on_reading.append(([0, G.pop(0) / HOLD_TICKS], [1, -1]))
    if G:
        pole = line["pid"][0]["Tf"] / (1 + line["pid"][0]["Tf"]) if "pid" in line else start.Tf / (1 + start.Tf)
        on_reading.append(([0, G[0] * (1 - pole)], [1, -pole]))
    if "H" in line:
        for terms, gains in zip((on_reading, on_input), np.reshape(line["H"], (-1, 2)).T, strict=True):
            terms += [([0, gain * (1 - pole)], [1, -pole]) for gain, pole in zip(gains, AVERAGE_POLES, strict=False)]
            terms.append(([0, *gains[2:]], [1.0]))
    denominators = list(dict.fromkeys(tuple(under) for over, under in on_reading + on_input if np.any(over)))

    def over_all(terms):
        total = [0.0]
        for over, under in terms:
            for other in (each for each in denominators if each != tuple(under)):
                over = np.convolve(over, other)
            total = polynomial.polyadd(total, over)
        return total

    return over_all(on_reading), over_all([([1.0], ()), *((-np.array(over), under) for over, under in on_input)])


class Plant:
    """It begins at rest. Two of one rig meet the same load and noise."""

    def __init__(self, rig):
        self._rig, self._rng = rig, np.random.default_rng([8, rig.seed])
        self._x, self._load = np.zeros(len(rig.matrices[0])), 0.0
        self._on_their_way = deque([0.0] * rig.delay)
        self.outputs, self.inputs = [], []
        self._read()

    def states(self):
        return np.array([[self.reading]])

    def step(self, u):
        A, B, _ = self._rig.matrices
        pole = self._rig.load_pole
        self.outputs.append(self._output)
        self.inputs.append(float(np.ravel(u)[0]))
        self._on_their_way.append(self.inputs[-1])
        self._load = pole * self._load + (1 - pole**2) ** 0.5 * self._rng.standard_normal()
        self._x = A @ self._x + B[:, 0] * (self._on_their_way.popleft() + self._load)
        self._read()
        return u

    def become(self, rig):
        """One with the same poles, and no less delay. Its output goes on from where it is."""
        self._x = self._x * self._rig.numerator[-1] / rig.numerator[-1]
        self._on_their_way.extend([self.inputs[-1]] * (rig.delay - self._rig.delay))
        self._rig = rig

    def _read(self):
        rig = self._rig
        self._output = float(rig.matrices[2][0] @ self._x)
        reading = self._output + rig.noise * self._rng.standard_normal()
        self.reading = round(reading / rig.quantum) * rig.quantum if rig.quantum else reading

    @property
    def costs(self):
        return np.square(self.outputs) + self._rig.R * np.square(self.inputs)


def under(rig, law, ticks):
    """The plant, after so many ticks under this law."""
    plant, state = Plant(rig), np.zeros(max(map(len, law)))
    numerator, denominator = (np.pad(each, (0, len(state) + 1 - len(each))) for each in law)
    for _ in range(ticks):
        u, state = signal.lfilter(numerator, denominator, [plant.reading], zi=state)
        plant.step(u)
    return plant


def simc(slope, lag, second, delay, slower=1.0):
    """Skogestad's (2003) rule for slope · lag / ((lag s + 1)(second s + 1)) behind a delay, in the standard form."""
    wanted = (1 + slower) * delay
    Kp, Ti = 1 / (slope * wanted), min(lag, 4 * wanted)
    Td = second * Ti / (Ti + second)
    return Pid(Kp * (1 + second / Ti), Ti + second, Td, Td / 10)


def drawn(seed, dead_time=None):
    """The first rig of this seed's draws on which 30% can be saved. With a dead time, 5% will do."""
    rng = np.random.default_rng([14, seed])
    kind = KINDS[seed % len(KINDS)] if dead_time is None else "thermal"
    while True:
        rig = _sized(rng, _plain(rng, kind, int(rng.integers(4)) if dead_time is None else dead_time))
        if rig is not None and rig.best_costs[1] <= (0.7 if dead_time is None else 0.95) * rig.cost(rig.start.law):
            return replace(rig, seed=seed)


def _plain(rng, kind, delay):
    """The start is the SIMC rule's, for a loop that is some times slower than the rule would have it."""
    slower, late, gain = rng.uniform(3, 10), delay + 0.5, 10 ** rng.uniform(-1, 1)
    lag, second = rng.uniform(20, 150), rng.uniform(2, 15)
    if kind == "servo":
        second = rng.uniform(5, 20)
        plant = [gain], [second, 1, 0]
        start = Pid(1 / (gain * (1 + slower) * (late + 2)), np.inf, second / 2, second / 20)
    elif kind == "drive":
        lag, angle, share = rng.uniform(10, 40), rng.uniform(0.6, 2), rng.uniform(-0.3, 0.3) / rng.uniform(10, 40)
        mode = [1 / angle**2, 2 * rng.uniform(0.05, 0.15) / angle, 1]
        plant = gain * np.polyadd(mode, share * np.array([lag, 1])), np.polymul(mode, [lag, 1])
        start = simc(gain / lag, lag, 0.0, late + 1, slower)
    elif kind == "thermal":
        plant = [gain], np.polymul([lag, 1], [second, 1])
        start = simc(gain / lag, lag, 0.0, late + second / 2, slower / (1 + delay / 25))
    else:
        plant = [gain], [second / 3, 1, 0]
        start = simc(gain, np.inf, 0.0, late + second / 3, slower)
    load_pole = 1 - 1 / (rng.choice([1, 10, 50]) + 2 * delay * (delay > 4))
    return Single(kind, *map(tuple, plant), delay, float(load_pole), start)


def _sized(rng, rig):
    """The sensor and the price of the input are sized against the signals under the start."""
    if not rig.holds(rig.start.law):
        return None
    output, command = np.sqrt(rig.variances(response_of(rig.start.law)))
    noise, quantum = output * 10 ** rng.uniform(-2, -1, 2)
    return replace(rig, noise=noise, quantum=quantum, R=float((output / command) ** 2 * 10 ** rng.uniform(-3, -1)))
