"""Run the families of plants on default settings, and print each figure beside the release's on the same seeds."""

import argparse
import json
import time
from pathlib import Path

import numpy as np

from benchmarks import campaign
from benchmarks.score import release
from benchmarks.score.fleets import FLEETS
from benchmarks.score.limits import LIMITS
from benchmarks.score.logs import LOGS
from benchmarks.score.loops import DEAD_TIME, PROCESS, SINGLE
from benchmarks.score.paper import PAPER
from benchmarks.score.regret import REGRET

FAMILIES = {
    "process": PROCESS,
    "single": SINGLE,
    "dead-time": DEAD_TIME,
    "fleets": FLEETS,
    "limits": LIMITS,
    "logs": LOGS,
    "paper": PAPER,
    "regret": REGRET,
}
FIRST_SEED, FIRST_OF_THE_CUT = 160_000, 0  # the cut is for development, so that the whole board's seeds stay unused


def options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}; all if none is named")
    parser.add_argument("--cut", action="store_true", help="a few runs of each family")
    parser.add_argument("--first", type=int, help="the first seed")
    parser.add_argument("--runs", type=int, help="of each family")
    parser.add_argument("--alone", action="store_true", help="without the release")
    parser.add_argument("--save", type=Path, help="a JSON file for the figures of each run")
    given = parser.parse_args()
    if unknown := set(given.families) - FAMILIES.keys():
        parser.error(f"there is no family {', '.join(unknown)}")
    return given


def main():
    given, saved = options(), {}
    first = (FIRST_OF_THE_CUT if given.cut else FIRST_SEED) if given.first is None else given.first
    for name in given.families or FAMILIES:
        family, began = FAMILIES[name], time.monotonic()
        seeds = range(first, first + (given.runs or (family.cut if given.cut else family.runs)))
        columns = {"now": campaign.each(family.run, seeds)}
        print(f"{family.title}: {len(seeds)} runs from seed {first}, in {time.monotonic() - began:.0f} s\n")
        saved[name] = dict(zip(seeds, columns["now"], strict=True))
        if not given.alone:
            columns[f"release {release.COMMIT}"] = release.runs_of(name, seeds)
        rows = [[title, *map(figure, columns.values())] for title, figure in family.figures.items()]
        campaign.print_table(["", *columns], rows)
        if given.save:
            given.save.write_text(json.dumps(saved, default=np.generic.item), encoding="utf-8")


if __name__ == "__main__":
    main()
