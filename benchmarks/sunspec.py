"""The microgrid learns through the SunSpec bridge in real time. Then the bridge is killed."""

import signal
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import campaign
from benchmarks.microgrid import TABLES, TRIAL_TICKS, fresh_costs
from kit import oracle, plants
from kit.processes import Processes, free_port, journal, write_problem

MOST_TICKS = 9000


def start(processes, tables, *bridge_options, **group):
    """The devices, the controller and the bridge. `group` has further keys for the bridge's devices."""
    port, agents = free_port(), tables["fleet"]["agents"]
    link = {"clock": "realtime", "url": f"tcp://127.0.0.1:{free_port()}"}
    tables = plants.merged(
        tables,
        link=link,
        bridge={"devices": [{"driver": "sunspec", "devices": f"127.0.0.1:{port}/1-{agents}"} | group]},
    )
    devices = processes.simulator(write_problem(processes.folder / "grid.toml", tables), "--sunspec", port)
    controller = processes.run(tables)
    devices.expect("Serving")
    return devices, controller, processes.bridge("problem.toml", *bridge_options)


def run(seed):
    """Each gain that drove is then measured with timely inputs, on a fresh disturbance."""
    tables = plants.merged(TABLES, sim={"seed": seed}, learning={"seed": seed})
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        devices, controller, bridge = start(processes, tables)
        deadline = time.monotonic() + MOST_TICKS * tables["link"]["period"]
        while time.monotonic() < deadline and not any(word in controller.output for word in ("holding", "stopped")):
            time.sleep(1)
        bridge.finish(signal.SIGKILL)
        killed_at = time.monotonic()
        for _ in range(tables["fleet"]["agents"]):
            devices.expect("has reverted")
        reverted = time.monotonic() - killed_at
        print(f"Seed {seed}", controller.output, bridge.output, sep="\n", flush=True)
        return journal(Path(folder, "run")), reverted


def row_of(seed, lines, reverted):
    applied = [line for line in lines if line["applied"]]
    costs = fresh_costs(TABLES, [oracle.gain_of(line) for line in applied], TRIAL_TICKS)
    shares = np.array(costs) / costs[0]
    trials = [sum(line.get("trial") == outcome for line in lines) for outcome in ("passed", "failed")]
    return [
        seed,
        lines[-1]["tick"],
        *trials,
        f"{shares[-1]:.2f}",
        f"{shares[1:].max(initial=0):.2f}",
        f"{reverted:.1f}",
    ]


def main():
    seeds = campaign.options(__doc__, 3).seeds
    runs = [run(seed) for seed in seeds]  # one after another, since each takes half of a core
    header = ["seed", "last verdict", "trials passed", "failed", "cost at the end", "dearest gain", "seconds to revert"]
    campaign.print_table(header, campaign.each(row_of, seeds, *zip(*runs, strict=True)))


if __name__ == "__main__":
    main()
