"""Run folders as the commands and the library see them: which one to write, and whether it is for this problem."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from itertools import count
from pathlib import Path

from mflqr.advisers.memory import Study
from mflqr.errors import RunError
from mflqr.loop.memory import Memory
from mflqr.problem.problem import Problem, read_fleet
from mflqr.problem.stored import difference, stored_text
from mflqr.store import locks
from mflqr.store.folder import ABOUT, BEHIND, CHECKPOINT, JOURNAL, PROBLEM, SPARE, STANDING, StoredRun
from mflqr.store.folder_writer import RunFolder
from mflqr.supervision.life import Gain, Stage
from mflqr.supervision.state import State


def new_path() -> Path:
    stem = f"{datetime.now():%Y-%m-%d-%H%M%S}"
    paths = (Path("runs", stem if number == 1 else f"{stem}-{number}") for number in count(1))
    return next(path for path in paths if not path.exists())


def problem_of(run: StoredRun) -> Problem:
    return read_fleet(run.path / PROBLEM, run.shadow)


@contextmanager
def held(path: Path, problem: Problem) -> Iterator[RunFolder]:
    """A run that never got as far as its first gain leaves nothing behind."""
    made = [folder for folder in (path, *path.parents) if not folder.exists()]
    was_a_run = (path / ABOUT).exists()
    folder = RunFolder(path, stored_text(problem), problem.setup.shadow, lambda path: check_the_problem(path, problem))
    try:
        earlier = read_fleet(path / PROBLEM).setup
        if folder.memory is not None and folder.memory.nominal is None:
            folder.memory = replace(folder.memory, nominal=earlier.nominal)
        folder.keep_problem(stored_text(with_the_folders_limit(path, problem)))
        yield folder
    finally:
        folder.close()
        with suppress(OSError):
            if not was_a_run and (path / JOURNAL).stat().st_size == 0:
                for name in (JOURNAL, ABOUT, PROBLEM, BEHIND, CHECKPOINT, SPARE, STANDING):
                    (path / name).unlink(missing_ok=True)
                locks.remove(path)
                for empty in made:
                    empty.rmdir()


def with_the_folders_limit(path: Path, problem: Problem) -> Problem:
    """Unless the problem gives a `recording.limit`, a folder keeps its own. So no default deletes what it holds."""
    tables = problem.tables
    if "limit" in tables.recording.model_fields_set:
        return problem
    recording = tables.recording.model_copy(update={"limit": read_fleet(path / PROBLEM).tables.recording.limit})
    return replace(problem, tables=tables.model_copy(update={"recording": recording}))


def inheritance(path: Path, problem: Problem) -> Memory:
    """Another run's certified gain and its sums, to start from."""
    run = StoredRun.at(path)
    check_the_problem(path, problem)
    memory = run.memory()
    if memory is not None and memory.state.latched:
        raise RunError(f"{path} ended in a latched stop, so its gain is not one to start from: {memory.state.latched}")
    if memory is None or not (theirs := memory.state.in_use).figures:
        raise RunError(f"{path} has no certified gain to start from; `mflqr report {path}` says why")
    origin = f"gain {theirs.number} of the {'shadow ' * run.shadow}run {path.resolve().name}, where it was certified"
    gain = Gain(0, theirs.K, Stage.ON_TRIAL, 0, origin, theirs.figures)
    state = State({0: gain}, accepted=1, classes=memory.state.classes, odd=memory.state.odd)  # the start is gain 1
    if problem.setup.shadow or theirs.stage is Stage.PROVEN:
        evidence = theirs.evidence and replace(theirs.evidence, ratio=None)
        gain = replace(gain, stage=Stage.PROVEN if evidence else Stage.GIVEN, evidence=evidence)
        state = replace(state, gains={0: gain}, accepted=0, compared=gain.K)
    nominal = problem_of(run).setup.nominal if memory.nominal is None else memory.nominal
    return Memory(state, study=Study(memory.study.knowledge), nominal=nominal)


def check_the_problem(path: Path, problem: Problem) -> None:
    if (key := difference(read_fleet(path / PROBLEM).setup, problem.setup)) is not None:
        raise RunError(f"{path} is from a different problem: {key} is not as in {path / PROBLEM}")
