"""The test signal that a log lacks: generalised binary noise (Tulleken, 1990), within the inputs' limits."""

from dataclasses import dataclass

import numpy as np
import pandas

from mflqr.identify.dither import default_size
from mflqr.logs.learning import Learned
from mflqr.settings.setup import Setup
from mflqr.theory.model import MEAN, Array

LEAST_TICKS = 1500
MOST_TICKS = 20_000
MOST_CELLS = 10**7
LONGER, TIME_CONSTANTS = 2, 30  # it is so many times as long as the log, and as the plant's slowest time constant
SLOWEST_TICKS = 10.0, 200.0  # the least and the most that that time constant is taken for
QUICKEST_HOLD, SLOWEST_HOLD = 4.0, 30.0  # ticks; its slow part holds a level for a quarter of that time constant
OPEN_SHARE, ADDED_SHARE = 0.4, 0.25  # of an input's range: the largest swing alone, and beside a controller's own input


@dataclass(frozen=True)
class Experiment:
    table: pandas.DataFrame
    advice: str


def experiment_for(learned: Learned, setup: Setup) -> Experiment:
    """After an open-loop log, and with no [start], it is the whole input. Otherwise it is added to the controller's."""
    n = setup.known.n
    m = setup.known.m
    line = learned.lines[-1]
    is_added = line.get("driven_by", {}).get("kind") != "open loop" or setup.start.any()
    values = np.concatenate([spell.values[..., : n + m] for spell in learned.log.spells])
    rms = np.nanstd(values / np.hstack([each.sizes(setup.agents) for each in setup.signals[:2]]), axis=(0, 1))
    size = default_size(setup.known, float(np.diag(setup.known.weights[MEAN]) @ rms**2), rms[n:])
    swing = np.maximum(2 * size, (1.5 if is_added else 2.0) * rms[n:]) + np.zeros((setup.agents, m))
    centre = 0.0
    if (limits := setup.safety.inputs) is not None:
        swing = np.minimum(swing, (ADDED_SHARE if is_added else OPEN_SHARE) * (limits.high - limits.low))
        centre = 0.0 if is_added else np.clip(0.0, limits.low + swing, limits.high - swing)

    slowest = float(np.clip(line.get("time_constant") or SLOWEST_TICKS[1], *SLOWEST_TICKS))
    ticks = int(np.clip(max(LONGER * len(values), TIME_CONSTANTS * slowest), LEAST_TICKS, MOST_TICKS))
    ticks = min(ticks, max(MOST_CELLS // (setup.agents * m), 200))
    hold = float(np.clip(slowest / 4, QUICKEST_HOLD, SLOWEST_HOLD))
    signal = _within_the_rate(swing * _binary_noise(ticks, setup.agents, m, hold, setup.learning.seed), setup) + centre
    signal = signal * setup.inputs.sizes(setup.agents) + (0.0 if is_added else setup.inputs.setpoints)

    period = setup.timing.period or learned.log.period
    columns: dict[str, np.ndarray] = {"time [s]": np.arange(ticks) * period} if period else {"tick": np.arange(ticks)}
    for agent, j in np.ndindex(setup.agents, m):
        unit = f" [{setup.inputs.units[j]}]" * bool(setup.inputs.units[j])
        columns[f"{setup.inputs.names[j]}{f'_{agent}' * (setup.agents > 1)}{unit}"] = signal[:, agent, j]
    how = "Add it to the controller's inputs, within their limits" if is_added else "Play it as the inputs"
    return Experiment(pandas.DataFrame(columns), f"{how}, one row on each tick, and log those {ticks:,} ticks")


def _binary_noise(ticks: int, agents: int, inputs: int, hold: float, seed: int) -> Array:
    """Within ±1. A slow and a quick part show both ends of the response, and each has a half that all agents share."""
    rng = np.random.default_rng([seed, 6])
    parts = []
    for each in (hold, 2.0):
        levels = 1 - 2 * (np.cumsum(rng.random((ticks, agents + 1, inputs)) < 1 / each, axis=0) % 2)
        levels = levels * rng.choice([-1, 1], (agents + 1, inputs))
        parts.append((levels[:, 1:] + levels[:, :1]) / 2 if agents > 1 else levels[:, 1:])
    return np.asarray(0.6 * parts[0] + 0.4 * parts[1])


def _within_the_rate(signal: Array, setup: Setup) -> Array:
    if (rate := setup.safety.rate) is not None:
        last = 0.0 * signal[0]
        for tick, wanted in enumerate(signal):
            signal[tick] = last = np.clip(wanted, last - rate, last + rate)
    return signal
