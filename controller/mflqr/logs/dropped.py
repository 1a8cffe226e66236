"""The account of the rows that are not learned from: their lines, and why."""

import numpy as np
from numpy.typing import ArrayLike

MOST_KEPT = 10_000  # lines for each reason, in the journal
MOST_SHOWN = 10  # lines or ranges of lines, in a note


class Dropped:
    def __init__(self) -> None:
        self.lines: dict[str, list[int]] = {}  # by the reason
        self._counts: dict[str, int] = {}

    def add(self, reason: str, lines: ArrayLike) -> None:
        if len(found := np.unique(lines)):
            kept = self.lines.setdefault(reason, [])
            kept += found[: MOST_KEPT - len(kept)].tolist()
            self._counts[reason] = self._counts.get(reason, 0) + len(found)

    def notes(self) -> list[str]:
        return [
            f"{count:,} {'row is' if count == 1 else 'rows are'} dropped, since {reason}: {self._named(reason)}"
            for reason, count in self._counts.items()
        ]

    def _named(self, reason: str) -> str:
        lines = np.unique(self.lines[reason])
        ranges = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
        shown = [f"{each[0]} to {each[-1]}" if len(each) > 1 else str(each[0]) for each in ranges[:MOST_SHOWN]]
        more = " and more, which --json lists" * (len(ranges) > MOST_SHOWN)
        return f"line{'s' * (len(lines) > 1)} {', '.join(shown)}{more}"
