"""The gate: the test that a candidate must pass, however it was designed.

It must be stable on every plausible plant, have the margins that were asked for, bear a large kick as well as the start
does, and cost no more than the gain in use.
"""

from dataclasses import replace

import numpy as np

from mflqr.design.plausible import PlausibleSet
from mflqr.learning.estimate import DRAWS
from mflqr.learning.posterior import Posterior
from mflqr.supervision.verdicts import Ruling, Verdict
from mflqr.theory.model import Array

COST_DRAWS = 40  # a mean needs fewer plants than the tail that stability is judged by


def rule(plausible: PlausibleSet, candidate: Array, to_beat: Array) -> Ruling:
    """All in working units. A gain that leaves a held state unheld counts as infinitely dear."""
    posterior = plausible.posterior
    if not posterior.loop(candidate).is_stable():
        return Ruling(Verdict.UNSTABLE, "the candidate is unstable on the estimated plant", candidate)
    if (refusal := plausible.refusal(candidate)) is not None:
        return Ruling(Verdict.UNCERTAIN, refusal, candidate)
    if not plausible.has_the_margins(candidate):
        return Ruling(Verdict.UNCERTAIN, "no law was found that has the margins of safety.margins", candidate)
    if not plausible.bears_kicks(candidate):
        return Ruling(Verdict.COSTLIER, "the candidate would cost more than the start after a large kick", candidate)
    if is_dearer(posterior, candidate, to_beat):
        return Ruling(Verdict.COSTLIER, "the candidate is expected to cost more than the gain in use", candidate)
    creeps = posterior.stores and not replace(plausible, posterior=replace(posterior, stores=())).certifies(candidate)
    but = ", apart from the slow mode of a store" if creeps else ""
    return Ruling(Verdict.CERTIFIED, f"stable on all {DRAWS} plausible plants{but}", candidate)


def is_dearer(posterior: Posterior, gain: Array, other: Array) -> bool:
    """On average over the plausible plants. Where a store's slow mode is near 1 a cost means little, so the median."""
    draws = replace(posterior, noise=None).predictors(COST_DRAWS)  # draws of learned noise lean to the high side
    average = np.median if posterior.stores else np.mean
    return not average(posterior.costs(draws, gain)) <= average(posterior.costs(draws, other))
