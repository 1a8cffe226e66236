"""How much of the measured cost is the probes' doing?

The closed loop is fitted as a black box, for the deviation and for the mean:

    [u(t); x(t + 1)] = Σ Aₖ x(t − k) + Σ Bₖ p(t − k) + Σ Cₖ qₖ(t) + constant.

Here p is the probe. Each qₖ is a moving average of the one before, and so stands for a stretch of older probes. They
carry a response that is slow, or that lies behind a dead time which has yet to be found.

The probes that were really sent are then played through that fit alone, and the response is priced by the cost.
Where inputs are cheap, nearly all of that price comes through the states.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mflqr.learning.dead_time import moving_average
from mflqr.learning.transition import Transition
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, Mask, diagonal, energy

SAMPLES_FOR_A_TERM, MOST_LAGS = 10, 5  # the fit's order grows with its data
EXTRA_PROBE_LAGS = 3  # for a delay
MOST_AVERAGES, AVERAGE_POLE = 3, 0.88  # together they reach back about 50 ticks, which is the longest dead time
SEEN = 3.0  # times what chance would explain
MOST_AGENTS = 16  # more add nothing to a fit of this size
SLOWEST = 0.995  # the largest pole of the fit; a load that moves can make a closed loop look unstable
SPAN = 10  # ticks


@dataclass(frozen=True, eq=False)
class ProbeEffect:
    """Costs are for a tick."""

    prices: Array  # (2, m): what a probe of unit variance adds, on the deviation and on the mean of each input
    least_prices: Array  # by u'R u alone
    seen: Mask  # (2, m): where it is not, the price is only an upper bound
    added: float  # by the probes, over these ticks
    cost: float  # with them
    recent: float  # the same over the later half of the ticks, with no regard to a kick
    recent_added: float
    scatter: float  # the usual factor between the costs of two spans of ten ticks
    residual: float  # the mean square of what the fit leaves of x, over the later half of the ticks
    residual_error: float  # its relative standard error
    feedback: Array  # (m,): the RMS of the inputs without their probes


class _Priced(NamedTuple):
    prices: Array  # for each input
    seen: Mask  # whether its response stands out from the noise
    residuals: Array  # the energy of each sample's, in the order of the ticks


def probe_effect(transitions: list[Transition], known: Known) -> ProbeEffect | None:
    """None if there are too few ticks to tell."""
    rows = [each for each in transitions if each.probe is not None and each.version == transitions[-1].version]
    if len(rows) < 2 * SPAN:
        return None
    some = slice(MOST_AGENTS)
    if rows[-1].sample is not None:  # some of each class
        some = slice(None, None, -(-len(rows[-1].x) // MOST_AGENTS))
    valid = np.array([each.valid[some] for each in rows])
    samples = np.array([_signals(each)[some] for each in rows])
    counts = np.maximum(valid.sum(axis=1), 1)[:, None, None]
    mean = (samples * valid[..., None]).sum(axis=1, keepdims=True) / counts
    halves = (samples - mean) * valid[..., None], mean
    follows = np.append(False, (np.diff([(each.tick, each.first) for each in rows], axis=0) == (1, 0)).all(axis=1))
    usable = valid & follows[:, None], (valid.any(axis=1) & follows)[:, None]

    width = known.n + known.m
    costs = [energy(halves[half][..., :width], known.weights[half]).mean(axis=1) for half in (DEVIATION, MEAN)]
    variances = np.array([(half[..., -known.m :] ** 2).mean(axis=1) for half in halves])
    fits = [_price(halves[half], usable[half], known.weights[half], known.n) for half in (DEVIATION, MEAN)]
    if (stand_in := fits[DEVIATION] or fits[MEAN]) is None:
        return None
    prices, seen = (np.array(part) for part in zip(*((fit or stand_in)[:2] for fit in fits), strict=True))
    residuals = stand_in.residuals[len(stand_in.residuals) // 2 :]
    feedback = samples[valid][:, known.n : width] - samples[valid][:, -known.m :]
    least_prices = diagonal(known.weights)[:, known.n :]
    prices = np.maximum(prices, least_prices)

    cost = costs[DEVIATION] + costs[MEAN]
    added = (variances * np.where(seen, prices, least_prices)[:, None]).sum(axis=(0, 2))
    later = slice(-SPAN * max(len(rows) // SPAN // 2, 1), None)
    spans = cost[later].reshape(-1, SPAN).mean(axis=1)
    logarithms = np.log(cost[len(cost) % SPAN :].reshape(-1, SPAN).mean(axis=1) + 1e-300)
    scatter = float(np.exp(np.median(np.abs(np.diff(logarithms)))))
    return ProbeEffect(
        prices,
        least_prices,
        seen,
        float(added.mean()),
        float(cost.mean()),
        float(np.median(spans)),
        float(added[later].mean()),
        scatter,
        float(residuals.mean()),
        (2 / len(residuals)) ** 0.5,
        feedback.std(axis=0),
    )


def _signals(each: Transition) -> Array:
    """[x; u; x⁺; p], with the states measured from their setpoints."""
    assert each.probe is not None
    return np.hstack([each.errors(each.x), each.u, each.errors(each.x_next), each.probe])


def _price(samples: Array, usable: Mask, weights: Array, n: int) -> _Priced | None:
    """For one half."""
    m = len(weights) - n
    x = samples[..., :n]
    targets = samples[..., n:-m]
    probes = samples[..., -m:]
    state_lags = int(np.clip(usable.sum() // (SAMPLES_FOR_A_TERM * (n + m)), 1, MOST_LAGS))
    probe_lags = state_lags + EXTRA_PROBE_LAGS
    whole = np.logical_and.reduce([np.roll(usable, lag, axis=0) for lag in range(probe_lags - 1)])
    averages = min(state_lags, MOST_AVERAGES)
    unknowns = state_lags * n + probe_lags * m + 1
    count = int(whole.sum())
    if count < 1.5 * unknowns or not probes.any():
        return None
    past_states = [np.roll(x, lag, axis=0) for lag in range(state_lags)]
    past_probes = _past_probes(probes, probe_lags, averages)
    regressors = np.concatenate([*past_states, *past_probes], axis=-1)
    regressors = (regressors - regressors.mean(axis=0))[whole]  # each agent has a constant of its own
    targets = (targets - targets.mean(axis=0))[whole]
    theta, errors = _fit(regressors, targets)
    short_theta, short_errors = _fit(regressors[:, : unknowns - 1], targets)
    residuals, short_residuals = (energy(each[:, m:], weights[:n, :n]) for each in (errors, short_errors))
    by_noise = SEEN * averages * m / max(count - len(theta), 1)  # the share that the averages may explain by chance
    if short_residuals.sum() <= (1 + by_noise) * residuals.sum():
        theta, residuals, past_probes = short_theta, short_residuals, past_probes[:probe_lags]
    residuals = residuals * count / (count - len(theta) - 1)
    response = _response(theta[: state_lags * n], theta[state_lags * n :].reshape(-1, m, m + n), past_probes)

    # Any fit explains some noise too, about one part in `count` for each of its terms. A price is never put below that.
    added = energy(response, weights).mean(axis=(0, 1))
    v = samples[..., : n + m]
    by_chance = probe_lags / count * energy(v - v.mean(axis=0), weights).mean()
    prices = np.maximum(added, by_chance) / ((probes**2).mean(axis=(0, 1)) + 1e-300)
    return _Priced(prices, added > SEEN * by_chance, residuals)


def _fit(regressors: Array, targets: Array) -> tuple[Array, Array]:
    """The coefficients, and what they leave."""
    sizes = np.linalg.norm(regressors, axis=0)
    sizes[sizes < 1e-100] = np.inf  # a coarse sensor's reading that has not moved yet explains nothing
    theta = np.linalg.lstsq(regressors / sizes, targets, rcond=1e-7)[0] / sizes[:, None]
    return theta, targets - regressors @ theta


def _past_probes(probes: Array, lags: int, averages: int) -> list[Array]:
    """p(t − k) for each lag, and then each qₖ(t). Probes from before these ticks count as zero."""
    past = [np.concatenate([0 * probes[:lag], probes[: len(probes) - lag]]) for lag in range(lags)]
    for _ in range(averages):
        past.append(moving_average(past[-1], AVERAGE_POLE))
    return past


def _response(on_states: Array, on_probes: Array, past_probes: list[Array]) -> Array:
    """[x; u] under each input's probes alone, as (ticks, agents, inputs, n + m)."""
    probes = past_probes[0]
    m = probes.shape[-1]
    size = len(on_states)
    n = on_states.shape[1] - m
    step = np.hstack([on_states[:, m:], np.eye(size, size - n)])  # acts on the row [x(t), x(t − 1), …]
    step *= SLOWEST / max(float(np.abs(np.linalg.eigvals(step)).max()), SLOWEST)
    push = np.einsum("ktam,kmv->tamv", past_probes, on_probes)
    states = np.zeros((*probes.shape, size))
    for tick in range(len(probes) - 1):
        states[tick + 1] = states[tick] @ step
        states[tick + 1, ..., :n] += push[tick, ..., m:]
    return np.concatenate([states[..., :n], states @ on_states[:, :m] + push[..., :m]], axis=-1)
