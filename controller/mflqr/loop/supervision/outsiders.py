"""The agents that are set aside: who they are, and what the operator is told of them."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from mflqr.episode import reasons
from mflqr.kernel.health import Condition, Health
from mflqr.learning.grouping import Finding
from mflqr.loop.memory import Memory
from mflqr.safety.gate import Verdict
from mflqr.settings.setup import Setup
from mflqr.theory.classes import FROM_ASIDE, Classes
from mflqr.theory.model import Numbers

SAYINGS = {
    Condition.SOUND: "{agents}: sound again, and taken back",
    Condition.ODD: "{agents}: sound again, and still kept on the starting gain",
    Condition.STUCK: "{agents}: the reported {input} does not follow the command; kept on the starting gain",
    Condition.OUTSIDE: "{state} of {agents} is outside its limits; kept on the starting gain",
    Condition.FROZEN: "{agents}: the reading of {state} is frozen; let go until it moves",
    Condition.LOST: "{state} of {agents} stays outside its limits; let go until it is back",
}


class News(NamedTuple):
    verdict: Verdict
    text: str


class Outsiders:
    def __init__(self, setup: Setup, memory: Memory, health: Health) -> None:
        self._setup = setup
        self._memory = memory
        self._health = health
        self._offences: Counter[int] = Counter()
        self._waits: Counter[int] = Counter()  # findings of likeness that an agent needs before it is taken back
        self._news: list[News] = []
        health.set_odd(memory.odd)
        health.set_released(memory.released)

    @property
    def aside(self) -> list[int]:
        return [] if self._health.aside is None else np.flatnonzero(self._health.aside).tolist()

    def set_costly(self, agents: Numbers) -> None:
        """Each time that an agent is found so, it waits twice as long."""
        numbers = sorted(agents.tolist())
        self._offences.update(numbers)
        for agent in numbers:
            self._waits[agent] = 2 ** self._offences[agent]
        text = (
            f"{reasons.named(numbers)}: the learned gain costs far more here than elsewhere; kept on the starting gain"
        )
        self._change(set(self._memory.odd) | set(numbers), News(Verdict.SET_ASIDE, text))

    def release(self, agents: set[int]) -> None:
        self._memory.released = tuple(sorted(agents))
        self._health.set_released(self._memory.released)

    def take_back_by_order(self, agents: set[int]) -> None:
        """One that is still unlike the rest is found so again."""
        self._memory.odd = tuple(sorted(set(self._memory.odd) - agents))
        self._health.set_odd(self._memory.odd)
        self.release(set(self._memory.released) - agents)

    def take_finding(self, finding: Finding) -> None:
        odd = set(self._memory.odd)
        if new := [agent for agent in np.flatnonzero(finding.odd).tolist() if agent not in odd]:
            text = f"{reasons.unlike(new, finding.strengths)}; kept on the starting gain"
            self._change(odd | set(new), News(Verdict.SET_ASIDE, text))
        alike = sorted(agent for agent in self._memory.odd if finding.homes[agent] >= 0)
        self._waits.subtract(alike)
        for home in np.unique(finding.homes[alike]).tolist():
            if back := [agent for agent in alike if finding.homes[agent] == home and self._waits[agent] <= 0]:
                self._take_back(back, home)

    def regroup(self, classes: Classes) -> None:
        """Odd agents that now have a class of their own are no longer set aside."""
        newcomers = classes.members[-1].tolist() if classes.parents[-1] == FROM_ASIDE else []
        self._memory.regroup(classes, self._setup.start)
        self._change(set(self._memory.odd) - set(newcomers), News(Verdict.REGROUPED, reasons.regrouped(classes)))

    def _take_back(self, agents: list[int], home: int) -> None:
        memory = self._memory
        classes = self._memory.classes
        if classes.labels is not None and (classes.labels[agents] != home).any():
            labels = classes.labels.copy()
            labels[agents] = home
            memory.classes = classes.with_labels(labels)
        peers = "the rest do" if classes.labels is None else f"those of {classes.names[home]} do"
        text = f"{reasons.named(agents)}: answers the probes as {peers}, and is taken back"
        self._change(set(memory.odd) - set(agents), News(Verdict.TAKEN_BACK, text))

    def take_news(self) -> list[News]:
        states = self._setup.states.names
        inputs = self._setup.inputs.names
        for agents, condition, signal in self._health.take_changes():
            names = {"input": inputs[signal]} if condition is Condition.STUCK else {"state": states[signal]}
            text = SAYINGS[condition].format(agents=reasons.named(agents), **names)
            self._news.append(News(Verdict.TAKEN_BACK if condition is Condition.SOUND else Verdict.SET_ASIDE, text))
        news = self._news
        self._news = []
        return news

    def _change(self, odd: set[int], news: News) -> None:
        self._memory.odd = tuple(sorted(odd))
        self._health.set_odd(self._memory.odd)
        self._news.append(news)
