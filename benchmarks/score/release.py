"""The runs of release 6d3fbdf on the same plants.

Those of the default seeds are stored beside this file. For any others, the release is taken from git's history and run.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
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


@contextmanager
def unpacked():
    """The environment of a process in which the release stands for this tree's packages."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", COMMIT, *PACKAGES], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        yield os.environ | {"PYTHONPATH": os.pathsep.join(str(Path(folder, name)) for name in PACKAGES)}


def measured(family, seeds):
    with unpacked() as environment, tempfile.NamedTemporaryFile() as out:
        options = ["--first", str(seeds[0]), "--runs", str(len(seeds)), "--alone", "--save", out.name]
        command = [sys.executable, "-m", "benchmarks.score", family, *options]
        subprocess.run(command, cwd=ROOT, env=environment, check=True, stdout=subprocess.DEVNULL)
        return list(json.load(out)[family].values())
