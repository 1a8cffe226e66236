"""A run's history, one event at a time. The page, `mflqr ctl` and the report all tell it in these words."""

from typing import NamedTuple

from mflqr.report.figures import Line, saving_text

# The kind of event that each verdict, or each new mode, is. A refused candidate is of none.
OF_VERDICTS = {
    **dict.fromkeys(("start", "certified", "proven", "withdrawn"), "gain"),
    **dict.fromkeys(("reverted", "in doubt"), "trial"),
    **dict.fromkeys(("ordered", "rolled back"), "order"),
    **dict.fromkeys(("set aside", "taken back", "regrouped"), "devices"),
    **dict.fromkeys(("fallback", "noise contradicted"), "alarm"),
    "recovered": "restart",
}
OF_MODES = {"waiting": "outage", "fallback": "alarm", "stopped": "stop"}
TROUBLE = ("set aside", "reverted", "in doubt", "noise contradicted")


class Event(NamedTuple):
    kind: str
    text: str
    trouble: str | None = None  # the verdict or the mode, if an operator should look at it


def of_a_line(line: Line) -> Event:
    verdict, reason = line["verdict"], line["reason"]
    if verdict == "certified" and line.get("gain") is not None:
        next_step = (
            "waits for approval" if line.get("waiting") else "goes on trial" if line["applied"] else "is proposed"
        )
        saving = saving_text(line, "saving")
        reason = f"gain {line['gain']} {next_step}, with a predicted saving of {saving} on the gain before: {reason}"
    if verdict == "proven" and line.get("measured_saving") is not None:
        reason += f"; that is a saving of {saving_text(line, 'measured_saving')} on the start"
    return Event(OF_VERDICTS.get(verdict, "refusal"), f"{verdict}: {reason}", verdict if verdict in TROUBLE else None)


def of_a_mode(before: str, mode: str, reason: str) -> Event:
    is_trouble = mode in OF_MODES and before != "stopped"
    return Event(OF_MODES[mode] if is_trouble else "mode", f"{mode}: {reason}", mode if is_trouble else None)


def of_a_notice(level: str, text: str) -> Event:
    return Event(level, f"{level}: {text}")
