"""A problem: its tables checked against each other and turned into matrices."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mflqr.errors import MflqrError, ProblemError
from mflqr.identify.noise import MOST_NOISE_UNKNOWNS
from mflqr.problem import limits
from mflqr.problem.drift import Drift, class_number, read_drift
from mflqr.problem.fleet import chosen, read_classes, read_history, read_registers, read_signals
from mflqr.problem.fleet_limits import range_of_the_levels, read_bounds, read_limits
from mflqr.problem.gains import integrated_by, read_gain, with_filters
from mflqr.problem.matrices import MatrixReader
from mflqr.problem.migration import is_stored, migrated
from mflqr.problem.schema import (
    FORMAT,
    GainTable,
    ProblemTables,
    SecurityTable,
    validated,
)
from mflqr.problem.systems import with_matrices
from mflqr.settings.learning import Learning
from mflqr.settings.margins import Margins
from mflqr.settings.safety import Safety
from mflqr.settings.setup import Setup, Signals, Timing
from mflqr.tables.text import read_text
from mflqr.theory.assumptions import check_weights
from mflqr.theory.model import DEVIATION, Array, Known, Model
from mflqr.theory.registers import Registers
from mflqr_protocol.security import Security


@dataclass(frozen=True, eq=False)
class Problem:
    """Make one with `mflqr.load` or `mflqr.define`. Its fields are not part of the public interface."""

    setup: Setup  # all that the controller is given
    drift: Drift | None
    tables: ProblemTables
    reader: MatrixReader

    @property
    def true_drift(self) -> Drift:
        if self.drift is None:
            raise ProblemError("the table [drift] is missing; only `mflqr run` can do without it")
        return self.drift

    @property
    def model(self) -> Model:
        """Of the first class, with no registers."""
        return self.setup.known.with_drift(self.true_drift.pair)

    @property
    def fleet_setup(self) -> Setup:
        """The setup, for work that needs a real fleet."""
        if self.setup.known.agents is None:
            raise ProblemError("fleet.agents is missing; only `mflqr solve` can take infinitely many agents")
        limits.check_fleet(self.setup.agents, self.setup.registers.signals)
        return self.setup

    @property
    def live_setup(self) -> Setup:
        """The setup, for work that drives the plant. That falls back on the start, so the user must have given one."""
        setup = self.fleet_setup
        if all(getattr(self.tables.start, key, None) is None for key in GainTable.model_fields):
            raise ProblemError(
                "[start] is missing, and a live run needs a gain that is known to work: give F, or Kp and Ti. "
                "If the plant needs no feedback, say so with F = 0"
            )
        return setup

    def security(self, table: SecurityTable | None = None) -> Security:
        """The controller's settings, or those of another table, with their files found beside the problem's."""
        table = table or self.tables.link.security
        files = {key: self.reader.path(name) for key, name in table if key.endswith("_file") and name}
        return Security(**{**dict(table), **files, "peer_keys": tuple(map(self.reader.path, table.peer_keys))})


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Put the file's name in front of any error about it."""
    try:
        yield
    except MflqrError as error:
        raise type(error)(f"{path}: {error}") from None


def read_problem(path: Path, with_drift: bool = True) -> Problem:
    with naming(path):
        try:
            limits.check_keys(text := read_text(path, limits.LARGEST_FILE))
            tables = tomllib.loads(text)
        except RecursionError:
            raise ProblemError(f"is nested more than {limits.MOST_NESTING} deep") from None
        except ProblemError:
            raise
        except ValueError as error:
            raise ProblemError(f"is not valid TOML: {error}") from None
        if not with_drift:
            tables.pop("drift", None)
        return build_problem(tables, path.parent, is_stored(path))


def read_fleet(path: Path, shadow: bool = False) -> Problem:
    """A problem as the controller may see it: a real fleet, and no drift."""
    problem = read_problem(path, with_drift=False)
    with naming(path):
        return for_fleet(problem, shadow)


def read_live(path: Path) -> Problem:
    """The same, for a command that drives the plant."""
    problem = read_problem(path, with_drift=False)
    with naming(path):
        return replace(problem, setup=problem.live_setup)


def for_fleet(problem: Problem, shadow: bool) -> Problem:
    return replace(problem, setup=replace(problem.fleet_setup, shadow=shadow))


