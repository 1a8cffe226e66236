"""Dead time: the ticks for which an input shows no effect at all.

It is one number, and not a term for each lag. A short window of earlier inputs is slid back through time, and the
place where it explains the states best is the dead time. The model is then fitted to inputs that are so much older.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from mflqr.learning.feedback_fit import inverse_root
from mflqr.learning.transition import Transition
from mflqr.learning.weighting import tamed
from mflqr.theory.model import Array, Mask
from mflqr.theory.registers import AVERAGE_POLES, MOST_DEAD_TIME

WINDOWS = (1, 2, 4, 8)  # ticks over which an input's first effect may be spread
STATE_LAGS = 3
MOST_AGENTS = 16  # more add nothing to a search for one number
LEAST_TICKS = 40
PRICE = 4.0  # of a term, in −2 log(likelihood): twice what it explains by chance
CLEARLY = 16.0  # the lead that another dead time needs. The best of 200 windows that explain nothing has about 7
EARLY = 2  # ticks by which the model begins before the window does, since a response sets in gently
WITHIN_REACH = 4  # the model's own lags serve a window that begins up to so many ticks after it does
OUTLIER = 20.0  # times the median squared residual, past which a sample's weight falls


def found(transitions: Sequence[Transition], present: int) -> int:
    """The ticks by which the model should delay its inputs. The `present` number stands unless it is clearly beaten."""
    if len(transitions) < LEAST_TICKS:
        return present
    scores = _scores(*_series(transitions))
    best = int(scores.argmax())
    if scores[best] < max(scores[present : present + WITHIN_REACH + 1].max(), 0.0) + CLEARLY:
        return present
    return max(best - EARLY, 0)


class DelayLine:
    """Gives each step of the plant the inputs that were applied so many ticks before it."""

    def __init__(self, ticks: int) -> None:
        self.ticks = ticks
        self._recent: dict[int, Transition] = {}

    def delayed(self, step: Transition) -> Transition | None:
        """None if those inputs are not known."""
        if not self.ticks:
            return step
        self._recent[step.tick] = step
        if len(self._recent) > self.ticks + 1:
            del self._recent[next(iter(self._recent))]
        earlier = self._recent.get(step.tick - self.ticks)
        if earlier is None or (earlier.first, earlier.version) != (step.first, step.version):
            return None
        means, census = step.means, None
        if means is not None and earlier.means is not None:
            inputs = slice(len(step.x_mean), len(step.x_mean) + len(step.u_mean))
            means = means.copy()
            means[:, inputs] = earlier.means[:, inputs]
        if step.census is not None and earlier.census is not None:
            usable = step.census.usable & earlier.census.usable
            census = step.census._replace(u=earlier.census.u, probe=earlier.census.probe, usable=usable)
        return step._replace(
            u=earlier.u,
            u_asked=earlier.u_asked,
            u_mean=earlier.u_mean,
            probe=earlier.probe,
            valid=step.valid & earlier.valid,
            means=means,
            census=census,
        )

    def each(self, steps: Iterable[Transition]) -> list[Transition]:
        return [delayed for step in steps if (delayed := self.delayed(step)) is not None]


def _series(transitions: Sequence[Transition]) -> tuple[Array, Array, Array, Mask]:
    """What is known before each step, its cause, its result and whether it was seen, as (ticks, agents, …).

    The cause is the probe if there is one, since no disturbance can have moved that. A short gap repeats the last row.
    """
    gaps = np.diff([each.tick for each in transitions], append=0)
    repeats = np.where((gaps > 0) & (gaps <= MOST_DEAD_TIME), gaps, 1)
    is_probed = any(each.probe is not None for each in transitions)
    x, u, x_next, valid, causes = (
        np.repeat([row[:MOST_AGENTS] for row in rows], repeats, axis=0)
        for rows in zip(
            *(
                (
                    each.x if each.d is None else np.hstack([each.x, each.d]),
                    each.u,
                    each.x_next,
                    each.valid,
                    each.u if not is_probed else 0 * each.u if each.probe is None else each.probe,
                )
                for each in transitions
            ),
            strict=True,
        )
    )
    is_real = np.isin(np.arange(len(x)), np.cumsum(repeats) - repeats)
    known = [*(_earlier(x, lag) for lag in range(STATE_LAGS + 1)), *(moving_average(x, pole) for pole in AVERAGE_POLES)]
    if not is_probed:  # another controller's input tells of a slow load, which must not pass for its own effect
        known.append(moving_average(u, AVERAGE_POLES[-1]))
    return np.concatenate(known, axis=-1), causes, x_next, valid & is_real[:, None]


def _scores(known: Array, causes: Array, results: Array, valid: Mask) -> Array:
    """For each lag, the evidence for the best window that begins there."""
    m = causes.shape[-1]
    lagged = np.concatenate([_earlier(causes, lag) for lag in range(MOST_DEAD_TIME + EARLY + WINDOWS[-1])], axis=-1)
    counts = np.maximum(valid.sum(axis=0), 1)[:, None]
    known, lagged, results = (
        (each - (each * valid[..., None]).sum(axis=0) / counts)[valid] for each in (known, lagged, results)
    )
    if len(results) < LEAST_TICKS + known.shape[-1]:
        return np.zeros(MOST_DEAD_TIME + EARLY + 1)

    squares = _unexplained(results, known) ** 2
    sizes = (squares / (squares.mean(axis=0) + 1e-300)).sum(axis=1, keepdims=True)
    weights = np.sqrt(tamed(sizes, OUTLIER * float(np.quantile(sizes, 0.75)) + 1e-300))
    lagged, results = (_unexplained(weights * each, weights * known) for each in (lagged, results))
    products, cross, total = lagged.T @ lagged, lagged.T @ results, (results**2).sum(axis=0) + 1e-300

    def evidence(first: int, ticks: int) -> float:
        window = slice(first * m, (first + ticks) * m)
        explained = ((inverse_root(products[window, window]).T @ cross[window]) ** 2).sum(axis=0)
        gains = -(len(results) - known.shape[-1]) * np.log(np.maximum(1 - explained / total, 1e-9))
        return float(gains.max() - PRICE * ticks * m)

    return np.array([max(evidence(first, ticks) for ticks in WINDOWS) for first in range(MOST_DEAD_TIME + EARLY + 1)])


def _unexplained(rows: Array, by: Array) -> Array:
    basis = by @ inverse_root(by.T @ by)
    return np.asarray(rows - basis @ (basis.T @ rows))


def _earlier(series: Array, lag: int) -> Array:
    """Before the data begin, it is taken to have stood at its first value."""
    return series[np.maximum(np.arange(len(series)) - lag, 0)]


def moving_average(series: Array, pole: float) -> Array:
    """Of the ticks before each one. It begins at the first value."""
    averages = series.copy()
    for tick in range(1, len(series)):
        averages[tick] = pole * averages[tick - 1] + (1 - pole) * series[tick - 1]
    return averages
