"""The report's plots, as SVG."""

import re
import warnings
from collections.abc import Iterator
from datetime import datetime
from io import StringIO
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mflqr.report import loops
from mflqr.report.drawing import BLUE, GREY, RED, new_figure
from mflqr.report.facts import Facts
from mflqr.report.limit_plots import limits_figure

MODE_COLOURS = {
    "waiting": GREY,
    "shadowing": "#7d5ba6",
    "learning": BLUE,
    "holding": "#2e8b57",
    "relearning": "#e69f00",
    "fallback": "#d55e00",
    "stopped": RED,
}
FAULTS = (
    "incomplete",
    "late",
    "duplicate",
    "skipped",
    "malformed",
    "wild",
    "stale",
    "fallbacks",
    "thinned",
    "unrecorded",
)
MOST_STATES = 6
MOST_ENTRIES = 10
MOST_GAINS = 200
STYLE: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,  # a name may hold dollar signs
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


def plots(facts: Facts) -> Iterator[tuple[str, str]]:
    """Each plot's title and its SVG. One with no data is left out."""
    judged = [line for line in facts.lines if "radius_before" in line and "episode" in line]
    judged = judged[:: -(len(judged) // MOST_GAINS + 1)][::-1]
    with rc_context(STYLE), warnings.catch_warnings(action="ignore"):  # the browser has the glyphs that the font lacks
        drawn = []
        if facts.lines and "unseen" in facts.lines[-1]:
            drawn.append(("The model on rows that it was not fitted to", _unseen(facts, facts.lines[-1]["unseen"])))
        elif judged:
            drawn += [("Cost and stability", _cost_and_radius(facts, judged)), ("Gains", _gains(facts, judged))]
        if facts.model is not None:
            name = f"gain {facts.standing['gain']}"
            with np.errstate(all="ignore"):
                drawn.append(("The loop at the plant's input", loops.bode(facts.model, facts.setup, name)))
                drawn.append(("Step responses, on the model", loops.step_responses(facts.model, facts.setup, name)))
        if facts.limits.items and facts.setup.limits is not None:
            drawn.append(("The fleet against its limits", limits_figure(facts)))
        if facts.ticks:
            drawn += [("The fleet before and after", _fleet(facts))]
            drawn += [("Inputs against their limits", _inputs(facts)), ("Each device", _devices(facts))]
            drawn += [("Modes, link health and latency", _link(facts))]
        yield from [(title, _svg(figure)) for title, figure in drawn]


def _column(lines: list[dict[str, Any]], key: str) -> Any:
    return np.array([line.get(key) for line in lines], dtype=float)


def _unseen(facts: Facts, unseen: dict[str, Any]) -> Figure:
    states = facts.setup.states
    names = states.names[:MOST_STATES]
    figure, axes = new_figure(1.0 + 1.6 * len(names), len(names), 1, sharex=True)
    for row, (name, plot) in enumerate(zip(names, axes[:, 0], strict=True)):
        measured, predicted = (np.array(unseen[key][row], dtype=float) for key in ("measured", "predicted"))
        plot.plot(measured, color=GREY, linewidth=1, label="measured, of one agent")
        plot.plot(predicted, color=BLUE, linewidth=1.2, label=f"predicted from {unseen['horizon']} ticks before")
        plot.set_title(f"{name}: a fit of {max(unseen['fit'][row], -9.99):z.0%}")
        plot.set_ylabel(states.units[row])
    axes[-1, 0].set_xlabel("the log's last ticks")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _cost_and_radius(facts: Facts, lines: list[dict[str, Any]]) -> Figure:
    figure, axes = new_figure(2.9, 1, 3)
    costs = [line for line in facts.lines if line.get("learning_cost") is not None][-MOST_GAINS:]
    axes[0, 2].plot(_column(costs, "policy"), _column(costs, "learning_cost"), "o-", color=BLUE, ms=4)
    axes[0, 2].axhline(1, color=GREY, linewidth=1)
    _by_gain(axes[0, 2], "Cost so far / the start's")
    axes[0, 2].set_ylim(0, 1.1 * axes[0, 2].get_ylim()[1])
    passed, refused = ([line for line in lines if (line["verdict"] == "certified") == ok] for ok in (True, False))
    before = "the other controller" if facts.setup.shadow else "the gain before it"
    for plot, key, title in zip(
        axes[0, :2], ("cost", "radius"), ("Estimated cost per tick", "Mean-square radius"), strict=True
    ):
        for group, name, label, style in (
            (lines, f"{key}_before", before, {"color": GREY, "fmt": "s", "mfc": "none"}),
            (passed, key, "certified", {"color": BLUE, "fmt": "o-"}),
            (refused, key, "refused", {"color": RED, "fmt": "x"}),
        ):
            if np.isfinite(values := _column(group, name)).any():
                errors = np.nan_to_num(_column(group, f"{name}_error"))
                plot.errorbar(
                    _column(group, "policy"),
                    values,
                    (np.minimum(errors, values), errors),
                    label=label,
                    ms=4,
                    capsize=2,
                    **style,
                )
        _by_gain(plot, title)
        plot.set_ylim(bottom=0)
    axes[0, 1].axhline(1, color=RED, linewidth=1, linestyle="--", label="the limit of stability")
    radii = np.append(_column(lines, "radius"), _column(lines, "radius_before"))
    margin = np.nanmax(np.abs(radii - 1), initial=1e-6)  # a slow plant's radius is always close to 1
    axes[0, 1].set_ylim(max(1 - 2 * margin, 0), min(np.nanmax(radii, initial=1) + margin / 4, 3))
    figure.legend(*axes[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _gains(facts: Facts, judged: list[dict[str, Any]]) -> Figure:
    figure, axes = new_figure(3.2, 1, 2)
    lines = [facts.lines[0], *(line for line in judged if line["verdict"] == "certified")]
    F = _column(lines, "F")
    states = facts.setup.states.names
    inputs = facts.setup.inputs.names
    gains = {
        "F": ("F: on an agent's difference from the mean", F),
        "F_hat": ("F + F_bar: on the fleet's mean", F + _column(lines, "F_bar")),
    }
    for plot, (key, (title, values)) in zip(axes[0], gains.items(), strict=True):
        values[..., list(facts.setup.shared * (key == "F"))] = np.nan  # such a state has no deviation
        errors = np.array([line.get(f"{key}_error", np.zeros(F.shape[1:])) for line in lines])
        entries = list(np.ndindex(*F.shape[1:]))[:MOST_ENTRIES]
        handles = [
            plot.errorbar(
                _column(lines, "policy"), values[:, i, j], errors[:, i, j], fmt="o-", ms=3, capsize=2, linewidth=1
            )
            for i, j in entries
        ]
        _by_gain(plot, title)
    figure.legend(handles, [f" {inputs[i]} from {states[j]}" for i, j in entries], loc="outside right center")
    return figure


def _by_gain(plot: Axes, title: str) -> None:
    plot.set(title=title, xlabel="number in the journal")
    plot.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _fleet(facts: Facts) -> Figure:
    states = facts.setup.states
    names = states.names[:MOST_STATES]
    figure, axes = new_figure(0.7 + 1.2 * len(names), len(names), 2, sharey="row", sharex="col")
    half = max(facts.ticks // 2, 1)
    for column, (word, ticks) in enumerate((("First", facts.first[:half]), ("Last", list(facts.last)[-half:]))):
        places = np.arange(len(ticks)) + column * (facts.ticks - len(ticks))
        for row, name in enumerate(names):
            mean, spread = (np.array([tick[key][name] for tick in ticks], dtype=float) for key in ("mean", "spread"))
            plot = axes[row, column]
            at, mean, spread = _with_gaps(plot, facts, places, mean, spread)
            plot.fill_between(at, mean - spread, mean + spread, color=BLUE, alpha=0.2, linewidth=0)
            plot.plot(at, mean, color=BLUE, linewidth=1)
            setpoints = [tick.get("setpoint", {}).get(name, states.setpoints[row]) for tick in ticks]
            plot.plot(places, setpoints, color=GREY, linewidth=0.6, drawstyle="steps-post")
            axes[row, 0].set_ylabel(name + (f" ({states.units[row]})" if states.units[row] else ""))
        axes[0, column].set_title(f"{word} {len(ticks)} ticks: mean and spread, with any probes")
        axes[-1, column].set_xlabel("ticks recorded")
    return figure


def _by_the_clock(plot: Axes, facts: Facts) -> None:
    """Each place on the axis gets its time of day."""
    places, times = zip(*((place, tick["time"]) for place, tick in facts.fleet.items), strict=True)
    pattern = "%H:%M:%S" if times[-1] - times[0] < 86400 else "%d %b %H:%M"
    plot.xaxis.set_major_formatter(
        lambda at, _: f"{at:,.0f}\n{datetime.fromtimestamp(np.interp(at, places, times)):{pattern}}"
    )
    plot.set_xlabel("ticks recorded, and the time" + ". A grey bar is an outage" * bool(facts.breaks))


def _with_gaps(plot: Axes, facts: Facts, places: Any, *columns: Any) -> list[Any]:
    """The places and these columns, with no line drawn across an outage."""
    breaks = [place for place in facts.breaks if places[0] < place <= places[-1]][-MOST_GAINS:]
    for place in breaks:
        plot.axvline(place - 0.5, color=GREY, linewidth=3, alpha=0.5)
    rows = np.searchsorted(places, breaks)
    return [np.insert(np.asarray(each, dtype=float), rows, np.nan, axis=0) for each in (places, *columns)]


def _recorded_agents(facts: Facts) -> tuple[Any, Any]:
    """Those of the last start, which may have had more agents."""
    items = facts.agents.items or [(0, np.full((1, facts.setup.known.n + facts.setup.known.m), np.nan))]
    places, signals = zip(*(item for item in items if item[1].shape == items[-1][1].shape), strict=True)
    return places, np.array(signals)


def _inputs(facts: Facts) -> Figure:
    setup = facts.setup
    places, signals = _recorded_agents(facts)
    names = setup.inputs.names[:MOST_STATES]
    limits = setup.safety.inputs
    figure, axes = new_figure(0.9 + 1.3 * len(names), len(names), 1, sharex=True)
    for j, (name, plot) in enumerate(zip(names, axes[:, 0], strict=True)):
        u = signals[..., setup.known.n + j]
        title = f"{name}: the mean and the range over the fleet"
        at, broken = _with_gaps(plot, facts, places, u)
        plot.fill_between(at, np.nanmin(broken, axis=1), np.nanmax(broken, axis=1), color=BLUE, alpha=0.2, linewidth=0)
        plot.plot(at, np.nanmean(broken, axis=1), color=BLUE, linewidth=1)
        if limits is not None:
            low, high = (setup.inputs.to_plant(each)[: u.shape[1], j] for each in (limits.low, limits.high))
            for bound in np.unique(np.append(low, high))[:12]:
                plot.axhline(bound, color=RED, linewidth=0.8, linestyle="--", visible=bool(np.isfinite(bound)))
            title += f". At a limit: {(np.isclose(u, low) | np.isclose(u, high)).mean():.1%} of the inputs"
        plot.set(title=title, ylabel=setup.inputs.units[j])
    _by_the_clock(axes[-1, 0], facts)
    return figure


def _devices(facts: Facts) -> Figure:
    setup = facts.setup
    _, signals = _recorded_agents(facts)
    recent = signals[len(signals) // 2 :] - np.append(np.zeros(setup.known.n), setup.inputs.setpoints)
    sizes = np.sqrt(np.nanmean(recent**2, axis=0))
    names = (*setup.states.names, *setup.inputs.names)
    shown = [*range(setup.known.n)[:3], *range(setup.known.n, len(names))[:1]]
    aside = np.isin(np.arange(len(sizes)), facts.lines[-1].get("on_start", []) if facts.lines else [])
    figure, axes = new_figure(2.5, 1, len(shown))
    for signal, plot in zip(shown, axes[0], strict=True):
        plot.scatter(np.arange(len(sizes)), sizes[:, signal], s=12, color=np.where(aside, RED, BLUE).tolist())
        plot.set(title=names[signal], xlabel="agent", ylim=(0, 1.1 * plot.get_ylim()[1]))
        plot.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    figure.suptitle(
        "RMS from the setpoint, over the later half of the run. Red is set aside.", x=0.01, ha="left", size=10
    )
    return figure


def _link(facts: Facts) -> Figure:
    figure, axes = new_figure(5.2, 4, 1, sharex=True, height_ratios=(1, 1, 1.4, 1.4))
    modes, agents, faults, waits = axes[:, 0]
    ends = [place for place, _ in facts.modes[1:]] + [facts.ticks]
    for mode, colour in MODE_COLOURS.items():
        spans = [
            (place, max(end - place, facts.ticks / 300))
            for (place, each), end in zip(facts.modes, ends, strict=False)
            if each == mode
        ]
        if spans:
            modes.broken_barh(spans, (0, 1), color=colour, label=mode)
    modes.set(title="Mode", yticks=[], ylim=(0, 2))
    modes.legend(loc="upper right", ncols=7, borderaxespad=0)

    places, ticks = zip(*facts.fleet.items, strict=True)
    agents.plot(*_with_gaps(agents, facts, places, _column(list(ticks), "agents")), color=BLUE, drawstyle="steps-post")
    agents.set(title="Agents present", ylim=(0, 1.15 * facts.setup.agents))
    waits.plot(places, 1e3 * _column(list(ticks), "waited"), ".", color=BLUE, ms=2)
    waits.set(
        title="Latency: from a tick's first frame until the tick is handled", ylabel="ms", xlabel="ticks recorded"
    )
    waits.set_ylim(bottom=0)
    _by_the_clock(waits, facts)
    seen = [name for name in FAULTS if facts.counts[name]]
    for name in seen:
        faults.plot(
            [place for place, _ in facts.link.items], [counts[name] for _, counts in facts.link.items], label=name
        )
    faults.set_title("Faults so far" + ("" if seen else ": none"))
    faults.set_ylim(bottom=0)
    if seen:
        faults.legend(loc="upper left", ncols=5)
    return figure


def _svg(figure: Figure) -> str:
    """Without the prologue, and without the style sheet, which would apply to the whole page."""
    text = StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return re.sub(r"<style.*?</style>", "", text.getvalue()[text.getvalue().index("<svg") :], count=1, flags=re.DOTALL)
