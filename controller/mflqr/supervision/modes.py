"""The controller's modes, and every transition between them.

A run waits for its fleet, then learns. When the episodes are spent, and no gain is on trial, it holds its gain. An
alarm stops the probes and falls back to the best gain that still holds. Stale data are then dropped and the plant is
learned again. Only if no gain holds the plant, or by order, does the controller let go, and it stays so until an
operator clears it. A shadow run only waits and shadows. A trigger that the table does not list for a mode changes
nothing.
"""

from enum import StrEnum, auto
from functools import cached_property


class Mode(StrEnum):
    WAITING = auto()  # too few agents are heard, so no input is sent
    LEARNING = auto()
    HOLDING = auto()
    FALLBACK = auto()
    RELEARNING = auto()
    STOPPED = auto()
    SHADOWING = auto()

    @cached_property
    def drives(self) -> bool:
        return self not in (Mode.WAITING, Mode.STOPPED, Mode.SHADOWING)

    @cached_property
    def learns(self) -> bool:
        return self in (Mode.LEARNING, Mode.RELEARNING)


class Trigger(StrEnum):
    QUORUM_MET = auto()
    OVERHEARD = auto()  # the quorum is met, in a shadow run
    QUORUM_LOST = auto()
    EPISODES_SPENT = auto()
    ALARM = auto()
    SETTLED = auto()  # the fallback has had its window, or there is no gain to fall back on
    CERTIFIED = auto()
    HELD = auto()  # no gain was certified in time, and the one in use holds the plant
    FAILED = auto()
    HALTED = auto()  # by an operator
    CLEARED = auto()


PROGRESS = (Trigger.EPISODES_SPENT, Trigger.SETTLED, Trigger.CERTIFIED, Trigger.HELD)  # all that an adviser may fire

TRANSITIONS: dict[Mode, dict[Trigger, Mode]] = {
    Mode.WAITING: {
        Trigger.QUORUM_MET: Mode.LEARNING,
        Trigger.OVERHEARD: Mode.SHADOWING,
        Trigger.HALTED: Mode.STOPPED,
    },
    Mode.LEARNING: {
        Trigger.EPISODES_SPENT: Mode.HOLDING,
        Trigger.ALARM: Mode.FALLBACK,
        Trigger.QUORUM_LOST: Mode.WAITING,
        Trigger.FAILED: Mode.STOPPED,
        Trigger.HALTED: Mode.STOPPED,
    },
    Mode.HOLDING: {
        Trigger.ALARM: Mode.FALLBACK,
        Trigger.QUORUM_LOST: Mode.WAITING,
        Trigger.FAILED: Mode.STOPPED,
        Trigger.HALTED: Mode.STOPPED,
    },
    Mode.FALLBACK: {
        Trigger.SETTLED: Mode.RELEARNING,
        Trigger.QUORUM_LOST: Mode.WAITING,
        Trigger.FAILED: Mode.STOPPED,
        Trigger.HALTED: Mode.STOPPED,
    },
    Mode.RELEARNING: {
        Trigger.CERTIFIED: Mode.LEARNING,
        Trigger.HELD: Mode.LEARNING,
        Trigger.QUORUM_LOST: Mode.WAITING,
        Trigger.FAILED: Mode.STOPPED,
        Trigger.HALTED: Mode.STOPPED,
    },
    Mode.STOPPED: {
        Trigger.CLEARED: Mode.WAITING,
    },
    Mode.SHADOWING: {
        Trigger.QUORUM_LOST: Mode.WAITING,
    },
}
