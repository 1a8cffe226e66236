"""Connects SunSpec devices. A signal's unit chooses its point, unless the table names one."""

from math import ceil
from typing import Any

from mflqr.bridges.driver import Device, Site
from mflqr.bridges.modbus_host import units_at
from mflqr.bridges.sunspec.inverter import Inverter, Source, SunSpecTable
from mflqr.bridges.sunspec.models import Models
from mflqr.bridges.sunspec.points import SOURCES
from mflqr.bridges.sunspec.power_control import PowerControl
from mflqr.errors import ProblemError
from mflqr.problem.schema import validated

# By a signal's unit: the point's unit, and how many of those make one of the signal's.
UNITS = {"Hz": ("Hz", 1.0), "%": ("%", 1.0), "W": ("W", 1.0), "kW": ("W", 1e3), "MW": ("W", 1e6)}
LEAST_REVERT = 2  # seconds for the device's own timer, unless the table says otherwise


async def connect(given: dict[str, Any], key: str, site: Site) -> list[Device]:
    table = validated(SunSpecTable, given, key)
    devices = []
    if 0 < _timer_seconds(table, site) < 2 * site.write_interval:
        raise ProblemError(f"{key}.revert must be two periods or more, and twice bridge.write_interval")
    sources = _sources(table, key, site)
    for unit in units_at(table.devices, f"{key}.devices", site):
        inverter = Inverter(Models(unit), table, sources, site.inputs[0])
        actuator = None if site.shadow else PowerControl(inverter, _timer_seconds(table, site), site)
        devices.append(Device(unit.name, unit.host, inverter, actuator))
    return devices


def _timer_seconds(table: SunSpecTable, site: Site) -> int:
    """By default the timer outlasts one missed write, at any period."""
    return max(LEAST_REVERT, ceil(2 * site.write_interval)) if table.revert is None else table.revert


def _sources(table: SunSpecTable, key: str, site: Site) -> dict[str, Source]:
    setup = site.problem.setup
    sources = {}
    site.check_names(f"{key}.points", table.points, setup.disturbances.names)
    units = {name: unit for each in setup.signals for name, unit in zip(each.names, each.units, strict=True)}
    if not set(units.values()) <= UNITS.keys() or [UNITS[units[name]][0] for name in site.inputs] != ["W"]:
        raise ProblemError(f"SunSpec needs state_units among {', '.join(UNITS)}, and one input in W, kW or MW")
    for name, unit in units.items():
        quantity, size = UNITS[unit]
        candidates = [each for each in SOURCES[quantity] if table.points.get(name) in (None, f"{each[0]}.{each[1]}")]
        if not candidates:
            listed = ", ".join(f"{model}.{point}" for model, point in SOURCES[quantity])
            raise ProblemError(f"{key}.points.{name} must be one of {listed}")
        is_power = quantity == "W" and name not in setup.disturbances.names
        sources[name] = Source(candidates, size * (table.sign if quantity == "W" else 1), is_power)
    return sources
