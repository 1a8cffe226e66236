"""How a run stands, for `mflqr ctl status` and the page. A tick pays only for keeping a reference."""

import time
from collections import deque
from typing import Any

import numpy as np

from mflqr.advisers.ledger import learning_cost
from mflqr.kernel.health import Condition
from mflqr.loop.events import Output, Ticked
from mflqr.loop.machine import Loop
from mflqr.operator.advice import in_plain_words, next_step, remedy
from mflqr.report import figures
from mflqr.report.margins import margin_table
from mflqr.settings.setup import Setup
from mflqr.supervision.life import Stage
from mflqr.supervision.lives import Lives
from mflqr.supervision.messages import Entry, ModeChange, Notice
from mflqr.supervision.modes import Mode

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
        self._lives = Lives(lines)
        self._alarms: deque[Line] = deque(maxlen=RECENT)
        self._events: deque[Line] = deque(maxlen=RECENT)
        self.last: Ticked | None = None

    def observe(self, output: Output) -> None:
        if type(output) is Ticked:
            self.last = output
        elif isinstance(output, Entry):
            line = output.line
            self._lives.add(line)
            self._lives.forget_all_but(4 * MOST_GAINS)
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
        decided = loop.state
        lives = self._lives.gains
        conditions = loop.health.conditions
        number = decided.in_use.number
        in_use = lives.get(number) or {"gain": number, "verdict": "start", "stage": Stage.GIVEN}
        used = [life for life in lives.values() if life["gain"] in self._lives.used or life["verdict"] == "start"]
        state = {"mode": loop.mode.value, "reason": decided.reason, "paused": decided.paused, "held": decided.held}
        state |= {"on_trial": decided.on_trial is not None, "approve": loop.setup.approve, "shadow": loop.shadow}
        waiting = decided.waiting and lives.get(decided.waiting.number)
        state["candidate"] = self._gain(waiting) if waiting else None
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
            "episodes": loop.memory.study.episodes,
            "gain": self._gain(in_use),
            "gains": [self._gain(line, brief=True) for line in used[-MOST_GAINS:]],
            "cost": loop.cost_level,
            "learning_cost": learning_cost(loop.memory.account),
            "agents": loop.setup.agents,
            "present": 0 if self.last is None or loop.mode is Mode.WAITING else self.last.view.agents,
            "devices": dict.fromkeys(map(str, absent), "absent") | aside,
            "counts": {name: loop.counts[name] for name in ("ticks", "frames", *FAULTS)},
            "limits": None if loop.limits is None else loop.limits.figures(),
            "alarms": list(self._alarms),
            "events": list(self._events),
        }

    def _note(self, text: str, trouble: str | None) -> None:
        event = {"time": time.time(), "tick": self.last.tick if self.last else 0, "text": text}
        self._events.append(event)
        if trouble is not None:
            self._alarms.append(event | {"remedy": remedy(trouble)})

    def _gain(self, line: Line, brief: bool = False) -> Line:
        return described(line, self._loop.setup, brief)


def state_of(life: Line) -> str:
    """A gain's stage, in an operator's words."""
    stage = life["stage"]
    if stage in (Stage.GIVEN, Stage.CANDIDATE, Stage.WAITING):
        return "certified" if "radius" in life else "fallback" if life["origin"] == "fallback" else "start"
    return "failed its trial" if stage == Stage.FAILED else str(stage)


def described(line: Line, setup: Setup, brief: bool = False) -> Line:
    """A gain's evidence, as numbers and as text."""
    fields = {"number": line["gain"], "state": state_of(line)}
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
