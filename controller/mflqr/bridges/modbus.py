"""The driver for any Modbus TCP device or PLC, from a map of its registers."""

from collections.abc import Mapping
from itertools import product
from typing import Any

from pydantic import Field

from mflqr.bridges.driver import Actuator, Device, Sensor, Settings, Site, Values
from mflqr.bridges.modbus_host import MOST_REGISTERS, Space, Unit, WritingHost, units_at
from mflqr.bridges.numbers import Kind, Order, from_words, size_of, to_words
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

    @property
    def count(self) -> int:
        return 1 if self.table in ("coil", "discrete") else size_of(self.type) // 2

    def value(self, words: list[int]) -> float:
        return self.scale * from_words(words, self.type, self.words) + self.offset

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


class Block(Sensor):
    """One agent's registers in a unit."""

    def __init__(self, unit: Unit, shift: int, registers: Mapping[str, Register]) -> None:
        self._unit = unit
        self._shift = shift
        self._registers = registers
        self._requests = _requests(registers)

    async def read(self) -> Values:
        return {name: self._registers[name].value(words) for name, words in (await self.words()).items()}

    async def words(self) -> dict[str, list[int]]:
        image: dict[tuple[Space, int], int] = {}
        for space, start, end in self._requests:
            words = await self._unit.host.read(self._unit.number, start + self._shift, end - start, space)
            image |= {(space, start + at): word for at, word in enumerate(words)}
        return {
            name: [image[register.table, register.address + at] for at in range(register.count)]
            for name, register in self._registers.items()
        }


class Setpoints(Actuator):
    def __init__(self, unit: Unit, shift: int, inputs: Mapping[str, Register], switch: Switch | None) -> None:
        assert isinstance(unit.host, WritingHost)
        self._host = unit.host
        self._number = unit.number
        self._shift = shift
        self._inputs = inputs
        self._switch = switch
        # The switch comes first, so that a device is never enabled with a value that is being restored.
        self._changed: dict[str, Register] = {SWITCH: switch} if switch else {}
        self._changed |= {f"input {name}": register for name, register in inputs.items()}
        self._readable = Block(unit, shift, {name: each for name, each in self._changed.items() if each.readable})
        self.can_hand_back = switch is not None or all(register.readable for register in inputs.values())

    async def settings(self) -> Settings:
        off = {SWITCH: self._switch.stored(self._switch.off)} if self._switch else {}
        return off | await self._readable.words()

    async def write(self, inputs: Values) -> Values:
        """The switch is set each time, since a device that restarts forgets it."""
        stored = {name: register.stored(inputs[name]) for name, register in self._inputs.items()}
        for name, words in stored.items():
            await self._put(self._inputs[name], words)
        if self._switch is not None:
            await self._put(self._switch, self._switch.stored(self._switch.on))
        return {name: self._inputs[name].value(words) for name, words in stored.items()}

    async def hand_back(self, found: Settings) -> None:
        for name, register in self._changed.items():
            if name in found:
                await self._put(register, found[name])

    async def _put(self, register: Register, words: list[int]) -> None:
        await self._host.write(self._number, register.address + self._shift, words, register.table)


async def connect(given: dict[str, Any], key: str, site: Site) -> list[Device]:
    table = validated(ModbusTable, given, key)
    _check(table, key, site)
    inputs = {name: table.signals[name] for name in site.inputs}
    read = {name: register for name, register in table.signals.items() if register.readable} | table.applied
    devices = []
    for unit, block in product(units_at(table.devices, f"{key}.devices", site), range(table.agents)):
        shift = block * table.stride
        actuator = None if site.shadow else Setpoints(unit, shift, inputs, table.enable)
        name = f"{unit.name} register {inputs[site.inputs[0]].address + shift}"
        devices.append(Device(name, unit.host, Block(unit, shift, read), actuator))
    return devices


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
