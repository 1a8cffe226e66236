"""`mflqr run` and `mflqr clear`."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime
from itertools import count
from pathlib import Path

from rich.console import Console

from mflqr.commands.display import displaying
from mflqr.commands.terminal import new_console
from mflqr.errors import RunError
from mflqr.loop.events import Output, Ticked
from mflqr.loop.machine import Loop
from mflqr.loop.setup import Setup
from mflqr.problem.problem import naming, read_problem
from mflqr.runtime.controller import Controller
from mflqr.runtime.folder import CLEAR_REQUEST, JOURNAL, RunFolder
from mflqr_protocol.link import controller_link


def run(file: Path, url: str | None, out: Path | None, ticks: int | None) -> None:
    problem = read_problem(file, with_drift=False)
    with naming(file):
        setup = problem.fleet_setup

    def finished(loop: Loop) -> bool:
        return ticks is not None and loop.counts["ticks"] >= ticks

    async def main() -> None:
        async with opened(setup, url or problem.tables.link.url, out, new_console(), finished) as controller:
            await controller.run()

    asyncio.run(main())


@asynccontextmanager
async def opened(
    setup: Setup, url: str, out: Path | None, console: Console, finished: Callable[[Loop], bool]
) -> AsyncIterator[Controller]:
    """A controller with its link open and its folder made. A link that fails leaves no folder behind."""

    def end_when_finished(output: Output) -> None:
        if isinstance(output, Ticked) and finished(controller.loop):
            controller.stop("the run is complete")

    async with AsyncExitStack() as stack:
        link = controller_link(url, setup.codec.max_frame)
        await link.open(lambda frames, more: controller.receive(frames, more))
        stack.push_async_callback(link.close)
        link.pause(True)
        folder = RunFolder(out or _new_folder())
        stack.callback(folder.close)
        console.print(f"Waiting for {setup.agents} agents on {link.url}; writing to {folder.path}")
        observers = [stack.enter_context(displaying(console, setup)), end_when_finished]
        controller = Controller(Loop(setup), link, folder, observers)
        link.pause(False)
        yield controller


def _new_folder() -> Path:
    stem = f"{datetime.now():%Y-%m-%d-%H%M%S}"
    paths = (Path("runs", stem if number == 1 else f"{stem}-{number}") for number in count(1))
    return next(path for path in paths if not path.exists())


def clear(folder: Path) -> None:
    if not (folder / JOURNAL).is_file():
        raise RunError(f"{folder} is not a run's folder: it has no {JOURNAL}")
    (folder / CLEAR_REQUEST).touch()
    print("The stop is cleared as soon as the run sees this.")
