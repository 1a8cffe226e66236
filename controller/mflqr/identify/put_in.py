"""Whether an input's effect shows on what was put in, and not only on its feedback.

Under a PD law the input is a copy of the state's last change. A model can then give the input the credit for the
plant's own momentum, and fit well. So the part of the input that no past state explains is sent through the model, and
the state must be seen to follow that part alone.
"""

import numpy as np

from mflqr.identify.equation import Equation, delayed, from_rest
from mflqr.identify.feedback_fit import inverse_root
from mflqr.identify.series import Series
from mflqr.theory.model import Array
from mflqr.theory.registers import AVERAGE_POLES

MOST_LAGS, MOST_COLUMNS = 6, 24  # of the states
STANDS_OUT = 4.0  # standard errors. A resting plant is looked at many times, and three would come up by chance


def inputs_that_show(
    series: Series, equation: Equation, innovations: Array, weights: Array, inputs: list[int]
) -> list[int]:
    """Of these places. `innovations` are the equation's, and `weights` those of the rows."""
    root = np.sqrt(weights)[..., None]
    feedback = _what_feedback_reads(series, equation.states)
    seen = feedback[series.valid]
    unit = inverse_root(seen.T @ seen)
    residuals = (innovations * root).reshape(-1, len(equation.states))
    whitener = inverse_root(residuals.T @ residuals / max(series.valid.sum(), 1))

    def shows(place: int) -> bool:
        u = series.signals[place]
        put_in = u - feedback @ (unit @ (unit.T @ (seen.T @ u[series.valid])))
        effect = (equation.effect({place: put_in * series.valid}) * root).reshape(residuals.shape) @ whitener
        return bool((effect * (effect + residuals @ whitener)).sum() > STANDS_OUT * np.linalg.norm(effect))

    return [place for place in inputs if shows(place)]


def _what_feedback_reads(series: Series, states: tuple[int, ...]) -> Array:
    """As (rows, agents, terms): the latest states, their slow averages, their sums, and 1."""
    x = np.stack([series.signals[state] for state in states], axis=-1)
    lags = int(np.clip(MOST_COLUMNS // len(states), 2, MOST_LAGS))
    slow = [from_rest([1 - pole], [1, -pole], x) for pole in AVERAGE_POLES] + [x.cumsum(axis=0)]
    return np.concatenate([*(delayed(x, lag) for lag in range(lags)), *slow, np.ones_like(x[..., :1])], axis=-1)
