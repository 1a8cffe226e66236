"""What was put into the plant, when no probe of ours was: the part of the input that no feedback explains.

Feedback alone teaches nothing, whatever its shape. So each agent's input is fitted by a law that may have any shape: a
tree of linear laws, split on the errors and on the last input. A dead band, a curve, a relay and a saturation all leave
next to nothing over. So does a law whose output is rounded, held for some ticks or limited in its rate.
Dither leaves something on every tick, and steps leave most of the input's changes.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.identify.belief import resolution
from mflqr.identify.equation import from_rest
from mflqr.identify.feedback_fit import inverse_root
from mflqr.identify.record import Record
from mflqr.theory.model import Array
from mflqr.theory.registers import AVERAGE_POLES, Registers

AGENTS, MOST_TICKS = 3, 2000  # that are looked at
MOST_LAGS, MOST_COLUMNS = 8, 24  # of the errors
ROWS_FOR_A_TERM, DEPTH = 3, 5  # in a leaf; and of the tree
CUTS, REFINEMENTS = 12, 3  # places at which a split is tried, and how often that is done about the best so far
ON_EVERY_TICK = 0.03  # the median of what is left, against the input's mean change
IN_STEPS = 0.3  # or its energy, against that of the input's changes
LEAST_DITHER = 0.01  # against the input's RMS. Less may be only the rounding of a log
ROUNDED = 0.75  # of the input's least step. Rounding leaves at most half of it, and the fit errs a little
LIKE_ROUNDING = 2.0  # the factor within which what is left is what the rounding of the logged states would leave
LEAST_FREE = 0.1  # of an input's moves. With more at its rate limit, no law could show
CURVED = 0.8  # of what one linear law leaves. If the tree leaves less, the law is not linear


@dataclass(frozen=True)
class Excitation:
    still: int | None  # an input into which nothing was put
    moves: bool = True  # whether that one ever changes
    is_linear: bool = True


def excitation(record: Record, registers: Registers, probe: Array | None = None) -> Excitation:
    """Moves of the setpoints count as put in, too. `probe` has the sizes that the user gave, if any."""
    n, m = registers.n, registers.m
    is_probed = record.probed.any() & (np.ones(m) if probe is None else probe).astype(bool)
    if is_probed.all():
        return Excitation(None)
    record = (
        record.at(slice(-MOST_TICKS, None))
        if len(record) > MOST_TICKS and _is_as_lively_lately(record, n, m)
        else record
    )
    r, x = record.signals[..., -n:], record.signals[..., :n]
    has_moved = (r.std(axis=0) > LEAST_DITHER * (x - r).std(axis=0) + 1e-12 * np.abs(r).max()).any()
    agents = np.argsort(-record.valid.sum(axis=0), kind="stable")[:AGENTS]
    found = [[_unexplained(record, registers, agent, j) for agent in agents] for j in range(m)]
    is_put_in, is_curved = (np.mean(np.array(found)[..., at], axis=1) >= 0.5 for at in range(2))
    is_put_in |= is_probed
    if has_moved or is_put_in.all():
        return Excitation(None, is_linear=not is_curved.any())
    still = int(is_put_in.argmin())
    return Excitation(still, bool(np.ptp(record.signals[..., n + still][record.valid])), not is_curved.any())


def _is_as_lively_lately(record: Record, n: int, m: int) -> bool:
    moves = (np.diff(record.signals[..., n : n + m], axis=0) ** 2).sum(axis=(1, 2))
    return bool(moves[-MOST_TICKS:].mean() >= moves.mean() / 2)


def _unexplained(record: Record, registers: Registers, agent: int, j: int) -> tuple[bool, bool]:
    """Whether something was put into this agent's input, and whether its feedback is other than linear."""
    n, m, delay = registers.n, registers.m, registers.delay
    own, mean = record.signals[:, agent], np.nan_to_num(record.means[:, record.labels[-1, agent]])
    e, u = own[:, :n] - own[:, -n:], np.roll(own[:, n : n + m], -delay, axis=0)
    lags = int(np.clip(MOST_COLUMNS // n, 1, MOST_LAGS))
    present = [e, np.roll(e, 1, axis=0)]
    static = [*present, *(np.roll(e, lag, axis=0) for lag in range(2, lags)), own[:, n + m :]]
    static += [from_rest([1 - pole], [1, -pole], e) for pole in AVERAGE_POLES * (lags > 2)] + [e**2, e**3] * (lags > 2)
    if record.counts.max() > 1:  # what all agents have in common moves no agent against the others
        others = (record.counts[:, None] * mean - own)[:, n : n + m] / np.maximum(record.counts - 1, 1)[:, None]
        present.append(mean[:, :n] - mean[:, -n:])
        static += [present[-1], np.roll(others, -delay, axis=0)]
    follows = record.valid[:, agent] & (np.diff(record.stamps[:, 1], prepend=-2) == 1)
    follows &= record.agents[:, agent] == np.roll(record.agents[:, agent], 1)
    rows = np.all([np.roll(follows, lag) for lag in range(-delay, 1)], axis=0)
    if (whole := rows & np.all([np.roll(follows, lag) for lag in range(1, lags)], axis=0)).sum() > rows.sum() / 4:
        rows = whole
    last, target = np.roll(u, 1, axis=0), u[rows, j]
    terms, sums = (_varying(np.hstack([*static, more])[rows]) for more in (last, e.cumsum(axis=0)))
    changes = target - last[rows, j]
    if len(terms) < 2 * terms.shape[1] or not changes.any():
        return bool(changes.any()), False
    splitters = np.hstack([*present, last])[rows]
    left, beside_a_pid = _tree(terms, splitters, target, DEPTH), _residuals(sums, target)
    is_curved = _unpredictable(left) < CURVED * _unpredictable(_residuals(terms, target))
    is_put_in = _is_news(left, beside_a_pid, target, changes)
    # A controller may have read the states more finely than the log has them.
    gains = np.linalg.lstsq(np.hstack([*present[:2], e.cumsum(axis=0), np.ones((len(e), 1))])[rows], target)[0]
    by_rounding = np.linalg.norm(gains[: 2 * n] * np.tile(resolution(record), 2)) / np.sqrt(12)
    is_put_in &= not by_rounding / LIKE_ROUNDING < beside_a_pid.std() < by_rounding * LIKE_ROUNDING

    # A value that is held, or that moves at its rate limit, is no news. The law shows on the other ticks. There the
    # last input is left out of it, since any slow signal lies a step from that.
    is_at_the_limit = np.abs(changes) > (1 - LEAST_DITHER) * np.abs(changes).max()
    free = (changes != 0) & ~(is_at_the_limit & (is_at_the_limit.sum() > ROWS_FOR_A_TERM))
    has_many_values = len(np.unique(target[free])) > terms.shape[1]  # or else its news is in when it changes
    if is_put_in and has_many_values and 2 * terms.shape[1] <= free.sum() < len(free):
        left = _tree(sums[free], splitters[free], target[free], DEPTH)
        is_put_in = _is_news(left, _residuals(sums[free], target[free]), target[free], changes[free])
    only_slews = len(np.unique(target)) > terms.shape[1] and free.sum() < LEAST_FREE * np.count_nonzero(changes)
    return is_put_in and not only_slews, is_curved


def _is_news(left: Array, beside_a_pid: Array, target: Array, changes: Array) -> bool:
    """From what the tree leaves of an input, and what a law with an integrator does."""
    is_on_every_tick = np.median(np.abs(left)) > ON_EVERY_TICK * np.abs(changes).mean()
    is_in_steps = left @ left > IN_STEPS * changes @ changes
    has_many_levels = len(np.unique(target)) > 3  # any signal with fewer is within a step of its own mean
    is_rounding = has_many_levels and np.abs(beside_a_pid).max() <= ROUNDED * np.abs(changes[changes != 0]).min()
    return bool(
        (is_on_every_tick or is_in_steps) and beside_a_pid.std() > LEAST_DITHER * target.std() and not is_rounding
    )


def _unpredictable(values: Array) -> float:
    """The squares that their own past does not explain. A tree can follow slow dither, which is no curve of the law."""
    past = np.column_stack([np.roll(values, lag) for lag in range(1, MOST_LAGS + 1)])
    return float((_residuals(past[MOST_LAGS:], values[MOST_LAGS:]) ** 2).sum())


def _varying(columns: Array) -> Array:
    """In units of their spread, and with a constant in place of those that do not vary."""
    spread = columns.std(axis=0)
    moves = spread > 1e-12 * np.abs(columns).max(axis=0, initial=0.0)
    return np.column_stack([(columns - columns.mean(axis=0))[:, moves] / spread[moves], np.ones(len(columns))])


def _residuals(terms: Array, target: Array) -> Array:
    """Of least squares, scaled up for the terms that were fitted."""
    root = inverse_root(terms.T @ terms)
    left = target - terms @ (root @ (root.T @ (terms.T @ target)))
    return np.asarray(left * np.sqrt(len(terms) / max(len(terms) - terms.shape[1], 1)))


def _tree(terms: Array, splitters: Array, target: Array, depth: int) -> Array:
    """What is left of the target. A leaf is split where that lowers the squares by more than chance would."""
    left, least = _residuals(terms, target), ROWS_FOR_A_TERM * terms.shape[1]
    if not depth or len(terms) < 2 * least or not left @ left > 1e-12 * target @ target:
        return left
    squares, is_low = min((_best_split(terms, target, each, least) for each in splitters.T), key=lambda found: found[0])
    if not squares < (1 - 3 * terms.shape[1] / len(terms)) * (left @ left):
        return left
    for side in (is_low, ~is_low):
        left[side] = _tree(terms[side], splitters[side], target[side], depth - 1)
    return left


def _best_split(terms: Array, target: Array, splitter: Array, least: int) -> tuple[float, np.ndarray]:
    order = np.argsort(splitter, kind="stable")
    rows = np.column_stack([terms, target])[order]
    cuts = np.flatnonzero(np.diff(splitter[order]) > 0) + 1
    cuts, best = cuts[(cuts >= least) & (cuts <= len(rows) - least)], (np.inf, 0)
    for _ in range(REFINEMENTS * bool(len(cuts))):
        tried = np.unique(np.linspace(0, len(cuts) - 1, CUTS).astype(int))
        below = np.cumsum([part.T @ part for part in np.split(rows, cuts[tried])], axis=0)
        sums = np.stack([below[:-1], below[-1] - below[:-1]]) + 1e-10 * len(rows) * np.eye(rows.shape[1])
        squares = (1 / np.linalg.inv(sums)[..., -1, -1]).sum(axis=0)
        at = int(squares.argmin())
        best = min(best, (float(squares[at]), int(cuts[tried[at]])))
        cuts = cuts[tried[max(at - 1, 0)] : tried[min(at + 1, len(tried) - 1)] + 1]
    return best[0], np.isin(np.arange(len(rows)), order[: best[1]])
