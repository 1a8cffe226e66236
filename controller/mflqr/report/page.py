"""The report as one page that needs no other file, no script and no network."""

from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from mflqr.errors import RunError
from mflqr.loop import journal
from mflqr.loop.machine import COUNTED
from mflqr.report.facts import MOST_EVENTS, Facts, facts_of
from mflqr.report.plots import plots
from mflqr.report.verdict import verdict
from mflqr.store.folder import REPORT

OPENING = '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n<meta name="generator" content="mflqr">\n'
HEAD = """<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
"""
STYLE = Path(__file__).with_name("style.css").read_text(encoding="utf-8")


def write_report(folder: Path, out: Path | None) -> Path:
    """An earlier report is replaced, and no other file."""
    path, text = out or folder / REPORT, page(facts_of(folder))
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if file.read(len(OPENING)) != OPENING.encode():
                raise RunError(f"{path} is not a report, and would be lost; give another --out")
    path.write_bytes(text.encode(errors="replace"))
    return path


def page(facts: Facts) -> str:
    said, kind = verdict(facts), "Shadow run" if facts.setup.shadow else "Run"
    answers = "".join(f"<dt>{escape(question)}</dt><dd>{escape(text)}</dd>" for question, text in said.answers.items())
    size = f"{facts.setup.agents:,} agents, {facts.ticks:,} ticks recorded"
    parts = [
        f"{OPENING}<title>{escape(facts.name)}: {said.headline}</title>\n{HEAD}",
        f"<style>{STYLE}</style>",
        f'<p class="run">{kind} {escape(facts.name)}: {size}</p>',
        f'<header class="{said.tone}"><h1>{said.headline}</h1><dl>{answers}</dl></header>',
        *(f'<h2>{title}</h2><div role="img" aria-label="{title}">{svg}</div>' for title, svg in plots(facts)),
    ]
    if facts.lines:
        parts.append(_gain(facts, journal.standing(facts.lines, facts.setup.shadow)))
    keys = "policy", "tick", "verdict", "reason"
    parts.append(
        _table("Journal", ("gain", *keys[1:]), ([line[key] for key in keys] for line in facts.lines[-MOST_EVENTS:]))
    )
    parts.append(_table("Events", ("tick", "what happened"), facts.events))
    counts = [(f"{facts.counts[name]:,}", meaning) for name, meaning in COUNTED.items() if facts.counts[name]]
    return "\n".join([*parts, _table("Counts", ("count", "of"), counts), "</html>\n"])


def _gain(facts: Facts, line: dict[str, Any]) -> str:
    rows = []
    for owner, gain in (("", line), ("the other controller's ", line.get("incumbent", {}))):
        for key in ("F", "F_bar") if gain else ():
            errors = gain.get(f"{key}_error", np.full(np.shape(gain[key]), None))
            for name, values, bars in zip(facts.setup.inputs.names, gain[key], errors, strict=True):
                cells = (
                    f"{value:.4g}" + (f" ± {bar:.1g}" if bar else "") for value, bar in zip(values, bars, strict=True)
                )
                rows.append([f"{owner}{key}: {name}", *cells])
    return _table(f"Gain {line['policy']}: u = F x + F_bar x̄", ("", *facts.setup.states.names), rows)


def _table(title: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    def row(tag: str, cells: Iterable[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(row("td", cells) for cells in rows)
    return f'<h2>{title}</h2><div class="table"><table>{row("th", header)}{body}</table></div>' if body else ""
