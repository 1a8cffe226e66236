"""Which name in a log stands for which agent's signal. The names are a header's cells, or those of single readings."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mflqr.errors import ProblemError
from mflqr.settings.setup import Setup
from mflqr.tables.columns import plain, readings_of

EVERY_AGENT = ""  # the label of a name that gives no agent
SETPOINT_WORDS = ("setpoint", "set point", "sp", "ref", "reference", "target")
_AGENT = r"(?:agent|device|unit)? ?(\d{1,9})"


class MissingSignalError(ProblemError):
    """A table lacks a signal, which another file may have."""


class Place(NamedTuple):
    at: int  # among the names
    unit: str


Places = dict[str, Place]  # of one signal, by the agent's label


def signal_names(setup: Setup) -> tuple[str, ...]:
    """Of the states, the inputs and the disturbances, and then of the states' setpoints, which a log need not have."""
    names = [name for signals in setup.signals for name in signals.names]
    return (*names, *(f"{name} setpoint" for name in setup.states.names))


def places_of(names: Sequence[str], setup: Setup, given: Mapping[str, list[str]], loosely: bool = True) -> list[Places]:
    """For each of `signal_names`. What the problem file does not map is found by its name, or by words of it."""
    signals = signal_names(setup)
    mapped = {plain(key): columns for key, columns in given.items()}
    if unknown := [key for key in given if plain(key) not in map(plain, signals)]:
        raise ProblemError(f"log.columns names {unknown[0]!r}, and the signals are {', '.join(signals)}")
    found = _by_name(names, setup)
    for number, signal in enumerate(signals):
        if plain(signal) in mapped:
            found[number] = _by_table(names, mapped[plain(signal)])
            if not found[number] and loosely:
                raise MissingSignalError(
                    f"has no column {', '.join(mapped[plain(signal)][:4])}, as log.columns.{signal} says"
                )
    for number in sorted(range(setup.registers.signals * loosely), key=lambda number: -len(signals[number])):
        taken = {place.at for places in found for place in places.values()}
        found[number] = found[number] or _by_words(names, signals[number], taken, setup.agents)
    return found


def _by_name(names: Sequence[str], setup: Setup) -> list[Places]:
    signals = signal_names(setup)
    numbers = {plain(signal): number for number, signal in enumerate(signals)}
    for number, state in enumerate(setup.states.names, setup.registers.signals):
        for word in SETPOINT_WORDS:
            for spelling in (f"{state} {word}", f"{word} {state}", *[word] * (setup.known.n == 1)):
                numbers.setdefault(plain(spelling), number)
    found: list[Places] = [{} for _ in signals]
    for index, cell in enumerate(names):
        for name, unit in readings_of(cell):
            known = (each for each in with_and_without_agent(plain(name)) if each[0] in numbers)
            if (match := next(known, None)) is not None:
                earlier = found[numbers[match[0]]].setdefault(match[1], Place(index, unit))
                if earlier.at != index:
                    raise ProblemError(f"{names[earlier.at]} and {cell} are both {signals[numbers[match[0]]]}")
                break
    return found


def with_and_without_agent(name: str) -> list[tuple[str, str]]:
    """The ways to read a plain name as a signal and an agent's label: "speed 3", "speed3", "agent 3 speed"."""
    ways = [(name, EVERY_AGENT)]
    if len(name) < 200:
        if last := re.fullmatch(r"(.*?\D)(\d{1,9})", name):
            stem = last[1].strip()
            label = str(int(last[2]))
            ways += [(stem, label), (re.sub(r" ?(agent|device|unit)$", "", stem), label)]
        if first := re.fullmatch(f"{_AGENT} (.+)", name):
            ways.append((first[2], str(int(first[1]))))
        if middle := re.fullmatch(rf"(.+) {_AGENT} ({'|'.join(SETPOINT_WORDS)})", name):
            ways.append((f"{middle[1]} {middle[3]}", str(int(middle[2]))))
    return ways


def _by_table(names: Sequence[str], columns: list[str]) -> Places:
    """One name for all agents, a pattern with {agent}, or a name for each agent."""
    wanted = {plain(column): str(agent) if len(columns) > 1 else EVERY_AGENT for agent, column in enumerate(columns)}
    before, is_pattern, after = map(re.escape, plain(columns[0]).partition("{agent}"))
    found: Places = {}
    for index, cell in enumerate(names):
        ways = readings_of(cell)
        for name in (plain(name) for name, _ in ways[:: -1 if is_pattern else 1]):
            match = re.fullmatch(f"{before}(.+){after}", name) if is_pattern else None
            if match or name in wanted:
                found.setdefault(label_of(match[1]) if match else wanted[name], Place(index, ways[-1][1]))
                break
    return found if is_pattern or len(found) == len(columns) else {}


def _by_words(names: Sequence[str], signal: str, taken: set[int], agents: int) -> Places:
    """As in sensor.kitchen_room_temperature. What differs between such names is the agent's label."""
    rests = {}
    for index, cell in enumerate(names):
        name, unit = readings_of(cell)[-1]
        before, has_it, after = f" {plain(name)} ".partition(f" {plain(signal)} ")
        rest = f"{before} {after}".split()
        if has_it and index not in taken and not set(rest) & {*SETPOINT_WORDS, "mflqr's"}:
            rests[Place(index, unit)] = rest
    if len(rests) not in (1, agents):
        return {}
    common = set.intersection(*map(set, rests.values()))
    found = {label_of(" ".join(word for word in rest if word not in common)): place for place, rest in rests.items()}
    return found if len(found) == len(rests) else {}


def label_of(cell: str) -> str:
    """3, 03 and 3.0 are one agent."""
    whole = re.fullmatch(r"'?0*(\d+)([.,]0*)?", cell.strip())
    return whole[1] if whole else plain(cell)


def natural(label: str) -> list[str]:
    """A key that sorts as a person would: 9 before 10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", label)]
