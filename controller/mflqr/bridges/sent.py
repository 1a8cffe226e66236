"""What was last sent to a device that acknowledges nothing, to hold against what the device reports."""

from math import inf, nan

from mflqr.bridges.driver import Values

TOLERANCE = 0.01  # of the largest value that was sent, since a device may round its input, or report a measurement


class Sent:
    def __init__(self) -> None:
        self.inputs: Values = {}
        self.at = inf  # when the last message left
        self.changed_at = -inf  # a report from before this may be of an older value that happens to be the same
        self._largest: Values = {}

    def add(self, inputs: Values, now: float) -> None:
        if any(self.inputs.get(name, value) != value for name, value in inputs.items()):
            self.changed_at = now
        self.inputs, self.at = self.inputs | inputs, now
        self._largest |= {name: max(abs(value), self._largest.get(name, 0.0)) for name, value in inputs.items()}

    def is_shown_by(self, reported: Values) -> bool:
        return all(
            abs(reported.get(name, nan) - value) <= TOLERANCE * self._largest[name]
            for name, value in self.inputs.items()
        )
