"""The record as time series that a filter can run along: the deviations of one class, or the means of all.

A short gap is filled in. After a long one, the plant is taken to have stood at its first values for a while. Neither
kind of row is ever fitted.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from mflqr.identify.layout import Layout
from mflqr.identify.record import NOBODY, Record
from mflqr.theory.model import Array, Mask, Numbers
from mflqr.theory.registers import MOST_DEAD_TIME

SHORT_GAP = 8  # ticks
OTHER_AGENTS = 0.1  # of a fleet. If so many come or go at once, its mean jumps, and begins a new series
MEMORY = 100  # ticks that the slowest filters reach back
SETTLING = 20  # ticks after a long gap, in which a model's error is mostly that of its unknown past


@dataclass(frozen=True, eq=False)
class Series:
    signals: dict[int, Array]  # by their places in the layout; each is (rows, agents)
    valid: Mask  # (rows, agents): the step to the next row was measured
    sources: Numbers  # (rows,): the record's tick
    ages: Numbers  # (rows,): since the last long gap
    columns: Numbers | None = None  # (rows, agents): the record's. None for the means
    worth: float = 1.0  # k differences from their own mean are worth k − 1 independent ones

    def changes(self, states: tuple[int, ...]) -> Array:
        """x⁺ − x, as (rows, agents, states)."""
        x = np.stack([self.signals[state] for state in states], axis=-1)
        return np.asarray(np.diff(x, axis=0, append=x[-1:]))

    @cached_property
    def settled(self) -> Mask:
        """The valid rows, without the first after a gap."""
        return np.asarray(self.valid & (self.ages >= min(SETTLING, self.ages.max() // 4))[:, None])

    def of_agents(self, count: int) -> "Series":
        """With so many of them, those with the most valid rows first."""
        some = np.argsort(-(self.valid.mean(axis=0) * 4).round(), kind="stable")[:count]
        signals = {place: np.ascontiguousarray(values[:, some]) for place, values in self.signals.items()}
        columns = None if self.columns is None else self.columns[:, some]
        return Series(signals, self.valid[:, some], self.sources, self.ages, columns, self.worth)

    def with_an_unknown_past(self, inputs: Numbers) -> "Series":
        """The first rows then only fill the filters. Inputs that are held between steps have most likely stood before.

        The filters begin as if each signal had always had its first value. Under a sine, that would tell the fit a
        static gain that nothing else in the data could contradict.
        """
        moves = np.any([np.diff(self.signals[place], axis=0) != 0 for place in inputs], axis=0)
        unknown = min(MEMORY, self.ages.max() // 8) if (moves & self.valid[1:]).sum() > self.valid.sum() / 2 else 0
        return replace(self, valid=self.valid & (self.ages >= unknown)[:, None])

    def by_record(self, values: Array, shape: tuple[int, ...]) -> Array:
        """The valid rows' values at their places in a record with this shape of (ticks, agents), and NaN elsewhere."""
        found = np.full((*shape, values.shape[-1]), np.nan)
        rows, agents = np.nonzero(self.valid)
        if self.columns is None:
            found[self.sources[rows]] = values[rows, agents, None]
        else:
            found[self.sources[rows], self.columns[rows, agents]] = values[rows, agents]
        return found


def deviations(record: Record, layout: Layout, group: int, about_the_class: bool = False) -> Series:
    """From the mean of the kept agents, which no guess of a missing agent blurs; or else from the whole class's."""
    is_member = (record.labels == group) & (record.agents != NOBODY)
    columns = np.argsort(~is_member, axis=1, kind="stable")[:, : max(is_member.sum(axis=1).max(), 1)]
    ticks = np.arange(len(record))[:, None]
    who, valid = record.agents[ticks, columns], (record.valid & is_member)[ticks, columns]
    is_another = np.append(True, (who[1:] != who[:-1]).any(axis=1))
    line = _Timeline(record, is_another)
    values, valid = line.laid_out(record.signals[ticks, columns], record.x_next[ticks, columns], valid)
    places, worth = layout.places[group], 1.0
    if about_the_class:
        mean, x_next, is_known = _class_means(record, group)
        centre, is_known = line.laid_out(mean, x_next, is_known)
    else:
        is_near = minimum_filter1d(maximum_filter1d(valid, SHORT_GAP + 1, axis=0), SHORT_GAP + 1, axis=0)
        is_near = (is_near | np.roll(valid, 1, axis=0))[line.first_real]
        counts = is_near.sum(axis=1, keepdims=True)
        centre = (values * is_near[..., None]).sum(axis=1, keepdims=True) / np.maximum(counts, 1)[..., None]
        is_known = (is_near == np.roll(is_near, -1, axis=0)).all(axis=1, keepdims=True) & (counts > 1)
        worth = 1 - 1 / max(float(np.median(counts[is_known])) if is_known.any() else 2.0, 2.0)
    differences = values - centre
    differences *= np.abs(differences).max(axis=(0, 1)) > 1e-12 * np.abs(values).max(axis=(0, 1))  # not rounding
    signals: dict[int, Array] = {int(place): differences[..., j] for j, place in enumerate(places)}
    return Series(signals, valid & is_known, line.sources, line.ages, columns[line.sources], worth)


