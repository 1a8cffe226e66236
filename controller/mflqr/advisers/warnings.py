"""What the advisers tell the operator."""

from mflqr.episode.reasons import topic
from mflqr.supervision.messages import Notice


class Warnings:
    def __init__(self, out: list[Notice]) -> None:
        self._out = out
        self._said = set[str]()

    def once(self, text: str | None) -> None:
        """Of a text that lists several findings, only the new ones are said."""
        new = [part for part in (text or "").split("; ") if part and topic(part) not in self._said]
        self._said.update(map(topic, new))
        if new:
            self.always("; ".join(new))

    def always(self, text: str) -> None:
        self._out.append(Notice("warning", text))

    def inform(self, text: str) -> None:
        self._out.append(Notice("info", text))
