"""The bridge's safety, for every driver. Nothing else writes to a device.

| When | The guard |
|---|---|
| a fresh input comes | keeps the device's settings if it has not yet, and writes the input if that is needed |
| none has come for `watchdog` seconds, or one is refused | writes the safe value, or else hands the device back |
| the controller sends `stop` | writes the user's safe value, or else hands the device back |
| the safe value is refused | hands the device back |
| the bridge ends, or starts after a crash | writes the user's safe value, and then hands the device back |

All but the first go on until the device confirms them. Its settings stay on the disk until it is handed back.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from mflqr.bridges.custody import Custody
from mflqr.bridges.driver import Actuator, DeviceError, NotYet, Receipt, Refused, Values
from mflqr.bridges.holding import Holding

FIRST_RETRY, LAST_RETRY = 0.05, 5.0  # seconds between attempts to make a device safe, doubling
HURRIED_RETRY = 0.25  # the last, while the bridge ends
SENDS_HEARD = 3  # where nothing confirms: so many sends, with the device heard after each, stand for a confirmation
FIRST_PAUSE, LAST_PAUSE = 1.0, 60.0  # seconds without inputs for a device that has refused one, doubling
FORGIVEN = 10.0  # seconds of accepted inputs, after which the next pause is the first again


@dataclass(frozen=True)
class Rules:
    low: Values
    high: Values
    safe: Values | None
    period: float  # seconds, as the rest are
    watchdog: float
    write_interval: float
    refresh: float  # for a timer in the device that the driver does not know of


@dataclass
class Fallback:
    """The way to safety, and how far it has got."""

    inputs: Values | None  # None hands the device back
    reason: str
    retry: float = FIRST_RETRY
    is_sent: bool = False
    times_heard: int = 0
    is_done: bool = False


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
        self._holding = Holding()
        self._next_write_at = self._refused_at = -inf
        self._pause = FIRST_PAUSE
        self._is_ending = self._has_told_of_a_rival = False
        self._fallback = Fallback(None, "an earlier bridge had left it taken") if self.is_taken else None
        self.due = -inf if self.is_taken else inf  # when `make_safe` must next be called
        self.trouble = "it does not confirm"  # why the device is not safe yet

    @property
    def is_taken(self) -> bool:
        return self._name in self._custody.found

    @property
    def is_busy(self) -> bool:
        return self._busy.locked()

    @property
    def written(self) -> Values | None:
        """The inputs that the device is known to hold."""
        return self._holding.written

    @property
    def _refresh(self) -> float:
        return min(self._actuator.refresh, self._rules.refresh)

    def after_a_reading(self, follows_a_gap: bool) -> None:
        """A device that was away, or that shows something else, may have restarted and lost what was written."""
        holding = self._holding
        holding.sees(self._actuator.in_force())
        if follows_a_gap:
            holding.forget()
        if (fallback := self._fallback) is not None and self.is_taken:
            if fallback.is_done and holding.written is None and not self._has_told_of_a_rival:
                self._fall_back(fallback.inputs, fallback.reason)
            elif follows_a_gap:
                self.due = -inf
        if (holding.is_contested or self._actuator.is_contested) and not self._has_told_of_a_rival:
            self._has_told_of_a_rival = True
            self._say("warning: it gets inputs that this bridge has not written, so another controller may drive it")

    async def follow(self, inputs: Values) -> None:
        """An input that would have to wait is dropped, since a newer one will come."""
        rules = self._rules
        if self.is_busy or self._is_ending:
            return
        async with self._busy:
            if self._now() < self._next_write_at:
                if self._fallback is None:
                    self.due = self._now() + rules.watchdog
                return
            limited = {name: min(max(value, rules.low[name]), rules.high[name]) for name, value in inputs.items()}
            try:
                if not self.is_taken:
                    await self._custody.keep(self._name, await self._actuator.settings())
                await self._drive(await self._actuator.rounded(limited))
            except NotYet:
                self.due = min(self.due, self._now() + rules.watchdog)
            except DeviceError as error:
                self._after_a_failed_input(error)

    def stop(self, reason: str) -> None:
        """The controller repeats its `stop` on each tick, and only the first one needs anything done."""
        if self.is_taken and (self._fallback is None or self._fallback.inputs not in (None, self._rules.safe)):
            self._fall_back(self._rules.safe, f"the controller has let go: {reason}")

    def end(self) -> None:
        """From now on it is only handed back. It has been, once it is no longer taken."""
        self._is_ending = True
        self._fall_back(None, "the bridge ends")

    async def make_safe(self) -> None:
        async with self._busy:
            if self._now() < self.due:
                return
            self.due = inf
            if not self.is_taken:
                return
            fallback = self._fallback = self._fallback or Fallback(self._safe_inputs, "inputs have stopped")
            try:
                is_safe = await self._attempt(fallback)
            except DeviceError as error:
                is_safe = fallback.is_sent = False
                self.trouble = str(error)
                if not isinstance(error, NotYet):
                    self._say(f"it cannot be made safe yet: {error}")
            if not is_safe:
                self.due = min(self.due, self._now() + fallback.retry)
                fallback.retry = min(2 * fallback.retry, HURRIED_RETRY if self._is_ending else LAST_RETRY)

    @property
    def _safe_inputs(self) -> Values | None:
        return self._rules.safe or self._actuator.rest

    async def _drive(self, inputs: Values) -> None:
        rules = self._rules
        began, before = self._now(), self._fallback
        is_unconfirmed = before is not None and not before.is_done
        if is_unconfirmed or self._holding.needs(inputs, began + rules.period / 2, self._refresh):
            await self._write(inputs)
            self._next_write_at = began + rules.write_interval
        if self._fallback is before:  # or a stop has come meanwhile
            self._fallback, self.due = None, self._now() + rules.watchdog
            self._say("the controller drives")

    async def _write(self, inputs: Values) -> None:
        began = self._now()
        try:
            await self._actuator.write(inputs)
        except Refused:
            if self._fallback is None:  # under a safe value, a refusal has changed nothing
                self._holding.forget()
            raise
        except DeviceError:
            self._holding.forget()
            raise
        self._holding.wrote(inputs, began)

    def _after_a_failed_input(self, error: DeviceError) -> None:
        """The device may still hold an older input, which is now the wrong one."""
        if isinstance(error, Refused):
            now = self._now()
            is_forgiven = now > self._refused_at + self._pause + FORGIVEN
            self._pause = FIRST_PAUSE if is_forgiven else min(2 * self._pause, LAST_PAUSE)
            self._refused_at, self._next_write_at = now, now + self._pause
        if not self.is_taken:
            self._say(str(error))
        elif self._fallback is None:
            self._fall_back(self._safe_inputs, str(error))
        elif self.written is None:
            self._fall_back(self._fallback.inputs, self._fallback.reason)

    def _fall_back(self, inputs: Values | None, reason: str) -> None:
        self._fallback, self.due = Fallback(None if self._is_ending else inputs, reason), -inf

    async def _attempt(self, fallback: Fallback) -> bool:
        """Look for the receipt of the last attempt, and without one send again. Returns whether the device is safe."""
        if fallback.is_done or not (fallback.is_sent and self._is_received(fallback)):
            await self._send(fallback)
            if not (fallback.is_done or self._is_received(fallback)):
                self.trouble = "it does not confirm"
                if fallback.retry >= LAST_RETRY / 4:
                    self._say(f"it is not known to be safe yet, since {self.trouble}")
                return False
        fallback.is_done = True
        why = self._actuator.why_unconfirmed
        if fallback.inputs is None:
            self._holding.forget()
            await self._custody.forget(self._name)
            done = "it has been sent what hands it back" if why else "it is handed back as it was found"
        else:
            self.due = min(self.due, self._now() + self._refresh)
            done = "it has been sent its safe value" if why else "it is at its safe value"
        self._say(f"{done}, since {fallback.reason}" + f". Nothing can confirm that: {why}" * bool(why))
        return True

    def _is_received(self, fallback: Fallback) -> bool:
        receipt = self._actuator.receipt()
        fallback.times_heard += receipt is Receipt.HEARD
        return receipt is Receipt.CONFIRMED or fallback.times_heard >= SENDS_HEARD

    async def _send(self, fallback: Fallback) -> None:
        if fallback.inputs is not None:
            try:
                await self._write(await self._actuator.rounded(fallback.inputs))
            except Refused:
                fallback.inputs, fallback.is_done = None, False
        if fallback.inputs is None:
            if self._rules.safe is not None:
                with suppress(Refused, NotYet):
                    await self._write(await self._actuator.rounded(self._rules.safe))
            self._holding.forget()
            await self._actuator.hand_back(self._custody.found[self._name])
        fallback.is_sent = True
