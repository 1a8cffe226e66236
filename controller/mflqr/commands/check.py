"""`mflqr check`: listen to a rig, or move each of its devices a little."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import NoReturn

from rich.console import Console
from rich.table import Table

from mflqr.commands.terminal import new_console
from mflqr.errors import RunError
from mflqr.loop.tick.replies import Replies
from mflqr.operator.commissioning import Commissioning, move_sizes
from mflqr.operator.faults import faults
from mflqr.operator.survey import Survey, causes_of_silence, listed
from mflqr.problem.problem import Problem, read_fleet, read_live
from mflqr.runtime.system import on_interrupt, run_sockets
from mflqr.settings.setup import Setup
from mflqr_protocol import Frame, Via
from mflqr_protocol.link import Link, controller_link, listener
from mflqr_protocol.mqtt import Scout
from mflqr_protocol.security import check

SHOWN_SENDERS = 40
SCOUTING = 0.3  # seconds for a broker to hand over the status that it keeps
SILENCE, SILENT_PERIODS = 5.0, 15  # the default wait for a fallback, and for a state: the longer of the two


def listen(file: Path, url: str | None, seconds: float, ask: bool) -> None:
    problem = read_fleet(file)
    console = new_console()
    survey = Survey(problem.setup, bool(problem.tables.bridge))
    url = url or problem.tables.link.url
    if ask and problem.setup.timing.clock != "controller":
        raise RunError('--ask sends ticks, and needs link.clock = "controller"')
    prefixes = run_sockets(_listen(problem, url, survey, seconds, ask, console))
    if survey.senders:
        console.print(_table(survey))
    if survey.waiting and not ask:
        console.print(
            f"Senders at {listed(list(survey.waiting))} ask for ticks. Add --ask to send them, with no input."
        )
    findings = survey.findings()
    if not survey.senders:
        console.print(*(finding for finding in findings if "not heard" not in finding), sep="\n", style="yellow")
        _fail_for_silence(url, prefixes, console, explains=not survey.has_heard)
    _conclude(findings, "Nothing is wrong with the frames that were heard.", console)


def move(file: Path, url: str | None, by: list[float], ticks: int, wait: float | None) -> None:
    problem = read_live(file)
    console = new_console()
    setup = problem.setup
    url = url or problem.tables.link.url
    sizes = move_sizes(setup, by)
    wait = max(SILENCE, SILENT_PERIODS * setup.timing.period) if wait is None else wait
    if not setup.timing.lockstep:
        console.print(f"The moves take about {sizes.size * ticks * setup.timing.period:.0f} s. Ctrl-C lets go.")

    async def main() -> tuple[Commissioning, set[str]]:
        async with AsyncExitStack() as stack:
            prefixes = await _scout(problem, url, stack, speaks=True)
            link = controller_link(url, setup.codec.max_frame, problem.security(), keeps_status=False)
            test = Commissioning(setup, link.send, sizes, ticks, wait)
            await _commission(test, link, setup, console)
            return test, prefixes

    test, prefixes = run_sockets(main())
    if not test.counts["ticks"]:
        _fail_for_silence(url, prefixes, console, explains=True)
    console.print(_results(test, setup))
    if setup.timing.lockstep:
        console.print("In lockstep a device waits for its input, so no fallback can be tested.")
    _conclude(faults(test, setup, wait), "Each device answers its inputs, and nothing is wrong.", console)


async def _listen(problem: Problem, url: str, survey: Survey, seconds: float, ask: bool, console: Console) -> set[str]:
    clock = asyncio.get_running_loop()
    setup = problem.setup
    security = problem.security()
    link = (
        controller_link(url, setup.codec.max_frame, security, keeps_status=False)
        if ask
        else listener(url, setup.codec.max_frame, security)
    )
    replies = Replies(setup, link.send) if isinstance(link, Link) else None

    def hear(frames: list[Frame], more: bool) -> None:
        for frame in frames:
            if (message := survey.hear(frame, clock.time())) is not None and replies is not None:
                replies.meet(message.first, frame.address, message.form)

    def keep_time() -> float:
        if replies is not None:
            replies.keep_time(clock.time())
        return end if replies is None else min(replies.next_tick_at, end)

    async with AsyncExitStack() as stack:
        prefixes = await _scout(problem, url, stack, speaks=ask)
        await link.open(hear, console.print)
        stack.push_async_callback(link.close)
        console.print(f"Listening on {link.url} for {seconds:g} s. {'Only ticks are' if ask else 'Nothing is'} sent.")
        end = clock.time() + seconds
        await _keep_waking(keep_time, lambda: clock.time() >= end, asyncio.Event())
    return prefixes


async def _commission(test: Commissioning, link: Link, setup: Setup, console: Console) -> None:
    clock = asyncio.get_running_loop()
    news = asyncio.Event()
    patience = max(SILENCE, SILENT_PERIODS * setup.timing.period)
    ticks = 0
    ticked_at = clock.time()

    def hear(frames: list[Frame], more: bool) -> None:
        for frame in frames:
            if frame.via is not Via.RETAINED:
                test.station.receive(frame, clock.time())
        news.set()

    def act() -> float:
        nonlocal ticks, ticked_at
        test.answer(clock.time())
        test.replies.keep_time(clock.time())
        if test.counts["ticks"] != ticks:
            ticks = test.counts["ticks"]
            ticked_at = clock.time()
        elif clock.time() >= ticked_at + patience:
            test.abandoned = "the fleet is no longer heard"
        return min(test.station.assembler.due, test.replies.next_tick_at, ticked_at + patience)

    await link.open(hear, console.print)
    try:
        console.print(f"Driving {setup.agents} agents on {link.url} with the starting gain")
        if not await _keep_waking(act, lambda: test.is_done or bool(test.abandoned), news):
            test.abandoned = "it was interrupted"
    finally:
        test.station.let_go("the check is over")
        await link.close()


async def _keep_waking(act: Callable[[], float], is_over: Callable[[], bool], news: asyncio.Event) -> bool:
    """Act at each time that `act` returns, and at any news. Returns False if it was interrupted."""
    interrupted = asyncio.Event()
    on_interrupt(lambda _: (interrupted.set(), news.set()))  # type: ignore[func-returns-value]
    while not interrupted.is_set():
        news.clear()
        wake_at = act()
        if is_over():
            return True
        with suppress(TimeoutError):
            async with asyncio.timeout_at(wake_at):
                await news.wait()
    return False


async def _scout(problem: Problem, url: str, stack: AsyncExitStack, speaks: bool) -> set[str]:
    """The set that will hold the other prefixes under which states come. A ZeroMQ address in use refuses by itself."""
    if not url.startswith("mqtt"):
        return set()
    check(url, problem.security())
    scout = Scout(url, problem.security())
    await scout.open(lambda frames, more: None, lambda text: None)
    stack.push_async_callback(scout.close)
    if speaks:
        await asyncio.sleep(SCOUTING)
        if scout.controller_is_online:
            raise RunError("a controller is online under this prefix; end it first")
    return scout.other_prefixes


def _fail_for_silence(url: str, prefixes: set[str], console: Console, explains: bool) -> NoReturn:
    if prefixes:
        console.print(f"States come under another prefix: {', '.join(map(ascii, sorted(prefixes)))}.", style="yellow")
    if explains:
        console.print(*causes_of_silence(url), sep="\n")
    raise RunError(f"no state was heard on {url}")


def _conclude(findings: list[str], otherwise: str, console: Console) -> None:
    for finding in findings:
        console.print(finding, style="yellow")
    if findings:
        raise RunError(f"the rig is not ready: {findings[0]}" + ", and more" * (len(findings) > 1))
    console.print(otherwise, style="green")


def _results(test: Commissioning, setup: Setup) -> Table:
    table = Table("agent", "input", "first change for 1 of it", "delay (ticks)", "falls back", box=None)
    fallbacks = {
        agent: "cannot tell" if not each.reports else "NO" if each.seconds is None else f"after {each.seconds:.2g} s"
        for each in test.fallbacks
        for agent in each.agents
    }
    names = setup.states.names
    units = setup.states.units
    for (agent, signal), found in test.responses.items():
        soonest = [each for each in found or () if found and each.delay == found[0].delay]
        changes = ", ".join(f"{names[each.state]} {each.size:+.3g} {units[each.state]}".strip() for each in soonest)
        delay = str(soonest[0].delay) if soonest else "-"
        table.add_row(f"agent {agent}", setup.inputs.names[signal], changes or "none", delay, fallbacks.get(agent, "-"))
    return table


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
