"""The driver for any Modbus device or PLC, from a map of its registers."""

from collections.abc import Mapping
from itertools import product
from math import isnan, nan
from typing import Any

from pydantic import Field

from mflqr.bridges.driver import Actuator, Device, Refused, Sensor, Settings, Site, Values
from mflqr.bridges.modbus_host import MOST_REGISTERS, Space, Unit, WritingHost, units_at
from mflqr.bridges.numbers import Kind, Order, from_words, no_value, size_of, to_words
from mflqr.errors import ProblemError
from mflqr.problem.schema import Count, Flag, Natural, Table, Words, validated

SWITCH = "enable"  # its name among the settings, where a signal's is prefixed


class Register(Table):
    """The signal is `scale` times the stored number, plus `offset`."""

    address: Natural  # as on the wire, from 0
    table: Space = "holding"
    type: Kind = "uint16"
    words: Order = "big"
    scale: float = 1.0
    offset: float = 0.0
    readable: Flag = True
    none: list[float] | None = None  # stored numbers that mean "no value"; left out, the usual one of its type

    @property
    def count(self) -> int:
        return 1 if self.table in ("coil", "discrete") else size_of(self.type) // 2

    def value(self, words: list[int]) -> float:
        return self.scale * from_words(words, self.type, self.words) + self.offset

    def reading(self, words: list[int]) -> float:
        """NaN for no value."""
        usual = no_value(self.type)
        nothing = [usual and float(usual)] if self.none is None else self.none
        return nan if from_words(words, self.type, self.words) in nothing else self.value(words)

    def stored(self, value: float) -> list[int]:
        return to_words((value - self.offset) / self.scale, self.type, self.words)


class Switch(Register):
    """A register or a coil that makes the device follow the inputs."""

    on: float = 1.0
    off: float = 0.0  # used only if it is not readable


class ModbusTable(Table):
    devices: Words
    signals: dict[str, Register]
    applied: dict[str, Register] = Field(default_factory=dict)  # where an input is measured, if not in its own register
    enable: Switch | None = None
    agents: Count = 1  # in each unit
    stride: Natural = 0  # addresses from one of those agents to the next


class Block:
    """Some of one agent's registers in a unit."""

    def __init__(self, unit: Unit, shift: int, registers: Mapping[str, Register]) -> None:
        self._unit = unit
        self._shift = shift
        self._registers = {name: register for name, register in registers.items() if register.readable}
        self._requests = _requests(self._registers)
        self.latest: dict[str, list[int]] = {}  # as they were last read

    async def words(self) -> dict[str, list[int]]:
        image: dict[tuple[Space, int], int] = {}
        self.latest = {}
        for space, start, end in self._requests:
            words = await self._unit.host.read(self._unit.number, start + self._shift, end - start, space)
            image |= {(space, start + at): word for at, word in enumerate(words)}
        self.latest = {
            name: [image[register.table, register.address + at] for at in range(register.count)]
            for name, register in self._registers.items()
        }
        return self.latest


class Readings(Sensor):
    def __init__(self, block: Block, signals: Mapping[str, Register]) -> None:
        self._block = block
        self._signals = signals

    async def read(self) -> Values:
        words = await self._block.words()
        return {name: register.reading(words[name]) for name, register in self._signals.items()}


