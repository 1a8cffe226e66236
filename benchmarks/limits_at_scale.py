"""What limits add to a tick, and whether a large fleet behind gateways keeps a cap when one of them dies."""

import time

import numpy as np

import mflqr
from kit import homes, plants
from kit.gateway_rig import GatewayRig

ROOMS = {
    "fleet": {"input_setpoints": 1},
    "cost": {"Q": 1, "R": 0.1},
    "start": {"F": -0.5},
    "link": {"clock": "realtime", "period": 1, "patience": 3},
    "learning": {"history": 0},
    "safety": {"margins": False, "input_min": 0, "input_max": 3},
    "limits": {"total": {"u1": 1}, "state_min": -6, "state_max": 2},
    "drift": {"A1": 0.95, "B1": 0.1},
    "sim": {"noise": 0.05, "load": -0.15, "watchdog": 3, "block": 1000},
}
CAP = 1.6  # for each room. They would take 1.75 under the start


def with_a_dead_gateway(agents, gateways, ticks=40, before=20):
    """The total that was applied on each tick, as a share of the cap. One gateway is cut off for the middle third."""
    rig = GatewayRig(plants.merged(ROOMS, fleet={"agents": agents}, limits={"total_max": CAP * agents}), gateways)
    step, totals = rig.plant.step, []
    rig.plant.step = lambda u: totals.append(u.sum() / (CAP * agents)) or step(u)
    rig.run(before).cut_off.add(1)
    rig.run(ticks).cut_off.clear()
    rig.run(ticks)
    return rig, np.array(totals)


def seconds_of_a_tick(fleet, tables):
    """The median and the mean, once learning has ended. The mean has the planner's work."""
    controller, seconds = mflqr.Controller(mflqr.define(**tables)), []
    if "limits" in tables:
        controller.plan(*fleet.limits.T)

    def decide(tick, x, q):
        began = time.perf_counter()
        u = controller.step(x[:, None], d=fleet.world[3][tick])[:, 0]
        seconds.append(time.perf_counter() - began)
        return u

    fleet.run(decide)
    return np.median(seconds[-4 * homes.DAY :]), np.mean(seconds[-4 * homes.DAY :])


def main():
    for kind in ("heat pumps", "batteries"):
        fleet = homes.Homes(kind, 1000, days=10)
        tables = plants.merged(fleet.tables, learning={"episodes": 1})
        ours, plain = (seconds_of_a_tick(fleet, each) for each in (tables, plants.merged(tables, limits=None)))
        print(f"1,000 {kind}: a tick is {ours[0] / plain[0]:.2f} times as long; {ours[1] / plain[1]:.2f} on average")
    _, totals = with_a_dead_gateway(100_000, 4)
    for name, part in zip(("before", "while it is dead", "after"), np.split(totals, [20, 60]), strict=True):
        print(f"100,000 agents, {name}: the total is {part.min():.4f} to {part.max():.4f} of the cap")


if __name__ == "__main__":
    main()
