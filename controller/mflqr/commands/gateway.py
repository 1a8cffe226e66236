"""`mflqr gateway`: puts a gateway between its two links, and gives it the time."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from mflqr.errors import RunError
from mflqr.loop.gateways.gateway import Gateway
from mflqr.problem.problem import Problem, read_live
from mflqr.runtime.alarm_clock import AlarmClock
from mflqr.runtime.service import keep_alive
from mflqr.runtime.system import favour_the_tick, on_interrupt, run_sockets
from mflqr_protocol.link import Tell, controller_link, plant_link
from mflqr_protocol.messages import block_address
from mflqr_protocol.security import LinkError, Security, prefix_of


def gateway(file: Path, url: str | None, devices: str, first: int, agents: int | None, tell: Tell) -> None:
    problem = read_live(file)
    fleet = problem.setup.agents
    url = url or problem.tables.link.url
    agents = fleet - first if agents is None else agents
    if agents < 1 or first + agents > fleet:
        raise RunError(f"--first {first} and --agents {agents} do not fit a fleet of {fleet}")
    are_both_mqtt = url.startswith("mqtt") and devices.startswith("mqtt")
    if url == devices or (are_both_mqtt and prefix_of(url) == prefix_of(devices)):
        raise RunError("--devices needs another address than the controller's link, and on MQTT another prefix")
    run_sockets(_serve(problem, url, devices, first, agents, tell))


async def _serve(problem: Problem, url: str, devices: str, first: int, agents: int, tell: Tell) -> None:
    setup = problem.setup
    clock = asyncio.get_running_loop()
    patience, is_json = setup.timing.link_patience, problem.tables.link.payload == "json"
    up = plant_link(url, [first], problem.security(problem.tables.gateway.security), patience)
    security = _for_devices(problem, url, devices)
    down = controller_link(devices, setup.codec.max_frame, security, is_json, patience=patience)
    gateway = Gateway(setup, first, agents, down.send, partial(up.send, block_address(first)), tell)
    ended: asyncio.Future[str] = clock.create_future()
    is_serving = False  # a second gateway for the same devices is refused before it has said anything to the controller

    def act(action: Callable[[float], None]) -> None:
        if ended.done() or not is_serving:
            return
        try:
            action(clock.time())
            alarm.set(gateway.wake_at)
        except Exception as error:  # asyncio would only log it, and leave the devices unattended
            ended.set_exception(error)

    async def guard() -> None:
        try:
            await down.guard()
        except LinkError as error:
            if not ended.done():
                ended.set_exception(error)

    alarm = AlarmClock(lambda: act(gateway.keep_time))
    on_interrupt(lambda name: None if ended.done() else ended.set_result(f"the gateway received {name}"))
    async with AsyncExitStack() as stack:
        await up.open(lambda frames, _: act(partial(gateway.from_controller, frames)), tell)
        stack.push_async_callback(up.close)
        await down.open(lambda frames, more: act(partial(gateway.from_devices, frames, more)), tell)
        stack.push_async_callback(down.close)
        is_serving = True
        stack.callback(asyncio.create_task(guard()).cancel)
        stack.callback(asyncio.create_task(keep_alive()).cancel)
        tell(f"Serving agents {first} to {first + agents - 1} on {down.url} for a controller on {up.url}")
        favour_the_tick()
        act(gateway.keep_time)
        reason = "the gateway failed"
        try:
            reason = await ended
        finally:
            gateway.let_go(reason)


def _for_devices(problem: Problem, url: str, devices: str) -> Security:
    """To its devices a gateway is the controller. So it has the controller's settings, if those can apply."""
    own = problem.tables.gateway.devices_security
    is_alike = devices.partition(":")[0] == url.partition(":")[0]
    return problem.security(own) if own is not None or is_alike else Security()
