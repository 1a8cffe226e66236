"""The mode, and the certificate of the gain in use: what an alarm does to them, and how the plant is got back."""

from collections import Counter

from mflqr.advisers.schedule import Schedule
from mflqr.loop.memory import Memory
from mflqr.loop.supervision.duties import recovery_ticks
from mflqr.loop.supervision.fallbacks import Fallbacks
from mflqr.loop.supervision.gains import Gains
from mflqr.loop.supervision.mode_keeper import ModeKeeper
from mflqr.safety.gate import Ruling
from mflqr.safety.lookout import Lookout
from mflqr.settings.setup import Setup
from mflqr.supervision.modes import Mode, Trigger


class Standing:
    def __init__(
        self, setup: Setup, memory: Memory, modes: ModeKeeper, gains: Gains, schedule: Schedule, counts: Counter[str]
    ) -> None:
        self._setup = setup
        self._memory = memory
        self._modes = modes
        self._counts = counts
        self._gains = gains
        self._schedule = schedule
        self._fallbacks = Fallbacks(setup, memory)
        self.lookout = Lookout(
            setup.known, None if setup.timing.lockstep else setup.timing.period, setup.timing.is_fast
        )
        self.is_unstable = False  # the gain in use is believed to be
        self.is_inherited = bool(memory.knowledge.estimates)  # it has yet to be checked on these data
        self.judged_agents = setup.agents  # the size of the fleet when it was last judged
        self.refusal: Ruling | None = None  # the latest since the last certificate

    @property
    def is_growing(self) -> bool:
        """Whether the plant itself has shown that the gain in use may not hold it."""
        return self._modes.mode is Mode.RELEARNING or (not self.lookout.watching and self.lookout.guard.plain)

    @property
    def fallbacks(self) -> tuple[Ruling, ...]:
        return self._fallbacks.left(self._gains.law.K)

    def fire(self, trigger: Trigger, reason: str) -> bool:
        """Returns whether the mode has changed."""
        if has_changed := self._modes.fire(trigger, reason, self._gains.tick):
            self.lookout.guard.restart()
        return has_changed

    def follow_certificate(self) -> None:
        """The watch runs whenever the gain in use has one."""
        self.lookout.follow(self._memory.baseline)
        if self.lookout.watching:
            self.is_unstable = False
            self.fire(Trigger.CERTIFIED, "a gain is certified on the new data")

    def alarm(self, finding: str) -> None:
        """The plant has changed. What was learned of it is dropped, and the next gain on the list takes over."""
        was_calm = self._modes.ticks >= recovery_ticks(self._setup.learning)
        if not self.fire(Trigger.ALARM, finding):
            return
        self._counts["alarms"] += 1
        if was_calm:
            self.forgive_fallbacks()
        self._void_certificate()
        self._memory.forget_the_plant()
        if not self.retreat():
            self._gains.stay()
            self._gains.checkpoint()
            self.fire(Trigger.SETTLED, "there is no other gain to fall back on")

    def retreat(self) -> bool:
        """Leave the gain in use for the first that has not failed yet. Returns whether there was one."""
        if not (left := self.fallbacks):
            return False
        self._fallbacks.failed.append(self._gains.law.K)
        self._gains.retreat(left[0])
        return True

    def forgive_fallbacks(self) -> None:
        self._fallbacks.failed = []

    def give_up(self, reason: str) -> None:
        """Let go of the fleet until an operator clears the stop."""
        if self.refusal is not None:
            reason += f" ({self.refusal.reason})"
        self._memory.latched = reason
        self._void_certificate()
        self._memory.forget_the_plant()
        self.fire(Trigger.FAILED, reason)
        self._gains.checkpoint()

    def hold_if_spent(self) -> None:
        gains = self._gains
        memory = self._memory
        if (
            self._setup.learning.spent(memory.episodes)
            and gains.trial is None
            and not (gains.proposing or memory.waiting)
        ):
            self.fire(Trigger.EPISODES_SPENT, f"{memory.episodes} episodes are done")

    def _void_certificate(self) -> None:
        self._memory.baseline = None
        self.lookout.follow(None)
        self.is_inherited = False
        self._schedule.restart()
        self._gains.withdraw()
