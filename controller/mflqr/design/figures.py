"""What a reviewer is told of a gain. Each value is the likeliest plant's, and its bar reaches 95% of the draws."""

from dataclasses import dataclass, replace

import numpy as np

from mflqr.design import realisation
from mflqr.design.margins import margins_of
from mflqr.design.plausible import Plausible
from mflqr.design.response import Closed, Plants, Readings
from mflqr.design.step import Optimum
from mflqr.design.systems import System, closed_system, law_system, plant_systems
from mflqr.identify.layout import LOOP_NAMES
from mflqr.identify.spectra import Grid
from mflqr.settings.margins import Margins
from mflqr.theory.figure import Figure
from mflqr.theory.iteration import dual, greedy, value
from mflqr.theory.lyapunov import DENSE_LIMIT, ClosedLoop
from mflqr.theory.model import Array, inner

COVERED, FOR_FEW_SWEEPS = 0.95, 1.1  # the bar is so much wider, since a dozen sweeps seldom show the rarest hypotheses
FINER = 3  # times the belief's grid, for the margins of the likeliest plant
LONGEST_RESPONSE = 4096  # ticks that are summed one by one; later ones are slow, and are summed in blocks
DOUBLINGS = 30
AGREED = 3.0  # the factor within which four plants in five must have their time constant


@dataclass(frozen=True, eq=False)
class LoopFigures:
    gain_db: Figure  # the lesser of the margins up and down
    phase_deg: Figure
    delay_ticks: Figure
    sensitivity_peak: Figure  # of the largest singular value of S, in the plant's units
    least: Margins  # on any draw. It says more than a bar that the draws with no crossover have blown up
    input_to_state: Array  # (n,): the most that each state can move while no input is disturbed by more than one unit


@dataclass(frozen=True, eq=False)
class Accuracy:
    """How far a gain may be from the true optimum, at 95%, in the plant's units."""

    F: Array
    F_bar: Array
    F_hat: Array
    excess_cost: float  # as a share of the optimal cost


def bar(errors: Array) -> Array:
    """From the draws' errors, which are along the first axis. Fewer than 20 draws are taken to be Gaussian."""
    errors = np.nan_to_num(np.abs(errors), nan=np.inf, posinf=np.inf)
    if len(errors) < 1 / (1 - COVERED):
        return np.asarray(2 * FOR_FEW_SWEEPS * np.sqrt((errors**2).mean(axis=0)))
    return np.asarray(FOR_FEW_SWEEPS * np.quantile(errors, COVERED, axis=0, method="higher"))


def figure(likeliest: float, drawn: Array) -> Figure:
    return Figure(float(likeliest), float(bar(drawn - likeliest)))


def cost(plausible: Plausible, gain: Array) -> Figure:
    """Of a tick, without probes."""
    return figure(plausible.likeliest.under(gain).costs[0], plausible.fresh.under(gain).costs)


def saving(plausible: Plausible, before: Array, after: Array) -> Figure:
    """The share of the cost that goes; not known when the gain before is unstable."""
    (old, new), (olds, news) = (
        [each.under(gain).costs for gain in (before, after)] for each in (plausible.likeliest, plausible.fresh)
    )
    return figure(
        1 - new[0] / old[0] if np.isfinite(old[0]) else np.inf, np.where(np.isfinite(olds), 1 - news / olds, np.inf)
    )


def radius(plausible: Plausible, gain: Array) -> Figure:
    """In mean square. Of a sweep whose plants have many states, one draw must do."""
    layout, drawn = plausible.belief.layout, []
    for draws in plausible.fresh_draws:
        loop = realisation.under(layout, draws, gain)
        drawn.append((loop if loop.a.shape[-1] <= DENSE_LIMIT else replace(loop, a=loop.a[:1])).radius(1e-5))
    return figure(realisation.under(layout, plausible.centre, gain).radius()[0], np.concatenate(drawn))


