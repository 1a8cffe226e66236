"""Where each record of a log lies on the grid of ticks.

A logger's clock wanders, and it may poll the devices in turn. So the grid follows the rows' own phase, as a
phase-locked loop would, and each agent has an offset within the tick.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.errors import ProblemError
from mflqr.logs.records import Records
from mflqr.tables.table import Floats

RATE_TOLERANCE = 0.15  # within this share of the period, the rows are taken to be the ticks
EVEN, MOSTLY = 0.35, 0.6  # rows are evenly spaced if that share of their gaps is within this share of the usual one
NEAR = 0.3  # of a tick; a reading that is nearer to one than this belongs to it
PHASE_TICKS = 8  # the phase is averaged over three such spans, in which a clock that is 1% off moves by a quarter tick
FIRST_TICKS = 200  # that show the agents' offsets
MOST_TICKS = 2.0**40


@dataclass(frozen=True)
class Spacing:
    """Of one signal's readings for one agent, in the log's unit of time."""

    usual: float
    is_even: bool

    @classmethod
    def of(cls, records: Records, signal: int) -> "Spacing | None":
        given = ~np.isnan(records["values"][:, signal])
        if not given.any():
            return None
        own = records[given & (records["agent"] == np.bincount(records["agent"][given]).argmax())]
        gaps = np.diff(own["time"])[np.diff(own["run"]) == 0]
        if not len(gaps := gaps[gaps > 0]):
            return None
        median = np.quantile(gaps, 0.5, method="lower")
        near = np.abs(gaps / median - 1) < EVEN
        return cls(float(gaps[near].mean()), bool(near.mean() > MOSTLY))


class Grid:
    def __init__(
        self, first: Records, states: int, inputs: int, agents: int, period: float | None, is_timed: bool
    ) -> None:
        """`first` is the log's first block. Times that are not `is_timed` count ticks already."""
        self._states = states
        self._agents = agents
        self._is_timed = is_timed
        self.spacings = [Spacing.of(first, signal) for signal in range(states + inputs)]
        quickest = min(filter(None, self.spacings), key=lambda each: each.usual, default=Spacing(period or 1.0, True))
        ratio = quickest.usual / (period or quickest.usual) if is_timed else 1.0
        if ratio > 1 + RATE_TOLERANCE and (quickest.is_even or ratio > 50):
            raise ProblemError(
                f"its rows are {quickest.usual:.6g} s apart, and link.period is {period:g} s; "
                "if its times are not in seconds, name their unit, with --time-unit or log.time_unit"
            )
        self.rows_are_ticks = not is_timed or (quickest.is_even and abs(ratio - 1) <= RATE_TOLERANCE)
        self.period = 1.0 if not is_timed else quickest.usual if self.rows_are_ticks else period or quickest.usual
        self.is_faster = ratio < 1 - RATE_TOLERANCE
        self._run = -1

    def positions(self, records: Records) -> tuple[Floats, Floats]:
        """For the next records, all of one run: each one's place in ticks, and how far it was moved to get there."""
        if not self._is_timed:
            return records["time"], np.zeros(len(records))
        has_state = ~np.isnan(records["values"][:, : self._states]).all(axis=1)
        if records["run"][0] != self._run:
            self._begin(records, has_state)
        places = (records["time"] - self._origin) / self.period - self._offsets[records["agent"]]
        if not np.abs(places).max() < MOST_TICKS:
            raise ProblemError(f"line {records['line'][np.abs(places).argmax()]}: its time is far from all others")
        if not self._is_locked:
            return np.where(np.abs(places - places.round()) < 1e-6, places.round(), places), np.zeros(len(records))
        places -= self._phases(places, has_state)
        moves = np.abs(places - places.round())
        belongs = (moves <= NEAR) | (has_state & self.rows_are_ticks)
        return np.where(belongs, places.round(), places), moves * belongs

    def _begin(self, records: Records, has_state: np.ndarray) -> None:
        self._run, self._origin, self._phase = records["run"][0], records["time"][has_state.argmax()], 0.0
        places = (records["time"] - self._origin) / self.period
        first = has_state & (places < FIRST_TICKS)
        turns = np.exp(2j * np.pi * places[first])
        agents = records["agent"][first]
        sums = _summed(agents, turns, self._agents)
        self._is_locked = self.rows_are_ticks or (not self.is_faster and np.abs(sums).sum() > 0.5 * len(turns) > 10)
        self._offsets = np.zeros(self._agents)
        if self._is_locked and len(turns):
            self._offsets = _within_one_scan(np.angle(sums * sums[agents[0]].conjugate()) / (2 * np.pi))

    def _phases(self, places: Floats, has_state: np.ndarray) -> Floats:
        spans = np.maximum.accumulate(places // PHASE_TICKS)
        starts = np.append(True, np.diff(spans) > 0)
        numbers = starts.cumsum() - 1
        follows = np.diff(spans[starts]) == 1
        own = _summed(numbers, np.exp(2j * np.pi * places) * has_state, int(starts.sum()))
        sums = own + np.append(0, own[:-1] * follows) + np.append(own[1:] * follows, 0)
        known = np.abs(sums) > 1e-9
        phases = np.unwrap(np.append(self._phase, np.angle(sums[known]) / (2 * np.pi)), period=1.0)
        self._phase = float(phases[-1])
        return np.asarray(phases[known.cumsum()][numbers])


def _within_one_scan(offsets: Floats) -> Floats:
    """A scan of the agents begins after the longest pause. If there is none, it begins with the log's first agent."""
    ordered = np.sort(offsets % 1)
    pauses = np.diff(ordered, append=ordered[0] + 1)
    longest = int(pauses.argmax()) if len(pauses) < 2 or pauses.max() > 1.5 * np.sort(pauses)[-2] else -1
    cut = ordered[longest] + pauses[longest] / 2
    return np.asarray((offsets - cut) % 1 - (-cut) % 1)


def _summed(groups: np.ndarray, turns: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(np.bincount(groups, turns.real, count) + 1j * np.bincount(groups, turns.imag, count))
