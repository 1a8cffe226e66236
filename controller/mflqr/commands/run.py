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
from mflqr.problem.problem import Problem, read_fleet
from mflqr.runtime.controller import Controller, Observer
from mflqr.runtime.folder import CLEAR_REQUEST, JOURNAL, RunFolder
from mflqr_protocol.link import controller_link


def run(file: Path, url: str | None, out: Path | None, ticks: int | None, metrics: str | None) -> None:
    problem = read_fleet(file)

    def finished(loop: Loop) -> bool:
        return ticks is not None and loop.counts["ticks"] >= ticks

    async def main() -> None:
        async with opened(problem, url, out, new_console(), finished, metrics) as controller:
            await controller.run()

    asyncio.run(main())


@asynccontextmanager
async def opened(
    problem: Problem,
    url: str | None,
    out: Path | None,
    console: Console,
    finished: Callable[[Loop], bool],
    metrics: str | None = None,
) -> AsyncIterator[Controller]:
    """A controller with its link open and its folder made. A link that fails leaves no folder behind."""

    controller: Controller | None = None

    def end_when_finished(output: Output) -> None:
        if isinstance(output, Ticked) and controller and finished(controller.loop):
            controller.stop("the run is complete")

    async with AsyncExitStack() as stack:
        setup, table = problem.setup, problem.tables.link
        observers: list[Observer] = [end_when_finished]
        loop = Loop(setup)
        if metrics is not None:
            from mflqr.runtime.metrics import serving

            served = stack.enter_context(serving(loop, metrics))
            observers.append(served.observe)
            console.print(f"Metrics are at {served.url}")
        link = controller_link(url or table.url, setup.codec.max_frame, problem.security(), table.payload == "json")
        await link.open(
            lambda frames, more: controller.receive(frames, more) if controller else None,
            lambda text: controller.warn(text) if controller else None,
        )
        stack.push_async_callback(link.close)
        folder = RunFolder(out or _new_folder())
        stack.callback(folder.close)
        console.print(f"Waiting for {setup.agents} agents on {link.url}; writing to {folder.path}")
        observers.append(stack.enter_context(displaying(console, setup)))
        controller = Controller(loop, link, folder, observers)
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
