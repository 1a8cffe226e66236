"""A run's outcome in plain words: is it safe, how much better, how sure."""

from dataclasses import dataclass
from typing import Any, Literal

from mflqr.loop import journal
from mflqr.report.facts import Facts

Line = dict[str, Any]


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "unsure", "bad"]
    headline: str
    answers: dict[str, str]


def verdict(facts: Facts) -> Verdict:
    lines, shadow = facts.lines, facts.setup.shadow
    if facts.latch:
        text = f"The controller has let go, and the plant is on its own fallback: {facts.latch}."
        return Verdict("bad", "Stopped", {"Is it safe?": text, "What now?": "Find the cause, then run `mflqr clear`."})
    line: Line = journal.standing(lines, shadow) if lines else {"verdict": "start", "policy": 0}
    later = lines[line["policy"] + 1 :]
    latest = f"The latest verdict is “{lines[-1]['verdict']}”: {lines[-1]['reason']}." if later else ""
    modes = [mode for _, mode in facts.modes if mode != "waiting"]
    if line["verdict"] == "fallback" or (modes and modes[-1] in ("fallback", "relearning")):
        text = f"After an alarm, the gain in use has no certificate. The plant is being learned again. {latest}"
        return Verdict("bad", "Recovering from an alarm", {"Is it safe?": text})
    if line["verdict"] != "certified":
        safe = (
            "Nothing was sent to the plant."
            if shadow
            else f"The starting gain is in use ({lines[0]['reason']})."
            if lines
            else "Nothing has run."
        )
        better = latest or "No episode has ended yet."
        headline = "No gain is proposed" if shadow else "No gain has been certified"
        return Verdict("unsure", headline, {"Is it safe?": safe, "How much better?": f"Not known. {better}"})

    safe = (
        f"Gain {line['policy']} is mean-square stable on every plant that plausibly fits the data. Its radius is "
        f"{_figure(line, 'radius', '.3f' if line['radius'] < 0.99 else '.6f')}, where anything below 1 is stable."
    )
    alarms = modes.count("fallback")
    safe += (
        " Nothing was sent to the plant."
        if shadow
        else f" The monitor raised {alarms or 'no'} alarm{'s' * (alarms != 1)}."
    )
    doubted = any(each["verdict"] in ("noise contradicted", "unstable", "uncertain") for each in later[-1:])
    answers = {"Is it safe?": f"{safe} {latest if doubted else ''}", "How much better?": _better(line, shadow)}
    answers["How sure?"] = (
        f"It rests on {line['ticks']:,} ticks of {line['agents']:,} agents. Each ± is a 95% interval."
    )
    if line.get("excess_cost") is not None:
        answers["How sure?"] += f" The cost is within {max(100 * line['excess_cost'], 1e-4):.2g}% of the optimum."
    if line.get("misfit"):
        answers["How sure?"] += (
            f" The plant is not quite the assumed model, and the figures allow for that: {line['misfit']}."
        )
    return Verdict(
        "unsure" if doubted else "good", f"A certified gain is {'proposed' if shadow else 'in use'}", answers
    )


def _better(line: Line, shadow: bool) -> str:
    cost = f"The cost of a tick is estimated at {_figure(line, 'cost', '.3g')}, without probes."
    key, other = ("saving", "the other controller's") if shadow else ("saving_on_start", "the starting gain's")
    if line.get(key) is None:
        return cost
    if line[key] == 1:
        return f"{cost} {other.capitalize()} cost has no bound, since it is unstable."
    error = "?" if line[f"{key}_error"] is None else f"{100 * line[f'{key}_error']:.1f}"
    return f"{cost} That is {abs(100 * line[key]):.1f} ± {error} % {'less' if line[key] >= 0 else 'more'} than {other}."


def _figure(line: Line, key: str, style: str) -> str:
    value, error = line.get(key), line.get(f"{key}_error")
    return "unknown" if value is None else f"{value:{style}} ± " + ("?" if error is None else f"{error:.2g}")
