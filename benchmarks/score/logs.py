"""Logs of many kinds: is a certified gain ever unstable, is its saving honest, and does a good log get a gain?"""

from dataclasses import dataclass, replace

import numpy as np
import pandas
from scipy.linalg import solve_discrete_lyapunov

import mflqr
from benchmarks.score import benches
from benchmarks.score.figures import Family, count, quantiles
from kit import fleets, loops, lqg, oracle, plants
from kit.parts import Fleet, stage_cost

PERIOD = 10.0  # seconds, in the log's column of times
DRIVERS = ("open loop", "P", "PI", "tracking", "slow dither", "no dither")
FLAWS = ("none", "none", "shifted", "irregular")
LINEAR_PARTS = {"lag": 0.0, "delay": 0, "sensor_noise": 0.0, "resonance": None, "common_noise": 0.0}


@dataclass(frozen=True)
class Case:
    rig: fleets.Composed
    driver: str
    flaw: str
    ticks: int
    dither: float  # white dither of size 1 moves the states as much as the noise does
    seed: int

    @property
    def tables(self):
        return self.rig.tables | {"link": {"period": PERIOD}}

    @property
    def gain(self):
        return self.rig.start * (self.driver != "open loop")

    @property
    def slowness(self):
        """Of the integral action: the inverse of Ti, in ticks."""
        return (1 - radius(self.rig, self.gain)) / 4 * (self.driver == "PI")

    @property
    def is_well_excited(self):
        return self.driver not in ("slow dither", "no dither") and self.dither >= 1 and self.ticks >= 1000


def case_of(seed):
    """A rig of the campaign of rigs with its linear parts alone, so that a gain can be judged exactly."""
    rng = np.random.default_rng([9, seed])
    driver, rig = DRIVERS[seed % len(DRIVERS)], None
    while rig is None or radius(rig, rig.start * (driver != "open loop")) > 0.99:
        rig = fleets.composed(int(rng.integers(10**6)))
        design = type(rig.design)(rig.design.A, rig.design.B, rig.design.noise, min(rig.design.agents, 8), seed)
        design = replace(design, **{key: getattr(rig.design, key) for key in LINEAR_PARTS})
        rig = replace(rig, design=design, limit=np.inf)
    ticks, dither = int(rng.choice([400, 1000, 2000])), float(rng.choice([0.3, 1, 3]))
    return Case(rig, driver, str(rng.choice(FLAWS)), ticks, dither, seed)


def radius(rig, F):
    A, B, truth = lqg.true_model(rig.design, 1.0, 0.0)
    return np.abs(np.linalg.eigvals(A + B @ F @ truth)).max()


def true_cost(rig, F, F_hat, slowness=0.0):
    """Of a tick, on the readings. With a `slowness`, the first state has integral action."""
    design, total = rig.design, 0.0
    sensor = np.diag((design.sensor_noise + 0 * design.noise) ** 2)
    A, B, truth = lqg.true_model(design, 1.0, 0.0)
    A, B, truth = np.pad(A, (0, 1)), np.pad(B, [(0, 1), (0, 0)]), np.pad(truth, [(0, 0), (0, 1)])
    A[-1, -1], summing = bool(slowness), np.outer(np.eye(len(A))[-1], np.eye(len(truth))[0])
    process = np.diag(np.pad(design.noise**2, (0, len(A) - len(design.noise))))
    for gain, own, common in ((F, 1 - 1 / design.agents, 0.0), (F_hat, 1 / design.agents, design.common_noise**2)):
        law = gain @ (truth + slowness * summing.T)
        step, by_sensor = A + B @ law + summing @ truth, B @ gain + summing
        if own and np.abs(np.linalg.eigvals(step)).max() >= 1:
            return np.inf
        if own:
            moments = solve_discrete_lyapunov(step, (own + common) * process + own * by_sensor @ sensor @ by_sensor.T)
            total += np.trace((truth.T @ rig.Q @ truth + law.T @ rig.R @ law) @ moments)
            total += own * np.trace((rig.Q + gain.T @ rig.R @ gain) @ sensor)
    return total


def tracking_cost(case, line):
    """What the log's own steps of the setpoint add to a tick, under the law on this line."""
    rig, r = case.rig, recorded(case)[2]
    fleet, law = Fleet(replace(rig.design, noise=0 * rig.design.noise, sensor_noise=0.0)), oracle.WrittenLaw(line)
    costs = []
    for wanted in r:
        u = law.input(fleet.reading, wanted)
        costs.append(stage_cost(rig.Q, rig.R, fleet.reading - wanted, u))
        law.applied(fleet.step(u))
    return np.mean(costs)