def accuracy(plausible: Plausible, gain: Array, optimum: Optimum) -> Accuracy | None:
    """For the paper's model. One step from the likeliest plant's optimum gives each draw's own, to second order."""
    layout, best = plausible.belief.layout, optimum.on_the_state
    alike = [each for each in plausible.fresh_draws if each.is_of_first_order]
    if not (optimum.is_whole and plausible.belief.is_of_first_order and alike and len(layout.sizes) == 1):
        return None
    read = np.asarray(optimum.plant.sees.any(axis=-1))
    drifts = [realisation.realised(layout, each, read).model.drift for each in alike]
    if any(each.shape[1:] != optimum.plant.first.drift.shape for each in drifts):
        return None
    draws, K = replace(optimum.plant.model, drift=np.concatenate(drifts)), gain @ optimum.plant.sees
    if not ClosedLoop.of(draws, best).is_stable().all():
        return None
    optima, noise = greedy(dual(draws, value(draws, best, 1e-9)), draws.n), np.zeros((2, draws.n, draws.n))
    sources = plausible.centre.sources[None, ..., : layout.n, :]
    noise[layout.halves, : layout.n, : layout.n] = plausible.likeliest.under(gain).moments(
        sources, plausible.belief.grid.noise_widths
    )[0]
    excess = inner(value(draws, K, 1e-9), noise) / inner(value(draws, optima, 1e-9), noise) - 1
    own, of_the_mean = np.moveaxis(layout.units.inverse.gain((optima - K)[..., : layout.n]), 1, 0)
    own = own if len(layout.halves) > 1 else of_the_mean
    return Accuracy(bar(own), bar(of_the_mean - own), bar(of_the_mean), float(bar(np.maximum(excess, 0.0))))


def loop_figures(plausible: Plausible, gain: Array) -> dict[str, LoopFigures]:
    belief, layout = plausible.belief, plausible.belief.layout
    finer = Readings(layout, Grid.of(FINER * len(belief.grid), False).including(belief.grid.frequencies[1:]))
    values = _margins_and_peak(Plants.of(finer, [plausible.centre]).under(gain))[:, 0]
    drawn = _margins_and_peak(plausible.fresh.under(gain)).swapaxes(0, 1)
    errors, least = bar(drawn - values), np.minimum(values, drawn.min(axis=0))
    found = {}
    for at, half in enumerate(layout.halves):
        loop = closed_system(plant_systems(layout, [plausible.centre], half)[0], law_system(layout, gain, half))
        gain_db, phase, delay, peak = map(Figure, values[:, at].tolist(), errors[:, at].tolist())
        bounds = _input_to_state(loop, layout.m).reshape(-1, layout.registers.n).max(axis=0)
        found[LOOP_NAMES[half]] = LoopFigures(gain_db, phase, delay, peak, Margins(*least[:3, at].tolist()), bounds)
    return found


def time_constant(plausible: Plausible) -> float | None:
    """In ticks, of a lag with the plant's bandwidth. None unless the plausible plants agree on it.

    A lag's mean square response is tanh(1 / 2τ) times its square at rest. A pole that a zero cancels adds nothing.
    """
    squares = (np.abs(plausible.fresh.P) ** 2).sum(axis=(1, 3, 4))
    shares = squares @ plausible.belief.grid.noise_widths / squares[:, 1]
    low, middle, high = np.quantile(0.5 / np.arctanh(shares.clip(1e-12, 0.999)), (0.1, 0.5, 0.9))
    return float(middle) if high < AGREED * low and middle < LONGEST_RESPONSE else None


def _margins_and_peak(closed: Closed) -> Array:
    layout = closed.layout
    S, units = np.eye(layout.m) - closed.T[:, :, 1:], layout.signal_sizes[layout.inputs]
    sizes = np.abs(S[..., 0, 0]) if layout.m == 1 else np.linalg.norm(units[:, None] * S / units, 2, axis=(-2, -1))
    return np.array([*margins_of(closed), np.where(closed.holds_the_drift[:, None], sizes.max(axis=-1), np.inf)])


def _input_to_state(loop: System, inputs: int) -> Array:
    """For each state, the sum of the absolute values of its response to an impulse of the load."""
    power, response = loop.A, loop.B[:, -inputs:]
    total = np.abs(loop.C @ response).sum(axis=-1)
    for _ in range(DOUBLINGS):
        later = power @ response
        total = total + np.abs(loop.C @ later).sum(axis=-1)
        response = np.concatenate([response, later], axis=-1)
        if response.shape[-1] > LONGEST_RESPONSE * inputs:
            response = response.reshape(len(response), -1, 2, inputs).sum(axis=-2).reshape(len(response), -1)
        power = power @ power
        if not 1e-6 <= np.abs(power).max() < 1e100:
            break
    return np.asarray(total if np.abs(power).max() < 1e-6 else np.inf + total)
