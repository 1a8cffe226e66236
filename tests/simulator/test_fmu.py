"""FMUs that are built here with pythonfmu, and run by the simulator through FMPy."""

import re
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import mflqr
from kit import oracle, plants
from kit.brokers import tool
from kit.processes import free_port, journal, write_problem
from mflqr.problem.problem import for_fleet
from mflqr_sim.plant import built_in
from mflqr_sim.settings import sim_settings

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
    "learning": {"episodes": 3, "history": 0},
    "safety": {"margins": False},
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


# Four rooms in FMI 3: T[4] is Float64 and heat[4] is Float32. It asks to end after five seconds.
ROOMS_3 = """
#include <stdlib.h>
#include <string.h>
typedef struct { double T[4]; float heat[4]; } Rooms;
#define ACCESS(name, to, from) int name(Rooms *r, unsigned *vr, size_t n, void *values, size_t count) \\
    { memcpy(to, from, sizeof(r->FIELD)); return n == 1 && count == 4 ? 0 : 3; }
#define FIELD T
ACCESS(fmi3GetFloat64, values, r->T)
#undef FIELD
#define FIELD heat
ACCESS(fmi3GetFloat32, values, r->heat)
ACCESS(fmi3SetFloat32, r->heat, values)
void *fmi3InstantiateCoSimulation() { return calloc(1, sizeof(Rooms)); }
int fmi3DoStep(Rooms *r, double time, double step, char _, char *event, char *terminate, char *early, double *last) {
    for (int i = 0; i < 4; i++) r->T[i] = r->T[i] / 2 + r->heat[i];
    *terminate = time + step >= 5;
    return 0;
}
"""
DESCRIPTION_3 = """<fmiModelDescription fmiVersion="3.0" modelName="rooms" instantiationToken="1">
<CoSimulation modelIdentifier="rooms"/><ModelVariables>
<Float64 name="T" valueReference="1" causality="output"><Dimension start="4"/></Float64>
<Float32 name="heat" valueReference="2" causality="input" start="0 0 0 0"><Dimension start="4"/></Float32>
</ModelVariables><ModelStructure><Output valueReference="1"/></ModelStructure></fmiModelDescription>"""


def built_in_fmi_3(folder, agents, outputs, inputs, **fleet):
    header = (Path(fmpy.__file__).parent / "c-code/fmi3Functions.h").read_text()
    others = {name for name in re.findall(r"fmi3FullName\((fmi3\w+)\)", header) if name not in ROOMS_3}
    (folder / "rooms.c").write_text(ROOMS_3 + "".join(f"int {name}() {{ return 0; }}\n" for name in others))
    subprocess.run([tool("cc"), "-shared", "-fPIC", "-o", "rooms.so", "rooms.c"], cwd=folder, check=True)
    with zipfile.ZipFile(folder / "rooms.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", DESCRIPTION_3)
        archive.write(folder / "rooms.so", f"binaries/{fmpy.platform_tuple}/rooms.so")
    fmu = {"file": str(folder / "rooms.fmu"), "outputs": outputs, "inputs": inputs}
    link = {"url": f"tcp://127.0.0.1:{free_port()}", "period": 1}
    return plants.merged(TABLES, fleet={"agents": agents, **fleet}, link=link, sim={"plant": "fmu", "fmu": fmu})


@pytest.mark.parametrize(
    ("agents", "outputs", "inputs", "expected"),
    [(4, "T[{agent}]", "heat[{agent}]", [1.5, 3, 4.5, 6]), (2, "T[3]", "heat[3]", [1.5, 3])],
)
def test_fmi_3_runs_with_arrays_and_float32(tmp_path, agents, outputs, inputs, expected):
    problem = for_fleet(mflqr.define(**built_in_fmi_3(tmp_path, agents, outputs, inputs)), False)
    plant = built_in(problem, sim_settings(problem))
    for _ in range(2):
        plant.step(np.arange(1.0, agents + 1)[:, None])
    assert plant.states().ravel().tolist() == expected


def test_an_fmu_that_asks_to_end_ends_the_simulator_well(processes, tmp_path):
    processes.run(built_in_fmi_3(tmp_path, 4, "T[{agent}]", "heat[{agent}]"))
    plant = processes.simulator("problem.toml")
    assert plant.finish() == 0
    assert "the FMU has asked to end the simulation, at 5 s" in plant.output
