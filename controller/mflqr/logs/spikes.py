"""Readings that no plant gave: a sensor's error code, or a corrupted sample.

A plant must move through the values in between, and a spike does not. A state that walks beyond its limit is a real
excursion, and is kept.
"""

import numpy as np
from scipy.ndimage import median_filter

from mflqr.logs.dropped import Dropped
from mflqr.logs.records import Records
from mflqr.settings.setup import Setup
from mflqr.tables.cells import GAP
from mflqr.theory.model import Array, Mask

WINDOW = 5  # readings; their median passes over two spikes in a row
LEAST_READINGS = 50
# In units of the whole range of that median. For white noise, FAR is ten standard deviations.
FAR = 2.0  # how far outside the range a reading is a spike, whatever the limits
LEAP = 0.5  # the step with which readings beyond a limit begin, if they are no real excursion


def without_spikes(block: Records, setup: Setup, dropped: Dropped) -> Records:
    """The block is sorted by run and time. Each spike becomes a gap."""
    by_agent = np.argsort(block["agent"], kind="stable")
    sizes = setup.states.sizes(setup.agents)
    limits = setup.safety.states
    for state, name in enumerate(setup.states.names):
        rows = by_agent[np.isfinite(block["values"][by_agent, state])]
        if len(rows) < LEAST_READINGS:
            continue
        agents = block["agent"][rows]
        x = (block["values"][rows, state] - setup.states.setpoints[state]) / sizes[agents, state]
        beyond = np.zeros(len(x), dtype=bool)
        if limits is not None:
            own = agents if len(limits.low) > 1 else 0
            beyond = (x < limits.low[own, state]) | (x > limits.high[own, state])
        usual = median_filter(x if beyond.mean() > 0.5 else x[~beyond], WINDOW, mode="mirror")
        if not (span := float(np.ptp(usual))):
            continue
        leaps = _leapt_into(beyond, x, agents, LEAP * span)
        far = ~leaps & (np.abs(x - usual.mean()) > FAR * span)
        if far.any():  # a real excursion beyond a limit has widened the range
            usual = median_filter(x[~leaps], WINDOW, mode="mirror")
            far &= np.abs(x - (usual.max() + usual.min()) / 2) > (FAR + 0.5) * np.ptp(usual)
        for reason, found in (
            ("leaps beyond its limits", leaps),
            ("has a spike, far from all its other readings", far),
        ):
            dropped.add(f"{name} {reason}", block["line"][rows[found]])
            block["values"][rows[found], state] = GAP
    return block


def _leapt_into(beyond: Mask, x: Array, agents: np.ndarray, leap: float) -> Mask:
    """The stretches beyond a limit that are entered by such a step, or left by one if they open a device's readings."""
    follows = np.append(False, np.diff(agents) == 0)
    is_leap = follows & (np.abs(np.diff(x, prepend=x[0])) > leap)
    firsts = beyond & ~(follows & np.roll(beyond, 1))
    lasts = beyond & ~np.roll(follows & beyond, -1)
    is_false = np.where(follows[firsts], is_leap[firsts], np.roll(is_leap, -1)[lasts])
    return np.asarray(beyond & np.append(False, is_false)[firsts.cumsum()])
