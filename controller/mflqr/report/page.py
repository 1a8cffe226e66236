"""The report as one page that needs no other file, no script and no network."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from mflqr.errors import RunError
from mflqr.loop.machine import COUNTED
from mflqr.report.facts import Facts, facts_of
from mflqr.report.figures import name_of, saving_text, state_of
from mflqr.report.margins import margin_table
from mflqr.report.plots import plots
from mflqr.report.verdict import verdict
from mflqr.store.folder import REPORT

OPENING = '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n<meta name="generator" content="mflqr">\n'
HEAD = """<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
"""
MOST_GAINS = 30
STYLE = Path(__file__).with_name("style.css").read_text(encoding="utf-8")


def write_report(folder: Path, out: Path | None) -> Path:
    """An earlier report is replaced, and no other file."""
    path = out or folder / REPORT
    text = page(facts_of(folder))
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if file.read(len(OPENING)) != OPENING.encode():
                raise RunError(f"{path} is not a report, and would be lost; give another --out")
    path.write_bytes(text.encode(errors="replace"))
    return path


def page(facts: Facts) -> str:
    said = verdict(facts)
    kind = "Shadow run" if facts.setup.shadow else "Run"
    answers = "".join(f"<dt>{escape(question)}</dt><dd>{escape(text)}</dd>" for question, text in said.answers.items())
    size = f"{facts.setup.agents:,} agent{'s' * (facts.setup.agents > 1)}, {facts.ticks:,} ticks recorded"
    if facts.lines and "notes" in facts.lines[-1]:
        kind = "From a log:"
        size = size.rpartition(", ")[0]
    parts = [
        f"{OPENING}<title>{escape(facts.name)}: {said.headline}</title>\n{HEAD}",
        f"<style>{STYLE}</style>",
        f'<p class="run">{kind} {escape(facts.name)}: {size}. {escape(_when(facts))}</p>',
        f'<header class="{said.tone}"><h1>{said.headline}</h1><dl>{answers}</dl></header>',
        _savings(facts),
        _timeline(facts),
        _margins(facts),
        *(
            f'<h2>{title}</h2><div class="plot" role="img" aria-label="{title}">{svg}</div>'
            for title, svg in plots(facts)
        ),
    ]
    if facts.lives.gains:
        parts.append(_gain(facts, facts.standing))
    counts = [(f"{facts.counts[name]:,}", meaning) for name, meaning in COUNTED.items() if facts.counts[name]]
    return "\n".join([*parts, _table("Counts", ("count", "of"), counts), "</html>\n"])


def _savings(facts: Facts) -> str:
    """Each gain that has driven the plant, and what became of it."""
    lives = facts.lives
    rows = [
        [name_of(life), state_of(life), saving_text(life, "measured_saving"), saving_text(life, "saving_on_start")]
        for number, life in lives.gains.items()
        if number in lives.used and life["origin"] == "certified"
    ]
    header = "", "it is", "measured saving on the start", "predicted"
    return _table("What each gain saved", header, rows[-MOST_GAINS:])


def _timeline(facts: Facts) -> str:
    items = ""
    for time, tick, event in facts.timeline():
        when = " · ".join(filter(None, (_clock(time), "" if tick is None else f"tick {tick:,}")))
        kind = "trouble" if event.trouble or event.kind in ("outage", "restart") else event.kind
        items += f'<li class="{kind}"><small>{when}</small>{escape(event.text)}</li>\n'
    return f'<h2>What happened</h2><ol class="timeline">{items}</ol>' if items else ""


def _clock(time: float | None) -> str:
    return "" if time is None else f"{datetime.fromtimestamp(time):%Y-%m-%d %H:%M:%S}"


def _when(facts: Facts) -> str:
    if not facts.times:
        return ""
    zone = datetime.fromtimestamp(facts.times[1]).astimezone().tzname()
    state = (
        "It is still running" if facts.is_running else f"It has ended: {facts.ending or 'with no word, as by a kill'}"
    )
    fallbacks = facts.counts["fallbacks"]
    devices = (
        ""
        if facts.setup.timing.lockstep or facts.setup.shadow
        else f" Devices took their own fallback {fallbacks:,} time{'s' * (fallbacks != 1)}."
    )
    return f"From {_clock(facts.times[0])} to {_clock(facts.times[1])} {zone}. {state}.{devices}"


def _margins(facts: Facts) -> str:
    header, *rows = (margin_table(facts.standing, facts.setup) if facts.lives.gains else []) or [[]]
    return _table("Margins at the plant's input", header, rows)


def _gain(facts: Facts, line: dict[str, Any]) -> str:
    """A table for each part of the law that acts on the present sample."""
    setup = facts.setup
    tables = []
    parts = {"F": ("x − r", setup.states.names), "F_d": ("d", setup.disturbances.names)}
    for part, (signal, columns) in parts.items():
        matrices = [*_matrices(line, part, ""), *_matrices(line.get("incumbent", {}), part, "the other controller's ")]
        rows = [
            [
                f"{label}: {name}",
                *(f"{v:.4g}" + (f" ± {e:.1g}" if e else "") for v, e in zip(values, bars, strict=True)),
            ]
            for label, matrix, errors in matrices
            for name, values, bars in zip(setup.inputs.names, matrix, errors or 0 * np.array(matrix), strict=True)
        ]
        tables.append(_table(f"Gain {line['gain']}: {part}, on {signal}", ("", *columns), rows))
    if others := [part for part in ("G", "offset", "H") if part in line]:
        tables.append(f"<p>These are not the whole law. The journal also has {', '.join(others)}.</p>")
    return "".join(tables)


def _matrices(gain: dict[str, Any], part: str, owner: str) -> Iterator[tuple[str, Any, Any]]:
    """Each with its label and, where it has them, its error bars."""
    if part not in gain:
        return
    for each in gain.get("classes", []):
        yield f"{each['name']}, on its deviation", each[part], None
        for other, matrix in zip(gain["classes"], each[f"{part}_means"], strict=True):
            yield f"{each['name']}, on the mean of {other['name']}", matrix, None
    for key in () if "classes" in gain else (part, f"{part}_bar"):
        yield owner + key, gain[key], gain.get(f"{key}_error")


def _table(title: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    def row(tag: str, cells: Iterable[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(row("td", cells) for cells in rows)
    return f'<h2>{title}</h2><div class="table"><table>{row("th", header)}{body}</table></div>' if body else ""
