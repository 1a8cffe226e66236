"""The largest problem that is taken. Each limit is far above what a fleet needs, and keeps a slip from hanging."""

import re
from collections.abc import Mapping
from typing import Any

from mflqr.errors import ProblemError

LARGEST_FILE = 2**24  # bytes; a label for each of a million agents takes half of that
MOST_NESTING = 16
MOST_SIGNALS = 500  # states, and likewise inputs and disturbances. Solving for 500 states takes minutes
MOST_CHANNELS = 1000  # of noise
MOST_AGENTS = 10**7  # of a fleet that runs; `solve` takes any number
MOST_ENTRIES = 2 * 10**7  # of one matrix. A whole fleet may have five times as many states and inputs
MOST_WINDOW = 10**6  # ticks, and likewise windows in an episode
LARGEST_NUMBER = 1e60  # its fourth power can still be stored

# tomllib's work grows with the square of a key's length.
_DEEP_KEY = re.compile(rf"""^[ \t\[]{{0,9}}(?:[\w"' -]{{1,99}}\.){{{MOST_NESTING}}}""", re.MULTILINE)


def check_keys(text: str) -> None:
    if found := _DEEP_KEY.search(text):
        line = text[found.start() : found.start() + 10**6].partition("\n")[0]
        if "=" in line or line.lstrip().startswith("[") or len(line) == 10**6:
            raise ProblemError(f"the key {line[:40]}… is nested more than {MOST_NESTING} deep")


def check_nesting(value: Any, key: str = "", depth: int = 0) -> None:
    if depth > MOST_NESTING:
        raise ProblemError(f"{key[:60]} is nested more than {MOST_NESTING} deep")
    if isinstance(value, Mapping):
        for name, part in value.items():
            check_nesting(part, f"{key}.{name}" if key else str(name), depth + 1)
    elif isinstance(value, list | tuple):
        for part in value:
            if isinstance(part, list | tuple | dict):
                check_nesting(part, key, depth + 1)


def check_fleet(agents: int, signals: int) -> None:
    most = min(MOST_AGENTS, 5 * MOST_ENTRIES // signals)
    if agents > most:
        raise ProblemError(f"fleet.agents is {agents:,}, and the most that can run with {signals} signals is {most:,}")
