"""The gate: a gain passes only if it is stable over the estimate's uncertainty, and no dearer.

Its method is the scenario approach. For plants Θᵢ drawn from the estimate's uncertainty, a candidate K must have

    P ≻ 0 and P − L(P) ≻ 0 for some P, on every Θᵢ        (Lyapunov's test for mean-square stability)
    the average cost of K ≤ that of the gain in use.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from scipy.special import ndtri, stdtrit

from mflqr.errors import AssumptionError
from mflqr.learning.estimate import DRAWS
from mflqr.learning.posterior import Posterior
from mflqr.theory.model import Array

STEPS = (1.0, 0.5, 0.25, 0.125)  # shares of the way from the gain in use to the candidate
CAUTIOUS_RADII = (
    0.95,
    0.8,
    0.5,
)  # tried when the gain in use is in doubt and the optimum has too little margin
CREEP = 1.001  # a radius at which the state takes 1,400 ticks to double
COST_DRAWS = 40  # a mean needs fewer plants than the tail that stability is judged by
FIRST_DRAWS = 10  # most gains that fail already fail on these


class Verdict(StrEnum):
    """What the journal says of a gain."""

    START = "start"
    CERTIFIED = "certified"
    FALLBACK = "fallback"
    PROVEN = "proven"
    IN_DOUBT = "in doubt"
    REVERTED = "reverted"
    ROLLED_BACK = "rolled back"
    ORDERED = "ordered"
    WITHDRAWN = "withdrawn"
    SET_ASIDE = "set aside"
    TAKEN_BACK = "taken back"
    REGROUPED = "regrouped"
    TOO_LITTLE_EXCITATION = "too little excitation"
    UNCERTAIN = "uncertain"
    UNSTABLE = "unstable"
    POOR_FIT = "poor fit"
    POSTPONED = "postponed"
    COSTLIER = "costlier"
    NOISE_CONTRADICTED = "noise contradicted"


@dataclass(frozen=True, eq=False)
class Ruling:
    verdict: Verdict
    reason: str
    K: Array  # the gain that passed, or the candidate that did not
    step: float | None = None


def quantile(risk: float, freedom: float) -> float:
    """The error, in standard errors, that is exceeded with probability `risk`."""
    return float(-stdtrit(freedom, risk))


def widening(risk: float, freedom: float) -> float:
    """The factor on the draws that carries them out to the `risk` quantile.

    With probability 0.95 some draw lies beyond the 3/DRAWS quantile of any given direction.
    """
    return max(1.0, quantile(risk, freedom) / float(-ndtri(3 / DRAWS)))


def holds(posterior: Posterior, K: Array, risk: float, trusted: Array | None = None) -> bool:
    """Whether K is proved mean-square stable on the estimate and on every widened draw from it.

    A store's own mode can be so slow that no affordable data show on which side of 1 it lies, under any gain. So on a
    plant with stores, K may creep on those draws on which the `trusted` gain in use is unstable too.
    """
    wide = widening(risk, posterior.freedom)
    if not posterior.loop(K).is_stable():
        return False
    for count in (FIRST_DRAWS, DRAWS):
        plants = posterior.plants(count, wide)
        passes = posterior.loop(K, plants).is_stable()
        if posterior.stores and trusted is not None and not passes.all():
            in_doubt = ~posterior.loop(trusted, plants).is_stable()
            passes = passes | (in_doubt & posterior.loop(K, plants.discounted(1 / CREEP)).is_stable())
        if not passes.all():
            return False
    return True


def rule(posterior: Posterior, current: Array, candidate: Array, risk: float, reach: float = 1.0) -> Ruling:
    """The longest step towards the candidate that passes, up to the share `reach` of the way. All in working units.

    A gain that leaves a held state unheld counts as infinitely dear.
    """
    draws = replace(posterior, noise=None).predictors(COST_DRAWS)  # draws of learned noise lean to the high side
    costs_now = posterior.costs(draws, current)
    any_held = False
    for step, K in _trials(posterior, current, candidate, risk, reach):
        if not holds(posterior, K, risk, current):
            continue
        any_held = True
        if _is_no_dearer(posterior.costs(draws, K), costs_now, bool(posterior.stores)):
            how = {1.0: "", None: "; a gain with more margin than the optimum"}.get(
                step, f"; {step or 0:.2g} of a step"
            )
            but = ", apart from the slow mode of a store" if posterior.stores and not holds(posterior, K, risk) else ""
            return Ruling(Verdict.CERTIFIED, f"stable on all {DRAWS} plausible plants{but}{how}", K, step)
    if any_held:
        return Ruling(Verdict.COSTLIER, "the candidate is expected to cost more than the gain in use", candidate)
    if not posterior.loop(candidate).is_stable():
        return Ruling(Verdict.UNSTABLE, "the candidate is unstable on the estimated plant", candidate)
    reason = "the candidate is unstable on some plants that fit the data so far"
    return Ruling(Verdict.UNCERTAIN, reason, candidate)


def _is_no_dearer(costs: Array, costs_now: Array, has_stores: bool) -> bool:
    """On average over the plausible plants. Where a store's slow mode is near 1 a cost means little, so the median."""
    average = np.median if has_stores else np.mean
    return bool(average(costs) <= average(costs_now))


def _trials(
    posterior: Posterior, current: Array, candidate: Array, risk: float, reach: float
) -> Iterator[tuple[float | None, Array]]:
    for step in STEPS:
        yield step * reach, current + step * reach * (candidate - current)
    if reach == 1 and not holds(posterior, current, risk):
        for radius in CAUTIOUS_RADII:
            try:
                yield None, posterior.optimum(candidate, 1 / radius)
            except AssumptionError:
                return
