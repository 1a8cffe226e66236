"""The watch: false alarms on healthy plants, how soon it catches a destabilising change, and slow drift."""

from collections import Counter
from contextlib import suppress

import numpy as np

import mflqr
from benchmarks import campaign
from kit import oracle, plants
from kit.rig import Rig
from mflqr.errors import RunError
from mflqr_sim.linear import LinearFleet
from mflqr_sim.settings import sim_settings

HEALTHY_TICKS = 10_000
KINDS = ("A1", "A1_bar", "B1", "actuator", "noise_gain")


def healthy_problem(seed):
    """The paper's plant on even seeds, and a random one on odd seeds. Every other pair goes on learning."""
    rng = np.random.default_rng([5, seed])
    sim = {"seed": seed, "distribution": str(rng.choice(plants.DISTRIBUTIONS)), "common_noise": rng.choice([0, 0.01])}
    learning = {"seed": seed, "probe": 1.0, "episodes": None if seed % 4 < 2 else 2}
    if seed % 2 == 0:
        return plants.paper(int(rng.choice([4, 8, 30, 30])), sim=sim, learning=learning)
    while True:
        n, m, agents = int(rng.integers(1, 5)), int(rng.integers(1, 3)), int(rng.integers(2, 31))
        tables = plants.random_plant(rng, n, m, agents, drift=0.7, noise=0.4)
        if oracle.radius(mflqr.define(**tables).model, np.zeros((2, m, n))) < 0.97:
            return plants.merged(tables, sim=sim | {"noise": 10 ** rng.uniform(-2, -0.5)}, learning=learning)


def healthy_run(seed, ticks=HEALTHY_TICKS):
    """The ticks under watch, and the alarms among them."""
    rig = Rig(healthy_problem(seed))
    while rig.loop.advisers.monitor.certificate is None and rig.loop.mode != "stopped":
        rig.tick()
    start = rig.devices.tick
    return rig.run(ticks).devices.tick - start, [f"seed {seed}: {alarm.reason}" for alarm in rig.alarms]


def destabilising_fault(rng, tables, gain, kind, tick):
    """A fault of this kind, in a random direction, that takes the radius to between 1.05 and 2.5."""
    wanted = np.exp(rng.uniform(np.log(1.05), np.log(2.5)))
    direction = rng.standard_normal(np.shape(tables["drift"][kind])) if kind in tables["drift"] else rng.choice([-1, 1])
    problem = mflqr.define(**tables)
    for size in 0.05 * 1.05 ** np.arange(110):
        fault = {"tick": tick, kind: size * direction if kind in tables["drift"] else 1 + size * direction}
        faulty = LinearFleet(problem, sim_settings(problem, fault=[fault | {"tick": 0}])).model
        if oracle.radius(faulty, gain) >= wanted:
            return fault
    return None


def changing_rig(seed):
    """A rig whose plant will change so as to be unstable, the tick and the kind of that change; or None."""
    rng = np.random.default_rng([3, seed])
    tables, kind = healthy_problem(seed), KINDS[seed % len(KINDS)]
    before = Rig(tables).run(int(rng.integers(450, 600)))
    while before.on_trial and before.loop.mode != "stopped":  # an alarm in a trial is first put down to the gain
        before.run(1)
    tick = before.devices.tick
    fault = destabilising_fault(rng, tables, before.gain, kind, tick)
    if fault is None or before.loop.mode == "stopped":  # an unstable start may latch before there is a change to catch
        return None
    return Rig(plants.merged(tables, sim={"fault": [fault]})), tick, kind


def change_run(seed):
    """The growth of the state's RMS at the alarm, and how the run ended."""
    if (changing := changing_rig(seed)) is None:
        return None
    (rig, tick, kind), sizes = changing, []
    with suppress(RunError):  # once the controller has let go, the plant may overflow
        while not rig.alarms and rig.loop.mode != "stopped" and len(sizes) < tick + 2000:
            sizes.append(np.mean(rig.devices.x**2))
            rig.tick()
        rig.run(1500)
    growth = np.sqrt(np.array(sizes[tick:] or [np.inf]) / np.mean(sizes[tick - 50 : tick]))
    return {
        "kind": kind,
        "seed": seed,
        "growth": growth.max() if rig.alarms else np.inf,
        "at once": bool(rig.alarms) and growth[:-1].max(initial=0) < 10,  # the alarm came on the tick that passed it
        "end": ending(rig),
        "radii": rig.applied_radii,
    }


def ending(rig):
    if rig.loop.mode == "stopped":
        return "latched"
    truth, best = rig.plant.model, oracle.optimum(rig.plant.model)
    noise, common = rig.settings.noise, rig.settings.common_noise
    lowest = np.nan if best is None else oracle.cost_per_tick(truth, best, noise, common)
    if oracle.radius(truth, rig.gain) >= 1:
        return "unstable"
    return "relearned" if oracle.cost_per_tick(truth, rig.gain, noise, common) < 1.05 * lowest else "held"


def drift_run(seed, ticks=6000):
    """A1 moves by 0.3 and the actuator loses 30%. The alarms, and the gain's error with and without tracking."""
    direction = np.random.default_rng([4, seed]).standard_normal((3, 3))
    fault = {"tick": 400, "ticks": ticks, "A1": 0.3 * direction / np.linalg.norm(direction, 2), "actuator": 0.7}
    rig = Rig(plants.paper(seed=seed, learning={"episodes": None}, sim={"fault": [fault]})).run(401)
    first = rig.gain
    rig.run(ticks)
    return len(rig.alarms), rig.gain_error(), np.linalg.norm(first[1] - oracle.optimum(rig.plant.model)[1], 2)


def main():
    given = campaign.options(__doc__, 500)
    runs = given.runs
    ticks, alarms = zip(*campaign.each(healthy_run, given.seeds[: runs // 5]), strict=True)
    alarms = [alarm for run in alarms for alarm in run]
    print(f"{len(alarms)} alarms in {sum(ticks)} healthy ticks under watch", *alarms, "", sep="\n")

    changes, rows = [run for run in campaign.each(change_run, given.seeds) if run], []
    for kind in (*KINDS, "all"):
        group = [run for run in changes if kind in (run["kind"], "all")]
        growth, ends = np.array([run["growth"] for run in group]), Counter(run["end"] for run in group)
        unstable = sum(radius >= 1 for run in group for radius in run["radii"])
        rows.append([kind, len(group), f"{np.mean(growth < 10):.1%}", f"{np.median(growth):.1f}"])
        rows[-1] += [ends["relearned"], ends["held"], ends["latched"], ends["unstable"], unstable]
    header = [
        "change in",
        "runs",
        "caught before tenfold",
        "median growth",
        "relearned",
        "held",
        "latched",
        "left unstable",
        "unstable gains",
    ]
    campaign.print_table(header, rows)
    for name, missed in (
        ("late", lambda r: r["growth"] >= 10),
        ("late by a tick or more", lambda r: not r["at once"]),
        ("held", lambda r: r["end"] == "held"),
        ("unstable", lambda r: max(r["radii"], default=0) >= 1),
    ):
        print(f"Seeds, {name}:", [run["seed"] for run in changes if missed(run)])

    alarms, tracked, untracked = np.transpose(campaign.each(drift_run, range(max(runs // 25, 2))))
    print(f"\nSlow drift: {alarms.sum():.0f} alarms in {len(alarms)} runs; median ‖F̂ − F̂*‖₂ at the end", end=" ")
    print(f"{np.median(tracked):.1e}, against {np.median(untracked):.1e} for the gain from before the drift")


if __name__ == "__main__":
    main()
