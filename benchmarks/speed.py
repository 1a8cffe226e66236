"""The table of docs/evidence/speed.md. Each row is timed in turns with its baseline. Name parts to run only those."""

import subprocess
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import campaign, round_trips, solvers


def row(what, baseline, ours, theirs, reach, faster=False):
    """`reach` is the largest ratio that is aimed at or, with `faster`, the least factor."""
    ratio = theirs / ours if faster else ours / theirs
    met, aim = (ratio >= reach, f"{reach}× faster") if faster else (ratio <= reach, f"≤ {reach}×")
    times = (f"{1e3 * seconds:,.{3 if seconds < 0.001 else 1 if seconds < 0.1 else 0}f}" for seconds in (ours, theirs))
    return [
        what,
        baseline,
        *times,
        f"{ratio:,.{2 if ratio < 10 else 0}f}×{' faster' * faster}",
        aim + ("" if met else ": **missed**"),
    ]


def wire():
    yield row("Round trip, 30 agents", "pyzmq echo", *round_trips.over_zeromq(30, 1000), 1.8)
    yield row("The same, for the link, the codec and the bare law", "pyzmq echo", *round_trips.floor(1000), 1.8)
    yield row("Round trip through Mosquitto", "paho echo", *round_trips.over_mosquitto(30, 500), 1.5)


def frames():
    yield row("1,000 single-device frames", "pyzmq echo of each", *round_trips.over_zeromq(1000, 15, block=1), 1.5)


def fleets():
    times = {
        agents: round_trips.over_zeromq(agents, count) for agents, count in ((1000, 100), (10_000, 50), (100_000, 15))
    }
    yield row("Round trip, 100,000 agents", "pyzmq echo", *times[100_000], 4)
    for agents in (10_000, 100_000):
        yield row(
            f"Round trip, {agents:,} agents", f"{agents // 10:,} agents", times[agents][0], times[agents // 10][0], 10
        )


def realtime():
    (on, late), (_, late_when_holding), (echo, floor) = round_trips.at_a_kilohertz()
    what = f"p99 at 1 kHz, learning and recording: {late:.2%} late ({late_when_holding:.2%} once it holds)"
    most = max(0.01, 3 * floor)
    yield [
        *row(what, f"pyzmq echo: {floor:.2%} late", on, echo, 1)[:-1],
        f"≤ {most:.1%} late" + (": **missed**" if late > most else ""),
    ]


def solver():
    for n in (50, 100, 200):
        for fast in (False, True):
            ours, scipy, plain, radius = solvers.solves(n, fast)
            what = f"Solve, n = {n}, radius {radius:.3f}"
            yield row(what, "2 × `solve_discrete_are`", ours, scipy, 1)
            yield row(what, "value iteration", ours, plain, 8 if fast else 1.2, faster=fast)
    yield row("Solve, n = 30", "the SDP in cvxpy", *solvers.against_the_sdp(), 100, faster=True)


def learner():
    yield row("An episode's update, n = 20, m = 10", "its 200 ticks at 100 Hz", solvers.episode(), 2.0, 1)


def start():
    commands = [Path(sys.executable).with_name("mflqr"), "--help"], [sys.executable, "-c", "import numpy"]
    runs = (lambda command=command: subprocess.run(command, check=True, capture_output=True) for command in commands)
    yield row("`mflqr --help`", "importing numpy", *solvers.in_turns(*runs, turns=15), 2)


PARTS = {part.__name__: part for part in (wire, fleets, frames, realtime, solver, learner, start)}


def memory():
    sizes = zip(("100,000", "1,000,000"), round_trips.memory(), strict=True)
    rows = [[at, *(f"{mb:.1f}" for mb in each)] for at, each in sizes]
    campaign.print_table(["MB after ticks", "controller", "learner", "recorder"], rows)


def capacity():
    """The rate at which the median round trip takes half of the period."""
    rows = []
    for agents, count, block in ((30, 500, None), (1000, 100, None), (100_000, 10, None), (30, 100, 1), (1000, 10, 1)):
        trips = [over(agents, count, block)[0] for over in (round_trips.over_zeromq, round_trips.over_mosquitto)]
        rates = (f"{float(f'{0.5 / trip:.2g}'):,g} Hz" for trip in trips)
        rows.append([f"{agents:,}", "one for each device" if block else "one for all", *rates])
    campaign.print_table(["Agents", "Frames", "ZeroMQ", "Mosquitto"], rows)


TABLES = {"memory": memory, "capacity": capacity}


def main():
    threadpool_limits(1)
    if len(sys.argv) == 2 and sys.argv[1] in TABLES:
        TABLES[sys.argv[1]]()
        return
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"there is no part {unknown.pop()}; there are {', '.join(PARTS)} and, alone, {' or '.join(TABLES)}")
    rows = [each for name in sys.argv[1:] or PARTS for each in PARTS[name]()]
    campaign.print_table(["What", "Baseline", "mflqr (ms)", "baseline (ms)", "Ratio", "Aim"], rows)


if __name__ == "__main__":
    main()
