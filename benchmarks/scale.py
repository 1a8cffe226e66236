"""Gateways on a real three-node cluster: `million`, `kills` and `accuracy`. Name parts to run only those."""

import signal
import sys
import time

import numpy as np

import mflqr
from benchmarks import campaign
from benchmarks.cluster import Cluster, Site, cpu_seconds, resident_bytes
from benchmarks.round_trips import scratch
from kit import oracle, plants
from kit.gateway_rig import GatewayRig
from kit.processes import journal, wait_for
from kit.rig import Rig
from mflqr.store import mailbox

GATEWAYS = 4
DOWN = 2.0  # seconds for which a killed process stays away


def status(site):
    return mailbox.send(site.folder, ["status"])["status"]


def gain_error(site, tables):
    """The larger of the errors in F and F̂, for the last gain that is proven."""
    learned = oracle.gain_of([line for line in journal(site.folder) if line["verdict"] == "proven"][-1])
    return np.linalg.norm(learned - oracle.optimum(mflqr.define(**tables).model), 2, axis=(1, 2)).max()


def learned_by(processes, cluster, agents):
    tables = plants.paper(agents, learning={"episodes": 2, "windows_per_episode": 15})
    site = Site(processes, cluster, tables, GATEWAYS)
    site.controller.expect("agents are present")
    began, cpu = time.monotonic(), cpu_seconds(site.controller.pid)
    wait_for(lambda: "holding" in site.controller.output, 1800)
    seconds, cpu = time.monotonic() - began, cpu_seconds(site.controller.pid) - cpu
    ticks = int(site.controller.expect("holding").split()[1][:-1])
    gateways = sum(resident_bytes(each.pid) for each in site.gateways)
    controller = sum(map(resident_bytes, (site.controller.pid, *site.controller.children)))
    site.end()
    return gain_error(site, tables), ticks, ticks / seconds, cpu / ticks, gateways, controller


def million():
    with scratch() as processes:
        cluster = Cluster(processes)
        runs = {agents: learned_by(processes, cluster, agents) for agents in (10_000, 100_000, 1_000_000)}
    rows = [
        [f"{agents:,}", f"{error:.1e}", ticks, f"{rate:.3g}", f"{1e3 * cpu:.2f}", f"{cpu / runs[10_000][3]:.2f}×"]
        + [f"{size / 1e6:,.0f}" for size in sizes]
        for agents, (error, ticks, rate, cpu, *sizes) in runs.items()
    ]
    header = "agents, gain's error, ticks, ticks a second, controller's ms a tick, ratio, gateways' MB, controller's MB"
    campaign.print_table(header.split(", "), rows)
    each = (np.array(runs[1_000_000][4:]) - runs[10_000][4:]) / 990_000
    print(f"Each further agent takes {each[0]:.0f} bytes at its gateway, and {each[1]:.0f} at the controller.\n")


def is_driven(gateway):
    changes = [line for line in gateway.lines if "the controller drives" in line or "own fallback" in line]
    return bool(changes) and "the controller drives" in changes[-1]


def seconds_until_whole(site):
    """Until the controller drives every agent, and its ticks move."""
    began, first_tick = time.monotonic(), status(site)["tick"]

    def is_whole():
        now = status(site)
        return all(map(is_driven, site.gateways)) and now["present"] == now["agents"] and now["tick"] != first_tick

    wait_for(is_whole)
    return time.monotonic() - began


def killed(site, cluster, victim, turn):
    """Whether the rest carried on, the seconds from its return until all were back, and whether all was kept."""
    before, said = status(site), [len(each.lines) for each in site.gateways]
    node, gateway = turn % 3, turn % GATEWAYS
    if victim == "a broker node":
        cluster.kill(node)
    else:
        (site.gateways[gateway] if victim == "a gateway" else site.controller).finish(signal.SIGKILL)
    time.sleep(DOWN)
    fell_back = ["own fallback" in "".join(each.lines[count:]) for each, count in zip(site.gateways, said, strict=True)]
    if victim == "the controller":
        carried_on = all(fell_back) and all(each.poll() is None for each in site.gateways)
        site.start_controller()
    else:
        carried_on = not any(fell_back) and status(site)["tick"] > before["tick"] + 20
        cluster.restart(node) if victim == "a broker node" else site.start_gateway(gateway)
    seconds, after = seconds_until_whole(site), status(site)
    is_kept = after["episodes"] >= before["episodes"] and after["gain"]["number"] >= before["gain"]["number"]
    return carried_on, seconds, is_kept


def kills(times=20, plant=plants.paper):
    tables = plant(
        400, link={"clock": "realtime", "period": 0.05}, learning={"episodes": None, "windows_per_episode": 10}
    )
    results = {"a broker node": [], "a gateway": [], "the controller": []}
    with scratch() as processes:
        cluster = Cluster(processes)
        site = Site(processes, cluster, tables, GATEWAYS)
        site.controller.expect("is proven")
        for turn in range(times):
            for victim, kept in results.items():
                kept.append(killed(site, cluster, victim, turn))
                print(victim, kept[-1], file=sys.stderr, flush=True)
        site.end()
        error = gain_error(site, tables)
    rows = []
    for victim, (carried_on, seconds, is_kept) in ((victim, np.transpose(each)) for victim, each in results.items()):
        back = f"{np.median(seconds):.1f}, {seconds.max():.1f}"
        rows.append([victim, f"{carried_on.sum():.0f} of {times}", back, f"{is_kept.sum():.0f} of {times}"])
    campaign.print_table(["killed", "the rest carried on", "back after (s): median, worst", "nothing lost"], rows)
    print(f"The gain's error at the end is {error:.1e}.\n")
    return results


def errors_with_and_without(seed):
    tables = plants.paper(learning={"seed": seed}, sim={"seed": seed})
    return Rig(tables).learn().gain_error(), GatewayRig(tables, 3).learn().gain_error()


def accuracy(runs=30):
    direct, behind = np.transpose(campaign.each(errors_with_and_without, range(runs)))
    rows = [
        [name, f"{np.median(each):.2e}", f"{each.max():.2e}"]
        for name, each in (("one controller", direct), ("3 gateways", behind))
    ]
    campaign.print_table([f"the gain's error in lockstep, {runs} seeds", "median", "worst"], rows)


PARTS = {part.__name__: part for part in (million, kills, accuracy)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
