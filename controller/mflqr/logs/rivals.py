"""A guess never decides a certificate: a gain must also hold the models of a log's other readings."""

import numpy as np

from mflqr.episode.belief import posterior_of
from mflqr.episode.readings import with_hidden_lags, without_loads
from mflqr.loop.memory import Memory
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array

PLANTS, LEAST_STABLE = 100, 0.95  # plausible plants under a rival reading, and the share that the gain must hold
MEANINGS = {
    0: "a row has the input that answers its state",
    1: "a row has the input that led to its state",
    -1: "a row has the input that answers the next state",
}


def holds(K: Array, rival: Memory, setup: Setup) -> bool:
    """Whether this law is stable on what was learned from another reading.

    Terms of the inputs are kept even where they do not stand out. Otherwise a reading that shows little would seem to
    show that the inputs do nothing, and any gain would hold it. And an unstable plant that is only just held drifts as
    a stable one does under a slow load, so both of those models count.
    """
    knowledge = rival.study.knowledge
    sizes = rival.state.classes.sizes
    if not any(sizes[group] for group in knowledge.estimates):
        return False
    usual = posterior_of(setup, knowledge, sizes, (K,))
    rng = np.random.default_rng(0)
    models = with_hidden_lags(usual, knowledge.pools, rng), without_loads(usual, knowledge.pools, rng)
    loops = (each.loop(each.feedback(each.working(K)), each.plants(PLANTS)) for each in models if each is not None)
    return all(loop.is_stable().mean() >= LEAST_STABLE for loop in loops)


def choices(*shifts: int) -> str:
    return ", or ".join(f"--input-shift {shift} if {MEANINGS[shift]}" for shift in sorted(shifts, key=abs))


def question(likeliest: int, rival: int) -> str:
    cause = "the log can be read in two ways, and the gain for one does not hold the other"
    return f"{cause}. Give {choices(likeliest, rival)}"
