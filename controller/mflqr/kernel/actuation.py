"""Which input really acted on each agent: its report where there is one, held against what was sent."""

from collections import Counter, deque

import numpy as np
from numpy.typing import NDArray

from mflqr.kernel.envelope import acceptable_sizes
from mflqr.kernel.health import Health
from mflqr.kernel.probes import Probe
from mflqr.kernel.screen import LARGEST
from mflqr.kernel.state import Answered, InputState, Report
from mflqr.kernel.view import Gathered
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask

RECALLED = 6  # earlier commands in which a late or held input is recognised
SAME = 1e-3  # a report this close to a command, against the input's size, is that command
MISMATCH_MEMORY = 0.9
SAMPLED = 32  # agents whose reports are compared with the commands
COMMANDS = 30.0  # an input with no limits is not believed to be more than so many times the size of its commands


class Actuation:
    def __init__(self, setup: Setup, state: InputState, health: Health, counts: Counter[str]) -> None:
        self._setup = setup
        self._state = state
        self._counts = counts
        self._health = health
        m = setup.known.m
        self._nobody = np.zeros(setup.agents, dtype=bool)
        off = setup.inputs.from_plant(np.zeros((1, m)))
        self._least_size = np.maximum(np.abs(off), acceptable_sizes(setup)[-m:])
        self._lowest, self._highest = np.full((2, 1, m), np.nan)  # that a report may be; NaN for an open range
        if (limits := setup.safety.inputs) is not None and not setup.shadow:
            span = np.where(np.isfinite(limits.high - limits.low), limits.high - limits.low, np.nan)
            self._lowest, self._highest = np.minimum(limits.low, off) - span, np.maximum(limits.high, off) + span
        self.mismatch: Array = np.zeros((m, m))  # how far applied inputs have lately been from those expected
        self._delay = setup.registers.delay
        self._probes: deque[Probe | None] = deque(maxlen=self._delay + 1)  # within the latest answers
        self._probe: Probe | None = None
        self._unserved: Mask | None = None  # agents that hold an old input, or are away
        self._has_lost_track = False
        self.taken_over: Mask | None = None  # agents that report an input which someone else gave them
        self.found_again: Mask | None = None  # and those that report one of ours, after a restart with a gap
        self.silent: Mask | None = None  # agents that are back, and have yet to say what they did

    @property
    def applied(self) -> Array:
        return self._state.applied

    @property
    def last_sent(self) -> Array:
        """From which a rate limit counts. For a device that has done something else, it is its report."""
        return self._state.sent

    @property
    def was_reported(self) -> bool:
        return bool(self._state.was_believed.any())

    @property
    def probe(self) -> Probe | None:
        """The one within the input that acted."""
        return self._probes[self._delay] if len(self._probes) > self._delay else None

    def commanded(
        self, asked: Array, sent: Array, probe: Probe | None, taken: Mask | None, let_go: Mask | None
    ) -> None:
        """On the tick that was last read."""
        state = self._state
        state.answer, self._probe = Answered(asked, sent, taken), probe
        if taken is None:
            state.sent = sent
            state.is_released[:] = False
            return
        state.sent = np.where((taken if let_go is None else taken | let_go)[:, None], sent, state.sent)
        state.is_released = (state.is_released & ~taken) | (False if let_go is None else let_go)

    def answered_late(self, rows: slice) -> None:
        """These agents were heard after their tick had closed, and have been sent its inputs all the same."""
        state = self._state
        if state.answer is not None:
            state.sent = state.sent.copy()
            state.sent[rows] = state.answer.sent[rows]

    def release(self) -> None:
        """Someone else drives."""
        self._forget_the_answers()
        self._state.is_released[:] = True

    def lose_track(self) -> None:
        """Ticks may have passed that the state does not know of. In real time, devices have then fallen back."""
        self._forget_the_answers()
        self._state.is_released |= not self._setup.timing.lockstep
        self._has_lost_track = True

    def _forget_the_answers(self) -> None:
        state = self._state
        if state.answer is not None and not self._setup.shadow:
            state.applied = state.sent
        state.answer, state.answers = None, ()
        self._probes.clear()

    def read(self, gathered: Gathered, missed: Array) -> Mask | None:
        """Set `applied`. Returns where it comes from a believable report; None means everywhere."""
        state = self._state
        self._move_the_answers_on()
        answers = state.answers
        expected = before = state.applied  # an agent that gets no answer holds its last input
        if len(answers) > self._delay:
            _, sent, taken = answers[self._delay]
            expected = sent if taken is None else np.where(taken[:, None], sent, expected)
        self.expected = expected
        u = expected if gathered.u is None else self._setup.inputs.from_plant(gathered.u)
        reported: Mask | None = self._nobody
        if gathered.u is not None:
            is_as_sent = u.tobytes() == expected.tobytes()
            reported = gathered.has_u if is_as_sent else self._plausible(u, gathered.has_u)
        if self._delay:
            u, reported = self._acting(u, reported)
        state.applied = u if reported is None else np.where(reported[:, None], u, expected)
        if reported is not None and reported.any():
            surprise = (u - expected)[reported]
            self.mismatch += (1 - MISMATCH_MEMORY) * (surprise.T @ surprise / len(surprise) - self.mismatch)
        if len(answers) > self._delay:
            if not self._setup.timing.lockstep:
                self._count_fallbacks(gathered, before, reported)
            self._health.observe_reports(state.applied, expected, reported)

        believed = ~self._nobody if reported is None else reported
        self._find_takeovers(believed, missed)
        if self._setup.safety.rate is not None:
            self._find_returns(gathered, before, believed, self._setup.safety.rate)
        state.was_believed = believed
        state.is_known |= True if gathered.heard is None else gathered.heard
        return reported

    def _move_the_answers_on(self) -> None:
        state = self._state
        newest = state.answer or (state.answers[0]._replace(taken=self._nobody) if state.answers else None)
        if newest is not None:
            state.answers = (newest, *state.answers[: self._delay + RECALLED])
            self._probes.appendleft(self._probe if state.answer else None)
        state.answer = None

    def _plausible(self, u: Array, given: Mask | None) -> Mask | None:
        """A report is believed up to one range beyond the input's limits, and beyond being off."""
        is_plausible = (u >= self._lowest) & (u <= self._highest)
        if not is_plausible.all():
            sizes = np.abs(u)
            if answers := self._state.answers:
                usual = np.abs([answer.sent for answer in answers]).max(axis=0)
            else:
                usual = np.quantile(
                    np.fmin(sizes if given is None or not given.any() else sizes[given], LARGEST), 0.5, 0
                )
            reach = np.minimum(COMMANDS * np.maximum(usual, self._least_size), LARGEST)
            is_plausible |= np.isnan(self._lowest) & (sizes <= reach)
        if is_plausible.all():
            return given
        return np.asarray(is_plausible.all(axis=1) & (True if given is None else given))

    def _find_takeovers(self, believed: Mask, missed: Array) -> None:
        """A device that has been away for longer than `link.patience` ticks has been on its own too."""
        state = self._state
        state.is_released |= missed > self._setup.timing.patience
        self.taken_over = believed & state.is_released if state.is_released.any() else None
        self.found_again = believed if self._has_lost_track else None
        self._has_lost_track = False
        for agents in (self.taken_over, self.found_again):
            if agents is not None:
                state.sent = np.where(agents[:, None], state.applied, state.sent)

    def _count_fallbacks(self, gathered: Gathered, before: Array, believed: Mask | None) -> None:
        """A device falls back when it leaves the input that it was holding for one that no command explains."""
        taken = self._state.answers[0].taken
        if (
            self._unserved is None
            and taken is None
            and gathered.follows
            and self.applied.tobytes() == self.expected.tobytes()
        ):
            return
        sent = np.array([answer.sent for answer in self._state.answers])
        heard = True if believed is None else believed
        obeys = (np.abs(sent - self.applied) <= SAME * np.abs(sent).max()).all(axis=2)
        holds = heard & (self.applied == before).all(axis=1) & ~obeys[self._delay]
        unserved = self._nobody if self._unserved is None else self._unserved
        was_away = unserved | (not gathered.follows) | (False if taken is None else ~taken)
        self._counts["fallbacks"] += int((was_away & heard & ~holds & ~obeys.any(axis=0)).sum())
        unserved = holds | (was_away & np.logical_not(heard))
        self._unserved = unserved if unserved.any() else None

    def _find_returns(self, gathered: Gathered, before: Array, believed: Mask, rate: Array) -> None:
        """A device has returned if it reports an input that no recent command explains, after a gap or a jump.

        Its rate limit then counts from that input. A report that is merely off all the time, as a measured power may
        be, is no return.
        """
        state = self._state
        if state.answers:
            sent = np.array([answer.sent for answer in state.answers])
            taken = state.answers[0].taken
            unexplained = ((self.applied < sent.min(axis=0)) | (self.applied > sent.max(axis=0))).any(axis=1)
            was_away = ~state.was_believed | (False if taken is None else ~taken) | (not gathered.follows)
            obeys = (np.abs(self.applied - state.sent) <= self._delay * rate).all(axis=1)
            has_jumped = unexplained & (np.abs(self.applied - before) > 2 * rate).any(axis=1)
            returned = believed & (was_away & ~obeys | has_jumped)
            state.sent = np.where(returned[:, None], self.applied, state.sent)
        says_nothing = state.has_reported & (
            True if gathered.u is None else False if gathered.has_u is None else ~gathered.has_u
        )
        says_nothing &= True if gathered.heard is None else gathered.heard
        self.silent = says_nothing if says_nothing.any() else None
        state.has_reported = (state.has_reported | believed) & ~says_nothing

    def _acting(self, u: Array, reported: Mask | None) -> tuple[Array, Mask | None]:
        """A device may report an input when it takes it, unaware of the delay. That report acts later."""
        state = self._state
        state.reports = (Report(u, reported), *state.reports[: self._delay])
        votes = np.zeros(self._delay + 1) + state.votes
        rows = slice(SAMPLED) if reported is None else np.flatnonzero(reported)[:SAMPLED]
        if len(state.answers) > self._delay and len(u[rows]):
            distances = np.array([np.abs(each.sent[rows] - u[rows]).sum() for each in state.answers[: len(votes)]])
            state.votes = votes = MISMATCH_MEMORY * votes + (distances <= distances.min())
            # A report that is near none of them shows more delay than was declared, and not less.
            votes[-1] += 2 * (distances.min() > distances.max() / 4)
        if not state.answers:
            return u, reported
        wait = int(votes[::-1].argmax())
        return state.reports[wait] if votes.any() and wait < len(state.reports) else (u, self._nobody)

    def explain(self, rows: slice | NDArray[np.intp], valid: Mask) -> tuple[Array, float, int]:
        """For these agents: the input that was asked for, the share that was late, and by how many ticks.

        A lost or late input is the network's doing. It is not the shortfall of a saturated actuator.
        """
        u = self.applied[rows]
        answers = self._state.answers[self._delay :]
        if not answers:
            return u, 0.0, 0
        asked, _, taken = answers[0]
        asked = asked[rows] if taken is None else np.where(taken[rows, None], asked[rows], u)
        if u.tobytes() == self.expected[rows].tobytes():
            return asked, 0.0, 0
        earlier = np.array([answer.sent[rows] for answer in answers])
        same = (np.abs(earlier - u) <= SAME * np.sqrt((earlier**2).mean(axis=(0, 1)))).all(axis=2)
        ages = same.argmax(axis=0) * valid * (True if taken is None else taken[rows])
        if not ages.any():
            return asked, 0.0, 0
        self._counts["stale"] += int((ages > 0).sum())
        share = float((ages > 0).sum() / valid.sum())
        age = int(np.bincount(ages[ages > 0]).argmax())
        return np.where(ages[:, None] > 0, u, asked), share, age
