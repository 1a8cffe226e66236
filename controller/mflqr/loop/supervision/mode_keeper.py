"""The present mode. It changes only by the table in `safety.modes`."""

from mflqr.loop.events import ModeChange, Output
from mflqr.supervision.modes import TRANSITIONS, Mode, Trigger


class ModeKeeper:
    def __init__(self, latched: str | None, out: list[Output]) -> None:
        self.mode = Mode.STOPPED if latched else Mode.WAITING
        self.reason = latched or "no fleet has been heard yet"
        self.ticks = 0  # in this mode
        self._out = out

    def fire(self, trigger: Trigger, reason: str, tick: int) -> bool:
        """Returns whether the mode has changed."""
        if (mode := TRANSITIONS[self.mode].get(trigger)) is None:
            return False
        self._out.append(ModeChange(tick, self.mode, mode, reason))
        self.mode = mode
        self.reason = reason
        self.ticks = 0
        return True
