"""`mflqr demo`: this process is the controller, and it starts the simulator as another."""

import asyncio
import re
import subprocess
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from rich.console import Console

from mflqr.commands import homes_demo
from mflqr.commands.display import show_proposal
from mflqr.commands.run import Options, opened
from mflqr.commands.summary import show_summary
from mflqr.commands.terminal import new_console, side_by_side
from mflqr.errors import RunError
from mflqr.examples import example
from mflqr.library import api
from mflqr.loop.machine import Loop
from mflqr.problem.problem import Problem, read_fleet
from mflqr.runtime.controller import Controller
from mflqr.runtime.system import run_sockets
from mflqr.supervision import journal
from mflqr.theory.model import Array

SIMULATOR = sys.executable, "-P", "-m", "mflqr_sim"
GATEWAY = sys.executable, "-P", "-m", "mflqr", "gateway"
FRESH = 1000  # added to the seed, for a disturbance that the learner has not met
WATCHED_RATE = 50  # ticks in a second, with the live page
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
    if setup.learning.episodes is None and not has_a_plan:
        raise RunError(f"{name} is no demo; `mflqr init FILE --example {name}` writes it")
    if gateways > setup.agents or (gateways and shadow):
        raise RunError(f"--gateways takes up to {setup.agents}, one for each agent, and does not go with --shadow")
    title = file.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
    console.print(f"{title} Only the simulator knows the plant.", style="bold")

    def is_done(loop: Loop) -> bool:
        if has_a_plan:
            return loop.counts["ticks"] > homes_demo.DAYS * homes_demo.DAY + 1
        return setup.learning.spent(loop.memory.study.episodes)

    def finished(loop: Loop) -> bool:
        return page is None and not loop.busy and (has_a_plan or loop.state.on_trial is None) and is_done(loop)

    summaries = list[Callable[[float | None], None]]()  # the run's own, which comes after the judgment
    options = Options(out=out, page=page, ending=lambda *run: summaries.append(partial(show_summary, *run)))

    async def main() -> Controller:
        async with (
            _url(link) as url,
            opened(problem, replace(options, url=url), console, finished) as controller,
            _behind_gateways(file, controller.link.url, setup.agents, gateways, console) as reaching,
        ):
            arguments = [str(file), *reaching, "--seed", str(seed), *["--incumbent"] * shadow]
            if page is not None:  # slow enough to watch, and until it is ended
                arguments += ["--pace", str(WATCHED_RATE)]
                console.print("It runs until you press Ctrl-C.")
            if has_a_plan:
                controller.companions.append(homes_demo.give_the_caps)
            await _run_with_plant(controller, arguments)
            return controller

    controller = run_sockets(main())
    true_cost = _judge(console, controller, file, seed, has_a_plan) if is_done(controller.loop) else None
    for show in summaries:
        show(true_cost)
    if is_done(controller.loop):
        from mflqr.report.page import write_report

        console.print(f"\nThe report is {write_report(controller.folder.path, None)}")
    elif page is None:
        raise RunError("the demo ended before its last episode")


def _judge(console: Console, controller: Controller, file: Path, seed: int, has_a_plan: bool) -> float | None:
    """On the true plant. If that is linear, it returns the run's cost as a multiple of the start's."""
    setup, shadow = controller.loop.setup, controller.loop.shadow
    line = controller.folder.lives.standing(shadow)
    if shadow:
        show_proposal(console, line, setup)
    if has_a_plan:
        homes_demo.show_the_days(console, controller.folder.path, setup)
    elif (truth := api.load(file)).drift is not None:
        of_the_start = _compare(console, truth, journal.gain(line))
        return controller.loop.memory.account.spent / controller.loop.counts["ticks"] / of_the_start or None
    else:
        console.print("\nMeasured on the true plant, with the same fresh disturbance for each", style="bold")
        command = *SIMULATOR, str(file), "--seed", str(seed + FRESH), "--measure", str(controller.folder.path)
        if subprocess.run(command, check=False).returncode:
            raise RunError("the gains could not be measured")
    return None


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


def _compare(console: Console, truth: Problem, law: Array) -> float:
    """Returns the start's cost for a tick."""
    before = api.evaluate_law(truth, truth.setup.start)
    after = api.evaluate_law(truth, law)
    best = api.solve(truth)
    console.print("\nJudged on the true plant", style="bold")
    console.print(side_by_side({"learned F": after.F, "optimal F": best.F}))
    console.print(side_by_side({"learned F̂ = F + F̄": after.F_hat, "optimal F̂": best.F_hat}))
    console.print(f"\n  ‖F̂ − F̂*‖₂ = {np.linalg.norm(after.F_hat - best.F_hat, 2):.1e}  (the paper reports 1.0e-01)")
    for name, result in (("before", before), ("after", after), ("optimum", best)):
        cost = result.cost_per_tick(truth.tables.sim["noise"])
        console.print(f"  {name:<8} cost per tick {cost:.4e}   mean-square radius {result.radius:.4f}")
    return before.cost_per_tick(truth.tables.sim["noise"])
