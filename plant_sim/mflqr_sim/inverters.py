"""The microgrid's batteries as SunSpec devices: units 1 to N on one loopback port, in real time."""

import asyncio
import logging
import socket
from functools import partial
from math import ceil, inf

import numpy as np
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from mflqr.bridges.sunspec.points import BASES, END, MARKER, MODELS, WATTS
from mflqr.errors import RunError
from mflqr.problem.problem import Problem
from mflqr.runtime.system import on_interrupt, run_sockets
from mflqr_protocol.link import Tell
from mflqr_sim.microgrid import Microgrid
from mflqr_sim.plant import Plant

STEP, FINEST = 0.02, 0.001  # seconds: the longest that the grid stands still, and the shortest step
MOST_UNITS = 247
COMMON = 1
CONTROLS = 704
LENGTHS = {COMMON: 66, 701: 153, CONTROLS: 65, 713: 7}  # after a model's ID and length
MODEL_OF = {name: model for model in (701, CONTROLS, 713) for name in MODELS[model]}
POINTS = {name: MODELS[model][name] for name, model in MODEL_OF.items()}
POWERS_OF_TEN = {"Hz": -4, "W": 0, "WSet": 0, "SoC": -2}
FIRST_VALUES = dict.fromkeys(MODELS[CONTROLS], 0) | {"WSetMod": WATTS}
WRITABLE = ("WSetEna", "WSetMod", "WSet", "WSetRvrt", "WSetEnaRvrt", "WSetRvrtTms")
_STARTS = dict(zip(LENGTHS, np.cumsum([2, *(length + 2 for length in LENGTHS.values())]).tolist(), strict=False))


class Registers:
    """One device's models. Unused registers hold 0xFFFF, which means "not implemented" for unsigned points."""

    def __init__(self, unit: int) -> None:
        self.models = {
            model: [model, length, *[0xFFFF * (model != COMMON)] * length] for model, length in LENGTHS.items()
        }
        for offset, text in ((2, "mflqr"), (18, "simulated battery"), (50, str(unit))):
            self.models[COMMON][offset : offset + 16] = np.frombuffer(text.encode().ljust(32, b"\0"), ">u2").tolist()
        self.models[COMMON][66:] = unit, 0x8000
        for name, power in POWERS_OF_TEN.items():
            self.models[MODEL_OF[name]][POINTS[name].scale or 0] = power % 2**16
        for name, value in FIRST_VALUES.items():
            self[name] = value
        self.reverts_at = inf

    def __getitem__(self, name: str) -> float:
        return POINTS[name].value(self.models[MODEL_OF[name]]) or 0.0

    def __setitem__(self, name: str, value: float) -> None:
        point = POINTS[name]
        registers = self.models[MODEL_OF[name]]
        registers[point.offset : point.end] = point.words(value / (point.step(registers) or 1.0))

    def image(self) -> list[int]:
        return [*MARKER, *(word for words in self.models.values() for word in words), END, 0]


class Inverters:
    def __init__(self, grid: Microgrid, problem: Problem, tell: Tell) -> None:
        self._grid = grid
        self._setup = problem.setup
        self._tell = tell
        self._clock = asyncio.get_running_loop()
        self.writes = 0
        self._units = [Registers(unit + 1) for unit in range(self._setup.agents)]
        self._setpoints, self._time = np.full(len(self._units), np.nan), self._clock.time()  # NaN: on its own droop

    def devices(self) -> list[SimDevice]:
        def device(index: int, unit: Registers) -> SimDevice:
            block = SimData(BASES[0], values=unit.image(), datatype=DataType.REGISTERS)
            return SimDevice(index + 1, block, action=partial(self._access, index))

        return [device(index, unit) for index, unit in enumerate(self._units)]

    def catch_up(self) -> None:
        now = self._clock.time()
        grid = self._grid
        if now - self._time < FINEST:
            return
        droop = self._setup.inputs.to_plant(
            self._setup.states.from_plant(grid.states()) @ self._setup.start[0, :, :3].T
        )
        grid.run(
            np.where(np.isnan(self._setpoints), droop[:, 0], self._setpoints),
            min(now - self._time, 5 * STEP) * grid.grid.speed,
        )
        self._time = now
        for index, unit in enumerate(self._units):
            if now >= unit.reverts_at:
                unit["WSet"], unit["WSetEna"], unit.reverts_at = unit["WSetRvrt"], unit["WSetEnaRvrt"], inf
                self._follow(index)
                self._tell(f"unit {index + 1} has reverted")

    async def _access(
        self,
        index: int,
        function: int,
        start: int,
        address: int,
        count: int,
        shown: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        self.catch_up()
        unit = self._units[index]
        grid = self._grid
        offset = address - BASES[0] - _STARTS[CONTROLS]
        if written is None:
            unit["Hz"], unit["W"], unit["SoC"] = grid.frequency, 1e3 * grid.power[index], grid.charge[index]
            unit["WSetRvrtRem"] = ceil(unit.reverts_at - self._time) if unit.reverts_at < inf else 0
            image = unit.image()
            shown[: len(image)] = image
            return None
        self.writes += 1
        span = range(offset, offset + count)
        if not all(any(POINTS[name].offset <= at < POINTS[name].end for name in WRITABLE) for at in span):
            return ExcCodes.ILLEGAL_ADDRESS
        unit.models[CONTROLS][offset : offset + count] = written
        if POINTS["WSetEna"].offset in span or POINTS["WSet"].offset in span:
            timed = unit["WSetEna"] and unit["WSetRvrtTms"]
            unit.reverts_at = self._time + unit["WSetRvrtTms"] if timed else inf
        self._follow(index)
        return None

    def _follow(self, index: int) -> None:
        unit = self._units[index]
        self._setpoints[index] = unit["WSet"] / 1e3 if unit["WSetEna"] and unit["WSetMod"] == WATTS else np.nan


def serve_inverters(plant: Plant, problem: Problem, port: int, tell: Tell) -> None:
    if not isinstance(plant, Microgrid) or problem.setup.agents > MOST_UNITS:
        raise RunError(f'--sunspec needs sim.plant = "microgrid", with at most {MOST_UNITS} agents')
    try:
        with socket.create_server(("127.0.0.1", port)) as trial:
            address = trial.getsockname()
    except OSError:
        raise RunError(f"cannot listen on port {port}: it is in use, or reserved") from None
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

    async def main() -> None:
        ended = asyncio.Event()
        inverters = Inverters(plant, problem, tell)
        on_interrupt(lambda _: ended.set())
        server = ModbusTcpServer(inverters.devices(), address=address)
        await server.serve_forever(background=True)
        tell(f"Serving SunSpec devices at 127.0.0.1:{address[1]}/1-{problem.setup.agents}")
        try:
            while not ended.is_set():
                await asyncio.sleep(STEP)
                inverters.catch_up()
        finally:
            await server.shutdown()
        tell(f"The devices took {inverters.writes} writes")

    run_sockets(main())
