"""What a run shows in the terminal: its modes and warnings, a row for each gain, and its progress."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from mflqr.commands.terminal import side_by_side, with_error
from mflqr.loop.events import Entry, ModeChange, Notice, Output, Ticked
from mflqr.runtime.controller import Observer
from mflqr.safety.modes import Mode
from mflqr.setup import Setup

ROW = "{:>7} {:>6} {:>10}  {:<17}  {:<17}  {}"
HEADER = ROW.format("episode", "tick", "gain moved", "cost per tick", "radius", "verdict")
PROGRESS_TICKS = 10


class Display:
    def __init__(self, console: Console, setup: Setup, progress: Progress) -> None:
        self._console, self._learning, self._progress = console, setup.learning, progress
        self._bar = progress.add_task(Mode.WAITING, total=None, tick="")
        self._ticks, self._headed = 0, False

    def show(self, output: Output) -> None:
        if isinstance(output, Entry):
            self._row(output.line)
        elif isinstance(output, ModeChange):
            calm = output.mode in (Mode.LEARNING, Mode.HOLDING, Mode.SHADOWING)
            text = f"tick {output.tick}: {output.mode}: {output.reason}"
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

    def _row(self, line: dict[str, Any]) -> None:
        if line["verdict"] == "start":
            return
        if not self._headed:
            self._headed = True
            self._console.print(HEADER, style="bold")
        certified = line["verdict"] == "certified"
        plain = certified and line["step"] == 1
        verdict = line["verdict"] if plain else f"{line['verdict']}: {line['reason']}"
        if certified and "incumbent" in line:
            verdict += f"; it would save {saving_text(line)}"
        self._console.print(
            ROW.format(
                line.get("episode") or "-",
                line["tick"],
                f"{line['moved']:.2e}" if certified or line["applied"] else "-",
                with_error(line.get("cost"), line.get("cost_error"), ".3e"),
                with_error(line.get("radius"), line.get("radius_error"), ".4f"),
                verdict,
            ),
            style=None if certified else "yellow",
        )


def saving_text(line: dict[str, Any]) -> str:
    percent = [None if line.get(key) is None else 100 * line[key] for key in ("saving", "saving_error")]
    return with_error(percent[0], percent[1], ".1f") + " %"


def show_proposal(console: Console, line: dict[str, Any]) -> None:
    """What a shadow run's line says of the other controller, and what it proposes."""
    if "incumbent" in line:
        console.print(f"\nThe other controller, estimated from {line['ticks']} ticks", style="bold")
        console.print(side_by_side({name: np.array(line["incumbent"][name]) for name in ("F", "F_bar")}))
        cost = with_error(line["cost_before"], line["cost_before_error"], ".3e")
        console.print(
            f"  cost per tick {cost}, radius {with_error(line['radius_before'], line['radius_before_error'], '.4f')}"
        )
    if line["verdict"] != "certified":
        console.print(f"\nNo gain is proposed. {line['verdict'].capitalize()}: {line['reason']}", style="yellow")
        return
    console.print(f"\nThe proposal is certified, and would save {saving_text(line)}", style="bold")
    console.print(side_by_side({name: np.array(line[name]) for name in ("F", "F_bar", "G", "G_bar") if name in line}))


@contextmanager
def displaying(console: Console, setup: Setup) -> Iterator[Observer]:
    """An observer that prints from a thread of its own, so that a blocked terminal never holds up a tick."""
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[tick]}")
    progress = Progress(
        *columns, console=console, transient=True, refresh_per_second=4, disable=not console.is_terminal
    )
    with progress, ThreadPoolExecutor(1) as printer:
        display, terminal = Display(console, setup, progress), console.is_terminal

        def observe(output: Output) -> None:
            if type(output) is not Ticked or (terminal and output.tick % PROGRESS_TICKS == 0):
                printer.submit(display.show, output)

        yield observe
