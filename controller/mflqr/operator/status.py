"""How a run stands, for `mflqr ctl status` and the page. A tick pays only for keeping a reference."""

import time
from collections import deque
from typing import Any

import numpy as np

from mflqr.advisers.ledger import Ledger
from mflqr.kernel.health import Condition
from mflqr.loop.events import Entry, ModeChange, Notice, Output, Ticked
from mflqr.loop.machine import Loop
from mflqr.operator.advice import in_plain_words, next_step, remedy
from mflqr.operator.words import was_used
from mflqr.report import figures
from mflqr.report.margins import margin_table
from mflqr.settings.setup import Setup
from mflqr.supervision import journal
from mflqr.supervision.modes import Mode
from mflqr.supervision.supervisor import Supervisor

RECENT = 30
MOST_GAINS = 50
MOST_NAMED = 200
FAULTS = ("late", "incomplete", "skipped", "predicted", "stale", "malformed", "wild", "fallbacks", "alarms")
TROUBLE = ("set aside", "reverted", "in doubt", "noise contradicted")

Line = dict[str, Any]


class Status:
    def __init__(self, loop: Loop, name: str, lines: list[Line]) -> None:
        """`lines` are those that the journal had when the run began."""
        self._loop = loop
        self._name = name
        self._lines = {line["policy"]: line for line in lines if was_used(line, lines)}  # of gains, as they now stand
        self._waiting: Line | None = None
        self._alarms: deque[Line] = deque(maxlen=RECENT)
        self._events: deque[Line] = deque(maxlen=RECENT)
        self.last: Ticked | None = None
        for line in lines:
            self._take(line)

    def observe(self, output: Output) -> None:
        if type(output) is Ticked:
            self.last = output
        elif isinstance(output, Entry):
            line = output.line
            if line["applied"] or line["verdict"] == "start":
                self._lines[line["policy"]] = line
            self._take(line)
            self._note(f"{line['verdict']}: {line['reason']}", line["verdict"] if line["verdict"] in TROUBLE else None)
        elif isinstance(output, ModeChange):
            is_trouble = (
                output.mode in (Mode.FALLBACK, Mode.STOPPED, Mode.WAITING) and output.before is not Mode.STOPPED
            )
            self._note(f"{output.mode}: {output.reason}", output.mode.value if is_trouble else None)
        elif isinstance(output, Notice):
            self._note(f"{output.level}: {output.text}", None)

    def now(self) -> dict[str, Any]:
        loop = self._loop
        supervisor = self._loop.supervisor
        memory = supervisor.memory
        conditions = loop.health.conditions
        is_waiting = memory.waiting is not None and self._waiting is not None
        in_use = self._lines.get(memory.policy) or self._waiting or {"policy": memory.policy, "verdict": "start"}
        state = {"mode": loop.mode.value, "reason": supervisor.reason, "paused": memory.paused, "held": memory.held}
        state |= {"on_trial": memory.plan is not None, "approve": loop.setup.approve, "shadow": loop.shadow}
        state["candidate"] = self._gain(self._waiting) if is_waiting and self._waiting else None
        absent = [] if self.last is None else np.flatnonzero(~self.last.view.present)[:MOST_NAMED].tolist()
        aside = {
            str(agent): Condition(conditions[agent]).name.lower() for agent in np.flatnonzero(conditions)[:MOST_NAMED]
        }
        return state | {
            "run": self._name,
            "running": True,
            "words": in_plain_words(state),
            "next": next_step(state),
            "tick": self.last and self.last.tick,
            "episodes": memory.episodes,
            "gain": self._gain(in_use),
            "gains": [self._gain(line, brief=True) for line in list(self._lines.values())[-MOST_GAINS:]],
            "cost": supervisor.cost_level if isinstance(supervisor, Supervisor) else None,
            "learning_cost": Ledger(memory).multiple,
            "agents": loop.setup.agents,
            "present": 0 if self.last is None or loop.mode is Mode.WAITING else self.last.view.agents,
            "devices": dict.fromkeys(map(str, absent), "absent") | aside,
            "counts": {name: loop.counts[name] for name in ("ticks", "frames", *FAULTS)},
            "alarms": list(self._alarms),
            "events": list(self._events),
        }

    def _take(self, line: Line) -> None:
        if line["verdict"] == "certified" and not line["applied"]:
            self._waiting = line
        self._lines.pop(line.get("withdraws"), None)
        if line.get("about") in self._lines:
            self._lines[line["about"]] = self._lines[line["about"]] | journal.probation(line)
        if line.get("trial") == journal.FAILED:
            tried = [
                number
                for number in self._lines
                if number < line["policy"] and self._lines[number].get("trial") == journal.BEGUN
            ]
            self._lines |= {number: self._lines[number] | {"trial": journal.FAILED} for number in tried[-1:]}
        if len(self._lines) > 4 * MOST_GAINS:
            del self._lines[next(number for number in self._lines if number)]

    def _note(self, text: str, trouble: str | None) -> None:
        event = {"time": time.time(), "tick": self.last.tick if self.last else 0, "text": text}
        self._events.append(event)
        if trouble is not None:
            self._alarms.append(event | {"remedy": remedy(trouble)})

    def _gain(self, line: Line, brief: bool = False) -> Line:
        return described(line, self._loop.setup, brief)


def described(line: Line, setup: Setup, brief: bool = False) -> Line:
    """A gain's evidence, as numbers and as text."""
    trial = {journal.BEGUN: "on trial", journal.PASSED: "proven"}.get(line.get("trial", ""), line["verdict"])
    has_failed = line.get("trial") == journal.FAILED and line["verdict"] == "certified"
    fields = {"number": line["policy"], "state": "failed its trial" if has_failed else trial}
    fields["measured"] = figures.saving_text(line, "measured_saving")
    if brief:
        return fields
    keys = (
        "F",
        "F_bar",
        "radius",
        "saving",
        "saving_error",
        "measured_saving",
        "measured_saving_error",
        "ticks",
        "misfit",
        "margins",
        "margins_of_start",
    )
    fields["predicted"] = figures.saving_text(line, "saving")
    fields["stability"] = figures.stability_text(line, setup.timing.period)
    fields["margin_table"] = margin_table(line, setup)
    return fields | {key: line.get(key) for key in keys} | {"parts": figures.other_parts(line)}
