"""Numbers and switches in the payloads that devices publish, and the payloads that command them."""

import json
import re
from math import nan
from typing import Any

SWITCH_WORDS = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}
WILL_WORDS = {"online": True, "true": True, "1": True, "offline": False, "false": False, "0": False, "lost": False}
# A dimmer keeps its level while it is off, and says so under one of these keys beside the level: Tasmota's, Shelly's of
# the second and of the first generation, and that of Home Assistant's JSON schema.
POWER_KEYS = ("POWER", "POWER1", "output", "ison", "state")

_VALUE = re.compile(r"\{value(?::([^{}]*))?\}")
_STEP = re.compile(r"[^.\[\]]+")
_NO_NUMBER = (ValueError, TypeError, OverflowError, RecursionError)


def number_in(payload: bytes, path: str) -> float | None:
    """NaN for no value, such as `unavailable` or null. None if the JSON leaves it out, as a partial update does."""
    try:
        return _number(_at(json.loads(payload), _steps(path)) if path else payload.decode().strip().strip('"'))
    except LookupError:
        return None
    except _NO_NUMBER:
        return nan


def is_on_in(payload: bytes, path: str) -> bool | None:
    """What the JSON says beside this path, of whether the device is on. None if it says nothing."""
    try:
        *way, own = _steps(path)
        beside = _at(json.loads(payload), way)
        words = (str(beside[key]).lower() for key in POWER_KEYS if key != own and key in beside)
        return next((bool(SWITCH_WORDS[word]) for word in words if word in SWITCH_WORDS), None)
    except (LookupError, *_NO_NUMBER):
        return None


def is_online_in(payload: bytes) -> bool | None:
    """What a last will, or the message that takes it back, says. Zigbee2MQTT puts the word in JSON."""
    words = re.findall(r"\w+", payload.decode(errors="replace").lower())
    return WILL_WORDS.get(words[-1]) if words else None


def rendered(template: str, value: float) -> tuple[str, float]:
    """The payload, and the number as it stands there. Other braces stay as they are, so JSON needs no escapes."""
    if (place := _VALUE.search(template)) is None:
        raise ValueError("it has no {value}")
    style = place[1] or ".10g"
    text = format(round(value), style) if style.endswith("d") else format(value, style)
    return _VALUE.sub(text, template), float(text)


def _steps(path: str) -> list[str]:
    return _STEP.findall(path.removeprefix("$"))


def _at(value: Any, steps: list[str]) -> Any:
    for step in steps:
        value = value[int(step) if isinstance(value, list) else step]
    return value


def _number(value: Any) -> float:
    return SWITCH_WORDS[word] if (word := str(value).lower()) in SWITCH_WORDS else float(value)
