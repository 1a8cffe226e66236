"""Find the one device that is far from all others, so that its influence on them is bounded.

A signal is far if it is more than four times the largest that any other device has lately shown. That measure is the
second largest in the fleet, which no one device can raise.
"""

import numpy as np

from mflqr.theory.model import Array, Mask

FAR = 4.0
FORGETTING = 0.98  # of a device's largest distance from the fleet, on each tick: it halves in 35 ticks
SAMPLED = 63  # agents, of which the median is taken


def centre(rows: Array) -> Array:
    """The median, or of two middle values the one nearer to zero. Two agents have no majority, and so get zero."""
    if len(rows) < 3:
        return np.zeros(rows.shape[1])
    ordered = np.sort(rows[:: 1 + len(rows) // (SAMPLED + 1)], axis=0)
    return np.asarray(np.minimum(np.maximum(ordered[(len(ordered) - 1) // 2], 0.0), ordered[len(ordered) // 2]))


def second_largest(sizes: Array, sound: Mask | None) -> Array:
    """Of each column, among the sound agents. A lone one is its own measure, and with none it is infinite."""
    sizes = sizes if sound is None else sizes[sound]
    if len(sizes) < 2:
        return np.asarray(sizes.min(axis=0, initial=np.inf))
    return np.asarray(np.partition(sizes, -2, axis=0)[-2])


def beyond(sizes: Array, reach: Array) -> Mask | None:
    """The agents with a signal beyond this reach; None if there is none."""
    is_beyond = sizes > reach
    return np.asarray(is_beyond.any(axis=1)) if is_beyond.any() else None


def either(one: Mask | None, other: Mask | None) -> Mask | None:
    """The agents in either of two masks, where None holds no agent."""
    return other if one is None else one if other is None else one | other
