"""`mflqr demo`: this process is the controller, and it starts the simulator as another."""

import asyncio
import re
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from rich.console import Console

from mflqr.commands import homes_demo
from mflqr.commands.display import show_proposal
from mflqr.commands.judgement import show_the_judgement
from mflqr.commands.run import Options, opened
from mflqr.commands.terminal import new_console
from mflqr.errors import RunError
from mflqr.examples import example
from mflqr.library import api
from mflqr.loop.machine import Loop
from mflqr.problem.problem import Problem, read_fleet
from mflqr.runtime.controller import Controller
from mflqr.runtime.system import run_sockets

SIMULATOR = sys.executable, "-P", "-m", "mflqr_sim"
GATEWAY = sys.executable, "-P", "-m", "mflqr", "gateway"
FRESH = 1000  # added to the seed, for a disturbance that the learner has not met
WATCHED_RATE = 50  # ticks in a second, with the live page
SHADOW_TICKS, MOST_TICKS = 1000, 5000  # on the paper's plant
SHADOW_DITHER = 0.03  # that the other controller adds there, which is about what a shadow run without it asks for
PLANT_EXIT = 3.0  # seconds that the simulator gets to end by itself


def demo(
    name: str, seed: int, out: Path | None, link: str, shadow: bool, page: str | None = None, gateways: int = 0
) -> None:
    file = example(name)
    console = new_console()
    problem = read_fleet(file, shadow)
    problem = _with_seed(problem, seed)
    setup = problem.setup
    has_a_plan = name == "homes"
    if has_a_plan and shadow:
        raise RunError("the homes have no controller of their own for --shadow to listen to")
    if setup.learning.episodes is None and name not in ("paper", "homes"):
        raise RunError(f"{name} is no demo; `mflqr init FILE --example {name}` writes it")
    if gateways > setup.agents or (gateways and shadow):
        raise RunError(f"--gateways takes up to {setup.agents}, one for each agent, and does not go with --shadow")
    title = file.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
    console.print(f"{title} Only the simulator knows the plant.", style="bold")

    def finished(loop: Loop) -> bool:
        is_idle = not loop.busy and (has_a_plan or loop.state.on_trial is None)
        never_rests = shadow and name == "paper"  # it learns for as long as it hears the plant, which does not wait
        return page is None and (is_idle or never_rests) and _has_learned(loop, name)

    options = Options(out=out, page=page, brief=name == "paper" and page is None and not shadow)

    async def main() -> Controller:
        async with (
            _url(link) as url,
            opened(problem, replace(options, url=url), console, finished) as controller,
            _behind_gateways(file, controller.link.url, setup.agents, gateways, console) as reaching,
        ):
            arguments = [str(file), *reaching, "--seed", str(seed), *["--incumbent"] * shadow]
            if shadow and name == "paper":
                arguments += ["--dither", str(SHADOW_DITHER)]
            if page is not None:  # slow enough to watch, and until it is ended
                arguments += ["--pace", str(WATCHED_RATE)]
                console.print("It runs until you press Ctrl-C.")
            if has_a_plan:
                controller.companions.append(homes_demo.give_the_caps)
            await _run_with_plant(controller, arguments)
            return controller

    controller = run_sockets(main())
    if _has_learned(controller.loop, name):
        from mflqr.report.page import write_report

        _judge(console, controller, file, seed, has_a_plan)
        console.print(f"The report is {write_report(controller.folder.path, None)}")
    elif page is None:
        raise RunError("the demo ended before its last episode")


def _has_learned(loop: Loop, name: str) -> bool:
    """A problem's own schedule decides. The homes run for a week, and the paper's plant until the probes stop."""
    ticks = loop.counts["ticks"]
    if name == "homes":
        return ticks > homes_demo.DAYS * homes_demo.DAY + 1
    if name != "paper":
        return loop.setup.learning.spent(loop.memory.study.episodes)
    if loop.shadow:
        return ticks >= SHADOW_TICKS
    has_a_gain = loop.state.accepted != loop.state.start
    return (has_a_gain and not loop.memory.probing.fade) or ticks >= MOST_TICKS


def _judge(console: Console, controller: Controller, file: Path, seed: int, has_a_plan: bool) -> None:
    """On the true plant."""
    setup, shadow = controller.loop.setup, controller.loop.shadow
    line = controller.folder.lives.standing(shadow)
    if shadow:
        show_proposal(console, line, setup)
    if has_a_plan:
        homes_demo.show_the_days(console, controller.folder.path, setup)
    elif (truth := api.load(file)).drift is not None:
        show_the_judgement(console, truth, line, controller.loop)
    else:
        console.print("\nMeasured on the true plant, with the same fresh disturbance for each", style="bold")
        command = *SIMULATOR, str(file), "--seed", str(seed + FRESH), "--measure", str(controller.folder.path)
        if subprocess.run(command, check=False).returncode:
            raise RunError("the gains could not be measured")


def _with_seed(problem: Problem, seed: int) -> Problem:
    tables = problem.tables.model_copy(update={"learning": problem.tables.learning.model_copy(update={"seed": seed})})
    return replace(
        problem, tables=tables, setup=replace(problem.setup, learning=replace(problem.setup.learning, seed=seed))
    )


@asynccontextmanager
async def _url(link: str) -> AsyncIterator[str]:
    if link == "mqtt":
        from mflqr.runtime.broker import embedded_broker

        async with embedded_broker() as broker:
            yield f"{broker}/demo"
    else:
        yield "tcp://127.0.0.1:*" if link in ("zmq", "zeromq", "tcp") else link


@asynccontextmanager
async def _behind_gateways(file: Path, url: str, agents: int, count: int, console: Console) -> AsyncIterator[list[str]]:
    """Starts the gateways, and gives the arguments with which the simulator reaches them."""
    if not count:
        yield ["--link", url]
        return
    firsts = [agents * number // count for number in range(count + 1)]
    addresses = []
    async with AsyncExitStack() as stack:
        gateways = []
        for first, end in pairwise(firsts):
            options = f"--link={url}", "--devices=tcp://127.0.0.1:*", f"--first={first}", f"--agents={end - first}"
            gateways.append(
                await asyncio.create_subprocess_exec(
                    *GATEWAY, file, *options, stdout=subprocess.PIPE, start_new_session=True
                )
            )
            stack.push_async_callback(_end, gateways[-1])
        for first, gateway in zip(firsts, gateways, strict=False):
            assert gateway.stdout is not None
            if not (serving := re.search(r"Serving (.*?) on (\S+)", (await gateway.stdout.readline()).decode())):
                raise RunError("a gateway could not be started")
            console.print(f"A gateway serves {serving[1]}")
            addresses += ["--gateway", f"{first}={serving[2]}"]
        yield addresses


async def _end(process: asyncio.subprocess.Process) -> None:
    with suppress(ProcessLookupError):
        process.kill()
    await process.communicate()


async def _run_with_plant(controller: Controller, arguments: list[str]) -> None:
    command = *SIMULATOR, *arguments, *["--exit-on-stop"] * ("--pace" not in arguments), "--quiet"
    plant = await asyncio.create_subprocess_exec(*command, start_new_session=True)
    exited = asyncio.create_task(plant.wait())
    exited.add_done_callback(lambda _: controller.stop("the simulator has ended"))
    try:
        await controller.run()
        if controller.loop.counts["ticks"] and not controller.loop.shadow:
            await asyncio.wait([exited], timeout=PLANT_EXIT)
    finally:
        with suppress(ProcessLookupError):
            plant.kill()
        await exited
