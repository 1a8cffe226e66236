"""`mflqr run`."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path

from rich.console import Console

from mflqr.commands.display import displaying
from mflqr.commands.summary import show_summary
from mflqr.commands.terminal import new_console
from mflqr.library import folders
from mflqr.loop.gateways.codec import largest_frame
from mflqr.loop.machine import Loop
from mflqr.operator import desk
from mflqr.operator.status import Status
from mflqr.operator.survey import causes_of_silence
from mflqr.problem.problem import Problem, read_fleet, read_live
from mflqr.problem.stored import stored_text
from mflqr.runtime.controller import Controller, Observer
from mflqr.runtime.recorder import Recorder
from mflqr.runtime.system import need_helper_processes, run_sockets
from mflqr.store.folder import RECORDING
from mflqr_protocol.link import Listener, controller_link, listener

SILENCE = 15.0  # seconds with no frame, after which the likely causes are named


@dataclass(frozen=True)
class Options:
    url: str | None = None
    out: Path | None = None
    metrics: str | None = None
    start_from: Path | None = None
    approve: bool = False
    page: str | None = None
    brief: bool = False  # only the gains that are tried are shown, and the caller gives the summary


def run(file: Path, shadow: bool, ticks: int | None, options: Options) -> None:
    problem = read_fleet(file, shadow=True) if shadow else read_live(file)

    def finished(loop: Loop) -> bool:
        """In lockstep, an episode that ends with the last tick is still judged."""
        return loop.counts["ticks"] >= loop.last_tick and not (loop.setup.timing.lockstep and loop.busy)

    async def main() -> None:
        async with opened(problem, options, new_console(), finished) as controller:
            controller.loop.last_tick = inf if ticks is None else ticks
            await controller.run()

    run_sockets(main())


@asynccontextmanager
async def opened(
    problem: Problem, options: Options, console: Console, finished: Callable[[Loop], bool]
) -> AsyncIterator[Controller]:
    """A controller with its folder and its link open. A link that fails leaves no folder behind."""
    need_helper_processes()
    controller: Controller | None = None

    def warn(text: str) -> None:
        if controller:
            controller.warn(text)
        else:
            console.print(f"warning: {text}", style="yellow")

    async with AsyncExitStack() as stack:
        setup = replace(problem.setup, approve=options.approve)
        path = options.out or folders.new_path()
        # A folder in use is refused before the link is touched, since its status would speak for the other run.
        folder = stack.enter_context(folders.held(path, problem))
        inherits = options.start_from if folder.memory is None else None
        inherited = folders.inheritance(inherits, problem) if inherits else None
        loop = Loop(setup, folder.memory or inherited)
        status = Status(loop, path.resolve().name, deepcopy(folder.lives))
        observers: list[Observer] = [status.observe]
        page = metrics = None
        if options.metrics is not None:
            from mflqr.operator.metrics import Metrics

            metrics = Metrics(loop, status, options.metrics)
            stack.enter_context(metrics.listener)
            observers.append(metrics.observe)
            console.print(f"Metrics are at {metrics.url}")
        if options.page is not None:
            from mflqr.page.feed import page_server

            page = await stack.enter_async_context(page_server(problem, options.page, path))
            console.print(f"The live page is at {page.url}")
        problem = folders.with_the_folders_limit(path, problem)
        recording = problem.tables.recording
        sizes = recording.file_size * 1e6, 0 if recording.limit == inf else recording.limit * 1e6
        recorder = Recorder(loop, path / RECORDING, stored_text(problem), recording.agents, *sizes)
        await recorder.open(warn)
        stack.push_async_callback(recorder.close)
        link = _link(problem, options.url or problem.tables.link.url)
        await link.open(lambda frames, more: controller.receive(frames, more) if controller else None, warn)
        stack.push_async_callback(link.close)

        if (memory := folder.memory) is not None:
            state = loop.state
            console.print(f"Carrying on with gain {state.in_use.number}, after {memory.study.episodes} episodes")
            if state.latched:
                console.print(f"It is stopped until `mflqr clear {path}`: {state.latched}", style="bold red")
            if state.paused or state.held:
                order = "pause" if state.paused else "rollback"
                console.print(f"An operator's {order} still holds: `mflqr ctl {path} resume`")
        if setup.shadow:
            console.print("Shadow mode: nothing is sent, and no gain is applied")
        console.print(f"Waiting for {setup.agents} agents on {link.url}; writing to {path}")
        observers.append(stack.enter_context(displaying(console, setup, options.brief)))
        controller = Controller(loop, link, folder, recorder, observers)
        controller.is_finished = finished
        status.disk_faults, status.warn = controller.disk_faults, controller.warn
        controller.companions.append(lambda _: link.guard())
        controller.companions.append(lambda running: desk.serve(running, status))
        controller.companions.append(lambda running: _warn_of_silence(running, link.url))
        if page is not None:
            controller.companions.append(lambda _: page.run(loop, status))
        if metrics is not None:
            controller.companions.append(lambda _: metrics.serve())
        yield controller
    if loop.counts["ticks"] and status.lives.gains and not options.brief:
        show_summary(console, loop, status, path)
    if missing := loop.counts["unrecorded"]:
        console.print(f"{missing} ticks are missing from the recording", style="yellow")


async def _warn_of_silence(controller: Controller, url: str) -> None:
    await asyncio.sleep(max(SILENCE, 3 * controller.loop.setup.timing.period))
    if not controller.loop.counts["frames"]:
        controller.warn(f"no frame has come yet. {' '.join(causes_of_silence(url))}")


def _link(problem: Problem, url: str) -> Listener:
    largest = largest_frame(problem.setup)
    if problem.setup.shadow:
        return listener(url, largest, problem.security())
    is_json = problem.tables.link.payload == "json"
    return controller_link(url, largest, problem.security(), is_json, patience=problem.setup.timing.link_patience)
