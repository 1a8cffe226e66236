"""`mflqr.learn`: a gain from a log, in Python."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas

from mflqr.errors import ProblemError
from mflqr.logs.experiment import Experiment, experiment_for
from mflqr.logs.learning import Learned, learn_from
from mflqr.logs.reading import read_logs
from mflqr.logs.records import Progress
from mflqr.problem.problem import Problem
from mflqr.problem.schema import LogTable, validated
from mflqr.supervision.verdicts import Verdict
from mflqr.tables.table import Source
from mflqr.theory.model import Array

TableLike: TypeAlias = str | PathLike[str] | pandas.DataFrame | Mapping[str, Any]
NEEDS_DATA = (Verdict.TOO_LITTLE_EXCITATION, Verdict.UNCERTAIN, Verdict.UNSTABLE, Verdict.POOR_FIT)


@dataclass(frozen=True, eq=False)
class Proposal:
    """What a log supports. The gain and the saving are None unless it is `certified`."""

    certified: bool
    reason: str
    F: Array | None
    F_bar: Array | None
    saving: float | None  # predicted, as a share of the cost under what `against` names
    saving_error: float | None  # half of a 95% interval
    against: str | None
    fit: list[float] | None  # of each state on unseen rows, several ticks ahead: 1 is perfect
    notes: list[str] = field(repr=False)
    line: dict[str, Any] = field(repr=False)  # as the journal has it, with every part of the law
    test_signal: pandas.DataFrame | None = field(repr=False)  # to play on the rig, if the log is not enough


def learn(problem: Problem, table: TableLike | Sequence[TableLike], **options: Any) -> Proposal:
    """Propose a gain from a log: a path, a data frame, or a list of those. `options` are keys of the table [log]."""
    tables = table if isinstance(table, list | tuple) else [table]
    learned, experiment = learned_from(problem, [_source(each) for each in tables], options)
    line = learned.lines[-1]
    certified = line["verdict"] == Verdict.CERTIFIED
    claims = line if certified else {}
    return Proposal(
        certified,
        line["reason"],
        np.array(line["F"]) if certified else None,
        np.array(line["F_bar"]) if certified else None,
        claims.get("saving"),
        claims.get("saving_error"),
        claims.get("saving_against"),
        line.get("unseen", {}).get("fit"),
        learned.notes + ([experiment.advice] if experiment else []),
        line,
        experiment.table if experiment else None,
    )


def learned_from(
    problem: Problem,
    sources: Sequence[Source],
    options: Mapping[str, Any],
    reading: Progress = lambda share: None,
    learning: Progress = lambda share: None,
) -> tuple[Learned, Experiment | None]:
    """Not public: what the command and the function share."""
    if not sources:
        raise ProblemError("there is no log to learn from")
    setup = problem.fleet_setup
    given = validated(LogTable, {**problem.tables.log.model_dump(exclude_unset=True), **options}, "log")
    learned = learn_from(read_logs(sources, setup, given, reading), setup, given, learning)
    line = learned.lines[-1]
    needs_data = line["verdict"] in NEEDS_DATA and not learned.asks and "log.ignore" not in line["reason"]
    return learned, experiment_for(learned, setup) if needs_data else None


def _source(table: Any) -> Source:
    if isinstance(table, str | PathLike):
        return Path(table)
    if hasattr(table, "to_dict") and not isinstance(table, pandas.DataFrame):  # as polars has it
        table = {name: np.asarray(column) for name, column in table.to_dict().items()}
    try:
        return pandas.DataFrame(table)
    except (ValueError, TypeError) as error:
        raise ProblemError(f"the log must be a path, a data frame or a dict of columns: {error}") from None
