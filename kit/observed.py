"""`mflqr.Controller`, which also keeps what a judge needs of each tick."""

import numpy as np

import mflqr
from mflqr.loop.events import Ticked


class Observed(mflqr.Controller):
    def __init__(self, tables):
        self.ticks = Ticks()
        super().__init__(mflqr.define(**tables))

    def _take(self, output):
        if isinstance(output, Ticked):
            self.ticks.add(output)
        super()._take(output)


class Ticks:
    def __init__(self):
        self._lines, self._probes = [], []

    def add(self, ticked):
        self._lines.append(ticked.policy)
        self._probes.append(None if ticked.transition is None else ticked.transition.probe)

    @property
    def lines(self):
        """For each tick, the journal's line that drove it."""
        return np.array(self._lines)

    def probes(self, agents, inputs):
        """Each tick's, which the transition of the tick after it holds."""
        return np.array([np.zeros((agents, inputs)) if each is None else each for each in [*self._probes[1:], None]])


def final_law(journal):
    """The line of the last gain that was not on trial."""
    decided = [line for line in journal if line["applied"] or line["verdict"] == "proven"]
    return [line for line in decided if line.get("trial") != "begun"][-1]


def tried(journal):
    """The line on which each learned gain first went on trial."""
    return list({line["gain"]: line for line in reversed(journal) if line.get("trial") == "begun"}.values())[::-1]


def story(journal):
    return [(line["tick"], line["verdict"], line["reason"]) for line in journal]
