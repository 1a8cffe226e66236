"""`mflqr learn`, `mflqr init --from` and `mflqr export`."""

import io
import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import Progress

from mflqr.commands.display import show_proposal
from mflqr.commands.terminal import new_console
from mflqr.errors import RunError
from mflqr.library import folders
from mflqr.logs.writing import write_log
from mflqr.problem.problem import read_fleet
from mflqr.store import recording
from mflqr.store.folder import RECORDING, StoredRun
from mflqr.supervision.messages import Entry

if TYPE_CHECKING:
    from mflqr.logs.experiment import Experiment


def learn(file: Path, logs: list[Path], out: Path | None, as_json: bool, options: dict[str, Any]) -> None:
    problem = read_fleet(file, shadow=True)
    console = new_console(stderr=as_json)
    from mflqr.library.proposal import learned_from

    with ExitStack() as stack:
        folder = stack.enter_context(folders.held(out, problem)) if out else None
        if folder and folder.memory:
            raise RunError(f"{out} holds a run already; give another --out")
        with _progress_bars(("reading", "learning")) as bars:
            learned, experiment = learned_from(problem, logs, options, *bars)
        # The folder is written last, so that a fault in a log leaves nothing behind.
        if folder:
            folder.save(learned.memory)
            for line in learned.lines:
                folder.write(Entry(line))

    for note in learned.notes:
        console.print(f"note: {note}", style="yellow")
    if as_json:
        print(json.dumps(learned.lines[-1]))
    else:
        show_proposal(console, learned.lines[-1], problem.setup)
    if experiment is not None:
        _write_test_signal(experiment, out or Path(), console)
    if out:
        from mflqr.report.page import write_report

        console.print(f"\nThe report is {write_report(out, None)}")


@contextmanager
def _progress_bars(names: tuple[str, ...]) -> Iterator[list[Any]]:
    console = new_console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        tasks = [progress.add_task(name, total=1.0) for name in names]
        yield [lambda share, task=task: progress.update(task, completed=share) for task in tasks]


def _write_test_signal(experiment: "Experiment", folder: Path, console: Console) -> None:
    """Under a name that is free, or that has this very signal already."""
    text = experiment.table.to_csv(index=False, float_format="%.10g", lineterminator="\n").encode()
    paths = (folder / f"test-signal{f'-{number}' * (number > 1)}.csv" for number in count(1))
    path = next(path for path in paths if not path.exists() or (path.is_file() and path.read_bytes() == text))
    try:
        path.write_bytes(text)
    except OSError as error:
        console.print(f"\nA test signal cannot be written to {path}: {error.strerror}. Give a folder with --out.")
        return
    console.print(f"\nA test signal that would show more is in {path}. {experiment.advice}.")


def init_from(file: Path, log: Path, inputs: list[str], period: float | None, options: dict[str, Any]) -> None:
    from mflqr.logs.first_problem import first_problem

    if file.exists():
        raise RunError(f"{file}: file exists")
    text, found = first_problem(log, inputs, period, options)
    with file.open("x", encoding="utf-8") as written:
        written.write(text)
    print(f"Wrote {file} for {found}.\nRead it through, and then try `mflqr learn {file} {log} --out learned`.")


def export(path: Path, out: Path | None) -> None:
    run = StoredRun.at(path)
    setup = folders.problem_of(run).setup
    series = recording.series(path / RECORDING)
    if not series:
        raise RunError(f"{path} has no recording")
    damaged = set[str]()

    def ticks_of(parts: list[Path]) -> Iterator[dict[str, Any]]:
        for topic, _, fields in recording.messages(parts, ["/agents", "/gap"]):
            if topic == "/agents":
                yield fields
            elif "damaged" in fields:
                damaged.add(fields["damaged"])

    moved = any("setpoint" in each.fields for parts in series for each in recording.messages(parts, ["/fleet"]))
    if out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):  # it is a file, whatever the console can show
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        count = write_log(sys.stdout, setup, map(ticks_of, series), moved)
    else:
        with out.open("x", encoding="utf-8", newline="") as file:
            count = write_log(file, setup, map(ticks_of, series), moved)
    if damaged:
        raise RunError(f"the {count:,} ticks that are whole are written, and {', '.join(sorted(damaged))} is damaged")
    if out is not None:
        print(f"Wrote {count} ticks to {out}")
