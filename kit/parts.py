"""A fleet made of real parts: what lies between a command and the next reading on an ordinary rig.

    command ─▶ saturation ─▶ delay ─▶ dead zone ─▶ backlash ─▶ strength ─▶ lag ─▶ x⁺ = A x + B u + disturbance
    reading ◀─ frozen ◀─ differenced ◀─ quantised ◀─ noise ◀─ resonance ◀─ x

It shares no code with mflqr. Two fleets of one design meet the same disturbance, whatever drives them.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

RESONANCE_RADIUS = 0.93


@dataclass(frozen=True)
class Failure:
    kind: str  # "frozen" sensor, "dead" actuator, or "dead, and says so"
    agent: int
    first: int
    last: float = np.inf
    reading: float | None = None  # at which the first state freezes; None is where it was


@dataclass(frozen=True)
class Design:
    """Signals are measured from their setpoints. A size of zero leaves a part out."""

    A: np.ndarray
    B: np.ndarray
    noise: np.ndarray  # standard deviations, for each state
    agents: int
    seed: int = 0
    period: float = 0.1
    strengths: np.ndarray | float = 1.0  # a factor on each agent's B, as a column
    coupling: float = 0.0  # between neighbours on a ring, through the first state
    saturation: np.ndarray | float = np.inf
    delay: int = 0
    dead_zone: np.ndarray | float = 0.0
    backlash: np.ndarray | float = 0.0
    lag: float = 0.0  # the pole of the actuator
    resonance: tuple[float, float] | None = None  # its angle in a tick, and its static gain to the first state
    sensor_noise: np.ndarray | float = 0.0
    quantum: np.ndarray | float = 0.0
    differenced: bool = False  # the second state is read as the change of the first
    common_noise: float = 0.0  # against `noise`
    load_steps: tuple[int, float, bool] | None = None  # ticks between them, size against `noise`, and if common
    kicks: tuple[int, np.ndarray] | None = None  # ticks between them, and the change of every agent's state
    busy: tuple[int, float] | None = None  # ticks of each quiet and each busy spell, and the factor on the noise
    failure: Failure | None = None


class Fleet:
    """With `copies`, a leading axis holds that many fleets, so that several gains can be tried at once."""

    def __init__(self, design, copies=()):
        self.design, self.tick = design, 0
        self._rng = np.random.default_rng([7, design.seed])
        (n, m), fleet = design.B.shape, (*copies, design.agents)
        self.x = np.zeros((*fleet, n))
        self._on_their_way = deque([np.zeros((*fleet, m))] * design.delay)
        self._gear = self._force = np.zeros((*fleet, m))
        self._swing = self._last_swing = np.zeros(fleet)
        self._load, self._last_position, self._frozen = 0.0, np.zeros(fleet), None
        self._read()

    def states(self):
        return self.reading

    def step(self, u):
        design = self.design
        taken = np.clip(u, -design.saturation, design.saturation)
        self._on_their_way.append(taken)
        force = self._actuator(self._on_their_way.popleft())
        x = self.x @ design.A.T + force @ design.B.T + self._disturbance()
        if design.coupling:
            first = self.x[..., 0]
            x[..., -1] += design.coupling * (np.roll(first, 1, -1) + np.roll(first, -1, -1) - 2 * first)
        if design.resonance:
            angle, gain = design.resonance
            a1, a2 = 2 * RESONANCE_RADIUS * np.cos(angle), -(RESONANCE_RADIUS**2)
            swing = a1 * self._swing + a2 * self._last_swing + gain * (1 - a1 - a2) * force[..., 0]
            self._swing, self._last_swing = swing, self._swing
        if self._has_failed("dead, and says so"):
            taken = taken.copy()
            taken[..., design.failure.agent, :] = 0.0
        self.x, self.tick = x, self.tick + 1
        self._read()
        return taken

    def add_delay(self, ticks):
        self._on_their_way.extend([np.zeros(self._force.shape)] * ticks)

    def _actuator(self, u):
        design = self.design
        if np.any(design.dead_zone):
            u = u - np.clip(u, -design.dead_zone, design.dead_zone)
        if np.any(design.backlash):
            u = self._gear = np.clip(self._gear, u - design.backlash, u + design.backlash)
        u = u * design.strengths
        if self._has_failed("dead") or self._has_failed("dead, and says so"):
            u[..., design.failure.agent, :] = 0.0
        self._force = design.lag * self._force + (1 - design.lag) * u
        return self._force

    def _disturbance(self):
        design = self.design
        white = self._rng.standard_normal((design.agents + 1, len(design.A)))
        disturbance = (white[1:] + design.common_noise * white[0]) * design.noise
        if design.busy and self.tick // design.busy[0] % 2:
            disturbance *= design.busy[1]
        if design.load_steps and self.tick % design.load_steps[0] == design.load_steps[0] - 1:
            _, size, common = design.load_steps
            self._load = size * design.noise * self._rng.uniform(-1, 1, (1 if common else design.agents, 1))
        if design.kicks and self.tick % design.kicks[0] == design.kicks[0] - 1:
            disturbance += design.kicks[1]
        return disturbance + self._load

    def _read(self):
        design = self.design
        self.truth = self.x.copy()
        self.truth[..., 0] += self._swing
        reading = self.truth.copy()
        if np.any(design.sensor_noise):
            reading += design.sensor_noise * self._rng.standard_normal(self.x.shape[-2:])
        if np.any(design.quantum):
            reading = np.round(reading / design.quantum) * design.quantum
        if design.differenced:
            position = reading[..., 0].copy()
            reading[..., 1], self._last_position = (position - self._last_position) / design.period, position
        if self._has_failed("frozen"):
            if self._frozen is None:
                self._frozen = design.failure.reading or reading[..., design.failure.agent, 0].copy()
            reading[..., design.failure.agent, 0] = self._frozen
        self.reading = reading

    def _has_failed(self, kind):
        failure = self.design.failure
        return failure is not None and failure.kind == kind and failure.first <= self.tick < failure.last


def stage_cost(Q, R, x, u):
    """The fleet's mean of x'Q x + u'R u."""
    return ((x @ Q * x).sum(axis=-1) + (u @ R * u).sum(axis=-1)).mean(axis=-1)


def under_gains(design, Q, R, gains, ticks, limit=np.inf):
    """Each tick's cost under each law u = F x + F̄ x̄, as (ticks, laws): on the true states, and on the readings.

    `gains` holds pairs (F, F + F̄).
    """
    gains = np.asarray(gains, dtype=float)
    fleet, costs = Fleet(design, (len(gains),)), np.zeros((2, ticks, len(gains)))
    own, bar = gains[:, 0].mT, (gains[:, 1] - gains[:, 0]).mT
    with np.errstate(all="ignore"):
        for tick in range(ticks):
            x = fleet.reading
            u = np.clip(x @ own + x.mean(axis=1, keepdims=True) @ bar, -limit, limit)
            costs[:, tick] = stage_cost(Q, R, fleet.truth, u), stage_cost(Q, R, x, u)
            fleet.step(u)
    return np.nan_to_num(costs, nan=1e200, posinf=1e200).clip(max=1e200)
