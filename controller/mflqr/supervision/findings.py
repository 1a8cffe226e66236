"""Warnings about the plant, each given once."""

from mflqr.episode.reasons import topic
from mflqr.loop.events import Notice, Output


class Findings:
    def __init__(self, out: list[Output]) -> None:
        self._out = out
        self._said = set[str]()

    def say(self, text: str | None) -> None:
        """Of a text that lists several findings, only the new ones are said."""
        new = [part for part in (text or "").split("; ") if part and topic(part) not in self._said]
        self._said.update(map(topic, new))
        if new:
            self._out.append(Notice("warning", "; ".join(new)))