def _dither(case, rng, size):
    """Half of its variance is common to all agents."""
    shape = case.ticks, case.rig.design.agents + 1, len(size)
    parts = rng.standard_normal(shape)
    if case.driver == "slow dither" and rng.random() < 0.5:
        ticks = np.arange(case.ticks)[:, None, None]
        parts = sum(
            np.sin(2 * np.pi * (ticks / rng.uniform(15, 100, shape[1:]) + rng.random(shape[1:]))) for _ in range(2)
        )
    elif case.driver == "slow dither" or (case.driver == "open loop" and rng.random() < 0.5):
        hold = int(rng.integers(3, 20))
        parts = np.sign(parts[np.arange(case.ticks) // hold])
    return (parts[:, 1:] + parts[:, :1]) * np.sqrt(0.5) * size * case.dither * (case.driver != "no dither")


def recorded(case, signal=None):
    """The states, inputs and setpoints, as (ticks, agents, signals). `signal` replaces the dither."""
    rig, rng = case.rig, np.random.default_rng([10, case.seed])
    design, F = rig.design, case.gain
    moments = solve_discrete_lyapunov(design.A + design.B @ rig.start, np.diag(design.noise**2))
    by_dither = solve_discrete_lyapunov(design.A + design.B @ rig.start, design.B @ design.B.T)
    size = np.full(len(F), np.sqrt(np.trace(rig.Q @ moments) / np.trace(rig.Q @ by_dither)))
    dither = _dither(case, rng, size) if signal is None else signal
    fleet, rows, total, r = Fleet(design), [], 0.0, np.zeros((design.agents, len(design.A)))
    first, slowness = np.eye(1, len(design.A)), case.slowness
    for tick, added in enumerate(dither):
        if case.driver == "tracking" and tick % 100 == 50:
            r = 4 * np.sqrt(moments[0, 0]) * rng.standard_normal((design.agents, 1)) * first
        x = fleet.states()
        u = (x - r + slowness * total) @ F.T + added
        total = total + x * first
        rows.append((x, u, r))
        fleet.step(u)
    return tuple(map(np.array, zip(*rows, strict=True)))


def table_of(case, signal=None):
    (x, u, r), rng = recorded(case, signal), np.random.default_rng([11, case.seed])
    if case.flaw == "shifted":
        x, u, r = x[1:-1], (u[:-2] if rng.random() < 0.7 else u[2:]), r[1:-1]
    ticks, agents = np.indices(x.shape[:2]).reshape(2, -1)
    columns = {"time": PERIOD * ticks, "agent": agents}
    for letter, values in (("x", x), ("u", u)):
        columns |= {f"{letter}{i + 1}": values[..., i].ravel() for i in range(values.shape[-1])}
    if case.driver == "tracking" and rng.random() < 0.7:
        columns["x1 setpoint"] = r[..., 0].ravel()
    table = pandas.DataFrame(columns)
    if case.flaw == "irregular":  # polled in turn by a clock that is fast, with jitter, late rows and lost ones
        late = 0.6 * (rng.random(len(table)) < 0.01)
        table["time"] = 0.995 * PERIOD * (ticks + 0.5 * agents / x.shape[1] + rng.uniform(0, 0.15, len(table)) + late)
        table = table[rng.random(len(table)) > 0.02].sort_values("time")
    return table


def run(seed, **changes):
    """The rig's tables ask for a plain gain with no margins, unless they are changed."""
    case = case_of(seed)
    rig, found = (
        case.rig,
        {"seed": seed, "driver": case.driver, "flaw": case.flaw, "well excited": case.is_well_excited},
    )
    try:
        table = table_of(case)
        proposal = mflqr.learn(mflqr.define(**plants.merged(case.tables, **changes)), table)
    except mflqr.ProblemError as error:
        return found | {"certified": False, "reason": f"refused: {error}"}
    found |= {
        "certified": proposal.certified,
        "reason": proposal.reason,
        "kind": proposal.line.get("driven_by", {}).get("kind"),
    }
    found["shifted"] = any("were shifted" in note for note in proposal.notes)
    if not proposal.certified:
        return found
    by_the_sensor = np.diag(rig.Q) @ (rig.design.sensor_noise + 0 * rig.design.noise) ** 2
    after = loops.cost(rig.design, rig.Q, rig.R, proposal.line) + by_the_sensor
    is_the_other = proposal.against == "the other controller"
    before = true_cost(rig, case.gain, case.gain, case.slowness) if is_the_other else true_cost(rig, *[rig.start] * 2)
    if "x1 setpoint" in table:
        after += tracking_cost(case, proposal.line)
        before += tracking_cost(case, loops.static(case.gain if is_the_other else rig.start))
    truth = 1 - after / before
    covered = None if proposal.saving is None else abs(proposal.saving - truth) <= proposal.saving_error
    return found | {
        "stable": after < np.inf,
        "covered": covered,
        "saving": proposal.saving,
        "bar": proposal.saving_error,
        "truth": truth,
    }


def scored(seed):
    """Two logs in five are from a bench with one loop. Its user gives the rows' convention if asked for it."""
    if seed % 5 >= 3:
        found = benches.run_and_answer(seed)
        stable = found.get("stable", found.get("stable when told"))
        return {"kind": found["driver"], "bench": found["certified"] or stable is not None, "stable": stable}
    found = run(seed // 5 * 3 + seed % 5, learning={"history": "auto"}, safety={"margins": True})
    return {
        "kind": f"{found['driver']}, {found['flaw']}: {found['reason']}",
        "stable": found.get("stable"),
        "covered": found.get("covered"),
        "well excited": found["certified"] if found["well excited"] else None,
        "pure feedback": found["certified"] if found["driver"] == "no dither" else None,
        "saved": max(found.get("truth", 0.0), -10.0) if found["well excited"] else None,
    }


LOGS = Family(
    "Logs",
    scored,
    100,
    15,
    {
        "proposed gains that are stable": count("stable"),
        "stated savings whose bar covers the truth": count("covered"),
        "well excited logs of fleets that get a gain": count("well excited"),
        "what it saves on those, or 0 for none: median; worst": quantiles("saved", 0.5, 0),
        "logs from a bench that get a gain": count("bench"),
        "logs of pure feedback that get a gain": count("pure feedback"),
    },
)
