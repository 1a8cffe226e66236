"""Logs of one rig on a bench, made to mislead: unstable and fast plants under PD control, with a logger's flaws."""

from dataclasses import dataclass

import numpy as np
import pandas
from scipy.signal import cont2discrete

import mflqr
from kit import oracle

PLANTS = ("unstable", "unstable, with an echo", "fast", "fast, with an echo")
FLAWS = ("none", "late", "early", "spikes", "restart")
PERIOD = 0.004


@dataclass(frozen=True)
class Bench:
    """Position and speed, of which only the position is logged. An echo is a current that follows the last input."""

    plant: str
    flaw: str
    A: np.ndarray
    B: np.ndarray
    Kp: float
    Kd: float
    echo: float | None  # the noise on it
    sensor_noise: float
    dither: float
    seed: int

    def played(self, law, ticks, noise=1.0):
        """Rows of readings and the input that answered them. `law` takes the readings, and returns the input."""
        rng, z, u, rows = np.random.default_rng([21, self.seed]), np.array([0.1, 0.0]) * (1 - noise), 0.0, []
        for white in noise * rng.standard_normal((ticks, 3)):
            x = [z[0] + self.sensor_noise * white[0]] + ([] if self.echo is None else [3 * u + self.echo * white[1]])
            u = law(np.array(x))
            rows.append([*x, u])
            z = self.A @ z + self.B * (u + 0.2 * white[2])
            if abs(z[0]) > 1e100:
                break
        return np.array(rows)

    def pd(self, dither):
        rng, last = np.random.default_rng([22, self.seed]), [0.0]

        def law(x):
            change, last[0] = x[0] - last[0], x[0]
            return -self.Kp * x[0] - self.Kd * change + dither * rng.uniform(-1.7, 1.7)

        return law

    def holds(self, law):
        """Whether a kick dies away, with no noise."""
        position = np.abs(self.played(law, 3000, noise=0.0)[:, 0])
        return len(position) == 3000 and np.ptp(position[-500:]) < max(np.ptp(position[1000:1500]), 1e-9)


def bench_of(seed):
    rng, plant = np.random.default_rng([20, seed]), PLANTS[seed % len(PLANTS)]
    while True:
        if plant.startswith("unstable"):
            stiffness, damping = -(rng.uniform(0.05, 0.3) ** 2), rng.uniform(0, 0.3)
        else:
            stiffness, damping = rng.uniform(0.3, 1.5) ** 2, rng.uniform(0.2, 2)
        strength = abs(stiffness) * rng.choice([-1, 1])
        system = np.array([[0, 1], [-stiffness, -damping]]), np.array([[0], [strength]]), np.eye(2), np.zeros((2, 1))
        A, B, *_ = cont2discrete(system, 1.0)
        Kp = np.sign(strength) * (rng.uniform(1.3, 3) if stiffness < 0 else rng.uniform(0.1, 1))
        Kd = Kp * rng.uniform(0.3, 1.5) / np.sqrt(abs(stiffness))
        echo = float(rng.choice([0.01, 0.2, 0.8])) if "echo" in plant else None
        noises = float(rng.choice([0.0, 0.003, 0.01])), float(rng.choice([0.0, 0.05, 0.2, 0.5, 1.0]))
        bench = Bench(plant, FLAWS[seed % len(FLAWS)], A, B[:, 0], Kp, Kd, echo, *noises, seed)
        if bench.holds(bench.pd(0.0)):
            return bench


def table_of(bench):
    rng = np.random.default_rng([23, bench.seed])
    rows = bench.played(bench.pd(bench.dither), int(rng.choice([1000, 3000])))
    table = pandas.DataFrame(rows, columns=[*["gap", "current"][: rows.shape[1] - 1], "volts"])
    sizes = table.std().to_numpy()
    table["time"] = PERIOD * (table.index + 500)
    if bench.flaw in ("late", "early"):
        table = table.assign(volts=table.volts.shift(1 if bench.flaw == "late" else -1)).dropna()
    elif bench.flaw == "spikes":
        table.loc[rng.choice(len(table), 5), "gap"] = 85 * sizes[0]
    elif bench.flaw == "restart":
        at = int(rng.integers(200, len(table) - 200))
        table.loc[at:, "time"] = PERIOD * (np.arange(len(table) - at) + rng.uniform(0, 500))
        table = table.drop(range(at, at + 30))
    return table, sizes


def run(seed, **options):
    bench = bench_of(seed)
    table, sizes = table_of(bench)
    problem = mflqr.define(
        fleet={"agents": 1, "states": list(table.columns[: len(sizes) - 1]), "inputs": ["volts"]},
        cost={"Q": np.diag(sizes[:-1] ** -2 * [1, 0.01][: len(sizes) - 1]), "R": 0.3 / sizes[-1] ** 2},
        link={"period": PERIOD},
        safety={"margins": bool(seed // 20 % 2)},
    )
    found = {"seed": seed, "driver": bench.plant, "flaw": bench.flaw, "dither": bench.dither}
    try:
        proposal = mflqr.learn(problem, table, **options)
    except mflqr.ProblemError as error:
        return found | {"certified": False, "asks": "--input-shift" in str(error), "reason": f"refused: {error}"}
    found |= {"certified": proposal.certified, "reason": proposal.reason, "asks": "--input-shift" in proposal.reason}
    found["shifted"] = any("were shifted" in note for note in proposal.notes)
    if not proposal.certified:
        return found
    written = oracle.WrittenLaw(proposal.line)

    def law(x):
        u = written.input(x[None], 0 * x[None])
        written.applied(u)
        return float(u[0, 0])

    return found | {"stable": bench.holds(law)}


def run_and_answer(seed):
    """If `learn` asks for the shift, it is told the true one."""
    found = run(seed)
    if found["asks"]:
        told = run(seed, input_shift={"late": 1, "early": -1}.get(found["flaw"], 0))
        found |= {"certified when told": told["certified"], "stable when told": told.get("stable")}
    return found
