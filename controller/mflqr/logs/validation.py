"""Try a model on samples that it was not fitted to.

The fit is MATLAB's `compare` figure, 1 − ‖x − prediction‖ / ‖x − its average‖. It is low for any model of a plant that
is mostly driven by noise, so it is shown and not judged. The model fails if the new samples ask for another model
(Chow's test), by more than chance and its own error bars allow, and by enough to matter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mflqr.identify import series
from mflqr.identify.belief import Belief
from mflqr.identify.equation import Equation
from mflqr.identify.feedback_fit import inverse_root
from mflqr.identify.record import Record
from mflqr.identify.samples import residuals
from mflqr.theory.model import MEAN, Array, Mask

HORIZON, MOST_GROWTH = 20, 3.0  # ticks ahead; fewer if an error grows by more than that factor in those
LEAST_TICKS = 10
BEYOND_CHANCE = 8.0  # times what chance explains. Errors that lie along one direction pass that once in 200 tries
MATERIAL = 0.3  # the share of the residuals that another model must explain, beyond that
WRONG_STRENGTH, SURE = 0.5, 4.0  # an error of the inputs' effect that eats an optimal gain's margin; standard errors
WORSE = 2.0  # times the squared errors of a guess that needs no model


@dataclass(frozen=True, eq=False)
class Validation:
    ticks: int
    horizon: int
    fits: Array  # (4, n): one tick ahead and `horizon` ticks ahead; then the same for a guess that nothing changes
    failure: str | None
    measured: Array  # (ticks, n): of one agent; NaN for a gap
    predicted: Array  # `horizon` ticks ahead


def validation(belief: Belief, record: Record, group: int) -> Validation | None:
    """The record goes on from the ticks that the belief rests on. None if too few of this class's are new."""
    layout, n = belief.layout, belief.layout.registers.n
    record, sizes = record.scaled(layout.units.sizes), layout.units.sizes[:n]
    errors, is_new = (
        residuals(record, layout, belief.centre.equations, group),
        record.stamps[:, 0] >= belief.record.ticks,
    )
    valid = np.asarray(np.isfinite(errors).all(axis=-1)) & is_new[:, None]
    if (heard := valid.any(axis=1)).sum() < LEAST_TICKS:
        return None
    unseen = _Unseen(valid[heard], record.stamps[heard, 1])
    x, errors = record.x_next[heard], unseen.masked(errors[heard])
    ahead, horizon = _errors_ahead(belief, group, unseen, errors)
    steps, spread = unseen.masked(x - record.signals[heard, :, :n]), unseen.masked(x - x[unseen.valid].mean(axis=0))
    misses = errors, ahead, steps, unseen.summed(horizon, lambda lag, then: steps[then])
    fits = 1 - np.linalg.norm(misses, axis=(1, 2)) / np.maximum(np.linalg.norm(spread, axis=(0, 1)), 1e-12)

    equations = (each for each in belief.centre.equations if each.group == group)
    failure = next(filter(None, (_failure(belief, each, record, is_new) for each in equations)), None)
    unbiased = unseen.masked(errors - errors[unseen.valid].mean(axis=0))
    squares = [(each**2).sum(axis=(0, 1)) for each in (unbiased, steps, spread)]
    if failure is None and (squares[0] > WORSE * np.minimum(*squares[1:]) + 1e-9 * unseen.valid.sum()).any():
        failure = "it predicts them worse than a guess that nothing changes"
    agent = unseen.valid.sum(axis=0).argmax()
    shown = np.where(unseen.valid[:, agent, None], x[:, agent], np.nan)
    return Validation(len(x), horizon, fits, failure, shown * sizes, (shown - ahead[:, agent]) * sizes)


@dataclass(frozen=True, eq=False)
class _Unseen:
    valid: Mask  # (ticks, agents)
    ticks: np.ndarray

    def masked(self, rows: Array) -> Array:
        return np.where(self.valid[..., None], rows, 0.0)

    def summed(self, horizon: int, term: Callable[[int, slice], Array]) -> Array:
        """For each sample, the sum of a term from each of the last `horizon` ticks. No term reaches across a gap."""
        total = term(0, slice(None)).copy()
        for lag in range(1, min(horizon, len(total))):
            then = slice(len(total) - lag)
            total[lag:] += term(lag, then) * (self.ticks[lag:] - self.ticks[then] == lag)[:, None, None]
        return self.masked(total)