def means(record: Record, layout: Layout) -> dict[int, Series]:
    """For each class. They have the same signals, and differ in which rows are valid."""
    line = _Timeline(record, np.abs(np.diff(record.counts, prepend=0)) >= OTHER_AGENTS * record.counts)
    signals: dict[int, Array] = {layout.one: np.ones((len(line.sources), 1))}
    valid = {}
    for group in reversed(layout.space.groups):  # a shared state is the largest class's
        values, valid[group] = line.laid_out(*_class_means(record, group))
        signals |= {int(place): values[..., j] for j, place in enumerate(layout.places[group])}
    return {group: Series(signals, valid[group], line.sources, line.ages) for group in layout.groups}


def _class_means(record: Record, group: int) -> tuple[Array, Array, Mask]:
    """As one agent: [x u d r], x⁺, and whether that step is known. It is not if other agents are in the next mean."""
    n, mean = record.n, np.nan_to_num(record.means[:, group, None])
    is_heard = record.valid & (record.labels == group)
    steps = ((record.x_next - record.signals[..., :n]) * is_heard[..., None]).sum(axis=1, keepdims=True)
    by_the_kept = mean[..., :n] + steps / np.maximum(is_heard.sum(axis=1), 1)[:, None, None]
    is_whole = record.valid.sum(axis=1) == record.counts
    follows = np.append((np.diff(record.stamps[:, 1]) == 1) & (np.diff(record.counts) == 0), False) & ~is_whole
    x_next = np.where(follows[:, None, None], np.roll(mean[..., :n], -1, axis=0), by_the_kept)
    is_known = (follows | is_whole) & is_heard.any(axis=1) & np.isfinite(record.means[:, group, 0])
    return mean, x_next, is_known[:, None]


class _Timeline:
    def __init__(self, record: Record, is_another: Mask) -> None:
        """`is_another` marks the ticks from which other agents are kept."""
        gaps = np.diff(record.stamps[:, 1], prepend=0)
        begins = is_another | (gaps < 1) | (gaps > SHORT_GAP)
        rest = min(MOST_DEAD_TIME, len(record) // (2 * int(begins.sum())))
        self._rows = np.cumsum(np.where(begins, 2 + rest, gaps)) - 2 - rest
        rows = np.arange(self._rows[-1] + 2)
        before = np.searchsorted(self._rows, rows, side="right") - 1
        is_at_rest = (rows > self._rows[before] + 1) & np.append(begins[1:], False)[before]
        self.sources = before + is_at_rest
        self.first_real = np.where(is_at_rest, self._rows[self.sources], rows)  # the row that a resting one repeats
        self.ages = np.maximum(rows - np.maximum.accumulate(self._rows * begins)[self.sources], 0)
        self._begins = self._rows[begins]

    def laid_out(self, signals: Array, x_next: Array, valid: Mask) -> tuple[Array, Mask]:
        """A state that was not measured lies on the line between its neighbours. Any other signal keeps its value."""
        n, values = x_next.shape[-1], signals[self.sources]
        is_valid = np.zeros(values.shape[:2], dtype=bool)
        is_valid[self._rows] = valid
        ticks, agents = np.nonzero(valid & ~is_valid[self._rows + 1])
        values[self._rows[ticks] + 1, agents, :n] = x_next[ticks, agents]
        is_measured = is_valid | np.roll(is_valid, 1, axis=0)
        is_measured[self._begins] = True
        for agent in np.flatnonzero(~is_measured.all(axis=0)):
            known = np.flatnonzero(is_measured[:, agent])
            for state in range(n):
                values[:, agent, state] = np.interp(self.first_real, known, values[known, agent, state])
        return values, is_valid
