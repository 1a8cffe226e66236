"""The adviser that turns the learner's test of likeness into who is set aside, and who is taken back."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from mflqr.episode import reasons
from mflqr.episode.jobs import Outcome
from mflqr.supervision import words
from mflqr.supervision.findings import Regrouped
from mflqr.supervision.state import State
from mflqr.supervision.verdicts import Verdict
from mflqr.theory.classes import FROM_ASIDE


class Likeness:
    def __init__(self, odd: tuple[int, ...]) -> None:
        self._known = set(odd)
        self._offences: Counter[int] = Counter()
        self._waits: Counter[int] = Counter()  # findings of likeness that an agent needs before it is taken back

    def findings(self, outcome: Outcome, state: State) -> Iterator[Regrouped]:
        odd = set(state.odd)
        classes = state.classes
        for agent in odd - self._known:  # it was set aside for its cost, and waits twice as long each time
            self._offences[agent] += 1
            self._waits[agent] = 2 ** self._offences[agent]

        def regrouped(verdict: Verdict, text: str) -> Regrouped:
            return Regrouped(tuple(sorted(odd)), classes, verdict, text)

        if outcome.classes is not None:  # odd agents that now have a class of their own are no longer set aside
            classes = outcome.classes
            odd -= set(classes.members[-1].tolist() if classes.parents[-1] == FROM_ASIDE else [])
            yield regrouped(Verdict.REGROUPED, reasons.regrouped(classes))
        if (found := outcome.likeness) is not None:
            if new := [agent for agent in np.flatnonzero(found.odd).tolist() if agent not in odd]:
                odd |= set(new)
                yield regrouped(Verdict.SET_ASIDE, f"{reasons.unlike(new, found)}; kept on the starting gain")
            # The kernel would take these back once they are calm, which a reversed device can be under the start.
            if new := [agent for agent in state.faulty if found.seems_weak[agent] and agent not in odd]:
                odd |= set(new)
                text = "stays on the starting gain until it has answered the probes as the rest do"
                yield regrouped(Verdict.SET_ASIDE, f"{words.named(new)}: {text}")
            alike = sorted(agent for agent in odd if found.homes[agent] >= 0)
            self._waits.subtract(alike)
            for home in np.unique(found.homes[alike]).tolist():
                if not (back := [agent for agent in alike if found.homes[agent] == home and self._waits[agent] <= 0]):
                    continue
                if classes.labels is not None and (classes.labels[back] != home).any():
                    labels = classes.labels.copy()
                    labels[back] = home
                    classes = classes.with_labels(labels)
                odd -= set(back)
                peers = "the rest do" if classes.labels is None else f"those of {classes.names[home]} do"
                yield regrouped(
                    Verdict.TAKEN_BACK, f"{words.named(back)}: answers the probes as {peers}, and is taken back"
                )
        self._known = odd
