"""Eight C agents, each a process, controlled through Mosquitto in real time."""

import subprocess
import tempfile
import tomllib
from pathlib import Path

import numpy as np

import mflqr
from benchmarks import campaign
from kit import oracle, plants
from kit.brokers import Broker
from kit.processes import Processes, journal

SOURCE = Path(__file__).parent.parent / "deploy" / "agent"


def learn(processes, broker, **learning):
    """The controller and the agents, still running, and the larger of the learned gain's errors in F and F̂.

    It is held against the optimum, so it has no margins and no history.
    """
    subprocess.run(["make", "-s", "-C", SOURCE, f"OUT={processes.folder}/agent"], check=True)
    tables = tomllib.loads((SOURCE / "rig.toml").read_text())
    controller = processes.run(plants.bare(plants.merged(tables, drift=None, learning=learning)), "--link", broker.url)
    period = tables["link"]["period"]
    agents = [processes.start("./agent", "127.0.0.1", broker.port, "fleet", i, period) for i in range(8)]
    controller.expect("holding")
    learned = oracle.gain_of([line for line in journal(processes.folder / "run") if line["applied"]][-1])
    error = learned - oracle.optimum(mflqr.define(**tables).model)
    return controller, agents, np.linalg.norm(error, 2, axis=(1, 2)).max()


def main():
    errors = []
    for seed in range(campaign.runs(__doc__, 5)):
        with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
            errors.append(learn(processes, Broker(processes), seed=seed)[2])
    print(f"The gain's error in {len(errors)} runs: median {np.median(errors):.4f}, worst {max(errors):.4f}")


if __name__ == "__main__":
    main()
