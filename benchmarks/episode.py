"""How long does a look at the data take, on default settings, against the release in the same run?

It needs the repository's history, from which that release is unpacked. The two take turns.
"""

import os
import subprocess
import sys

import numpy as np

from benchmarks import campaign
from benchmarks.score import release

SIZES = ((1, 1, 1), (2, 1, 30), (6, 3, 30), (20, 10, 100))  # states, inputs and agents
TURNS = 3
TIMING = """
import sys, time
import numpy as np
from kit import plants
from kit.rig import Rig, work

tables = plants.random_plant(np.random.default_rng(0), *map(int, sys.argv[1:]), drift=0.6)
learning = {"episodes": 2, "probe": 1, "history": "auto"}
tables = plants.merged(tables | {"noise": []}, learning=learning, safety={"margins": True}, sim={"noise": 0.1})
rig, seconds = Rig(tables), []

def timed(job):
    began, outcome = time.perf_counter(), work(job)
    seconds.append(time.perf_counter() - began)
    return [outcome]

rig.on_job = timed
rig.learn()
print(max(seconds))
"""


def seconds(size, environment):
    command = [sys.executable, "-c", TIMING, *map(str, size)]
    return float(subprocess.check_output(command, cwd=release.ROOT, env=environment | {"OPENBLAS_NUM_THREADS": "1"}))


def main():
    rows = []
    with release.unpacked() as of_the_release:
        for size in SIZES:
            turns = [[seconds(size, each) for each in (of_the_release, dict(os.environ))] for _ in range(TURNS)]
            theirs, ours = np.median(turns, axis=0)
            rows.append([", ".join(map(str, size)), f"{theirs:.2f} s", f"{ours:.2f} s", f"{ours / theirs:.1f}"])
    campaign.print_table(["states, inputs, agents", release.COMMIT, "now", "ratio"], rows)


if __name__ == "__main__":
    main()
