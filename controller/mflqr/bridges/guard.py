"""The bridge's safety, for every driver. Nothing else writes to a device.

| When | The guard |
|---|---|
| a fresh input comes | keeps the device's settings if it has not yet, and writes the input within its limits |
| none has come for `watchdog` seconds, or one is refused | writes the safe value, or else hands the device back |
| the controller sends `stop` | writes the user's safe value, or else hands the device back |
| the safe value is refused | hands the device back, and leaves it alone for a while |
| the bridge ends, or starts after a crash | writes the user's safe value, and then hands the device back |

What fails is tried again until it works. A limit on how often to write never delays any but the first of these.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from mflqr.bridges.custody import Custody
from mflqr.bridges.driver import Actuator, DeviceError, NotYet, Refused, Values

RETRY = 0.25  # seconds after a failure to make a device safe
LEFT_ALONE = 10.0  # seconds, so that a device that refuses everything is not written to on every tick


@dataclass(frozen=True)
class Rules:
    low: Values
    high: Values
    safe: Values | None
    watchdog: float  # seconds
    write_interval: float  # seconds


class Guard:
    def __init__(
        self, name: str, actuator: Actuator, rules: Rules, custody: Custody, say: Callable[[str], None]
    ) -> None:
        self._name = name
        self._actuator = actuator
        self._rules = rules
        self._custody = custody
        self._say = say
        self._now = asyncio.get_running_loop().time
        self._busy = asyncio.Lock()
        self._next_write_at = -inf
        self._is_driven = False
        self._fallback: Values | None = None  # what is written when it is due; None hands the device back
        self._reason = "an earlier bridge had left it taken"
        self.due = -inf if self.is_taken else inf  # when `make_safe` must next be called
        self.written: Values | None = None  # the inputs that the device is known to hold

    @property
    def is_taken(self) -> bool:
        return self._name in self._custody.found

    async def follow(self, inputs: Values) -> None:
        rules = self._rules
        async with self._busy:
            if self._now() < self._next_write_at:
                if self._is_driven:
                    self.due = self._now() + rules.watchdog
                return
            self._next_write_at = self._now() + rules.write_interval
            limited = {name: min(max(value, rules.low[name]), rules.high[name]) for name, value in inputs.items()}
            try:
                if not self.is_taken:
                    await self._custody.keep(self._name, await self._actuator.settings())
                self._fallback = rules.safe or self._actuator.rest
                self._reason = "inputs have stopped"
                self.written = await self._actuator.write(limited)
            except NotYet:
                self._next_write_at = -inf
                self.due = self._now() + rules.watchdog if not self._is_driven else self.due
            except DeviceError as error:
                self._after_a_failed_input(error)
            else:
                self._is_driven, self.due = True, self._now() + rules.watchdog
                self._say("the controller drives")

    def stop(self, reason: str) -> None:
        """The controller repeats its `stop` on each tick, and only the first one needs anything done."""
        self._reason = f"the controller has let go: {reason}"
        if self.is_taken and (self._is_driven or self._fallback is not self._rules.safe):
            self._fallback = self._rules.safe
            self.due = -inf

    async def make_safe(self) -> None:
        async with self._busy:
            if self._now() < self.due:
                return
            self._is_driven = False
            self.due = inf
            try:
                if self.is_taken:
                    await (self._hand_back() if self._fallback is None else self._hold(self._fallback))
            except DeviceError as error:
                self.due = self._now() + RETRY
                if not isinstance(error, NotYet):
                    self._say(f"it cannot be made safe yet: {error}")

    async def close(self) -> None:
        """A device that cannot be reached stays in custody, for the next start."""
        async with self._busy:
            self._reason = "the bridge ends"
            try:
                if self.is_taken:
                    await self._hand_back()
            except DeviceError as error:
                self._say(f"it could not be handed back, and the next start will try again: {error}")

    def _after_a_failed_input(self, error: DeviceError) -> None:
        """The device may still hold an older input, which is now the wrong one."""
        is_safe_already = isinstance(error, Refused) and not self._is_driven and self.written is not None
        self._reason = str(error)
        if not self.is_taken:
            self._say(str(error))
        elif not is_safe_already:
            self.due = -inf
            self.written = None

    async def _hold(self, safe: Values) -> None:
        try:
            self.written = await self._actuator.write(safe)
        except Refused:
            self._next_write_at = self._now() + LEFT_ALONE
            await self._hand_back()
            return
        self.due = min(self.due, self._now() + self._actuator.refresh)
        self._say(f"it is at its safe value, since {self._reason}")

    async def _hand_back(self) -> None:
        if self._rules.safe is not None:
            with suppress(Refused, NotYet):
                await self._actuator.write(self._rules.safe)
        await self._actuator.hand_back(self._custody.found[self._name])
        self.written = None
        await self._custody.forget(self._name)
        self._say(f"it is handed back as it was found, since {self._reason}")
