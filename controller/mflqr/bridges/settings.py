"""The [bridge] table of a problem file, and which driver each of its groups of devices asks for."""

from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from importlib import import_module
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from mflqr.bridges.driver import Device, Site
from mflqr.bridges.guard import Rules
from mflqr.errors import ProblemError, require
from mflqr.problem.problem import Problem
from mflqr.problem.schema import Matrix, OneOrMore, Positive, SecurityTable, Table, validated
from mflqr_protocol.link import Tell

# Each module has `async def connect(given, key, site) -> list[Device]`.
DRIVERS = {
    "sunspec": "mflqr.bridges.sunspec.driver",
    "modbus": "mflqr.bridges.modbus",
    "mqtt": "mflqr.bridges.mqtt.driver",
    "udp": "mflqr.bridges.udp",
}
JITTER = 0.1  # of a period, by which a write may come early and still count as on time


class BridgeTable(Table):
    devices: Annotated[list[dict[str, Any]], OneOrMore, Field(min_length=1)]
    safe: Matrix = None
    watchdog: Positive | None = None  # seconds
    write_interval: Positive | None = None  # seconds
    refresh: Positive | None = None  # seconds
    timeout: Positive = 1.0  # seconds
    state_file: str | None = None
    security: SecurityTable | None = None


def bridge_table(problem: Problem) -> BridgeTable:
    timing = problem.setup.timing
    if not problem.tables.bridge:
        raise ProblemError("the table [bridge] is missing; it says where the devices are")
    table = validated(BridgeTable, problem.tables.bridge, "bridge")
    if timing.clock != "realtime":
        raise ProblemError('the bridge needs link.clock = "realtime", and link.period')
    if table.watchdog is not None and table.watchdog <= timing.period:
        raise ProblemError("bridge.watchdog must be longer than link.period")
    return table


async def connect_all(table: BridgeTable, site: Site) -> list[Device]:
    """In the agents' order. No device is asked anything yet."""
    devices: list[Device] = []
    for number, group in enumerate(table.devices, 1):
        key = f"bridge.devices[{number}]"
        driver = str(group.get("driver", "")).strip().lower()
        if driver not in DRIVERS:
            raise ProblemError(f"{key}.driver must be one of {', '.join(DRIVERS)}")
        if driver in ("sunspec", "modbus"):
            require("pymodbus", driver)
        given = {name: value for name, value in group.items() if name != "driver"}
        for_the_rest = replace(site, safe=None if site.safe is None else site.safe[len(devices) :])
        devices += await import_module(DRIVERS[driver]).connect(given, key, for_the_rest)
    agents = site.problem.setup.agents
    if len(devices) != agents or len({device.name for device in devices}) != agents:
        raise ProblemError(f"the devices must name each of the {agents} agents once; they name {len(devices)}")
    for device in devices:
        if device.actuator is not None and not device.actuator.can_hand_back and table.safe is None:
            raise ProblemError(f"bridge.safe is missing, and {device.name} has no other way to be made safe")
    return devices


def site_for(table: BridgeTable, problem: Problem, shadow: bool, tell: Tell, closing: AsyncExitStack) -> Site:
    timing = problem.setup.timing
    shape = agents, m = problem.setup.agents, problem.setup.known.m
    safe = None
    if table.safe is not None:
        safe = np.broadcast_to(problem.reader.each("bridge.safe", table.safe, m, agents), shape)
    interval = max(timing.period, table.write_interval or 0.0)
    return Site(problem, shadow, table.timeout, table.watchdog or timing.watchdog, interval, safe, tell, closing)


def rules_by_agent(table: BridgeTable, site: Site) -> Callable[[int], Rules]:
    setup = site.problem.setup
    shape = (setup.agents, setup.known.m)
    limits = setup.safety.inputs
    period = setup.timing.period
    low = np.broadcast_to(-np.inf if limits is None else setup.inputs.to_plant(limits.low), shape)
    high = np.broadcast_to(np.inf if limits is None else setup.inputs.to_plant(limits.high), shape)
    for key, bounds in (("input_min", low), ("input_max", high)):
        if not site.shadow and (is_open := np.isinf(bounds).any(axis=0)).any():
            raise ProblemError(
                f"safety.{key} is missing for {setup.inputs.names[is_open.argmax()]}, and a bridge that writes to "
                "devices needs finite limits on each input"
            )
    interval = (table.write_interval or 0.0) - JITTER * period

    def rules(agent: int) -> Rules:
        def named(rows: Any) -> dict[str, float]:
            return dict(zip(setup.inputs.names, rows[agent].tolist(), strict=True))

        safe = None if site.safe is None else named(site.safe)
        return Rules(named(low), named(high), safe, period, site.watchdog, interval, table.refresh or np.inf)

    return rules
