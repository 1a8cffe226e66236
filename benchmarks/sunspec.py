"""The microgrid learns through the SunSpec bridge in real time. Then the bridge is killed."""

import signal
import tempfile
import time
from pathlib import Path

from benchmarks.microgrid import TABLES, TRIAL_TICKS, fresh_costs
from kit import oracle, plants
from kit.processes import Processes, free_port, journal, write_problem


def start(processes, tables, *bridge_options):
    """The devices, the controller and the bridge."""
    port, agents = free_port(), tables["fleet"]["agents"]
    link = {"clock": "realtime", "url": f"tcp://127.0.0.1:{free_port()}"}
    tables = plants.merged(tables, link=link, sunspec={"devices": f"127.0.0.1:{port}/1-{agents}"})
    devices = processes.simulator(write_problem(processes.folder / "grid.toml", tables), "--sunspec", port)
    controller = processes.run(tables)
    devices.expect("Serving")
    return devices, controller, processes.bridge("problem.toml", *bridge_options)


def main():
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        devices, controller, bridge = start(processes, TABLES)
        while "holding" not in controller.output and "stopped" not in controller.output:
            time.sleep(1)
        bridge.finish(signal.SIGKILL)
        killed_at = time.monotonic()
        for _ in range(TABLES["fleet"]["agents"]):
            devices.expect("has reverted")
        print(
            controller.output,
            f"All devices reverted within {time.monotonic() - killed_at:.1f} s of the kill.",
            sep="\n",
        )
        lines = [line for line in journal(Path(folder, "run")) if line["applied"]]
    before, after = fresh_costs(TABLES, [oracle.gain_of(lines[i]) for i in (0, -1)], TRIAL_TICKS)
    print(f"F̂ = {oracle.gain_of(lines[-1])[1, 0].round(2)}; the measured cost goes from {before:.3f} to {after:.3f}.")


if __name__ == "__main__":
    main()
