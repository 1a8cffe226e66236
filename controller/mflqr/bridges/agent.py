"""One device as an agent on the link: its readings go out as states, and fresh inputs go to its guard."""

import asyncio
from math import inf, isfinite
from uuid import uuid4

import numpy as np

from mflqr.bridges.custody import Custody
from mflqr.bridges.driver import Device, DeviceError, Silent, Values
from mflqr.bridges.guard import Guard, Rules
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array
from mflqr_protocol import Error, Form, Input, State, Stop
from mflqr_protocol.link import Tell

SLOWER = 3  # times as long as its last reading, that a device may take
REPEAT_INTERVAL = 10.0  # seconds before the same words are said of a device again


class Agent:
    def __init__(
        self, index: int, device: Device, setup: Setup, rules: Rules, custody: Custody, form: Form, tell: Tell
    ) -> None:
        self.index = index
        self._device = device
        self._setup = setup
        self._form = form
        self._tell = tell
        self._clock = asyncio.get_running_loop()
        self._run = uuid4().hex[:12]
        self._tick = -2
        self.title = f"agent {index} at {device.name}"
        self.is_being_read = False
        self.is_silent = False  # its last reading got no answer, so no tick waits for it
        self.patience = 0.0  # seconds that it may take
        self._has_a_gap = False
        self._told_at: dict[str, float] = {}
        self._last_words = ""
        self.guard = None if device.actuator is None else Guard(device.name, device.actuator, rules, custody, self._say)
        self.answer: asyncio.Future[Values | None] = self._clock.create_future()  # None stands for `stop`

    async def sample(self, tick: int | None) -> State | None:
        """None is a gap. Without a tick, it only finds out whether the device answers again."""
        if (values := await self._read()) is None or tick is None:
            return None
        if self.guard is None:
            self._say("it is read, and never written")
        else:
            self.guard.after_a_reading(self._has_a_gap)
        setup = self._setup
        applied = self._applied(values) if tick == self._tick + 1 else None
        self._tick, self._has_a_gap, self.answer = tick, False, self._clock.create_future()
        d = _row(values, setup.disturbances.names) if setup.disturbances.names else None
        return State(self._run, tick, self.index, _row(values, setup.states.names), applied, self._form, d=d)

    def receive(self, message: object) -> None:
        """Only the answer to the newest state is fresh."""
        if isinstance(message, Error):
            self._say(f"the controller says: {message.reason}")
        elif isinstance(message, Stop) and self.guard is not None:
            self.guard.stop(message.reason)
            self._resolve(None)
        elif isinstance(message, Input):
            is_fresh = (message.run, message.tick, message.first) == (self._run, self._tick, self.index)
            if is_fresh and len(message.u) == 1 and np.isfinite(message.u).all():
                self._resolve(dict(zip(self._setup.inputs.names, message.u[0].tolist(), strict=True)))

    async def _read(self) -> Values | None:
        began, self.is_being_read = self._clock.time(), True
        try:
            values = await self._device.sensor.read()
            for name in (*self._setup.states.names, *self._setup.disturbances.names):
                if not isfinite(values[name]):
                    raise DeviceError(f"it gives no value for {name}")
        except DeviceError as error:
            self._say(str(error))
            self._has_a_gap, self.is_silent = True, isinstance(error, Silent)
            return None
        finally:
            self.is_being_read = False
        self.is_silent, self.patience = False, SLOWER * (self._clock.time() - began)
        return values

    def _resolve(self, inputs: Values | None) -> None:
        if not self.answer.done():
            self.answer.set_result(inputs)

    def _applied(self, shown: Values) -> Array | None:
        """What the device shows, and else what was written to it."""
        written = self.guard and self.guard.written
        actuator = self._device.actuator
        trusts_writes = actuator is not None and actuator.shows_inputs_late
        known = {**shown, **(written or {})} if trusts_writes else {**(written or {}), **shown}
        names = self._setup.inputs.names
        return _row(known, names) if all(isfinite(known.get(name, inf)) for name in names) else None

    def _say(self, text: str) -> None:
        now = self._clock.time()
        if text != self._last_words and now >= self._told_at.get(text, -inf) + REPEAT_INTERVAL:
            self._told_at = {words: at for words, at in self._told_at.items() if at + REPEAT_INTERVAL > now}
            self._told_at[text] = now
            self._last_words = text
            self._tell(f"{self.title}: {text}")


def _row(values: Values, names: tuple[str, ...]) -> Array:
    return np.array([[values[name] for name in names]], dtype=float)
