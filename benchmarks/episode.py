"""How long does the learner's slowest job take on 20 states and 10 inputs, against the first release in the same run?

It needs the repository's history, from which that release is unpacked. The two take turns.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import campaign

FIRST_RELEASE, TURNS = "9ca63f6", 3
PROJECT = Path(__file__).parent.parent
TIMING = """
import ast, sys, time
import numpy as np
try:
    from kit import plants
    from kit.rig import Rig, work
except ImportError:  # the first release
    from benchmarks import plants
    from benchmarks.rig import Rig, work

tables = plants.random_plant(np.random.default_rng(0), 20, 10, 100, drift=0.6)
tables |= {"learning": {"episodes": 2, "probe": 1}, "sim": {"noise": 0.1}}
tables = getattr(plants, "bare", dict)(tables) | ast.literal_eval(sys.argv[1])  # the first release has no other law
rig, seconds = Rig(tables), []

def timed(job):
    began, outcome = time.perf_counter(), work(job)
    seconds.append(time.perf_counter() - began)
    return [outcome]

rig.on_job = timed
assert any(line["verdict"] == "certified" for line in rig.learn().journal)
print(max(seconds))
"""
CASES = {"with noise that grows with the state": {}, "without": {"noise": []}}


def seconds(folder, changes):
    packages = os.pathsep.join(str(folder / name) for name in (".", "protocol", "controller", "plant_sim"))
    environment = os.environ | {"PYTHONPATH": packages, "OPENBLAS_NUM_THREADS": "1"}
    return float(subprocess.check_output([sys.executable, "-c", TIMING, repr(changes)], cwd=folder, env=environment))


def main():
    rows = []
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=PROJECT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for name, changes in CASES.items():
            runs = (Path(release), changes), (PROJECT, changes), (PROJECT, changes | {"safety": {"margins": True}})
            first, *ours = np.median([[seconds(*run) for run in runs] for _ in range(TURNS)], axis=0)
            rows.append([name, f"{first:.2f} s", *(f"{each:.2f} s, {each / first:.1f}×" for each in ours)])
    campaign.print_table(["the plant", FIRST_RELEASE, "now", "now, with margins"], rows)


if __name__ == "__main__":
    main()
