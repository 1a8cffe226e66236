"""A run's outcome in plain words: is it safe, how much better, how sure."""

from dataclasses import dataclass
from typing import Literal

from mflqr.report.facts import Facts
from mflqr.report.figures import (
    Line,
    compared_with,
    cost_text,
    learning_cost_text,
    saving_text,
    savings_text,
    stability_text,
    state_of,
    unseen_text,
)
from mflqr.report.margins import margins_text
from mflqr.report.pid import pid_text
from mflqr.supervision.life import Stage
from mflqr.supervision.words import named


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "unsure", "bad"]
    headline: str
    answers: dict[str, str]


def verdict(facts: Facts) -> Verdict:
    lines = facts.lines
    shadow = facts.setup.shadow
    if facts.latch:
        text = f"The controller has let go, and the plant is on its own fallback: {facts.latch}."
        answers = {"Is it safe?": text, "What now?": "Find the cause, then run `mflqr clear`."}
        return Verdict("bad", "Stopped", answers | _so_far(facts))
    line: Line = facts.standing if facts.lives.gains else {"verdict": "start", "policy": 0, "gain": 0}
    later = [each for each in lines if each["policy"] > line["policy"] and "episode" in each]
    has_ended = not facts.is_running and bool(facts.times)
    latest = f"The latest verdict is “{later[-1]['verdict']}”: {later[-1]['reason']}." if later else ""
    if line["verdict"] in ("reverted", "rolled back"):
        latest = f"It went {line['reason']}. {latest}"
    modes = [mode for _, mode in facts.modes if mode != "waiting"]
    if line["verdict"] == "fallback" or (modes and modes[-1] in ("fallback", "relearning")):
        text = f"After an alarm, the gain in use has no certificate. The plant is being learned again. {latest}"
        return Verdict("bad", "Recovering from an alarm", {"Is it safe?": text} | _so_far(facts))
    if "radius" not in line:
        safe = (
            "Nothing was sent to the plant."
            if shadow
            else f"The starting gain {'was' if has_ended else 'is'} in use ({lines[0]['reason']})."
            if lines
            else "Nothing has run."
        )
        better = latest or "No episode has ended yet."
        headline = "No gain is proposed" if shadow else "The starting gain is in use"
        headline = "It ended on the starting gain" if has_ended and not shadow else headline
        answers = {"Is it safe?": safe, "How much better?": f"Not known. {better}"} | _so_far(facts)
        return Verdict("unsure", headline, answers | _of_the_data(facts) | _devices(lines))

    safe = (
        f"Gain {line['gain']} is mean-square stable on every plant that plausibly fits the data. Its radius is "
        f"{stability_text(line, facts.setup.timing.period)}. Anything below 1 is stable."
    )
    if "margins" in line:
        safe += f" At the plant's input it has: {margins_text(line)}."
    on_trial = line["stage"] == Stage.ON_TRIAL
    safe += " It is on trial: the measured cost has yet to confirm it." * on_trial
    alarms = modes.count("fallback")
    safe += (
        " Nothing was sent to the plant."
        if shadow
        else f" The monitor raised {alarms or 'no'} alarm{'s' * (alarms != 1)}."
    )
    doubted = any(each["verdict"] in ("noise contradicted", "unstable", "uncertain") for each in later[-1:])
    answers = {
        "Is it safe?": f"{safe} {latest if doubted else ''}",
        "How much better?": _better(line, facts),
    }
    if rows := pid_text(line):
        answers["Which PID?"] = " ".join(f"{row.strip().rstrip('.')}." for row in rows)
    answers |= _of_the_data(facts) | _devices(lines)
    answers["How sure?"] = (
        f"It rests on {line['ticks']:,} ticks of {line['agents']:,} agents. Each ± is a 95% interval."
    )
    if line.get("excess_cost") is not None:
        answers["How sure?"] += f" The cost is within {max(100 * line['excess_cost'], 1e-4):.2g}% of the optimum."
    if line.get("misfit"):
        answers["How sure?"] += (
            f" The plant is not quite the assumed model, and the figures allow for that: {line['misfit']}."
        )
    headline = f"A certified gain is {'proposed' if shadow else 'on trial' if on_trial else 'in use'}"
    if has_ended and not shadow:
        headline = f"It ended with gain {line['gain']}, {state_of(line)}"
    return Verdict("unsure" if doubted or on_trial else "good", headline, answers)


def _so_far(facts: Facts) -> dict[str, str]:
    """What was saved is still true of a run that has stopped, or has gone back."""
    measured = [life for life in facts.lives.gains.values() if life.get("measured_saving") is not None]
    if not measured:
        return {}
    saving = (
        f"Gain {measured[-1]['gain']} measured a saving of {saving_text(measured[-1], 'measured_saving')} on the start."
    )
    return {"How much better?": f"{saving} It does not drive now. {_cost_of_the_run(facts)}"}


def _cost_of_the_run(facts: Facts) -> str:
    return f"The cost of the run so far, with its probes and trials: {learning_cost_text(facts.learning_cost)}."


def _better(line: Line, facts: Facts) -> str:
    cost = f"The cost of a tick without probes is predicted as {cost_text(line)}."
    if facts.setup.shadow:
        return f"Its predicted saving against {compared_with(line, facts.setup)}: {saving_text(line, 'saving')}. {cost}"
    if any(each.get("plan", {}).get("rescue") and each["against"] == 0 for each in facts.lines):
        return f"The starting gain has no cost to compare with, since it is unstable. {cost}"
    accepted = facts.lives.accepted or line
    proven = f" Gain {accepted['gain']}, which is proven: {savings_text(accepted)}."
    proven *= accepted["gain"] != line["gain"] and accepted["stage"] == Stage.PROVEN
    return f"Its saving on the starting gain: {savings_text(line)}.{proven} {cost} {_cost_of_the_run(facts)}"


def _of_the_data(facts: Facts) -> dict[str, str]:
    line = facts.lines[-1] if facts.lines else {}
    answers = {}
    if "driven_by" in line:
        answers["What drove the plant?"] = f"{line['driven_by']['text'][0].upper()}{line['driven_by']['text'][1:]}."
    if "unseen" in line:
        answers["Does the model fit?"] = unseen_text(line, facts.setup)
    if line.get("notes"):
        answers["What was found?"] = " ".join(f"{note[0].upper()}{note[1:]}." for note in line["notes"])
    return answers


def _devices(lines: list[Line]) -> dict[str, str]:
    if not lines or not (aside := lines[-1].get("on_start")):
        return {}
    findings = [line["reason"] for line in lines if line["verdict"] == "set aside"][-3:]
    return {
        "Which devices differ?": f"Set aside: {named(aside)}. "
        + " ".join(f"{text[0].upper()}{text[1:]}." for text in findings)
    }