class Setpoints(Actuator):
    def __init__(self, unit: Unit, shift: int, table: ModbusTable, block: Block, site: Site) -> None:
        """Each reading's `block` also holds the registers that are written."""
        assert isinstance(unit.host, WritingHost)
        self._host = unit.host
        self._number = unit.number
        self._shift = shift
        self._block = block
        self._inputs = {name: table.signals[name] for name in site.inputs}
        self._switch = table.enable
        self._changed = _changed(table, site)
        self._has_a_safe_value = site.safe is not None
        self.can_hand_back = self._switch is not None or all(each.readable for each in self._inputs.values())

    async def settings(self) -> Settings:
        found = await Block(Unit(self._host, self._number), self._shift, self._changed).words()
        in_force = {name: words for name, words in found.items() if not isnan(self._changed[name].reading(words))}
        if self._switch is not None:
            return {SWITCH: self._switch.stored(self._switch.off)} | in_force
        if in_force != found and not self._has_a_safe_value:
            raise Refused("its input's register shows no value, so it could not be handed back; see `safe` and `none`")
        return in_force

    async def rounded(self, inputs: Values) -> Values:
        return {name: register.value(register.stored(inputs[name])) for name, register in self._inputs.items()}

    async def write(self, inputs: Values) -> None:
        """A switch that cannot be read is set with each new input, since a device that restarts forgets it."""
        for name, register in self._inputs.items():
            await self._put(register, register.stored(inputs[name]))
        if (switch := self._switch) is not None and self._block.latest.get(SWITCH) != switch.stored(switch.on):
            await self._put(switch, switch.stored(switch.on))

    async def hand_back(self, found: Settings) -> None:
        self._block.latest = {}
        for name, register in self._changed.items():
            if name in found:
                await self._put(register, found[name])

    def in_force(self) -> Values | None:
        latest, switch = self._block.latest, self._switch
        if switch is not None and latest.get(SWITCH, switch.stored(switch.on)) != switch.stored(switch.on):
            return {}
        if not all(f"input {name}" in latest for name in self._inputs):
            return None
        shown = {name: register.reading(latest[f"input {name}"]) for name, register in self._inputs.items()}
        return {name: value for name, value in shown.items() if not isnan(value)}

    async def _put(self, register: Register, words: list[int]) -> None:
        await self._host.write(self._number, register.address + self._shift, [words], register.table)


async def connect(given: dict[str, Any], key: str, site: Site) -> list[Device]:
    table = validated(ModbusTable, given, key)
    _check(table, key, site)
    read = {name: register for name, register in table.signals.items() if register.readable} | table.applied
    devices = []
    for unit, agent in product(units_at(table.devices, f"{key}.devices", site), range(table.agents)):
        shift = agent * table.stride
        block = Block(unit, shift, read if site.shadow else read | _changed(table, site))
        actuator = None if site.shadow else Setpoints(unit, shift, table, block, site)
        name = f"{unit.name} register {table.signals[site.inputs[0]].address + shift}"
        devices.append(Device(name, unit.host, Readings(block, read), actuator))
    return devices


def _changed(table: ModbusTable, site: Site) -> dict[str, Register]:
    """By their names among the settings. The switch comes first, so that no value is restored while it is on."""
    changed: dict[str, Register] = {SWITCH: table.enable} if table.enable else {}
    return changed | {f"input {name}": table.signals[name] for name in site.inputs}


def _check(table: ModbusTable, key: str, site: Site) -> None:
    site.check_names(f"{key}.signals", table.signals, (*site.measured, *site.inputs))
    site.check_names(f"{key}.applied", table.applied, ())
    if table.agents > 1 and not table.stride:
        raise ProblemError(f"{key}.stride is missing; it is the distance from one agent's registers to the next's")
    written = {f"signals.{name}" for name in site.inputs if not site.shadow} | {"enable"}
    registers = {f"signals.{name}": each for name, each in table.signals.items()}
    registers |= {f"applied.{name}": each for name, each in table.applied.items()}
    for name, register in (registers | ({"enable": table.enable} if table.enable else {})).items():
        faults = {
            "has a scale of 0": register.scale == 0,
            "reaches past address 65535": register.address + (table.agents - 1) * table.stride + register.count > 2**16,
            "is written, so it must be a holding register or a coil": name in written
            and register.table in ("input", "discrete"),
            "is a single bit, and takes no type": register.table in ("coil", "discrete") and register.type != "uint16",
            "is measured, so it must be readable": not register.readable and name.partition(".")[2] in site.measured,
        }
        for fault in (fault for fault, found in faults.items() if found):
            raise ProblemError(f"{key}.{name} {fault}")


def _requests(registers: Mapping[str, Register]) -> list[tuple[Space, int, int]]:
    """Neighbours share a request. Gaps are never read, since a device may refuse them."""
    requests: list[tuple[Space, int, int]] = []
    for space, start, end in sorted(
        (each.table, each.address, each.address + each.count) for each in registers.values()
    ):
        if (
            requests
            and requests[-1][0] == space
            and start <= requests[-1][2]
            and end - requests[-1][1] <= MOST_REGISTERS
        ):
            _, start, earlier_end = requests.pop()
            end = max(end, earlier_end)
        requests.append((space, start, end))
    return requests