def _errors_ahead(belief: Belief, group: int, unseen: _Unseen, errors: Array) -> tuple[Array, int]:
    """The error of a prediction from k ticks back is the sum of the model's response to the last k residuals."""
    layout, n = belief.layout, errors.shape[-1]
    x, responses = layout.places[group][:n], np.zeros((2, HORIZON, n, n))
    responses[:, 0] = np.eye(n)
    for equation in (each for each in belief.centre.equations if each.group == group):
        taps, own = equation.taps(HORIZON, layout.n, layout.one + 1)[:, x[:, None], x], responses[equation.half]
        for lag in range(1, HORIZON):
            own[lag] = (taps[:lag] @ own[lag - 1 :: -1][:lag]).sum(axis=0)
    horizon = int(np.append(np.abs(np.linalg.eigvals(responses)).max(axis=(0, 2)) > MOST_GROWTH, True).argmax())
    mean = errors.sum(axis=1, keepdims=True) / unseen.valid.sum(axis=1)[:, None, None]
    own = unseen.masked(errors - mean)
    return unseen.summed(
        horizon, lambda lag, then: own[then] @ responses[0, lag].T + mean[then] @ responses[1, lag].T
    ), horizon


def _failure(belief: Belief, equation: Equation, record: Record, is_new: Mask) -> str | None:
    layout, group = belief.layout, equation.group
    data = series.means(record, layout)[group] if equation.half == MEAN else series.deviations(record, layout, group)
    if (valid := (data.settled & is_new[data.sources, None])[..., None]).sum() < LEAST_TICKS:
        return None
    changes, chains = data.changes(equation.states), [chain for chain in equation.chains if chain.signal != layout.one]
    drawn = (
        each.at(slice(1, 2))
        for sweep in belief.sweeps
        for each in sweep.equations
        if (each.group, each.half) == (group, equation.half)
    )
    r, *others = (_about_their_averages(each.innovations(data.signals, changes), valid) for each in (equation, *drawn))
    z = np.concatenate(
        [equation.load.whitened(chain.filtered(data.signals[chain.signal])) for chain in chains], axis=-1
    )
    is_input = np.concatenate([[layout.n <= chain.signal < layout.inputs.stop] * chain.terms for chain in chains])
    inputs = {place: values for place, values in data.signals.items() if layout.n <= place < layout.inputs.stop}
    driven, z = (_about_their_averages(each, valid) for each in (equation.effect(inputs), z))
    return _contradiction(r, z, driven, np.array(others) - r, is_input)


def _about_their_averages(rows: Array, valid: Array | np.ndarray) -> Array:
    """Each agent may have a load of its own."""
    return np.asarray((rows - (rows * valid).sum(axis=0) / np.maximum(valid.sum(axis=0), 1))[valid[..., 0]])


def _contradiction(r: Array, z: Array, driven: Array, doubts: Array, is_input: np.ndarray) -> str | None:
    """For one half: its residuals and terms, the inputs' part in them, and how other draws' residuals differ."""
    products = z.T @ z
    root = inverse_root(products)
    basis = z @ root
    explained = basis.T @ r
    left = r - basis @ explained
    leverage = (basis**2).sum(axis=1, keepdims=True)
    by_chance = (leverage * left**2 / np.maximum(1 - leverage, 0.1)).sum(axis=0)
    by_doubt = ((basis.T @ doubts) ** 2).sum(axis=1).mean(axis=0)

    # The part of the state's motion that the model puts down to the inputs, and that nothing else could explain.
    others = z[:, ~is_input] @ inverse_root(products[np.ix_(~is_input, ~is_input)])
    driven = driven - others @ (others.T @ driven)
    weighted = driven / ((left**2).mean(axis=0) + 1e-6 * (driven**2).mean(axis=0) + 1e-300)
    if (energy := float((weighted * driven).sum())) > 1e-9:
        error = float((weighted * r).sum()) / energy
        variance = ((weighted * left).sum(axis=1) ** 2).sum() + ((weighted * doubts).sum(axis=(1, 2)) ** 2).mean()
        if abs(error) > max(WRONG_STRENGTH, SURE * np.sqrt(variance) / energy):
            return f"there the inputs act {1 + error:.2g} times as strongly as the model says"
    excess = ((explained**2).sum(axis=0) - BEYOND_CHANCE * (by_chance + by_doubt)) / (
        (r**2).sum(axis=0) + 1e-9 * len(r)
    )
    if excess.max() > MATERIAL:
        return f"another model would take {excess.max():.0%} or more off its squared errors there"
    return None
