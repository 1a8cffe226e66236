"""An operator's words as an order for the loop. `mflqr ctl`, the page's API and the library all speak these."""

import json
import math
import re
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any

from mflqr.errors import RunError
from mflqr.settings.setup import Setup
from mflqr.supervision.life import Stage
from mflqr.supervision.lives import Lives
from mflqr.supervision.messages import Order
from mflqr.supervision.plans import FOR_EVER

USAGE = {
    "status": "status",
    "pause": "pause",
    "resume": "resume",
    "approve": "approve [N]",
    "reject": "reject [N]",
    "rollback": "rollback [N | start]",
    "setpoint": "setpoint STATE VALUE [AGENT…]",
    "plan": "plan FILE",
    "let-go": "let-go AGENT…",
    "take-back": "take-back AGENT…",
    "stop": "stop",
    "clear": "clear",
}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
START = {"policy": 0, "verdict": "start"}  # stands for the start as the problem file now has it


def action_of(words: Sequence[str]) -> tuple[str, list[str]]:
    """Also for "let go" and "roll back" in two words."""
    for count in (2, 1):
        joined = "".join(words[:count]).lower().replace("-", "").replace("_", "")
        if action := next((action for action in USAGE if action.replace("-", "") == joined), None):
            return action, list(words[count:])
    raise RunError(f"there is no order {' '.join(words)[:40]!r}; there are {', '.join(USAGE.values())}")


def arguments_of(
    action: str, words: list[str], setup: Setup, lives: Lives, whole: Callable[[], Lives]
) -> tuple[Any, ...]:
    """`lives` has the latest gains. `whole` reads all of them, for a rollback to an older one."""
    if action in ("approve", "reject") and len(words) <= 1:
        return tuple(map(_number, words))
    if action == "rollback" and len(words) <= 1:
        word = words[0] if words else None
        is_old = word is not None and word.isdecimal() and lives.on_line(_number(word)) is None
        return (_earlier_gain(whole() if is_old else lives, word),)
    if action == "setpoint" and len(words) >= 2 - (setup.known.n == 1):
        return _setpoint(words, setup)
    if action == "plan" and len(words) == 1:
        return _plan(words[0], setup)
    if action in ("let-go", "take-back") and words:
        return (_agents(words, setup) or list(range(setup.agents)),)
    if words or " " in USAGE[action]:
        raise RunError(f"write it as: {USAGE[action]}")
    return ()


def order_now(action: str, arguments: tuple[Any, ...]) -> Order:
    return Order(action, arguments, datetime.now(UTC).isoformat(timespec="milliseconds"))


def _earlier_gain(lives: Lives, word: str | None) -> dict[str, Any]:
    """With no word, it is the proven gain before the one in use. A number is a gain's, or that of a line about it."""
    if word is None:
        now = lives.in_use["gain"]
        before = [life for number, life in lives.gains.items() if number < now and life["stage"] == Stage.PROVEN]
        return before[-1] if before else START
    if word.lower() == "start":
        return START
    if lives.last is None or (number := _number(word)) > lives.last["policy"]:
        raise RunError(f"the journal has no line {word}")
    life = lives.on_line(number)
    if life is None or not (life["gain"] in lives.used or life["origin"] == "start"):
        raise RunError(f"line {number} of the journal is no gain that was ever in use")
    return life


def _plan(text: str, setup: Setup) -> tuple[Any, ...]:
    """From a JSON object. Beside the columns it may have the first row's `tick`, or what `plan_file` adds."""
    try:
        columns = json.loads(text, parse_constant=str)  # so that a recording, which is JSON too, keeps an infinity
        tick, ticks, times, lines = (columns.pop(key, None) for key in ("tick", "ticks", "times", "lines"))
        ticks = ticks if tick is None else [tick]
        if times is not None:
            if not setup.timing.seconds:
                raise RunError("a run in lockstep does not follow the clock, so its plan needs ticks, and not times")
            now = time.time()
            ticks = [(moment - now) / setup.timing.seconds for moment in times]
        edges = None if ticks is None else [math.floor(each) for each in ticks]
        if edges is not None and (not edges or edges != sorted(edges) or max(map(abs, edges)) > FOR_EVER):
            raise RunError("the plan's ticks must rise, and be within reach")
        if lines is not None:
            lines = [int(line) % FOR_EVER for line in lines]
        return json.loads(json.dumps(columns), parse_int=float), edges, times is None, lines or []
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
        raise RunError('a plan is a JSON object such as {"total_max": [50, 50, "inf"], "tick": 1200}') from None


def _setpoint(words: list[str], setup: Setup) -> tuple[int, float, list[int]]:
    names = [name.casefold() for name in setup.states.names]
    if words[0].casefold() not in names and len(names) == 1 and words[0][:1] in "+-.0123456789":
        words = [names[0], *words]
    if words[0].casefold() not in names or len(words) < 2:
        raise RunError(f"write it as: {USAGE['setpoint']}. The states are {', '.join(setup.states.names)}")
    if not NUMBER.fullmatch(words[1].strip()):
        raise RunError(f"{words[1][:40]!r} is not a number" + "; write its decimals after a point" * ("," in words[1]))
    value = float(words[1])
    return names.index(words[0].casefold()), value, _agents(words[2:], setup)


def _agents(words: list[str], setup: Setup) -> list[int]:
    """Numbers, or ranges such as 4-7. No word, or `all`, gives an empty list."""
    given = " ".join(words).replace(",", " ").lower().split()
    if not words or given == ["all"]:
        return []
    agents: set[int] = set()
    for word in (word for word in given if word not in ("agent", "agents")):
        first, is_a_range, last = word.partition("-")
        if not _number(first) <= _number(last if is_a_range else first) < setup.agents:
            raise RunError(f"there is no agent {word[:40]}; they run from 0 to {setup.agents - 1}")
        agents.update(range(int(first), int(last or first) + 1))
    if not agents:
        raise RunError("name the agents, as in 2 5-7, or write `all`")
    return sorted(agents)


def _number(word: str) -> int:
    if not (word.isascii() and word.isdigit() and len(word) < 12):
        raise RunError(f"{word[:40]!r} is not a whole number")
    return int(word)
