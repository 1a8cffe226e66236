"""`mflqr check`: listen to a rig without commanding it."""

import asyncio
import signal
from contextlib import suppress
from pathlib import Path

from rich.console import Console
from rich.table import Table

from mflqr.commands.terminal import new_console
from mflqr.errors import RunError
from mflqr.operator.survey import Survey, listed
from mflqr.problem.problem import read_fleet
from mflqr_protocol import Frame
from mflqr_protocol.link import Listener, listener

SHOWN_SENDERS = 40


def check(file: Path, url: str | None, seconds: float) -> None:
    problem, console = read_fleet(file), new_console()
    survey = Survey(problem.setup)
    link = listener(url or problem.tables.link.url, problem.setup.codec.max_frame, problem.security())
    asyncio.run(_listen(link, survey, seconds, console))
    if survey.senders:
        console.print(_table(survey))
    if survey.waiting:
        console.print(f"Senders at {listed(list(survey.waiting))} ask for ticks, which `mflqr run` would give.")
    findings = survey.findings()
    for finding in findings:
        console.print(finding, style="yellow")
    if findings:
        raise RunError(f"the rig is not ready: {findings[0]}" + ", and more" * (len(findings) > 1))
    console.print("Nothing is wrong with the frames that were heard.", style="green")


async def _listen(link: Listener, survey: Survey, seconds: float, console: Console) -> None:
    clock, interrupted = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        clock.add_signal_handler(number, interrupted.set)

    def hear(frames: list[Frame], more: bool) -> None:
        now = clock.time()
        for frame in frames:
            survey.hear(frame, now)

    await link.open(hear, console.print)
    try:
        console.print(f"Listening on {link.url} for {seconds:g} s. Nothing is sent.")
        with suppress(TimeoutError):
            await asyncio.wait_for(interrupted.wait(), seconds)
    finally:
        await link.close()


def _table(survey: Survey) -> Table:
    table = Table("sender", "form", "frames", "lost", "rate", "jitter", "last tick", "its first state", box=None)
    for _, sender in sorted(survey.senders.items())[:SHOWN_SENDERS]:
        table.add_row(
            listed(list(sender.agents)),
            sender.newest.form.value,
            str(sender.frames),
            str(sender.lost),
            "-" if sender.rate is None else f"{sender.rate:.1f} Hz",
            "-" if sender.jitter is None else f"{sender.jitter * 1e3:.2f} ms",
            str(sender.newest.tick),
            " ".join(f"{value:.4g}" for value in sender.newest.x[0, :6]),
        )
    if len(survey.senders) > SHOWN_SENDERS:
        table.caption = f"and {len(survey.senders) - SHOWN_SENDERS} more senders"
    return table
