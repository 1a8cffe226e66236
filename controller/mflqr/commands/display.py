"""What a run shows in the terminal: its modes and warnings, a row for each gain, and its progress."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from mflqr.commands.terminal import show_margins, side_by_side
from mflqr.episode import reasons
from mflqr.loop.events import Output, Ticked
from mflqr.report.figures import (
    Line,
    compared_with,
    cost_text,
    radius_text,
    saving_text,
    savings_text,
    unseen_text,
)
from mflqr.report.margins import margin_table
from mflqr.report.pid import pid_text
from mflqr.runtime.controller import Observer
from mflqr.settings.setup import Setup
from mflqr.supervision.messages import Entry, ModeChange, Notice
from mflqr.supervision.modes import Mode

ROW = "{:>7} {:>6} {:>10}  {:<17}  {:<18} {}"
HEADER = ROW.format("episode", "tick", "gain moved", "cost per tick", "radius", "verdict")
PROGRESS_TICKS = 10


class Display:
    def __init__(self, console: Console, setup: Setup, progress: Progress, brief: bool) -> None:
        self._brief = brief
        self._console = console
        self._learning = setup.learning
        self._progress = progress
        self._bar = progress.add_task(Mode.WAITING, total=None, tick="")
        self._ticks = 0
        self._headed = False
        self._reason = ""
        self._savings: float | None = np.inf  # the measured one that was last shown

    def show(self, output: Output) -> None:
        if isinstance(output, Entry):
            self._row(output.line)
        elif isinstance(output, ModeChange):
            calm = output.mode in (Mode.LEARNING, Mode.HOLDING, Mode.SHADOWING)
            text = f"tick {output.tick}: {output.mode}: {output.reason}"
            if not (calm and self._brief):
                self._console.print(text, style="dim" if calm else "bold red")
            if output.mode is Mode.STOPPED:
                self._console.print("The plant is on its own fallback. `mflqr clear DIR` lets the run drive again.")
            total = self._learning.episodes and self._learning.episodes * self._learning.episode_ticks
            self._ticks = 0
            self._progress.reset(self._bar, description=output.mode, tick="")
            self._progress.tasks[0].total = total if output.mode in (Mode.LEARNING, Mode.SHADOWING) else None
        elif isinstance(output, Notice):
            self._console.print(
                f"{output.level}: {output.text}", style="yellow" if output.level == "warning" else "dim"
            )
        elif isinstance(output, Ticked):
            self._ticks += PROGRESS_TICKS
            self._progress.update(self._bar, completed=self._ticks, tick=f"tick {output.tick}")

    def _row(self, line: Line) -> None:
        verdict = line["verdict"]
        if "episode" in line and self._brief:
            if line["applied"] and not self._headed:  # of later gains, only the outcome is shown
                self._headed = True
                self._console.print(f"tick {line['tick']}: gain {line['gain']} is {line['reason']}, and goes on trial")
        elif "episode" in line:
            self._judgement(line)
        elif "approved" in line:
            return
        elif verdict != "start":
            calm = verdict in ("proven", "taken back", "regrouped", "ordered")
            prefix = "fallback: " * (verdict == "fallback")
            reason = line["reason"].partition(":")[0] if self._brief and verdict == "proven" else line["reason"]
            self._console.print(f"tick {line['tick']}: {prefix}{reason}", style="dim" if calm else "yellow")
            is_news = self._savings != (savings := line.get("measured_saving"))
            if line.get("trial") == "passed" and is_news and not self._brief:
                self._savings = savings
                self._console.print(f"  Its saving on the start: {savings_text(line)}")

    def _judgement(self, line: Line) -> None:
        if not self._headed:
            self._headed = True
            self._console.print(HEADER, style="bold")
        certified = line["verdict"] == "certified"
        news = reasons.topic(line["reason"]) != self._reason
        self._reason = reasons.topic(line["reason"])
        verdict = line["verdict"] + (f": {line['reason']}" if news and not certified else "")
        if certified:
            verdict += (
                f"; gain {line['gain']} is on trial" if line["applied"] else f"; saving {saving_text(line, 'saving')}"
            )
            verdict += f"; candidate {line['gain']} waits for `mflqr ctl DIR approve`" * line.get("waiting", False)
        moved = f"{line['moved']:.2e}" if certified else "-"
        self._console.print(
            ROW.format(line["episode"] or "-", line["tick"], moved, cost_text(line), radius_text(line), verdict),
            style=None if certified else "yellow",
        )


def show_proposal(console: Console, line: Line, setup: Setup) -> None:
    """What a shadow run's line says of the other controller, and what it proposes."""
    if "driven_by" in line:
        console.print(f"\nWhat drove the plant: {line['driven_by']['text']}.", style="bold")
    if "incumbent" in line and compared_with(line, setup) == "the other controller":
        console.print(f"The other controller, estimated from {line['ticks']} ticks")
        console.print(side_by_side({name: np.array(line["incumbent"][name]) for name in ("F", "F_bar")}))
        console.print(f"  cost per tick {cost_text(line, 'cost_before')}, radius {radius_text(line, 'radius_before')}")
    if "unseen" in line:
        console.print(f"\n{unseen_text(line, setup)}")
    if line["verdict"] != "certified":
        console.print(f"\nNo gain is proposed. {line['verdict'].capitalize()}: {line['reason']}", style="yellow")
        return
    saving = f"Its predicted saving against {compared_with(line, setup)}: {saving_text(line, 'saving')}"
    if compared_with(line, setup) == "the other controller" and line.get("saving_on_start") is not None:
        saving += f"; against the starting gain: {saving_text(line, 'saving_on_start')}"
    console.print(f"\nThe proposal is certified. {saving}", style="bold")
    show_law(console, line)
    show_margins(console, margin_table(line, setup))


def show_law(console: Console, line: Line) -> None:
    """Its gains on the present sample. The journal has the rest."""
    if "pid" in line:
        console.print(*(f"  {row}" for row in pid_text(line)), sep="\n")
        return
    for each in line.get("classes", []):
        console.print(f"  For {each['name']}, with {each['agents']} agent{'s' * (each['agents'] != 1)}")
        on_means = {
            f"on the mean of {other['name']}": M for other, M in zip(line["classes"], each["F_means"], strict=True)
        }
        console.print(side_by_side({name: np.array(M) for name, M in ({"F": each["F"]} | on_means).items()}))
    if "classes" not in line:
        names = [name for part in ("F", "G", "F_d") for name in (part, f"{part}_bar") if name in line]
        console.print(side_by_side({name: np.array(line[name]) for name in names}))
    if "H" in line:
        console.print("  It also acts on past samples, so these matrices alone are not the law: see H in the journal.")


@contextmanager
def displaying(console: Console, setup: Setup, brief: bool = False) -> Iterator[Observer]:
    """An observer that prints from a thread of its own, so that a blocked terminal never holds up a tick."""
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[tick]}")
    progress = Progress(
        *columns, console=console, transient=True, refresh_per_second=4, disable=not console.is_terminal
    )
    with progress, ThreadPoolExecutor(1) as printer:
        display = Display(console, setup, progress, brief)
        terminal = console.is_terminal

        def observe(output: Output) -> None:
            if type(output) is not Ticked or (terminal and output.tick % PROGRESS_TICKS == 0):
                printer.submit(display.show, output)

        yield observe
