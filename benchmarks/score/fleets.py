"""Random rigs with real parts, of 1 to 1,000 devices. In every third the learner answers up to 100 ticks late."""

import numpy as np

from benchmarks.score.figures import PROBES, Family, count, dearest_stretch, over, quantiles
from kit import fleets, loops, lqg, observed, oracle, plants
from kit.metered import driven, worst
from kit.parts import Design, Fleet, stage_cost

TICKS, END = 2400, 800
LATE = (3, 10, 30, 100)  # ticks
SEEN_WHOLE = 128  # agents, whose probes the judge can see


def probe_costs(composed, rig):
    """What the probes cost on each tick: the rig's linear parts under the laws that drove, with no disturbance."""
    design, lines = composed.design, rig.ticks.lines
    probes = rig.ticks.probes(design.agents, design.B.shape[1])
    parts = {key: getattr(design, key) for key in ("period", "coupling", "delay", "lag", "resonance", "differenced")}
    fleet, costs = Fleet(Design(design.A, design.B, 0 * design.noise, design.agents, **parts)), np.zeros(len(lines))
    for tick in np.flatnonzero(probes.any(axis=(1, 2))):
        if not tick or not probes[tick - 1].any():
            feedback = {key: value for key, value in rig.journal[lines[tick]].items() if key != "offset"}
            fleet, law = Fleet(fleet.design), oracle.WrittenLaw(feedback)
        u = law.input(fleet.reading) + probes[tick]
        costs[tick] = stage_cost(composed.Q, composed.R, fleet.truth, u)
        law.applied(fleet.step(u))
    return costs


def probes_over_budget(composed, rig, costs, of_start):
    """Against the start's mean cost, or under a learned law against the run's since then, less the probes."""
    lines = [rig.journal[line] for line in rig.ticks.lines]
    if composed.design.agents > SEEN_WHOLE or len(lines) != TICKS or any("classes" in line for line in lines):
        return None
    added = probe_costs(composed, rig)
    is_learned = np.array([line["gain"] != 0 for line in lines])
    later = is_learned.argmax()
    usual = np.where(is_learned, max((costs - added)[later:].mean(), costs[later:].mean() / 10), of_start.mean())
    return dearest_stretch(added / usual)


def is_unstable(composed, line):
    """On the linear parts of like devices that do not act on each other."""
    plant = loops.plant_of(composed.design)
    halves = loops.HALVES[composed.design.agents == 1 :]
    return not all(loops.closed(plant, line, half).is_stable() for half in halves)


def run(seed):
    """Costs are shares of the start's, on the same disturbance."""
    composed = fleets.composed(seed)
    tables = plants.merged(composed.tables, learning={"history": "auto", "seed": seed}, safety={"margins": True})
    late = 0 if seed % 3 else int(np.random.default_rng([12, seed]).choice(LATE))
    if late:
        tables = plants.merged(tables, link={"clock": "realtime", "period": fleets.PERIOD})
    rig, costs = driven(composed, TICKS, tables, late)
    start = composed.costs([[composed.start] * 2], TICKS)[0, :, 0]
    is_alike, is_linear = (not each & set(composed.parts) for each in (fleets.UNLIKE_PARTS, lqg.NOT_LINEAR))
    is_exact = is_alike and is_linear and not {"coupling", "differenced"} & set(composed.parts)
    lowest = lqg.costs(composed.design, composed.Q, composed.R, TICKS)[-END:].sum() if is_linear else None
    tried = [line for line in observed.tried(rig.journal) if "classes" not in line]
    return {
        "kind": f"{composed.design.agents} × {composed.kind}: {', '.join(composed.parts) or 'plain'}",
        "end": costs[-END:].sum() / start[-END:].sum(),
        "whole": costs.sum() / start.sum(),
        "peak": worst(costs) / worst(start),
        "over the best": lowest and costs[-END:].sum() / lowest,
        "stopped": rig.loop.mode == "stopped",
        "unstable": [is_unstable(composed, line) for line in tried] if is_exact else None,
        "disturbed": bool(rig.alarms or any(line.get("on_start") for line in rig.journal)) if is_alike else None,
        "probes": probes_over_budget(composed, rig, costs, start) if is_alike else None,
        "story": observed.story(rig.journal),
    }


FLEETS = Family(
    "Random rigs with real parts",
    run,
    48,
    10,
    {
        "the last 800 ticks, over the start's: median; nine in ten; worst": quantiles("end", 0.5, 0.9, 1),
        "the whole run, over the start's: median; nine in ten; worst": quantiles("whole", 0.5, 0.9, 1),
        "the worst 20 ticks, over the start's worst: median; worst": quantiles("peak", 0.5, 1),
        "linear rigs, over the optimal law with no margins: median; nine in ten": quantiles("over the best", 0.5, 0.9),
        "runs that end over 5% above the start": over("end", 1.05),
        "runs that were stopped": count("stopped"),
        "linear rigs: laws that drove and are unstable": count("unstable"),
        "like devices: runs with an alarm, or a device set aside": count("disturbed"),
        **PROBES,
    },
)
