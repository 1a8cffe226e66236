"""A gain's margins beside the start's, as a table of text."""

from typing import Any

from mflqr.design.margins import MOST_DB, MOST_DEGREES, MOST_TICKS
from mflqr.settings.setup import Setup

Line = dict[str, Any]
LOOPS = {"deviation": "deviations", "mean": "mean"}
MARGINS = {  # the words, the unit, the digits, and the value that stands for no limit
    "gain_db": ("gain margin", " dB", 1, MOST_DB),
    "phase_deg": ("phase margin", "°", 0, MOST_DEGREES),
    "delay_ticks": ("delay margin", " ticks", 1, MOST_TICKS),
    "sensitivity_peak": ("sensitivity peak", "", 2, float("inf")),
}
MOST_STATES = 4


def margin_table(line: Line, setup: Setup) -> list[list[str]]:
    """The first row is the header. There are no rows for a gain whose margins are not known."""
    if "margins" not in line:
        return []
    rows = [["", "this gain", "the start"]]
    for loop, figures in line["margins"].items():
        both = figures, line["margins_of_start"][loop]
        owner = f"{LOOPS[loop]}: " * (len(line["margins"]) > 1)
        rows += [[owner + MARGINS[key][0], *(_figure_text(each, key) for each in both)] for key in MARGINS]
        rows.append([f"{owner}input-to-state gain", *(_bound_text(each, setup) for each in both)])
    return rows


def margins_text(line: Line) -> str:
    """The least over the loops, in one phrase."""
    keys = [key for key in MARGINS if key != "sensitivity_peak"]
    least = {key: min(line["margins"].values(), key=lambda loop: loop[key]) for key in keys}
    return "; ".join(f"{MARGINS[key][0]} {_figure_text(loop, key)}" for key, loop in least.items())


def _figure_text(loop: Line, key: str) -> str:
    _, unit, digits, unlimited = MARGINS[key]
    value, error = loop[key], loop[f"{key}_error"]
    if loop["sensitivity_peak"] is None:
        return "unstable"
    least = loop[f"{key}_least" if f"{key}_least" in loop else key]
    if least >= unlimited:
        return "no limit"
    if value < unlimited and error is not None and error < value:
        return f"{value:.{digits}f} ± {error:.{digits}f}{unit}"
    likeliest = "no limit" if value >= unlimited else f"{value:.{digits}f}{unit}"
    return f"{likeliest}, at least {least:.{digits}f}{unit}" if f"{key}_least" in loop else f"{likeliest}, unsure"


def _bound_text(loop: Line, setup: Setup) -> str:
    bounds = loop["input_to_state"]
    if None in bounds:
        return "unbounded"
    signals = zip(bounds[:MOST_STATES], setup.states.units, setup.states.names, strict=False)
    text = ", ".join(f"{bound:.3g} {unit or name}" for bound, unit, name in signals) + ", …" * (
        len(bounds) > MOST_STATES
    )
    units = set(setup.inputs.units)
    return f"{text} per {(units.pop() if len(units) == 1 else '') or 'unit'}"
