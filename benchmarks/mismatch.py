"""Plants that are not the assumed model: the cost that is reached, or the reason that is given."""

from collections import Counter
from contextlib import suppress

import numpy as np
from scipy.linalg import block_diag

import mflqr
from benchmarks import campaign
from kit import oracle, plants
from kit.rig import Rig
from mflqr.errors import RunError
from mflqr_sim.linear import LinearFleet
from mflqr_sim.settings import sim_settings

NOISE = 0.1
BASE = {
    "fleet": {"agents": 8},
    "cost": {"Q": np.diag([1, 0.2]), "Q_bar": np.diag([6, 0]), "R": 0.3},
    "noise": [{"A2": [[0, 0], [0, 0.15]], "B2": [0, 0.15]}],
    "drift": {"A1": [[1, 0.2], [-0.1, 0.85]], "B1": [0, 0.4]},
    "start": {"F": [0, -0.1]},
    "learning": {"probe": 0.5, "episodes": 5, "history": 0},
    "safety": {"margins": False},
    "sim": {"noise": NOISE, "initial_spread": NOISE},
}
CASES = {
    "none": {"": {}},
    "sensor noise, against the process noise": {f: {"sensor_noise": f * NOISE} for f in (0.3, 1, 3)},
    "coloured load, with this correlation": {
        c: {"noise_memory": c, "common_noise": NOISE / 2} for c in (0.5, 0.9, 0.99)
    },
    "unlike agents, within 1 ± this": {d: {"unlike": d} for d in (0.01, 0.03, 0.1)},
    "undeclared delay, reported by the devices": {d: {"delay": d} for d in (1, 2, 4)},
    "undeclared delay, unknown to the devices": {d: {"delay": d, "reports": "commanded"} for d in (1, 2, 4)},
    "true noise matrices, against the declared": {f: {"fault": [{"tick": 0, "noise_gain": f}]} for f in (0.5, 1.4, 2)},
}


def on_the_whole_fleet(plant, settings, K):
    """The true radius, and the cost of a tick, from one model of all agents with their delays and loads."""
    model, agents, delay = plant.model, plant.model.agents, settings.delay or 0
    n, m, average = model.n, model.m, np.full((agents, agents), 1 / agents)

    def lifted(pair):
        return np.kron(np.eye(agents) - average, pair[0]) + np.kron(average, pair[1])

    # The state is [x; load; commands on their way]. Sensor noise enters through the command.
    xs, us = agents * n, agents * m
    parts = np.split(np.eye(2 * xs + delay * us + xs), np.cumsum([xs, xs, *[us] * delay]))
    x, load, *queue, sensor = parts
    command = lifted(K) @ (x + sensor)
    *queue, acting = [command, *queue]

    def response(pair):
        return lifted(pair[..., :n]) @ x + lifted(pair[..., n:]) @ acting

    factors, memory = np.repeat(plant.factors, n)[:, None], settings.noise_memory
    step = np.vstack([factors * response(model.drift) + load, memory * load, *queue])
    size = len(step)
    channels = [
        np.where(np.arange(size)[:, None] // n == i, np.pad(response(H), ((0, size - xs), (0, 0))), 0)
        for H in model.noise
        for i in range(agents)
    ]
    fresh = (1 - memory**2) * np.kron(settings.noise**2 * np.eye(agents) + settings.common_noise**2, np.eye(n))
    fresh = block_diag(np.zeros((xs, xs)), fresh, np.zeros((delay * us,) * 2))
    weights = (
        x.T @ lifted(model.weights[:, :n, :n]) @ x + command.T @ lifted(model.weights[:, n:, n:]) @ command
    ) / agents
    return oracle.steady_cost(step, channels, fresh, settings.sensor_noise**2 * np.eye(xs), weights)


def run(seed, sim):
    """The cost against the start's, the largest true radius of an applied gain, and the last word."""
    tables = plants.merged(BASE, sim={**sim, "seed": seed}, learning={"seed": seed})
    rig = Rig(tables)
    with suppress(RunError):  # once the controller has let go, the plant may overflow
        rig.learn(most=4000)
    gains = [oracle.gain_of(line) for line in rig.journal if line["applied"]]
    judged = [on_the_whole_fleet(rig.plant, rig.settings, K) for K in gains]
    blind = on_the_whole_fleet(rig.plant, rig.settings, oracle.optimum(mflqr.define(**BASE).model))
    last = rig.judged[-1]
    return {
        "cost": judged[-1][1] / judged[0][1],
        "blind": blind[1] / judged[0][1],
        "start": judged[0][0],
        "radius": max([radius for radius, _ in judged[1:]], default=0),
        "end": "latched" if rig.loop.mode == "stopped" else "learned" if len(gains) > 1 else "kept the start",
        "alarms": len(rig.alarms),
        "word": last.get("misfit") or ("" if last["applied"] else last["reason"]) or "; ".join(rig.warnings[:1]),
    }


def unknown_noise(seed):
    """The paper's example for 2,000 ticks, with a problem file that has no noise matrices."""
    truth = plants.paper(seed=seed, learning={"episodes": 10, "learn_noise": True})
    problem = mflqr.define(**truth)
    rig = Rig(plants.merged(truth, noise=None), LinearFleet(problem, sim_settings(problem))).run(2001)
    error = np.linalg.norm(rig.gain - oracle.optimum(problem.model), 2, axis=(1, 2)).max()
    return error, max(rig.applied_radii, default=0), len(rig.alarms)


def main():
    seeds, rows = range(campaign.runs(__doc__, 10)), []
    for name, levels in CASES.items():
        for level, sim in levels.items():
            runs = campaign.each(run, seeds, [sim] * len(seeds))
            cost, blind = (np.median([each[key] for each in runs]) for key in ("cost", "blind"))
            ends = ", ".join(f"{count} {end}" for end, count in Counter(each["end"] for each in runs).items())
            ((word, _),) = Counter(each["word"].partition(":")[0] for each in runs).most_common(1)
            tallies = sum(each["radius"] >= 1 for each in runs), sum(each["alarms"] for each in runs)
            rows.append([name, level, f"{cost:.2f}", f"{blind:.2f}".replace("inf", "unstable"), ends, *tallies, word])
    header = ["mismatch", "", "cost reached", "textbook gain", "runs", "unstable", "alarms", "what it says, most often"]
    campaign.print_table(header, rows)
    errors, radii, alarms = np.transpose(campaign.each(unknown_noise, range(2 * len(seeds))))
    print(
        f"Unknown noise, {len(errors)} runs: median error {np.median(errors):.3f}, worst {errors.max():.3f};", end=" "
    )
    print(f"{(radii >= 1).sum()} runs with an unstable gain; {alarms.sum():.0f} alarms")


if __name__ == "__main__":
    main()
