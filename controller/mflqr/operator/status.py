"""How a run stands. `mflqr ctl`, the page, the metrics, the summary, the report and the library all read this."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from mflqr.advisers.ledger import learning_cost
from mflqr.kernel.health import Condition
from mflqr.loop.events import Output, Ticked
from mflqr.loop.machine import Loop
from mflqr.operator.advice import REMEDIES, concerns
from mflqr.operator.lately import Lately
from mflqr.report import figures, story
from mflqr.report.margins import margin_table
from mflqr.settings.setup import Setup
from mflqr.supervision.life import Stage
from mflqr.supervision.lives import Lives
from mflqr.supervision.messages import Entry, ModeChange, Notice
from mflqr.supervision.modes import Mode
from mflqr.supervision.words import named
from mflqr.theory.model import Mask

RECENT = 30
MOST_GAINS = 50
MOST_NAMED = 200
LOCKSTEP_SILENCE = 3.0  # seconds. In lockstep no deadline notices a plant that has died
FAULTS = ("late", "incomplete", "skipped", "predicted", "stale", "malformed", "wild", "fallbacks", "alarms")
STILL_DRIVEN = "on the start"  # a device that is to be let go, and whose sender cannot do that

Line = dict[str, Any]


class Status:
    def __init__(self, loop: Loop, name: str, lives: Lives, has_a_link: bool = True) -> None:
        """It takes over `lives`, which are those that the journal had when the run began."""
        self._loop = loop
        self._name = name
        self._has_a_link = has_a_link
        self._alarms: deque[Line] = deque(maxlen=RECENT)
        self._events: deque[Line] = deque(maxlen=RECENT)
        self._is_out_of_reach = False
        self.lives = lives
        self.lately = Lately(loop.setup)
        self.disk_faults: dict[str, str] = {}  # the run's own
        self.warn: Callable[[str], None] = lambda text: self.observe(Notice("warning", text))

    def observe(self, output: Output) -> None:
        if type(output) is Ticked:
            self.lately.see(output)
            if bool(self.lately.out_of_reach) != self._is_out_of_reach:
                self._tell_of_the_reach()
        elif isinstance(output, Entry):
            self.lives.add(output.line)
            self.lives.forget_all_but(4 * MOST_GAINS)
            self.lately.heard_at = time.monotonic()  # in lockstep the plant has waited for this
            self._note(story.of_a_line(output.line))
        elif isinstance(output, ModeChange):
            self._note(story.of_a_mode(output.before.value, output.mode.value, output.reason))
        elif isinstance(output, Notice):
            self._note(story.of_a_notice(output.level, output.text))

    def now(self) -> dict[str, Any]:
        loop, state, last = self._loop, self._loop.state, self.lately.last
        status = {
            "run": self._name,
            "running": True,
            "mode": loop.mode.value,
            "reason": state.reason,
            "paused": state.paused,
            "held": state.held,
            "approve": loop.setup.approve,
            "shadow": loop.shadow,
            "probing": state.probes is not None and state.may_probe(loop.setup),
            "tick": last and last.tick,
            "episodes": loop.memory.study.episodes,
            "cost": loop.cost_level,
            "learning_cost": learning_cost(loop.memory.account),
            "counts": {name: loop.counts[name] for name in ("ticks", "frames", *FAULTS)},
            "limits": None if loop.limits is None else loop.limits.figures(),
            "setpoints": self.lately.setpoints(loop.memory.kernel.setpoints),
            "envelope": self._envelope(),
            "disk": dict(self.disk_faults),
            "events": list(self._events),
        }
        status |= self._gains() | self._devices()
        found = concerns(status)
        return status | found[0]._asdict() | {"also": [each.words for each in found[1:]], "alarms": self._told(status)}

    def silent(self) -> Mask:
        """The agents that are not heard."""
        return self.lately.silent() | bool(self._silent_for())

    @property
    def _patience(self) -> float:
        timing = self._loop.setup.timing
        return LOCKSTEP_SILENCE if timing.lockstep else timing.watchdog

    def _silent_for(self) -> float:
        """The seconds since the last tick, once they are too many."""
        seconds = time.monotonic() - self.lately.heard_at
        is_waited_for = self._loop.setup.timing.lockstep and (self._loop.busy or self._loop.mode is Mode.STOPPED)
        return seconds if self._has_a_link and seconds > self._patience and not is_waited_for else 0.0

    def _envelope(self) -> list[Line] | None:
        """Of each state, in its own units. A shadow run drives nothing, and has none."""
        kernel, states = self._loop.kernel, self._loop.setup.states
        if self._loop.shadow:
            return None
        low, high = (end.tolist() for end in kernel.envelope.physical(kernel.state.setpoints))
        return [
            {"name": name, "unit": unit, "min": least, "max": most, "is_set": kernel.envelope.is_set}
            for name, unit, least, most in zip(states.names, states.units, low, high, strict=True)
        ]

    def _gains(self) -> dict[str, Any]:
        state, lives = self._loop.state, self.lives

        def life_of(number: int) -> Line:
            return lives.gains.get(number) or {"gain": number, "origin": "start", "stage": Stage.GIVEN}

        def shown(number: int) -> Line:
            return described(life_of(number), self._loop.setup)

        trial = None
        if state.on_trial is not None:
            stage, ticks, ratio = self._loop.advisers.trial or ("waiting for its first tick", 0, None)
            saving = {} if ratio is None else {"saving": ratio.saving.value, "saving_error": ratio.saving.error}
            trial = {"gain": state.on_trial.number, "against": figures.name_of(life_of(state.accepted))}
            trial |= {"driving": figures.name_of(life_of(state.driving.number)), "stage": stage, "ticks": ticks}
            trial["saving"] = figures.saving_text(saving, "saving")
        used = [life for life in lives.gains.values() if life["gain"] in lives.used or life["origin"] == "start"]
        return {
            "on_trial": trial is not None,
            "trial": trial,
            "gain": shown(state.in_use.number),
            "accepted": shown(state.accepted),
            "candidate": shown(state.waiting.number) if state.waiting else None,
            "gains": [described(life, self._loop.setup, brief=True) for life in used[-MOST_GAINS:]],
        }

    def _devices(self) -> dict[str, Any]:
        loop = self._loop
        conditions, silent = loop.health.conditions, self.silent()
        is_let_go = np.zeros(len(silent), dtype=bool) if loop.health.let_go is None else loop.health.let_go
        aside = {
            str(each): Condition(conditions[each]).name.lower() for each in np.flatnonzero(conditions)[:MOST_NAMED]
        }
        aside |= dict.fromkeys(map(str, loop.state.still_driven[:MOST_NAMED]), STILL_DRIVEN)
        tally = {"silent": silent, "let go": is_let_go & ~silent, "set aside": (conditions > 0) & ~is_let_go & ~silent}
        return {
            "agents": loop.setup.agents,
            "present": int((~silent).sum()),
            "silent_for": self._silent_for(),
            "devices": dict.fromkeys(map(str, np.flatnonzero(silent)[:MOST_NAMED]), "absent") | aside,
            "tally": {kind: int(each.sum()) for kind, each in tally.items()}
            | {"out of reach": len(self.lately.out_of_reach)},
        }

    def _told(self, status: dict[str, Any]) -> list[Line]:
        """Each alarm with whether it is `over`. Only the latest of a kind can still be on."""
        mode = self._loop.mode
        is_on = {
            "waiting": mode is Mode.WAITING,
            "stopped": mode is Mode.STOPPED,
            "fallback": mode in (Mode.FALLBACK, Mode.RELEARNING),
            "set aside": bool(self._loop.health.conditions.any()),
            "in doubt": status["on_trial"],
            "out of reach": self._is_out_of_reach,
            "noise contradicted": (self.lives.last_judged or {}).get("verdict") == "noise contradicted",
        }
        return [alarm | {"over": not is_on.pop(alarm["kind"], False)} for alarm in reversed(self._alarms)][::-1]

    def _tell_of_the_reach(self) -> None:
        self._is_out_of_reach = not self._is_out_of_reach
        if self._is_out_of_reach:
            text = f"{named(self.lately.out_of_reach)}: an input stays at its limit, and the setpoint is not reached"
            self.warn(text)
            self._alarms.append(self._events[-1] | {"kind": "out of reach", "remedy": REMEDIES["out of reach"]})

    def _note(self, event: story.Event) -> None:
        told = {"time": time.time(), "tick": self.lately.last.tick if self.lately.last else 0, "text": event.text}
        self._events.append(told)
        if event.trouble is not None:
            self._alarms.append(told | {"kind": event.trouble, "remedy": REMEDIES[event.trouble]})


def described(line: Line, setup: Setup, brief: bool = False) -> Line:
    """A gain's evidence, as numbers and as text."""
    fields = {"number": line["gain"], "name": figures.name_of(line), "state": figures.state_of(line)}
    fields["measured"] = figures.saving_text(line, "measured_saving")
    if brief:
        return fields
    keys = (
        "F",
        "F_bar",
        "radius",
        "cost",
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