def build_problem(given: Mapping[str, Any], folder: Path = Path(), stored: bool = False) -> Problem:
    if isinstance(version := given.get("version"), int) and version > FORMAT:
        raise ProblemError(f"it has format version {version}, and this release reads up to {FORMAT}")
    limits.check_nesting(given)
    tables = validated(ProblemTables, with_matrices(migrated(given, stored)))
    read = MatrixReader(folder)
    n, m = read.side("cost.Q", tables.cost.Q), read.side("cost.R", tables.cost.R)

    weights = np.zeros((2, n + m, n + m))
    weights[:, :n, :n], weights[:, n:, n:] = (
        read.weights(tables.cost, "Q", n),
        read.weights(tables.cost, "R", m),
    )
    weights[:, :n, n:] = read.pair("cost", tables.cost, "N", n, m)
    weights[:, n:, :n] = weights[:, :n, n:].mT
    noise = [dynamics(read, f"noise[{i}]", table, "2", n, m) for i, table in enumerate(tables.noise, 1)]
    known = Known(weights, np.reshape(noise, (len(noise), 2, n, n + m)), tables.fleet.agents)
    check_weights(known)

    fleet = tables.fleet
    period = tables.link.period
    states, inputs, disturbances = read_signals(read, fleet, n, m)
    shared = chosen("shared", fleet.shared, states.names)
    registers = read_registers(tables, known, states, integrated_by(read, tables.start, n, m))
    registers = with_filters(read, tables, registers)
    known.weights[DEVIATION, :, shared] = known.weights[DEVIATION, shared] = known.noise[:, DEVIATION, :, shared] = 0.0
    setup = Setup(
        known,
        states,
        inputs,
        disturbances,
        registers,
        read_gain(read, "start", tables.start or GainTable(), registers, period),
        _timing(tables),
        _learning(read, tables, known),
        _safety(read, tables, known, registers, states, inputs, period),
        read_classes(fleet),
        fleet.classes is not None,
        tuple(shared),
        tuple(chosen("stores", fleet.stores, states.names)),
    )
    fleet_limits = read_limits(read, tables, setup.signals)
    safety = replace(setup.safety, inputs=range_of_the_levels(fleet_limits, setup.safety.inputs, inputs))
    setup = replace(setup, safety=safety, limits=fleet_limits, link_gives_plans=tables.link.plans)
    if any(table.classes is not None for table in tables.noise):
        setup = replace(setup, known=replace(known, owners=tuple(_owners(tables, setup))))
    drift = None if tables.drift is None else read_drift(read, tables.drift, setup, period)
    return Problem(setup, drift, tables, read)


def _owners(tables: ProblemTables, setup: Setup) -> Iterator[tuple[int, ...] | None]:
    for number, table in enumerate(tables.noise, 1):
        key = f"noise[{number}].classes"
        yield None if table.classes is None else tuple(class_number(key, name, setup) for name in table.classes)


def dynamics(read: MatrixReader, name: str, table: Any, digit: str, n: int, m: int) -> Array:
    """The pair [A B], [Â B̂] from a table with the keys A1, A1_bar, B1 and B1_bar, or the same with 2."""
    return np.concatenate([read.pair(name, table, f"A{digit}", n, n), read.pair(name, table, f"B{digit}", n, m)], -1)


def _timing(tables: ProblemTables) -> Timing:
    link = tables.link
    agents = tables.fleet.agents or 1
    if link.clock != "lockstep" and link.period is None:
        raise ProblemError(f'link.period is missing, and clock = "{link.clock}" needs it')
    period = link.period or 0.0
    if period and link.deadline and link.deadline >= period:
        raise ProblemError("link.deadline must be shorter than link.period")
    if tables.fleet.agents and link.quorum and link.quorum > agents:
        raise ProblemError(f"link.quorum is {link.quorum}, but the fleet has only {agents} agents")
    return Timing(link.clock, period, link.deadline or period / 2, link.patience, link.quorum or (agents + 1) // 2)


def _learning(read: MatrixReader, tables: ProblemTables, known: Known) -> Learning:
    table, n, m = tables.learning, known.n, known.m
    if table.learn_noise and n * (n + m) > MOST_NOISE_UNKNOWNS:
        raise ProblemError(f"learning.learn_noise is for plants with n (n + m) up to {MOST_NOISE_UNKNOWNS}")
    probe = None if table.probe is None else read.each("learning.probe", table.probe, m)
    if probe is not None and (probe < 0).any():
        raise ProblemError("learning.probe is a standard deviation, and cannot be negative")
    is_scheduled = table.episodes is not None or table.model_fields_set & {"window", "windows_per_episode"}
    grows = not is_scheduled and table.method == "pooled"
    return Learning(**{**dict(table), "probe": probe, "history": read_history(tables, known), "grows": grows})


def _safety(
    read: MatrixReader,
    tables: ProblemTables,
    known: Known,
    registers: Registers,
    states: Signals,
    inputs: Signals,
    period: float | None,
) -> Safety:
    table = tables.safety
    input_limits, state_limits = (
        read_bounds(read, "safety", table, kind, signals, known.agents)
        for kind, signals in (("input", inputs), ("state", states))
    )
    fallback = read_gain(read, "safety.fallback", table.fallback, registers, period) if table.fallback else None
    rate = (
        None
        if table.input_rate is None
        else read.each("safety.input_rate", table.input_rate, known.m, known.agents, True)
    )
    if rate is not None and (rate <= 0).any():
        raise ProblemError("safety.input_rate must be positive")
    if rate is not None and inputs.ratings is not None:
        rate = rate / inputs.ratings
    # The paper's method is Algorithm 3 as printed, which aims at the bare optimum.
    is_the_papers = tables.learning.method == "paper" and "margins" not in table.model_fields_set
    margins = None if table.margins is None or is_the_papers else Margins(**dict(table.margins))
    return Safety(table.risk, input_limits, state_limits, rate, fallback, margins)
