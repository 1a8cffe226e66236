"""`mflqr learn` and `mflqr export`."""

import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from mflqr.commands import folders
from mflqr.commands.display import displaying, show_proposal
from mflqr.commands.terminal import new_console
from mflqr.errors import RunError
from mflqr.logs.reading import ticks_of
from mflqr.logs.writing import write_log
from mflqr.loop.driver import drive
from mflqr.loop.events import Checkpoint, Conclude, Entry, Event, Timer
from mflqr.loop.machine import Loop
from mflqr.problem.problem import read_fleet
from mflqr.store import recording
from mflqr.store.folder import RECORDING, StoredRun


def learn(file: Path, logs: list[Path], out: Path | None, as_json: bool) -> None:
    problem, console = read_fleet(file, shadow=True), new_console(stderr=as_json)
    setup = replace(problem.setup, timing=replace(problem.setup.timing, clock="lockstep"))
    loop, lines, kept = Loop(setup), [], None

    def events() -> Iterator[Event]:
        yield Timer()
        for log in logs:
            yield from ticks_of(log, setup)
        yield Conclude()

    with ExitStack() as stack:
        folder = stack.enter_context(folders.held(out, problem)) if out else None
        if folder and folder.memory:
            raise RunError(f"{out} holds a run already; give another --out")
        with displaying(console, setup) as show:
            for output in (output for event in events() for output in drive(loop, event)):
                show(output)
                if isinstance(output, Entry):
                    lines.append(output)
                elif isinstance(output, Checkpoint):
                    kept = output.memory
        if len(lines) == 1:
            raise RunError("nothing can be learned: no tick with a quorum of agents follows another")
        # The folder is written last, so that a fault in a log leaves nothing behind.
        if folder and kept:
            folder.save(kept)
            for entry in lines:
                folder.write(entry)

    line = lines[-1].line
    if as_json:
        print(json.dumps(line))
    else:
        show_proposal(console, line, setup)


def export(path: Path, out: Path | None) -> None:
    run = StoredRun.at(path)
    setup, series = folders.problem_of(run).setup, recording.series(path / RECORDING)
    if not series:
        raise RunError(f"{path} has no recording")
    ticks = ((message.fields for message in recording.messages(parts, ["/agents"])) for parts in series)
    moved = any("setpoint" in each.fields for parts in series for each in recording.messages(parts, ["/fleet"]))
    if out is None:
        write_log(sys.stdout, setup, ticks, moved)
        return
    with out.open("x", encoding="utf-8", newline="") as file:
        print(f"Wrote {write_log(file, setup, ticks, moved)} ticks to {out}")
