"""FMUs that are built here with pythonfmu, and run by the simulator through FMPy."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from kit import oracle, plants
from kit.processes import free_port, journal, write_problem

SOURCE = """
from math import exp
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Rooms(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.lag = 1.0
        self.register_variable(Real("lag", causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed))
        for room in ROOMS:
            for name, kind in (("T", "output"), ("heat", "input"), ("draught", "input")):
                setattr(self, name + room, 0.0)
                self.register_variable(Real(name + room, causality=Fmi2Causality[kind]))

    def do_step(self, time, step):
        for room in ROOMS:
            T, heat, draught = (getattr(self, name + room) for name in ("T", "heat", "draught"))
            setattr(self, "T" + room, T + (1 - exp(-step / self.lag)) * (2 * heat + draught - T))
        return True
"""
TABLES = {
    "fleet": {"agents": 4, "states": ["T"], "inputs": ["heat"]},
    "cost": {"Q": 1, "R": 0.1},
    "start": {"F": -0.1},
    "learning": {"episodes": 3},
}


def built(folder, rooms, **fmu):
    (folder / "rooms.py").write_text(SOURCE.replace("ROOMS", repr(rooms)))
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "rooms.py"], cwd=folder, check=True)
    link = {"url": f"tcp://127.0.0.1:{free_port()}", "period": 1}
    return plants.merged(TABLES, link=link, sim={"plant": "fmu", "fmu": {"file": "Rooms.fmu", **fmu}})


@pytest.mark.parametrize("each", ["", "{agent}"])
@pytest.mark.slow
def test_an_fmu_is_learned_and_controlled_as_each_agent_or_as_the_fleet(processes, tmp_path, each):
    names = {"outputs": f"T{each}", "inputs": f"heat{each}", "noise": {f"draught{each}": 1}}
    controller = processes.run(built(tmp_path, list("1234") if each else [""], parameters={"lag": 5}, **names))
    plant = processes.simulator("problem.toml")
    plant.expect("the controller drives")
    controller.expect("holding")
    controller.finish(signal.SIGTERM)  # which completes the journal
    a = np.exp(-1 / 5)
    b = 2 * (1 - a)
    gains = oracle.gain_of([line for line in journal(tmp_path / "run") if line["verdict"] == "proven"][-1])[:, 0, 0]
    costs = (1 + 0.1 * gains**2) / (1 - (a + b * gains) ** 2)
    print(costs / solve_discrete_are(a, b, 1, 0.1)[0, 0], (1.001) / (1 - (a - b / 10) ** 2) / costs)
    assert costs == pytest.approx(solve_discrete_are(a, b, 1, 0.1)[0, 0], rel=0.05)


def test_a_wrong_variable_or_file_is_named(processes, tmp_path):
    tables = built(tmp_path, [""], inputs="T")
    for change, cause in (({}, "no real input 'T'; it has heat, draught"), ({"file": "rooms.py"}, "is no FMU")):
        tables["sim"]["fmu"] |= change
        done = processes.complete(write_problem(tmp_path / "p.toml", tables), module="mflqr_sim")
        assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
        assert cause in done.stderr
