"""Which input really acted on each agent: its report where there is one, held against what was sent."""

from collections import Counter, deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mflqr.kernel.health import Health
from mflqr.kernel.probes import Probe
from mflqr.kernel.screen import Screen
from mflqr.kernel.view import Gathered
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask

RECALLED = 6  # earlier commands in which a late or held input is recognised
SAME = 1e-3  # a report this close to a command, against the input's size, is that command
MISMATCH_MEMORY = 0.9
SCREENED = 8  # a report that is the command itself is screened only on every so-manyth tick, to keep its scale
SAMPLED = 32  # agents whose reports are compared with the commands


class _Command(NamedTuple):
    asked: Array
    sent: Array  # after the limits
    answered: Mask | None  # None: every agent
    probe: Probe | None


class Actuation:
    def __init__(self, setup: Setup, health: Health, counts: Counter[str]) -> None:
        self._setup = setup
        self._counts = counts
        m = setup.known.m
        self._health = health
        self._nobody = np.zeros(setup.agents, dtype=bool)
        self._screen = Screen(
            setup.agents, m, setup.safety.inputs, np.abs(setup.inputs.from_plant(np.zeros((1, m)))).max(axis=0)
        )  # a device may be off
        self._has_reported = self._nobody
        self._reads = -1
        self.mismatch: Array = np.zeros((m, m))  # how far applied inputs have lately been from those expected
        self._delay = setup.registers.delay
        self.restart()

    def restart(self) -> None:
        self.applied: Array = np.zeros((self._setup.agents, self._setup.known.m))
        self.expected: Array = self.applied
        self._commands: deque[_Command] = deque(maxlen=self._delay + RECALLED + 1)  # the newest first
        self._answer: _Command | None = None  # it joins them when the next tick is read
        self._heard: Mask | None = None
        self._reports: deque[tuple[Array, Mask | None]] = deque(maxlen=self._delay + 1)
        self._votes = np.zeros(self._delay + 1)  # for the age of the command that reports are nearest to
        self._believed: Mask = self._nobody  # on the last tick
        self._unserved: Mask | None = None  # agents that hold an old input, or are away
        self.returned: Mask | None = None  # agents that are back from doing something else
        self.silent: Mask | None = None  # and those that are back, and have yet to say what they did

    def commanded(self, asked: Array, sent: Array, probe: Probe | None) -> None:
        """On the tick that was last read."""
        self._answer = _Command(asked, sent, self._heard, probe)

    @property
    def probe(self) -> Probe | None:
        """The one within the input that acted."""
        return self._commands[self._delay].probe if len(self._commands) > self._delay else None

    def expect_larger(self, factor: float) -> None:
        self._screen.widen(factor)

    def released(self) -> None:
        """Someone else drives."""
        self._commands.clear()
        self._answer = None

    def read(self, gathered: Gathered) -> Mask | None:
        """Set `applied`. Returns where it comes from a believable report; None means everywhere."""
        if self._answer is not None:
            self._commands.appendleft(self._answer)
        elif self._commands:
            self._commands.appendleft(self._commands[0]._replace(answered=self._nobody, probe=None))
        self._answer = None
        self._heard = gathered.heard
        expected = before = self.applied  # an agent that gets no answer holds its last input
        if len(self._commands) > self._delay:
            _, sent, answered, _ = self._commands[self._delay]
            expected = sent if answered is None else np.where(answered[:, None], sent, expected)
        self.expected = self.applied = expected
        u = expected if gathered.u is None else self._setup.inputs.from_plant(gathered.u)
        self._reads += 1
        is_as_sent = gathered.has_u is None and self._reads % SCREENED and u.tobytes() == expected.tobytes()
        reported = (
            self._nobody if gathered.u is None else None if is_as_sent else self._screen.usable(u, gathered.has_u)
        )
        if self._delay:
            u, reported = self._acting(u, reported)
        self.applied = u if reported is None else np.where(reported[:, None], u, expected)
        if reported is not None and reported.any():
            surprise = (u - expected)[reported]
            self.mismatch += (1 - MISMATCH_MEMORY) * (surprise.T @ surprise / len(surprise) - self.mismatch)
        if len(self._commands) > self._delay and not self._setup.timing.lockstep:
            self._count_fallbacks(gathered, before, reported)
        if len(self._commands) > self._delay:
            self._health.observe_reports(self.applied, self._commands[self._delay].sent, reported)
        if self._setup.safety.rate is not None:
            self._find_returns(
                gathered, before, ~self._nobody if reported is None else reported, self._setup.safety.rate
            )
        return reported

    def _count_fallbacks(self, gathered: Gathered, before: Array, believed: Mask | None) -> None:
        """A device falls back when it leaves the input that it was holding for one that no command explains."""
        answered = self._commands[0].answered
        if (
            self._unserved is None
            and answered is None
            and gathered.follows
            and self.applied.tobytes() == self.expected.tobytes()
        ):
            return
        sent = np.array([command.sent for command in self._commands])
        heard = True if believed is None else believed
        obeys = (np.abs(sent - self.applied) <= SAME * np.abs(sent).max()).all(axis=2)
        holds = heard & (self.applied == before).all(axis=1) & ~obeys[self._delay]
        unserved = self._nobody if self._unserved is None else self._unserved
        was_away = unserved | (not gathered.follows) | (False if answered is None else ~answered)
        self._counts["fallbacks"] += int((was_away & heard & ~holds & ~obeys.any(axis=0)).sum())
        unserved = holds | (was_away & np.logical_not(heard))
        self._unserved = unserved if unserved.any() else None

    def _find_returns(self, gathered: Gathered, before: Array, believed: Mask, rate: Array) -> None:
        """A device has returned if it reports an input that no recent command explains, after a gap or a jump.

        A report that is merely off all the time, as a measured power may be, is no return.
        """
        self.returned = None
        if self._commands:
            sent = np.array([command.sent for command in self._commands])
            answered = self._commands[0].answered
            unexplained = ((self.applied < sent.min(axis=0)) | (self.applied > sent.max(axis=0))).any(axis=1)
            was_away = ~self._believed | (False if answered is None else ~answered) | (not gathered.follows)
            self.returned = believed & (
                was_away & ~self._obeys(sent[0], rate)
                | unexplained & (np.abs(self.applied - before) > 2 * rate).any(axis=1)
            )
        says_nothing = self._has_reported & (
            True if gathered.u is None else False if gathered.has_u is None else ~gathered.has_u
        )
        says_nothing &= True if gathered.heard is None else gathered.heard
        self.silent = says_nothing if says_nothing.any() else None
        self._believed, self._has_reported = believed, (self._has_reported | believed) & ~says_nothing

    def _obeys(self, sent: Array, rate: Array) -> Mask:
        """Whether each report is as near to the last command as the inputs that are on their way allow."""
        return np.asarray((np.abs(self.applied - sent) <= self._delay * rate).all(axis=1))

    def _acting(self, u: Array, reported: Mask | None) -> tuple[Array, Mask | None]:
        """A device may report an input when it takes it, unaware of the delay. That report acts later."""
        self._reports.appendleft((u, reported))
        rows = slice(SAMPLED) if reported is None else np.flatnonzero(reported)[:SAMPLED]
        if len(self._commands) > self._delay and len(u[rows]):
            distances = np.array(
                [np.abs(self._commands[age].sent[rows] - u[rows]).sum() for age in range(self._delay + 1)]
            )
            self._votes = MISMATCH_MEMORY * self._votes + (distances <= distances.min())
            # A report that is near none of them shows more delay than was declared, and not less.
            self._votes[-1] += 2 * (distances.min() > distances.max() / 4)
        wait = int(self._votes[::-1].argmax())
        settled = self._votes.any() or not self._commands
        return self._reports[wait] if settled and wait < len(self._reports) else (u, self._nobody)

    def explain(self, rows: slice | NDArray[np.intp], valid: Mask) -> tuple[Array, float, int]:
        """For these agents: the input that was asked for, the share that was late, and by how many ticks.

        A lost or late input is the network's doing. It is not the shortfall of a saturated actuator.
        """
        u = self.applied[rows]
        if len(self._commands) <= self._delay:
            return u, 0.0, 0
        asked, _, answered, _ = self._commands[self._delay]
        asked = asked[rows] if answered is None else np.where(answered[rows, None], asked[rows], u)
        if u.tobytes() == self.expected[rows].tobytes():
            return asked, 0.0, 0
        earlier = np.array([command.sent[rows] for command in self._commands][self._delay :])
        same = (np.abs(earlier - u) <= SAME * np.sqrt((earlier**2).mean(axis=(0, 1)))).all(axis=2)
        ages = same.argmax(axis=0) * valid * (True if answered is None else answered[rows])
        if not ages.any():
            return asked, 0.0, 0
        self._counts["stale"] += int((ages > 0).sum())
        share = float((ages > 0).sum() / valid.sum())
        age = int(np.bincount(ages[ages > 0]).argmax())
        return np.where(ages[:, None] > 0, u, asked), share, age
