"""Which column of a log holds what."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from mflqr.errors import ProblemError
from mflqr.setup import Setup
from mflqr.tables.columns import ROLES, SECONDS, TITLE_ROWS, named, plain

_AGENT = r"(?:agent|device|unit)? ?(\d+)"


@dataclass
class Header:
    cells: list[str]
    line: int
    roles: dict[str, int] = field(default_factory=dict)
    # For each agent's label, the column of each state and input. Long form has the one label "".
    signals: dict[str, dict[int, int]] = field(default_factory=dict)
    seconds: float | None = None  # in one unit of the time column

    def take_unit(self, column: int, unit: str, setup: Setup, line: int) -> None:
        """A unit that differs from the problem's would be a silent error of scale."""
        unit = unit.strip("[]() ")
        if column == self.roles.get("time"):
            self.seconds = SECONDS.get(plain(unit), self.seconds)
        declared = [unit for signals in (*setup.signals, setup.states) for unit in signals.units]
        for signal in {signal for columns in self.signals.values() for signal, at in columns.items() if at == column}:
            if unit.strip("-") and declared[signal] and plain(unit) != plain(declared[signal]):
                raise ProblemError(
                    f"line {line}: {self.cells[column]} is in {unit}, and the problem has {declared[signal]}"
                )


def signal_names(setup: Setup) -> tuple[str, ...]:
    """Of the states, the inputs and the disturbances, and then of the states' setpoints, which a log need not have."""
    names = [name for signals in setup.signals for name in signals.names]
    return (*names, *(f"{name} setpoint" for name in setup.states.names))


def find_header(rows: Iterator[tuple[int, list[str]]], setup: Setup) -> Header:
    """Consumes the rows up to the first that names a state or an input, and more than one column."""
    names, needed = signal_names(setup), signal_names(setup)[: -setup.known.n]
    for line, cells in islice(rows, TITLE_ROWS):
        header, units = _read(cells, line, [plain(name) for name in names])
        if header.signals and len(header.roles) + sum(map(len, header.signals.values())) > 1:
            for column, unit in units.items():
                header.take_unit(column, unit, setup, line)
            _complete(header, needed, setup.agents)
            return header
    raise ProblemError(f"has no header row with the names of the problem's states and inputs: {', '.join(needed)}")


def _read(cells: list[str], line: int, names: list[str]) -> tuple[Header, dict[int, str]]:
    header, units = Header(cells, line), {}
    for column, cell in enumerate(cells):
        name, units[column] = (plain(cell), "") if plain(cell) in names else named(cell)
        if (signal := _signal(name, names)) is not None:
            earlier = header.signals.setdefault(signal[0], {}).setdefault(signal[1], column)
            if earlier != column:
                raise ProblemError(f"line {line}: columns {earlier + 1} and {column + 1} are both {cell}")
            continue
        for role, words in ROLES.items():  # the earlier word of a role wins
            rival = plain(cells[header.roles[role]]) if role in header.roles else None
            if name in words and (rival is None or (rival in words and words.index(name) < words.index(rival))):
                header.roles[role] = column
    return header, units


def _signal(name: str, names: list[str]) -> tuple[str, int] | None:
    if name in names:
        return "", names.index(name)
    for index, known in sorted(enumerate(names), key=lambda item: -len(item[1])):
        gap = " " if known[-1:].isdigit() else " ?"
        if found := re.fullmatch(f"{re.escape(known)}{gap}{_AGENT}|{_AGENT} {re.escape(known)}", name):
            return str(int(found[1] or found[2])), index
    return None


def _complete(header: Header, names: tuple[str, ...], agents: int) -> None:
    """In wide form, a column with no agent's number is for them all."""
    if "date" in header.roles and "time" not in header.roles:
        header.roles["time"] = header.roles.pop("date")
    if not header.roles.keys() & {"tick", "time"}:
        raise ProblemError(f"line {header.line}: there is no column named tick or time")
    if set(header.signals) != {""}:
        shared = header.signals.pop("", {})
        header.signals = {label: shared | columns for label, columns in header.signals.items()}
        header.roles.pop("agent", None)
    elif "agent" not in header.roles and agents > 1:
        raise ProblemError(f"line {header.line}: there is no column named agent, and none like {names[0]}_0")
    for label, columns in header.signals.items():
        if absent := [name for index, name in enumerate(names) if index not in columns]:
            whose = f" for agent {label}" if label else ""
            raise ProblemError(f"line {header.line}: there is no column {absent[0]}{whose}")
