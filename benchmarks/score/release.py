"""The runs of release 6d3fbdf on the same plants.

Those of the default seeds are stored beside this file. For any others, the release is taken from git's history and run.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

COMMIT = "6d3fbdf"
ROOT = Path(__file__).parents[2]
STORED = Path(__file__).with_name("release.json")
PACKAGES = ("controller", "protocol", "plant_sim")


def runs_of(family, seeds):
    stored = json.loads(STORED.read_text(encoding="utf-8")).get(family, {}) if STORED.exists() else {}
    if all(str(seed) in stored for seed in seeds):
        return [stored[str(seed)] for seed in seeds]
    return measured(family, seeds)


def measured(family, seeds):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", COMMIT, *PACKAGES], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        path, out = os.pathsep.join(str(Path(folder, name)) for name in PACKAGES), Path(folder, "runs.json")
        options = ["--first", str(seeds[0]), "--runs", str(len(seeds)), "--alone", "--save", str(out)]
        subprocess.run(
            [sys.executable, "-m", "benchmarks.score", family, *options],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": path},
            check=True,
            stdout=subprocess.DEVNULL,
        )
        return list(json.loads(out.read_text(encoding="utf-8"))[family].values())
