"""What a reviewer is told of a gain: margins with error bars, the sensitivity's peak and the input-to-state gain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mflqr.design.margins import MANY_INPUTS, grid_for, margins_from
from mflqr.design.response import Loops
from mflqr.design.systems import input_units, load_to_state, plant_system
from mflqr.learning.posterior import Posterior
from mflqr.settings.margins import Margins
from mflqr.theory.figure import Figure, quantile
from mflqr.theory.model import DEVIATION, MEAN, Array
from mflqr.theory.statespace import ForcedModel

DRAWS, DRAWS_FOR_MANY_INPUTS = 40, 8
LONGEST_RESPONSE = 4096  # ticks that are summed one by one; later ones are slow, and are summed in blocks
DOUBLINGS = 30


@dataclass(frozen=True, eq=False)
class LoopFigures:
    gain_db: Figure  # the lesser of the margins up and down
    phase_deg: Figure
    delay_ticks: Figure
    sensitivity_peak: Figure  # of the largest singular value of S, in the plant's units
    least: Margins  # on any draw. It says more than a bar that the draws with no crossover have blown up
    input_to_state: Array  # (n,): the most that each state can move while no input is disturbed by more than one unit


def loop_figures(posterior: Posterior, gain: Array, others: Sequence[Posterior] = ()) -> dict[str, LoopFigures]:
    """For each of the posterior's loops. The error bars reach as far as those on the `others` do."""
    likeliest = Loops(posterior.space, posterior.under(posterior.plant, gain), gain)
    frequencies = grid_for(likeliest)
    values = _figures(posterior, posterior.plant, gain, frequencies)
    count = DRAWS if posterior.plant.m < MANY_INPUTS else DRAWS_FOR_MANY_INPUTS
    errors, least = np.zeros(values.shape), values
    for each in (posterior, *others):
        drawn = _figures(each, each.plants(count), gain @ posterior.space.columns_in(each.space), frequencies)
        # The draws' own spread is estimated as well, from their independent half.
        factor = quantile(0.025, 1 / (1 / each.freedom + 2 / count))
        errors = np.maximum(errors, factor * np.sqrt(((drawn - values[:, None]) ** 2).mean(axis=1)))
        least = np.minimum(least, drawn.min(axis=1))
    bounds = _input_to_state(posterior, gain)
    found = {}
    for name, half in loops_of(posterior).items():
        gain_db, phase, delay, peak = map(Figure, values[:, half].tolist(), errors[:, half].tolist())
        found[name] = LoopFigures(gain_db, phase, delay, peak, Margins(*least[:3, half].tolist()), bounds[half])
    return found


def time_constant(posterior: Posterior) -> float | None:
    """In ticks, of the likeliest plant's slowest mode. None if that does not die away."""
    A = plant_system(posterior, posterior.plant).A[list(loops_of(posterior).values())]
    radius = float(np.abs(np.linalg.eigvals(A)).max())
    return -1 / float(np.log(radius)) if 0 < radius < 1 else None


def loops_of(posterior: Posterior) -> dict[str, int]:
    """Each loop's name and its half. A lone agent has only that of the mean."""
    has_deviations = any(map(posterior.space.has_deviation, posterior.space.groups))
    return {"deviation": DEVIATION, "mean": MEAN} if has_deviations else {"mean": MEAN}


def _figures(posterior: Posterior, plants: ForcedModel, gain: Array, frequencies: Array) -> Array:
    loops = Loops(posterior.space, posterior.under(plants, gain), gain)
    S = loops.sensitivity(frequencies)
    margins = margins_from(loops, frequencies, S)
    units = input_units(posterior)
    sizes = np.abs(S[..., 0, 0]) if len(units) == 1 else np.linalg.norm(units[:, None] * S / units, 2, axis=(-2, -1))
    peak = np.where(margins.gain_db > 0, sizes.max(axis=-1), np.inf)
    return np.array([margins.gain_db, margins.phase_deg, margins.delay_ticks, peak])


def _input_to_state(posterior: Posterior, gain: Array) -> Array:
    """The sum of the impulse response's absolute values, for each half and state: that of the class that has most."""
    power, response, C, _ = load_to_state(posterior, gain)
    inputs = response.shape[-1]
    total = np.abs(C @ response).sum(axis=-1)
    for _ in range(DOUBLINGS):
        later = power @ response
        total = total + np.abs(C @ later).sum(axis=-1)
        response = np.concatenate([response, later], axis=-1)
        if response.shape[-1] > LONGEST_RESPONSE * inputs:
            pairs = response.reshape(*response.shape[:2], -1, 2, inputs)
            response = pairs.sum(axis=-2).reshape(*response.shape[:2], -1)
        power = power @ power
        if not ((size := np.abs(power).max(axis=(-2, -1))) >= 1e-6).any():
            break
    bounds = np.where(size[:, None] < 1e-6, total, np.inf)
    return np.asarray(bounds.reshape(2, -1, posterior.registers.n).max(axis=1))
