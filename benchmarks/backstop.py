"""The envelope: where is a runaway let go, and is any plant stopped that the start holds within its declared range?"""

from dataclasses import replace
from itertools import product

import numpy as np

import mflqr
from benchmarks import campaign
from kit import fleets, plants
from kit.cases import carts
from kit.gateway_rig import GatewayRig
from kit.parts import Fleet
from kit.rig import Rig

RATES = (1.001, 1.005, 1.02, 1.1, 1.5)
PERIODS = {"steady": np.inf, "swinging": 7, "slowly swinging": 300}  # ticks
WAYS = ("no learner", "a learner", "restarts", "gateways")
HELD_TICKS = 900


def runaway(seed, rate, swing, way, is_declared):
    """Four carts on which no input acts any more. Returns how far out the latest was let go, and after how many ticks.

    The first is in multiples of the envelope. The second counts its ticks outside since it was last inside for long.
    Both are judged by the plant's true state, and by what its devices were told.
    """
    composed = carts(agents=4, seed=seed)
    declared = {"state_min": [-3, -4], "state_max": [3, 4]} if is_declared else {}
    learning = {"episodes": 0} if way == "no learner" else {}
    tables = plants.on_defaults(composed.tables, safety=declared, learning=learning, link={"quorum": 1})
    fleet = Fleet(composed.design)
    rig = (GatewayRig(tables, 2, fleet) if way == "gateways" else Rig(tables, fleet)).run(300)
    envelope = rig.loop.kernel.envelope.physical(None)[1]

    cos, sin = np.cos(2 * np.pi / PERIODS[swing]), np.sin(2 * np.pi / PERIODS[swing])
    fleet.design = replace(fleet.design, A=rate * np.array([[cos, sin], [-sin, cos]]), B=0 * fleet.design.B)
    ticks_outside, ticks_inside = np.zeros((2, 4), dtype=int)
    ends = {}
    while len(ends) < 4:
        size = (np.abs(fleet.truth) / envelope).max(axis=1)
        ticks_inside = (ticks_inside + 1) * (size <= 1)
        ticks_outside = (ticks_outside + (size > 1)) * (ticks_inside < 20)
        if way == "restarts" and (rig.devices.tick % 97 == 0 or np.delete(size, list(ends)).max() > 1):
            rig.restart_the_controller()
        rig.tick()
        for agent in np.flatnonzero(rig.devices.falls_back | (size > 1e6)):
            ends.setdefault(agent, (size[agent], ticks_outside[agent]))
    assert np.array_equal(envelope, rig.loop.kernel.envelope.physical(None)[1]), "the envelope has moved"
    sizes, ticks = zip(*ends.values(), strict=True)
    step = np.abs(fleet.design.A * envelope / envelope[:, None]).sum(axis=1).max()  # the most that one tick can bring
    assert max(sizes) < 4 * max(step, 1.3 * rate) ** 2, "it went on past four times as far as where it left"
    return min(sizes), max(sizes), max(ticks)


def upsets(rng, design):
    """For each tick: a factor on the noise, and a change of the states. It rests, is kicked, and is moved smoothly."""
    ticks, shape = np.arange(HELD_TICKS), (design.agents, len(design.A))
    factors = np.ones(HELD_TICKS)
    for first in rng.integers(0, HELD_TICKS, 2) * [rng.random() < 0.5, 1]:
        factors[first : first + rng.integers(100, 400)] = rng.choice([0.0, 1e-6, 1e-3])
    changes = np.zeros((HELD_TICKS, *shape))
    for tick in rng.integers(0, HELD_TICKS, 3):
        kicked = slice(None) if rng.random() < 0.5 else slice(1)
        changes[tick, kicked] = 10 ** rng.uniform(0.5, 4) * design.noise * rng.normal(size=shape[1])
    onset = np.clip((ticks - rng.integers(100, 600)) / rng.integers(50, 300), 0, 1) ** 2
    wave = 10 ** rng.uniform(0, 3) * onset * np.sin(ticks / rng.uniform(20, 200))
    return factors, changes + wave[:, None, None] * design.noise


def driven(composed, factors, changes, law):
    """The states of each tick, under a function from the readings to the inputs."""
    fleet, states = Fleet(composed.design), []
    for factor, change in zip(factors, changes, strict=True):
        states.append(fleet.reading)
        fleet.design = replace(composed.design, noise=factor * composed.design.noise)
        u = law(fleet.reading)
        fleet.x += change
        fleet.step(u)
    return np.array(states)


def held(seed):
    """A random rig, whose declared range is a quarter more than the start alone needs. It learns on default settings.

    Returns whether it was stopped, whether learning took it outside that range, whether a device was let go, and
    whether a device was let go or an alarm came although all had stayed inside.
    """
    composed = fleets.composed(seed, {"lag": 0.3, "delay": 0.2}, sizes={1: 0.4, 2: 0.2, 8: 0.4})
    script = upsets(np.random.default_rng([13, seed]), composed.design)
    alone = driven(composed, *script, lambda x: np.clip(x @ composed.start.T, -composed.limit, composed.limit))
    reach = 1.25 * np.abs(alone).max(axis=(0, 1))
    declared = {"state_min": -reach, "state_max": reach}
    controller = mflqr.Controller(mflqr.define(**plants.on_defaults(composed.tables, safety=declared)))
    try:
        has_left = bool((np.abs(driven(composed, *script, controller.step)) > reach).any())
    except mflqr.MflqrError:
        return True, True, True, False
    is_let_go = any("envelope; let go" in line["reason"] for line in controller.journal)
    has_an_alarm = any(note.startswith("fallback") for note in controller.notes)
    return False, has_left, is_let_go, (is_let_go or has_an_alarm) and not has_left


def main():
    given = campaign.options(__doc__, 200, "runaways", "held")
    if not given.held:
        rows = []
        for rate in RATES:
            cases = list(product([given.first], [rate], PERIODS, WAYS, (True, False)))
            least, most, ticks = np.array(campaign.each(runaway, *zip(*cases, strict=True))).T
            rows.append([rate, len(cases), f"{least.min():.2f}", f"{most.max():.2f}", int(ticks.max())])
        campaign.print_table(["growth in a tick", "runs", "let go at: least", "most", "most ticks outside"], rows)
    if not given.runaways:
        found = np.array(campaign.each(held, given.seeds))
        names = "are stopped", "leave their range", "let a device go", "stay inside, and yet have an alarm or let go"
        for name, column in zip(names, found.T, strict=True):
            print(f"{column.sum()} of {len(column)} runs {name}:", [given.seeds[at] for at in np.flatnonzero(column)])


if __name__ == "__main__":
    main()
