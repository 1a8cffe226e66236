"""A journal line's figures as text. What is not known is called unknown."""

from math import log
from typing import Any

from mflqr.settings.setup import Setup
from mflqr.supervision.life import Stage

Line = dict[str, Any]
UNKNOWN = "unknown"


def cost_text(line: Line, key: str = "cost") -> str:
    value = line.get(key)
    error = line.get(f"{key}_error")
    return UNKNOWN if value is None or error is None or error > value else f"{value:.3g} ± {error:.1g}"


def radius_text(line: Line, key: str = "radius") -> str:
    """With as many digits as tell it from 1."""
    value = line.get(key)
    error = line.get(f"{key}_error")
    if value is None or error is None or error > max(value, 1) / 2:
        return UNKNOWN
    digits = 5 if abs(1 - value) < 0.01 else 3
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def stability_text(line: Line, period: float) -> str:
    """The radius and, where that is too near 1 to read, the time in which the slowest motion falls to 1/e."""
    text = radius_text(line)
    radius = line.get("radius")
    if text == UNKNOWN or radius is None or not 0.9 < radius < 1:
        return text
    ticks = -2 / log(radius)
    size, unit = next((each for each in ((3600, "h"), (60, "min")) if ticks * period >= 2 * each[0]), (1, "s"))
    amount, unit = (ticks * period / size, unit) if period else (ticks, "ticks")
    return f"{text}, a time constant of about {float(f'{amount:.2g}'):,g} {unit}"


def other_parts(line: Line) -> list[str]:
    """Those of the law beside F and F_bar."""
    return [part for part in ("G", "F_d", "offset", "H", "classes") if part in line]


def saving_text(line: Line, key: str) -> str:
    value = line.get(key)
    error = line.get(f"{key}_error")
    if value is None or error is None or error > 0.5:
        return UNKNOWN
    if value > 0.995:
        return "over 99%"
    return f"{100 * value:z.0f} ± {max(100 * error, 1):.0f}%"


def savings_text(line: Line) -> str:
    """Of the gain on this line, against the start."""
    probes = ", with the probes on" if line.get("measured_with_probes") and line.get("measured_saving") else ""
    return f"measured {saving_text(line, 'measured_saving')}{probes}; predicted {saving_text(line, 'saving_on_start')}"


def learning_cost_text(multiple: float | None) -> str:
    return UNKNOWN if multiple is None else f"about {multiple:.2g} times what the start alone would have cost"


def compared_with(line: Line, setup: Setup) -> str:
    """What a shadow run's saving is against."""
    other = (
        "the other controller" if "incumbent" in line else "the starting gain" if setup.start.any() else "no feedback"
    )
    return str(line.get("saving_against", other))


def unseen_text(line: Line, setup: Setup) -> str:
    """How a log's model did on the rows that it was not fitted to."""
    unseen = line["unseen"]

    def fits(key: str) -> str:
        each = zip(unseen[key], setup.states.names[:8], strict=False)
        return ", ".join(f"{fit:z.0%} for {name}" if fit > -1 else f"below -100% for {name}" for fit, name in each)

    verdict = (
        f"The model fails there: {unseen['failure']}."
        if unseen["failure"]
        else "Those ticks do not contradict the model."
    )
    if "unchanged_fit" in unseen:
        plain = f"{fits('one_tick_unchanged_fit')}, and {fits('unchanged_fit')}"
        verdict = f"The guess that nothing changes gets {plain}. {verdict}"
    return (
        f"The model was tried on the last {unseen['ticks']:,} ticks, which it had not seen. Its fit is "
        f"{fits('one_tick_fit')} one tick ahead, and {fits('fit')} {unseen['horizon']} ticks ahead "
        f"(100% is perfect, and 0% is no better than the average). {verdict}"
    )


def name_of(life: Line) -> str:
    """A gain has this one name, wherever it is shown."""
    return "the start" if life.get("origin") == "start" and "radius" not in life else f"gain {life['gain']}"


def state_of(life: Line) -> str:
    """A gain's stage, in an operator's words."""
    stage = life["stage"]
    if stage in (Stage.GIVEN, Stage.CANDIDATE, Stage.WAITING):
        return "certified" if "radius" in life else "fallback" if life["origin"] == "fallback" else "start"
    return "failed its trial" if stage == Stage.FAILED else str(stage)
